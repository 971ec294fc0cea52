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

export function figures({ status, policy }) {
  const { configuration: now, energy, tables } = status;
  if (!now) return html`<p class="card placeholder">${unpublished(status)}</p>`;
  const absent = now.cells_out_of_service;
  const share = energy.saved_kwh / energy.all_on_kwh;
  const saved = status.clock === "simulated" ? "Simulated energy saved" : "Energy saved";
  return html`
    <section class="card figures" aria-label="Figures">
      <dl>
        ${figure("Saving now", percent(saving(now)), "modelled, against all cells on", "lead")}
        ${figure("Power", watts(now.power_w), `${watts(now.all_on_power_w)} with all cells on`)}
        ${figure(saved, kwh(energy.saved_kwh), `modelled, ${percent(share)} of all-on`)}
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
    </section>
  `;
}
