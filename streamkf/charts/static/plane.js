// Confidence ellipses in the plane of any two states.

import { Card, unpack } from "./charts.js";
import { element, fill } from "./dom.js";

/** The outline that holds `share` of a normal distribution with covariance [[a, b], [b, c]]. */
function ellipse([a, b, c], share, [x, y] = [0, 0], zoom = 1) {
  const radius = zoom * Math.sqrt(-2 * Math.log(1 - share));
  const correlation = Math.max(-1, Math.min(1, b / Math.sqrt(a) / Math.sqrt(c) || 0));
  const angles = Array.from({ length: 73 }, (_, step) => (step * Math.PI) / 36);
  return {
    x: angles.map((angle) => x + radius * Math.sqrt(a) * Math.cos(angle)),
    y: angles.map((angle) => y + radius * Math.sqrt(c) * Math.cos(angle - Math.acos(correlation))),
  };
}

/** The next round number upwards, so that an axis holds still while an ellipse breathes. */
function roundUp(size) {
  const decade = 10 ** Math.floor(Math.log10(size));
  return [1, 1.5, 2, 3, 5, 7, 10].map((step) => step * decade).find((step) => step >= size) || 1;
}

function extent(values) {
  return Math.max(...values) - Math.min(...values);
}

/** The estimate now: its error lies in these ellipses. */
function present({ blocks: [block], labels }) {
  const [a, b, c] = block;
  const [wide, high] = [a, c].map((variance) => roundUp(2.6 * Math.sqrt(variance)));
  const correlation = b / Math.sqrt(a) / Math.sqrt(c) || 0;
  return {
    title: "Error ellipse",
    note: `The truth is in the inner one 68% of the time, and in the outer 95%. Correlation ${correlation.toFixed(2)}.`,
    x_title: `error in ${labels[0]}`,
    y_title: `error in ${labels[1]}`,
    x_range: [-wide, wide],
    y_range: [-high, high],
    traces: [
      { role: "band", name: "", ...ellipse(block, 0.95) },
      { role: "band", name: "", ...ellipse(block, 0.68) },
      { role: "estimate", name: "", x: [0], y: [0] },
    ],
  };
}

/** A run: its path, with ellipses along it, enlarged if they would be specks. */
function journey({ blocks, labels, points: [x, y], centres }) {
  const [width, height] = [extent(x), extent(y)];
  const sizes = blocks.map(([a, , c]) => Math.max(Math.sqrt(a) / width, Math.sqrt(c) / height));
  const usual = sizes.toSorted((p, q) => p - q)[sizes.length >> 1];
  const zoom = usual > 0 && usual < 0.016 ? roundUp(0.016 / usual) : 1;
  const outlines = blocks
    .map((block, k) => ellipse(block, 0.95, [centres[0][k], centres[1][k]], zoom))
    .filter((_, k) => zoom === 1 || zoom * sizes[k] < 0.12);
  const enlarged = zoom > 1 ? `, drawn ${zoom.toLocaleString("en")} times their size` : "";
  const omitted = outlines.length < blocks.length ? " The largest would hide it, and are left out." : "";
  // A long run is sampled so thinly that lines between its points would be scribble.
  const leaps = x.filter((value, k) => Math.abs(value - x[k - 1]) > width / 8).length;
  return {
    title: "Phase plane",
    note: `The estimate's path, with 95% ellipses along it${enlarged}.${omitted}`,
    x_title: labels[0],
    y_title: labels[1],
    traces: [
      { role: leaps > x.length / 4 ? "measured" : "series", shade: 5, name: "estimate", x, y },
      ...outlines.map((outline) => ({ role: "ellipse", name: "95% ellipse", ...outline })),
    ],
  };
}

/** A study: each run's last error, with the ellipse that the filter claims and the one found. */
function cloud({ blocks: [claimed, found], labels, points: [x, y] }) {
  return {
    title: "Errors at the last step",
    note: "Each dot is one run. If the filter is honest, the 95% ellipse that it claims is the one found.",
    x_title: `error in ${labels[0]}`,
    y_title: `error in ${labels[1]}`,
    traces: [
      { role: "measured", name: "runs", x, y },
      { role: "bound", name: "found", ...ellipse(found, 0.95) },
      { role: "estimate", name: "claimed", ...ellipse(claimed, 0.95) },
    ],
  };
}

/** A card with two menus, for choosing the states. */
export class PlaneCard extends Card {
  constructor() {
    super();
    this.menus = ["across", "up"].map((direction) => {
      const menu = element("select");
      menu.ariaLabel = `The state ${direction}`;
      menu.onchange = () => {
        this.set(this.plane);
        this.draw();
      };
      return menu;
    });
    this.header.append(element("span", "pair", this.menus[1], " against ", this.menus[0]));
  }

  /** `covariances` holds whole matrices in a row; `points` and `centres` a column for each state. */
  set(plane) {
    const { names, units, order, kind } = (this.plane = plane);
    const n = names.length;
    this.box.classList.add("plane", kind);
    this.menus.forEach((menu, k) => {
      const choices = order.map((i) => [names[i], i]);
      fill(menu, choices, ([name, i], place) => new Option(name, i, place === k, place === k));
    });
    const [i, j] = this.menus.map((menu) => Number(menu.value));
    const all = unpack(plane.covariances);
    const blocks = Array.from({ length: all.length / n / n }, (_, k) =>
      [i * n + i, i * n + j, j * n + j].map((place) => all[k * n * n + place]),
    );
    const pick = (columns) => columns && [unpack(columns[i]), unpack(columns[j])];
    const labels = [i, j].map((k) => (units[k] ? `${names[k]} (${units[k]})` : names[k]));
    const parts = { blocks, labels, points: pick(plane.points), centres: pick(plane.centres) };
    super.set({ id: "plane", ...{ present, journey, cloud }[kind](parts) });
  }

  draw(options) {
    return super.draw({ ...options, revision: this.menus.map((menu) => menu.value).join() });
  }
}
