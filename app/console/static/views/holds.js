// Keeping cells on by hand: wake all and release, pin and unpin.

import { act } from "../data/actions.js";
import { nowSeconds } from "../data/time.js";
import { count } from "../format.js";
import { html } from "../html.js";
import { ask, reasonField } from "./dialog.js";

const fields = html`
  ${reasonField}
  <label>
    Keep on
    <select name="hours">
      <option value="">until released</option>
      ${[1, 4, 12, 24].map((hours) => html`<option value=${hours}>for ${count(hours, "hour")}</option>`)}
    </select>
  </label>
`;

const order = ({ reason, hours }) => ({
  reason,
  expires_at: hours ? new Date(1000 * (nowSeconds() + 3600 * hours)) : null,
});

export async function wakeAll({ id }) {
  const answer = await ask({
    title: `Wake every cell of ${id}?`,
    body: html`<p>This is published at once, in any mode. No cell sleeps while the hold lasts.</p>
      ${fields}`,
    confirm: "Wake all cells",
    tone: "danger",
  });
  if (answer)
    act("POST", [id, "wake-all"], { body: order(answer), done: "Every cell is held on." });
}

export const release = ({ id }) =>
  act("POST", [id, "release"], { done: "Released. Cells may sleep again." });

export async function pin({ id }, cellId) {
  const answer = await ask({
    title: `Pin ${cellId} on?`,
    body: html`<p>A run follows at once, and no plan lets this cell sleep.</p>
      ${fields}`,
    confirm: "Pin cell",
  });
  if (!answer) return;
  const body = { ...order(answer), cell_ids: [cellId] };
  act("POST", [id, "overrides"], { body, done: `Pinned ${cellId}.` });
}

export async function unpin({ id }, override) {
  const cells = count(override.cell_ids.length, "cell");
  const question = {
    title: `Unpin ${cells}?`,
    body: html`<p>They were pinned together, and are released together.</p>`,
    confirm: `Unpin ${cells}`,
  };
  if (override.cell_ids.length > 1 && !(await ask(question))) return;
  act("DELETE", [id, "overrides", override.id], { done: `Unpinned ${cells}.` });
}
