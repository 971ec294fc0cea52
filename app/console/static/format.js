// Numbers and times as people read them. A missing value is a dash.

import { nowSeconds, timeZone } from "./data/time.js";

const MISSING = "–";
const formats = [0, 1, 2].map(
  (digits) =>
    new Intl.NumberFormat("en", { minimumFractionDigits: digits, maximumFractionDigits: digits }),
);

export const number = (value, digits = 0) =>
  value == null ? MISSING : formats[digits].format(value).replace(/^-(?=[0.]*$)/, "");

export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;

export const percent = (share) => (Number.isFinite(share) ? `${number(100 * share)}%` : MISSING);

/** A formatter that picks among units, each a thousand times the one before. */
const scaled = (units) => (value) => {
  if (value == null) return MISSING;
  let step = 0;
  for (; Math.abs(value) >= 999.5 && step < units.length - 1; step++) value /= 1000;
  const digits = step === 0 || Math.abs(value) >= 100 ? 0 : Math.abs(value) >= 10 ? 1 : 2;
  return `${number(value, digits)} ${units[step]}`;
};

export const watts = scaled(["W", "kW", "MW"]);
export const kbps = scaled(["kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"]);
const wattHours = scaled(["Wh", "kWh", "MWh", "GWh"]);
export const kwh = (value) => wattHours(1000 * value);

export function duration(seconds) {
  if (seconds < 90) return `${number(Math.max(seconds, 0))} s`;
  if (seconds < 90 * 60) return `${number(seconds / 60)} min`;
  if (seconds < 48 * 3600) return `${number(seconds / 3600)} h`;
  return `${number(seconds / 86400)} days`;
}

export const epochSeconds = (time) => Date.parse(time) / 1000;

const dateOf = (time, parts) =>
  new Date(time).toLocaleDateString("en-GB", { timeZone: timeZone(), ...parts });

/** The time of day, with the date unless that is today. */
export function clock(time) {
  const isToday = dateOf(time) === dateOf(1000 * nowSeconds());
  const day = isToday ? "" : dateOf(time, { day: "numeric", month: "short" });
  return `${day} ${new Date(time).toLocaleTimeString("en-GB", { timeZone: timeZone() })}`.trim();
}

/** The date and the minute, as in "2 Mar 2026, 04:15". */
export const moment = (time) =>
  new Date(time).toLocaleString("en-GB", {
    timeZone: timeZone(),
    dateStyle: "medium",
    timeStyle: "short",
  });

/** `min_on_time` as "min on time". */
export const words = (code) => code.replaceAll("_", " ");

/** The share of all-on power that a plan saves. NaN if it has no figures. */
export const saving = (plan) =>
  plan?.power_w == null ? NaN : 1 - plan.power_w / plan.all_on_power_w;
