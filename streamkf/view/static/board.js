// The cards of one stream. Only those in sight are plotted, so a large model stays quick.

import { cardFor } from "./cards.js";
import { eventsOf } from "./charts.js";
import { element, fill } from "./dom.js";
import { PlaneCard } from "./plane.js";

const LONG = 8; // characters of a figure, such as a latitude, that a tile has no room for

function tile({ name, value, spread, unit }) {
  const figure = element("p", "figure", element("b", "", value), element("span", "", ` ${unit}`));
  return element("div", value.length > LONG ? "card long" : "card", element("h3", "", name), figure, element("p", "soft", spread));
}

export class Board {
  #cards = new Map();
  #outdated = new Set();
  #options = {};
  #shown = "";
  #bodies = [];

  /** `onZoom` gets the times that the user dragged over, or null at a double click. */
  constructor({ scene, outputs, charts, checks, fold, internal }, onZoom) {
    Object.assign(this, { scene, outputs, charts, checks, fold, internal, onZoom });
    fold.addEventListener("toggle", () => this.#drawInSight());
    for (const event of ["scroll", "resize"]) addEventListener(event, () => this.#drawInSight());
  }

  show(view, options) {
    // Drawing the same again would only chase away the tooltip under the pointer.
    const key = JSON.stringify(view);
    if (key === this.#shown) return;
    this.#shown = key;
    fill(this.outputs, view.outputs, tile);
    this.#bodies = view.bodies;
    const wanted = new Map(view.charts.map((chart) => [chart.id, [chart, this.charts]]));
    for (const body of view.bodies) wanted.set(body.id, [body, this.scene]);
    // The server holds only the latest covariance, so a zoom keeps the ellipses of its pause.
    const [plane, track] = ["plane", "track"].map((id) => (view.zoomed && this.#cards.get(id)?.plane) || view[id]);
    if (track) wanted.set("track", [track, this.scene]);
    if (plane.names.length > 1) wanted.set("plane", [plane, this.checks]);
    if (view.nis) wanted.set("nis", [view.nis, this.checks]);
    for (const [id, card] of this.#cards) {
      if (wanted.has(id)) continue;
      card.remove();
      this.#cards.delete(id);
    }
    const counts = new Map();
    const events = eventsOf(view.marks);
    for (const [id, [chart, usual]] of wanted) {
      const column = chart.internal ? this.internal : usual;
      if (!this.#cards.has(id)) this.#cards.set(id, cardFor(chart));
      const card = this.#cards.get(id);
      const place = counts.get(column) ?? 0;
      counts.set(column, place + 1);
      if (column.children[place] !== card.box) column.insertBefore(card.box, column.children[place]);
      card.set(chart, events);
    }
    this.fold.hidden = !counts.has(this.internal);
    this.redraw(options);
  }

  /** Turn the bodies alone, which is cheap enough to do between two views. */
  turn(bodies) {
    for (const body of bodies) this.#cards.get(body.id)?.set(body);
  }

  redraw(options) {
    this.#options = options;
    this.turn(this.#bodies); // back to the moment of the figures, for a pause
    this.#outdated = new Set([...this.#cards.values()].filter((card) => card.chart));
    this.#drawInSight();
  }

  #drawInSight() {
    const inSight = [...this.#outdated].filter((card) => {
      const { top, bottom } = card.plot.getBoundingClientRect();
      return !card.isFolded && bottom > 0 && top < innerHeight;
    });
    for (const card of inSight) {
      const isNew = !card.plot.data;
      this.#outdated.delete(card);
      card.draw({ ...this.#options, doubleClick: card instanceof PlaneCard && "reset" });
      if (isNew && !(card instanceof PlaneCard)) this.#listen(card.plot);
    }
  }

  #listen(plot) {
    plot.on("plotly_doubleclick", () => this.onZoom(null));
    plot.on("plotly_relayout", (change) => {
      if ("xaxis.range[0]" in change || "yaxis.range[0]" in change) this.onZoom([...plot.layout.xaxis.range]);
    });
  }
}
