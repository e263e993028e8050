// A replay's time line. It shows what the service says, and asks the page's server to steer it.

import { element } from "./dom.js";

const SPEEDS = [0.25, 0.5, 1, 2, 5, 10, 50];
const LEAD = { share: 0.02, least: 2, most: 30 }; // seconds before an event at which it is shown
const TRUST = 1000; // ms for which a choice is shown although the service has yet to confirm it

function clock(seconds, length) {
  const whole = Math.floor(seconds);
  const two = (n) => String(n).padStart(2, "0");
  const [h, m, s] = [Math.floor(whole / 3600), Math.floor(whole / 60), two(whole % 60)];
  return length < 3600 ? `${m}:${s}` : `${h}:${two(m % 60)}:${s}`;
}

export class Timeline {
  events = [];
  #names = [];
  #state;
  #goal = null;
  #chosenAt = -Infinity;
  #isDragged = false;

  /** `changed` is called once the page's server has passed a command on. */
  constructor(ui, changed) {
    Object.assign(this, { ui, changed });
    ui.play.onclick = () => this.#steer({ paused: !this.#state.paused });
    ui.speed.onchange = () => this.#steer({ speed: Number(ui.speed.value) || "max" });
    ui.position.oninput = () => {
      this.#isDragged = true;
      this.#showPlace(ui.position.valueAsNumber);
    };
    ui.position.onchange = () => this.#seek(ui.position.valueAsNumber);
    ui.position.onpointerup = ui.position.onblur = () => (this.#isDragged = false);
    ui.goto.onchange = () => {
      this.#seekEvent(this.events[ui.goto.value]);
      ui.goto.value = "";
    };
  }

  show(state) {
    const { ui } = this;
    ui.timeline.hidden = !state;
    if (!state) return;
    this.#state = state;
    if (state.first === this.events.length) state.events.forEach((event) => this.#add(event));
    const isPending = performance.now() < this.#chosenAt + TRUST;
    const isSeeking = this.#goal !== null && (state.seeking || (isPending && Math.abs(state.position - this.#goal) > 1));
    if (!isSeeking) this.#goal = null;

    ui.position.max = Math.max(state.length, state.position);
    ui.timeline.style.setProperty("--length", Number(ui.position.max) || 1);
    if (!this.#isDragged) this.#showPlace((ui.position.value = this.#goal ?? state.position));
    ui.play.textContent = state.paused ? "Play" : "Pause";
    ui.play.classList.toggle("paused", state.paused);
    ui.goto.hidden = !this.events.length;
    if (!isPending) this.#showSpeed(state.speed);
  }

  #showPlace(place) {
    const length = Number(this.ui.position.max);
    const words = `${clock(place, length)} / ${clock(length, length)}${this.#state.is_whole ? "" : "…"}`;
    this.ui.place.textContent = this.ui.position.ariaValueText = words;
  }

  #showSpeed(speed) {
    const select = this.ui.speed;
    const value = String(speed ?? "max");
    if (![...select.options].some((option) => option.value === value)) {
      const speeds = [...new Set([...SPEEDS, speed ?? 1])].sort((a, b) => a - b);
      select.replaceChildren(...speeds.map((x) => new Option(`${x}×`, x)), new Option("Flat out", "max"));
    }
    if (select.value !== value) select.value = value;
  }

  #add(event) {
    const label = `${event.name} ${event.number}`;
    if (!this.#names.includes(event.name)) this.#names.push(event.name);
    const shade = this.#names.indexOf(event.name) % 6;
    const mark = element("button");
    Object.assign(mark, { type: "button", title: label, tabIndex: -1, onclick: () => this.#seekEvent(event) });
    mark.style.cssText = `--place: ${Math.max(event.place, 0)}; color: var(--shade-${shade}); z-index: ${6 - shade}`;
    this.ui.happenings.append(mark);
    this.ui.goto.append(new Option(label, this.events.length));
    this.events.push(event);
  }

  #seekEvent({ place }) {
    const lead = Math.min(Math.max(LEAD.share * this.ui.position.max, LEAD.least), LEAD.most);
    this.#seek(Math.max(place - lead, 0));
  }

  #seek(place) {
    this.#goal = place;
    this.#isDragged = false;
    this.#steer({ seek: place });
  }

  async #steer(command) {
    this.#chosenAt = performance.now();
    await fetch("steer", { method: "POST", body: JSON.stringify(command) }).catch(() => {});
    this.changed();
  }
}
