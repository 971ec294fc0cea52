// The headline figures.

import { kbps, kwh, number, percent, saving, watts } from "../format.js";
import { html } from "../html.js";
import { userFigures } from "./users.js";

const figure = (label, value, note, tone = "") => html`
  <div class="figure ${tone}">
    <dt>${label}</dt>
    <dd class="value">${value}</dd>
    <dd class="muted">${note}</dd>
  </div>
`;

function unpublished({ active_run, mode }) {
  if (mode === "advise")
    return "The mode is advise, so nothing is published and every cell stays on.";
  return active_run
    ? "A plan is being computed…"
    : "Nothing has been published, so every cell stays on.";
}

function meteredFigure({ metered_kwh, baseline_kwh, margin_kwh, modelled_saved_kwh }) {
  const note = `± ${kwh(margin_kwh)} at 90 %; modelled ${kwh(modelled_saved_kwh)}`;
  return figure("Saved by the meters", kwh(baseline_kwh - metered_kwh), note);
}

export function figures({ status, policy }) {
  const { configuration: now, energy, tables } = status;
  if (!now) return html`<p class="card placeholder">${unpublished(status)}</p>`;
  const absent = now.cells_out_of_service;
  const share = energy.saved_kwh / energy.all_on_kwh;
  const saved = status.clock === "simulated" ? "Simulated energy saved" : "Energy saved";
  const followed = status.followed_share > 0.9;
  const basis = followed
    ? "modelled, against all cells on"
    : `modelled; ${percent(status.followed_share)} of the sleeps are followed`;
  return html`
    <section class="card figures" aria-label="Figures">
      <dl>
        ${figure(followed ? "Saving now" : "Potential saving", percent(saving(now)), basis, "lead")}
        ${figure("Power", watts(now.power_w), `${watts(now.all_on_power_w)} with all cells on`)}
        ${figure(saved, kwh(energy.saved_kwh), `modelled, ${percent(share)} of all-on`)}
        ${status.metered ? meteredFigure(status.metered) : ""}
        ${figure(
          "Cells asleep",
          number(now.cells_asleep),
          `of ${number(tables.cells.rows)}${absent ? `, ${number(absent)} out of service` : ""}`,
        )}
        ${figure(
          "Highest load",
          percent(now.max_load),
          `the limit is ${percent(policy?.max_load)}`,
          now.status === "overloaded" ? "over" : "",
        )}
        ${figure("Demand", kbps(now.demand_kbps), `at ${number(tables.points?.rows)} points`)}
        ${userFigures(status, policy).map((parts) => figure(...parts))}
      </dl>
      ${status.warnings.map((text) => html`<p class="muted">${text}.</p>`)}
    </section>
  `;
}
