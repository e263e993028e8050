// A rotation as a turning body, with its uncertainty. Given many moments, it has a slider and plays.

import { unpack } from "./charts.js";
import { element } from "./dom.js";
import { ground, solid, svg, turning } from "./solid.js";

const DEGREES = 180 / Math.PI;
const CLUELESS = 1; // rad; an error so large is no small turn, and its figure would mean nothing
const SPEEDS = [0.25, 1, 4, 16, 64];

function doubt(name, std) {
  return std < CLUELESS ? `${name} ±${Number((std * DEGREES).toPrecision(2))}°` : `${name} unknown`;
}

export class BodyCard {
  #row = 0;
  #playing = null;

  constructor() {
    this.title = element("h3");
    this.doubt = element("p", "doubt");
    this.body = svg("g", {});
    this.plot = svg("svg", { class: "solid", role: "img", viewBox: "-190 -128 380 300" }, ...ground(), this.body);
    const header = element("header", "", this.title, this.doubt);
    const note = element("p", "note", "The fan on the ground is the heading's 95% range.");
    this.box = element("section", "card body", header, note, this.plot, this.#player());
  }

  /** Take what `bodies` in bodies.py has packed. */
  set(chart) {
    this.box.dataset.chart = chart.id;
    this.title.textContent = chart.title;
    this.plot.ariaLabel = `${chart.title}, as a turning body`;
    for (const name of ["times", "vectors", "tilts", "headings"]) this[name] = unpack(chart[name]);
    this.slider.max = this.times.length - 1;
    this.slider.parentElement.hidden = this.times.length < 2;
    this.#show(0);
  }

  /** Its size and colours are the style sheet's business, so it never needs drawing again. */
  draw() {}

  remove() {
    this.#stop();
    this.box.remove();
  }

  #show(row) {
    this.#row = this.slider.value = row;
    const vector = Array.from(this.vectors.subarray(3 * row, 3 * row + 3));
    const isKnown = vector.every(Number.isFinite);
    const doubts = [doubt("tilt", this.tilts[row]), doubt("heading", this.headings[row])];
    this.body.replaceChildren(...(isKnown ? solid(turning(vector), 1.96 * this.headings[row] || 0) : []));
    this.doubt.textContent = isKnown ? doubts.join(", ") : "undefined";
    this.clock.textContent = this.slider.ariaValueText = `${this.times[row].toFixed(2)} s`;
  }

  #player() {
    this.button = element("button", "", "Play");
    this.button.onclick = () => (this.#playing ? this.#stop() : this.#play());
    this.slider = Object.assign(element("input"), { type: "range", ariaLabel: "Time" });
    this.slider.oninput = () => {
      this.#stop();
      this.#show(this.slider.valueAsNumber);
    };
    this.clock = element("span", "soft");
    this.speed = element("select", "", ...SPEEDS.map((times) => new Option(`${times}×`, times, false, times === 1)));
    this.speed.ariaLabel = "Speed";
    return element("div", "player", this.button, this.slider, this.clock, this.speed);
  }

  #play() {
    const last = this.times.length - 1;
    if (this.#row === last) this.#show(0);
    let [time, then] = [this.times[this.#row], null];
    const step = (now) => {
      time += (this.speed.value * (now - (then ?? now))) / 1000;
      then = now;
      const row = this.times.findLastIndex((moment) => moment <= time);
      if (row !== this.#row) this.#show(row);
      if (row === last) this.#stop();
      else this.#playing = requestAnimationFrame(step);
    };
    this.button.textContent = "Pause";
    this.#playing = requestAnimationFrame(step);
  }

  #stop() {
    cancelAnimationFrame(this.#playing);
    this.#playing = null;
    this.button.textContent = "Play";
  }
}
