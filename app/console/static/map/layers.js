// Demand, coverage and risk as pictures of the ground, so that drawing them costs the same for any
// number of points. Each is `{image, left, top, pixelM, legend}`, or null with no coordinates.

import { kbps } from "../format.js";
import { memo } from "../memo.js";
import { rgb } from "../theme.js";
import { boundsOf, nearestDistances, quantile } from "./geometry.js";

const MOST_PIXELS = 1200;
const RSRP_EDGES_DBM = [-110, -100, -90, -80];
const RISK_EDGES = [0.01, 0.05, 0.2];

const place = memo((layout, points) => {
  const places = layout.project(points.columns);
  if (!places.length) return null;
  return { places, bounds: boundsOf(places), spacingM: quantile(nearestDistances(places), 0.9) };
});

/** Pixels over the points. `reach` is how far a point is felt, in spacings of the points. */
class Grid {
  constructor({ places, bounds, spacingM }, pixelsPerSpacing, reach) {
    const marginM = reach * spacingM;
    const wideM = bounds.right - bounds.left + 2 * marginM;
    const highM = bounds.top - bounds.bottom + 2 * marginM;
    this.places = places;
    this.pixelM = Math.max(spacingM / pixelsPerSpacing, Math.max(wideM, highM) / MOST_PIXELS);
    this.reachPx = Math.max(marginM / this.pixelM, 1);
    [this.left, this.top] = [bounds.left - marginM, bounds.top + marginM];
    [this.width, this.height] = [wideM, highM].map((metres) => Math.ceil(metres / this.pixelM));
    this.size = this.width * this.height;
  }

  /** Calls `visit(pixel, row, nearness)` within reach of each point; nearness falls from 1 to 0. */
  spread(visit) {
    const { width, height, reachPx: reach } = this;
    for (const { x, y, row } of this.places) {
      const [px, py] = [(x - this.left) / this.pixelM - 0.5, (this.top - y) / this.pixelM - 0.5];
      const [lastX, lastY] = [Math.min(px + reach, width - 1), Math.min(py + reach, height - 1)];
      for (let j = Math.max(Math.ceil(py - reach), 0); j <= lastY; j++) {
        for (let i = Math.max(Math.ceil(px - reach), 0); i <= lastX; i++) {
          const nearness = 1 - ((i - px) * (i - px) + (j - py) * (j - py)) / (reach * reach);
          if (nearness > 0) visit(j * width + i, row, nearness);
        }
      }
    }
  }

  /** `paint(bytes, offset, pixel)` writes one pixel's RGBA. */
  raster(paint, legend) {
    const pixels = new ImageData(this.width, this.height);
    for (let pixel = 0; pixel < this.size; pixel++) paint(pixels.data, 4 * pixel, pixel);
    const image = new OffscreenCanvas(this.width, this.height);
    image.getContext("2d").putImageData(pixels, 0, 0);
    return { image, left: this.left, top: this.top, pixelM: this.pixelM, legend };
  }
}

/** Traffic by area, smoothed over a few points. */
function demand(placed, { demand_kbps }) {
  const grid = new Grid(placed, 2, 3);
  const density = new Float32Array(grid.size);
  grid.spread(
    (pixel, row, nearness) => (density[pixel] += (demand_kbps[row] ?? 0) * nearness ** 2),
  );
  const full = quantile(density.filter(Boolean), 0.995) ?? 0;
  const kernelKm2 = (Math.PI / 3) * ((grid.reachPx * grid.pixelM) / 1000) ** 2;
  const tint = rgb("demand");
  const paint = (bytes, offset, pixel) => {
    bytes.set(tint, offset);
    bytes[offset + 3] = 215 * Math.min(density[pixel] / full, 1);
  };
  return grid.raster(paint, { kind: "demand", full: `${kbps(full / kernelKm2)} per km²` });
}

/** Each pixel in its nearest point's colour. Nothing is averaged, so no hole is smoothed away. */
function byNearest(placed, colourNames, legend) {
  const grid = new Grid(placed, placed.places.length > 20_000 ? 3 : 8, 1.3);
  const [nearest, rows] = [new Float32Array(grid.size), new Int32Array(grid.size)];
  grid.spread((pixel, row, nearness) => {
    if (nearness <= nearest[pixel]) return;
    nearest[pixel] = nearness;
    rows[pixel] = row;
  });
  const used = [...new Set(colourNames)].filter(Boolean);
  const tints = new Map(used.map((name) => [name, [...rgb(name), 255]]));
  const paint = (bytes, offset, pixel) =>
    nearest[pixel] && bytes.set(tints.get(colourNames[rows[pixel]]) ?? [], offset);
  return grid.raster(paint, legend);
}

const stepOf = (value, edges) => edges.filter((edge) => value >= edge).length;

/** The best signal. */
function coverage(placed, { rsrp_dbm }) {
  const [names, edges] = [[0, 1, 2, 3, 4].map((step) => `signal-${step}`), RSRP_EDGES_DBM];
  const colours = rsrp_dbm.map((dbm) => (dbm === null ? "no-signal" : names[stepOf(dbm, edges)]));
  return byNearest(placed, colours, { kind: "coverage", names, edges });
}

/** The share of users who lose service or fall below the floor, whichever is higher. */
function risk(placed, { lost_share, weakened_share }) {
  const [names, edges] = [["signal-1", "signal-0", "no-signal"], RISK_EDGES];
  const colours = lost_share.map(
    (lost, row) => names[stepOf(Math.max(lost, weakened_share[row]), edges) - 1],
  );
  const isKnown = lost_share.some((lost) => lost !== null);
  return byNearest(placed, colours, { kind: "risk", names, edges, isKnown });
}

const layer = (draw) =>
  memo((layout, points, values, _theme) => {
    const placed = place(layout, points);
    return placed && draw(placed, values);
  });

export const LAYERS = { demand: layer(demand), coverage: layer(coverage), risk: layer(risk) };
