// The cards of one stream. Only those in sight are plotted, so a large model stays quick.

import { Card, eventsOf } from "./charts.js";
import { element, fill } from "./dom.js";
import { PlaneCard } from "./plane.js";

function tile({ name, value, spread, unit }) {
  const figure = element("p", "figure", element("b", "", value), element("span", "", ` ${unit}`));
  return element("div", "card", element("h3", "", name), figure, element("p", "soft", spread));
}

export class Board {
  #cards = new Map();
  #outdated = new Set();
  #options = {};
  #shown = "";

  /** `onZoom` gets the times that the user dragged over, or null at a double click. */
  constructor({ outputs, charts, checks, fold, internal }, onZoom) {
    Object.assign(this, { outputs, charts, checks, fold, internal, onZoom });
    fold.addEventListener("toggle", () => this.#drawInSight());
    for (const event of ["scroll", "resize"]) addEventListener(event, () => this.#drawInSight());
  }

  show(view, options) {
    // Drawing the same again would only chase away the tooltip under the pointer.
    const key = JSON.stringify(view);
    if (key === this.#shown) return;
    this.#shown = key;
    fill(this.outputs, view.outputs, tile);
    const wanted = new Map(view.charts.map((chart) => [chart.id, [chart, this.charts]]));
    // The server holds only the latest covariance, so a zoom keeps the ellipse of its pause.
    const plane = (view.zoomed && this.#cards.get("plane")?.plane) || view.plane;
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
      if (!this.#cards.has(id)) this.#cards.set(id, id === "plane" ? new PlaneCard() : new Card());
      const card = this.#cards.get(id);
      const place = counts.get(column) ?? 0;
      counts.set(column, place + 1);
      if (column.children[place] !== card.box) column.insertBefore(card.box, column.children[place]);
      card.set(chart, events);
    }
    this.fold.hidden = !counts.has(this.internal);
    this.redraw(options);
  }

  redraw(options) {
    this.#options = options;
    this.#outdated = new Set(this.#cards.values());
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
