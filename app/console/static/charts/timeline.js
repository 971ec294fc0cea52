// Which cell slept when: a row a cell, by carrier, the longest sleepers first.

import { selectCell } from "../data/state.js";
import { memo } from "../memo.js";
import { canvasFont, colour, rgb } from "../theme.js";
import { TimeChart } from "./time-chart.js";

const LABEL_PX = 54;

const arrange = memo((cells, history) => {
  const spans = new Map(Object.entries(history.asleep));
  const rank = new Map(cells.carriers.map((carrier, i) => [carrier, i]));
  return cells.list
    .map(({ id, carrier }) => {
      const asleep = spans.get(id) ?? [];
      return { id, carrier, asleep, total: asleep.reduce((sum, [from, to]) => sum + to - from, 0) };
    })
    .sort((a, b) => rank.get(b.carrier) - rank.get(a.carrier) || b.total - a.total);
});

/** A pixel for each version and row. Where rows share pixels, the shade is the share asleep. */
const picture = memo((rows, entries, height, _theme) => {
  const asleep = new Float32Array(entries * height);
  const deep = new Float32Array(entries * height);
  const total = new Float32Array(height);
  rows.forEach((row, i) => {
    const y = Math.floor((i * height) / rows.length);
    total[y]++;
    for (const [from, to, isDeep] of row.asleep) {
      for (let x = y * entries + from; x < y * entries + to; x++) {
        asleep[x]++;
        deep[x] += isDeep ? 1 : 0;
      }
    }
  });
  const image = new ImageData(entries, height);
  const tints = [rgb("slept"), rgb("deep")];
  asleep.forEach((cells, i) => {
    image.data.set(tints[2 * deep[i] > cells ? 1 : 0], 4 * i);
    image.data[4 * i + 3] = (255 * cells) / total[Math.floor(i / entries)];
  });
  const canvas = new OffscreenCanvas(entries, height);
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
});

class SleepTimeline extends TimeChart {
  constructor() {
    super();
    this.addEventListener("click", ({ target, offsetY }) => {
      if (target === this.plot?.over) selectCell(this.#rowAt(offsetY).id);
    });
  }

  get #rows() {
    return arrange(this.inputs.cells, this.inputs.history);
  }

  #rowAt(y) {
    const rows = this.#rows;
    return (
      rows[Math.floor((Math.max(y, 0) / this.plot.over.clientHeight) * rows.length)] ?? rows.at(-1)
    );
  }

  options() {
    return {
      scales: { y: { range: [0, 1] } },
      yAxis: { values: () => [], grid: { show: false } },
      series: [{ paths: () => null, points: { show: false } }],
      hooks: { draw: [() => this.plot.data[0]?.length && this.#paint()] },
    };
  }

  columns() {
    return [this.inputs.history.version];
  }

  describe(entry, y) {
    const { id, carrier, asleep } = this.#rowAt(y);
    const slept = asleep.find(([from, to]) => from <= entry && entry < to);
    const state = slept?.[2] ? "In deep sleep" : "Asleep";
    return [`${id}, carrier ${carrier}`, slept ? state : "Not asleep"];
  }

  #paint() {
    const { ctx, bbox } = this.plot;
    const rows = this.#rows;
    const entries = this.inputs.history.time.length;
    const image = picture(
      rows,
      entries,
      Math.min(rows.length, Math.ceil(bbox.height)),
      this.inputs.theme,
    );
    const top = (row) => bbox.top + (row * bbox.height) / rows.length;
    ctx.save();
    ctx.imageSmoothingEnabled = false;
    ctx.fillStyle = colour("awake");
    ctx.fillRect(bbox.left, bbox.top, bbox.width, bbox.height);
    for (let entry = 0; entry < entries; entry++) {
      const [left, right] = [this.entryX(entry), this.entryX(entry + 1)];
      ctx.drawImage(image, entry, 0, 1, image.height, left, bbox.top, right - left, bbox.height);
    }
    this.#labelCarriers(rows, top);
    const selected = rows.findIndex(({ id }) => id === this.inputs.selected);
    ctx.fillStyle = colour("text");
    if (selected >= 0)
      ctx.fillRect(bbox.left - 5, top(selected + 0.5) - 0.75, bbox.width + 10, 1.5);
    ctx.restore();
  }

  #labelCarriers(rows, top) {
    const { ctx, bbox } = this.plot;
    const px = uPlot.pxRatio;
    Object.assign(ctx, { font: canvasFont(11 * px), textAlign: "right", textBaseline: "middle" });
    for (const carrier of this.inputs.cells.carriers) {
      const isIts = (row) => row.carrier === carrier;
      const [from, to] = [top(rows.findIndex(isIts)), top(rows.findLastIndex(isIts) + 1)];
      if (to - from < 11 * px) continue;
      ctx.fillStyle = colour("surface");
      ctx.fillRect(bbox.left, Math.round(from - px), bbox.width, 2 * px);
      ctx.fillStyle = colour("muted");
      ctx.fillText(carrier, bbox.left - 6 * px, (from + to) / 2, LABEL_PX * px);
    }
  }
}

customElements.define("sleep-timeline", SleepTimeline);
