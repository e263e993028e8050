// Confidence ellipses in the plane of any two states, or of east and north.

import { Card, unpack } from "./charts.js";
import { element, fill } from "./dom.js";

const radiusOf = (share) => Math.sqrt(-2 * Math.log(1 - share));
const median = (values) => values.toSorted((p, q) => p - q)[values.length >> 1];

/** The outline that holds `share` of a normal distribution with covariance [[a, b], [b, c]]. */
function ellipse([a, b, c], share, [x, y] = [0, 0], zoom = 1) {
  const radius = zoom * radiusOf(share);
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

/** Return 95% ellipses along a path of this size, enlarged if they would be specks, and words that say so. */
function along({ blocks, centres }, [width, height], speck) {
  const sizes = blocks.map(([a, , c]) => Math.max(Math.sqrt(a) / width, Math.sqrt(c) / height));
  const usual = median(sizes);
  const zoom = usual > 0 && usual < speck ? roundUp(speck / usual) : 1;
  const outlines = blocks
    .map((block, k) => ellipse(block, 0.95, [centres[0][k], centres[1][k]], zoom))
    .filter((_, k) => zoom === 1 || zoom * sizes[k] < 0.12);
  return {
    zoom,
    omitted: outlines.length < blocks.length ? " The largest would hide it, and are left out." : "",
    ellipses: outlines.map((outline) => ({ role: "ellipse", name: "95% ellipse", ...outline })),
  };
}

/** A path over the ground, at one scale, with the ellipse of this moment or those of a run. */
function track({ blocks, centres, labels, units, points: [x, y] }) {
  const equal = units[0] === units[1];
  const sides = [extent(x), extent(y)];
  const { zoom, omitted, ellipses } = along({ blocks, centres }, equal ? Array(2).fill(Math.max(...sides)) : sides, 0.005);
  const reach = median(blocks.map(([a, b, c]) => radiusOf(0.95) * Math.sqrt((a + c) / 2 + Math.hypot((a - c) / 2, b))));
  const size = `${Number(reach.toPrecision(2))} ${units[0]}`.trim();
  const notes = [
    equal ? `The 95% ellipse ${blocks.length > 1 ? "usually " : ""}reaches ${size} from the estimate.` : "The axes differ in unit and scale.",
    zoom > 1 ? ` It is drawn ${zoom.toLocaleString("en")} times its size.` : "",
    omitted,
  ];
  return {
    title: "Ground track",
    note: notes.join(""),
    x_title: labels[0],
    y_title: labels[1],
    equal,
    traces: [
      { role: "series", shade: 5, name: "path", x, y },
      ...ellipses,
      { role: "estimate", name: "", x: x.slice(-1), y: y.slice(-1) },
    ],
  };
}

/** A run: its path, with ellipses along it. */
function journey({ blocks, labels, points: [x, y], centres }) {
  const width = extent(x);
  const { zoom, omitted, ellipses } = along({ blocks, centres }, [width, extent(y)], 0.016);
  const enlarged = zoom > 1 ? `, drawn ${zoom.toLocaleString("en")} times their size` : "";
  // A long run is sampled so thinly that lines between its points would be scribble.
  const leaps = x.filter((value, k) => Math.abs(value - x[k - 1]) > width / 8).length;
  return {
    title: "Phase plane",
    note: `The estimate's path, with 95% ellipses along it${enlarged}.${omitted}`,
    x_title: labels[0],
    y_title: labels[1],
    traces: [
      { role: leaps > x.length / 4 ? "measured" : "series", shade: 5, name: "estimate", x, y },
      ...ellipses,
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

/** A card with two menus, for choosing the states. A ground track has no choice. */
export class PlaneCard extends Card {
  constructor() {
    super();
    this.menus = Array.from({ length: 2 }, () => {
      const menu = element("select");
      menu.onchange = () => {
        this.set(this.plane);
        this.draw();
      };
      return menu;
    });
    this.pair = element("span", "pair", this.menus[1], " against ", this.menus[0]);
    this.header.append(this.pair);
  }

  /** `covariances` holds whole matrices in a row; `points` and `centres` a column for each state. */
  set(plane) {
    const { id, names, units, order, kind } = (this.plane = plane);
    const n = names.length;
    this.box.classList.add("plane", kind);
    this.pair.hidden = kind === "track";
    this.menus.forEach((menu, k) => {
      menu.ariaLabel = kind === "track" ? null : `The state ${["across", "up"][k]}`;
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
    const parts = { blocks, labels, units: [units[i], units[j]], points: pick(plane.points), centres: pick(plane.centres) };
    super.set({ id, ...{ present, journey, track, cloud }[kind](parts) });
  }

  draw(options) {
    return super.draw({ ...options, revision: this.menus.map((menu) => menu.value).join() });
  }
}
