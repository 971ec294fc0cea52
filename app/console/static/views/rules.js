// The rules that nodes follow in the mode delegate, and those that wait for approval.

import { act, save } from "../data/actions.js";
import { state } from "../data/state.js";
import { clock, count } from "../format.js";
import { html, nothing } from "../html.js";

const sheet = (label, path, name) =>
  html`<button @click=${() => save(path, { format: "csv" }, name)}>${label}</button>`;

// Both name the rules on show, so that the service refuses if others have taken their place.
function verdict(id, number) {
  const decide = (verb, done) => () =>
    act("POST", [id, "rules", verb], { body: { number }, done: `${done} rules ${number}.` });
  return html`<div class="actions">
    <span>New rules wait for approval.</span>
    ${sheet("Their sheet", [id, "rules", "pending"], `${id}-pending-rules.csv`)}
    <button ?disabled=${state.busy} @click=${decide("reject", "Rejected")}>Reject rules</button>
    <button class="primary" ?disabled=${state.busy} @click=${decide("approve", "Issued")}>
      Approve rules
    </button>
  </div>`;
}

export function rulesCard({ id, mode, day_plan: { rules, made_at, pending_rules } }) {
  if (mode !== "delegate") return nothing;
  const planned = made_at ? `The day was planned at ${clock(made_at)}.` : "They are being made.";
  return html`
    <section class="card" aria-labelledby="rules">
      <div class="card-head">
        <h2 id="rules">Rules</h2>
        ${sheet("Sheet", [id, "rules"], `${id}-rules.csv`)}
      </div>
      <div class="card-body">
        <p>The nodes switch their own cells, by <b>${count(rules, "rule")}</b>. ${planned}</p>
        ${pending_rules ? verdict(id, pending_rules) : nothing}
      </div>
    </section>
  `;
}
