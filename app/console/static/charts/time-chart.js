// What the charts share: a time axis of versions, each of which holds until the next.

import { timeZone } from "../data/time.js";
import { clock, epochSeconds } from "../format.js";
import { Graphic } from "../graphic.js";
import { canvasFont, colour } from "../theme.js";

const DAY_S = 86400;
const TICK_STEPS_S = [
  1,
  2,
  5,
  10,
  30,
  60,
  120,
  300,
  600,
  1800,
  3600,
  7200,
  21600,
  43200,
  DAY_S,
  2 * DAY_S,
];
// For ticks at least this many seconds apart, how to write them.
const TICKS = [
  [DAY_S, "{D} {MMM}"],
  [60, "{HH}:{mm}"],
  [0, "{HH}:{mm}:{ss}"],
];

function zonedDate(seconds) {
  const date = new Date(1000 * seconds);
  return timeZone() ? uPlot.tzDate(date, timeZone()) : date;
}

export const axis = (options) => ({
  font: canvasFont(11),
  stroke: colour("muted"),
  grid: { stroke: colour("grid"), width: 1 },
  ticks: { show: false },
  size: 62,
  ...options,
});

export const steps = (options) => ({
  paths: uPlot.paths.stepped({ align: 1 }),
  points: { show: false },
  width: 1.5,
  ...options,
});

/**
 * A subclass gives `options()` for uPlot, `columns()` with a value for each version, and
 * `describe(entry, y)` for the tooltip.
 */
export class TimeChart extends Graphic {
  plot = null;
  #theme = null;

  disconnectedCallback() {
    super.disconnectedCallback();
    this.plot?.destroy();
    this.#theme = this.plot = null;
  }

  draw() {
    const { history, untilS, spanS, theme } = this.inputs;
    if (!history.time.length) return;
    if (theme !== this.#theme) this.#create();
    this.#theme = theme;
    const times = history.time.map(epochSeconds);
    const end = Math.max(untilS, times.at(-1) + 1);
    const columns = this.columns().map((column) => [...column, column.at(-1)]);
    this.plot.batch(() => {
      this.plot.setSize({ width: this.clientWidth, height: this.clientHeight });
      this.plot.setData([[...times, end], ...columns], false);
      this.plot.setScale("x", { min: Math.max(times[0], end - spanS), max: end });
    });
  }

  /** Where the version of an entry starts, in the canvas's pixels. */
  entryX(entry) {
    return Math.max(
      Math.round(this.plot.valToPos(this.plot.data[0][entry], "x", true)),
      this.plot.bbox.left,
    );
  }

  #create() {
    const { yAxis, series, ...options } = this.options();
    this.plot?.destroy();
    this.plot = new uPlot(
      {
        width: this.clientWidth,
        height: this.clientHeight,
        tzDate: zonedDate,
        padding: [8, 26, 0, 0],
        legend: { show: false },
        cursor: { y: false, points: { show: false }, drag: { x: false, y: false } },
        axes: [
          axis({ size: 26, space: 62, incrs: TICK_STEPS_S, values: TICKS, grid: { show: false } }),
          axis(yAxis),
        ],
        series: [{}, ...series],
        plugins: [{ hooks: { setCursor: () => this.#point() } }],
        ...options,
      },
      [],
      this,
    );
  }

  #point() {
    const { cursor, data, over } = this.plot;
    if (!(cursor.left >= 0)) return this.hideTip();
    const timeS = this.plot.posToVal(cursor.left, "x");
    const entry = Math.max(
      data[0].slice(0, -1).findLastIndex((start) => start <= timeS),
      0,
    );
    const lines = [clock(1000 * timeS), ...this.describe(entry, cursor.top)];
    this.showTip(lines, over.offsetLeft + cursor.left, over.offsetTop + cursor.top);
  }
}
