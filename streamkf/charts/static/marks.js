// Events on a chart against time: a line for each, names where there is room, and all on hover.
// They lie over the plot, since which names fit changes with each zoom and each resize.

import { element } from "./dom.js";

export const LANE = 16; // px above the plot, for the names
const GAP = 5; // px on each side of a name
const REACH = 6; // px between the pointer and a line that it asks about
const MOST_JOINED = 4;
const CROWDED = 5; // px for each line, below which they are faint

const ruler = document.createElement("canvas").getContext("2d");

/** Name the marks from `first` on that one label would cover, if they are few and all differ. */
function joined(marks, first, measure) {
  const names = [marks[first].name];
  for (let k = first + 1; k < marks.length; k++) {
    if (marks[k].x >= marks[first].x + measure(names.join(", "))) break;
    if (names.length === MOST_JOINED || names.includes(marks[k].name)) return names.slice(0, 1);
    names.push(marks[k].name);
  }
  return names;
}

/** Return labels that do not overlap. Each follows its line, or at the right edge precedes it. */
function labelsOf(marks, width, measure) {
  const labels = [];
  for (let k = 0, free = 0; k < marks.length; k++) {
    if (marks[k].x < free) continue;
    const names = joined(marks, k, measure);
    const text = names.join(", ");
    const [size, last] = [measure(text), k + names.length - 1];
    const flipped = marks[k].x + size > width;
    const left = flipped ? marks[last].x - size : marks[k].x;
    if (left < free) continue;
    labels.push({ text, left, size, flipped });
    [free, k] = [left + size, last];
  }
  return labels;
}

function placed(className, left, ...children) {
  const made = element("span", className, ...children);
  made.style.left = `${left}px`;
  return made;
}

export class Marks {
  #events = [];
  #inSight = [];
  #pointer = NaN;

  constructor(plot) {
    this.plot = plot;
    this.drawing = element("div");
    this.tip = element("div", "tip");
    this.box = element("div", "marks", this.drawing, this.tip);
    this.box.hidden = this.tip.hidden = true;
    plot.append(this.box);
    for (const event of ["pointermove", "pointerdown"]) plot.addEventListener(event, (e) => this.#tell(e.clientX));
    // A finger leaves as soon as it is lifted, which is before it could be read.
    plot.addEventListener("pointerleave", (e) => e.pointerType === "touch" || this.#tell(NaN));
  }

  /** Take events in order, each with `time` and `name`. */
  set(events) {
    this.#events = events;
  }

  /** Lay the marks over the plot, as it is now. */
  draw() {
    this.box.hidden = !this.#events.length;
    if (this.box.hidden) return;
    const { l, t, w, h } = this.plot._fullLayout._size;
    const [start, stop] = this.plot._fullLayout.xaxis.range;
    this.#inSight = this.#events
      .filter(({ time }) => start <= time && time <= stop)
      .map((event) => ({ ...event, x: (w * (event.time - start)) / (stop - start) }));
    const columns = new Set(this.#inSight.map(({ x }) => Math.round(x)));
    const { fontSize, fontFamily } = getComputedStyle(this.box);
    ruler.font = `${fontSize} ${fontFamily}`;
    const labels = labelsOf(this.#inSight, w, (text) => ruler.measureText(text).width + 2 * GAP);
    Object.assign(this.box.style, { left: `${l}px`, top: `${t}px`, width: `${w}px`, height: `${h}px` });
    this.box.classList.toggle("crowded", columns.size * CROWDED > w);
    this.drawing.replaceChildren(
      ...Array.from(columns, (x) => placed("line", x)),
      ...labels.map(({ text, left, size, flipped }) => {
        const label = placed(flipped ? "label flipped" : "label", Math.round(left + size) - Math.round(size), text);
        label.style.width = `${Math.round(size)}px`;
        return label;
      }),
    );
    this.#tell(this.#pointer); // a live chart moves under it
  }

  #tell(pointer) {
    this.#pointer = pointer;
    this.tip.hidden = true;
    if (this.box.hidden || Number.isNaN(pointer)) return;
    const { left, width } = this.box.getBoundingClientRect();
    const x = pointer - left;
    const near = this.#inSight.filter((mark) => Math.abs(mark.x - x) <= REACH);
    const lines = near.slice(0, MOST_JOINED).map(({ name, time }) => `${name} at ${time.toFixed(2)} s`);
    if (near.length > lines.length) lines.push("and more");
    this.tip.hidden = !near.length;
    this.tip.textContent = lines.join("\n");
    Object.assign(this.tip.style, x < width / 2 ? { left: `${x}px`, right: "" } : { left: "", right: `${width - x}px` });
  }
}
