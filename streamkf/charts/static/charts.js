// Draws the charts that traces.py describes, with Plotly.

import { element, fill } from "./dom.js";
import { LANE, Marks } from "./marks.js";

const SHADES = 6;
const STRIP = 0.27; // the lower panel's share of the height
const MOST_KEYS = 8;

export const darkScheme = matchMedia("(prefers-color-scheme: dark)");
const touch = matchMedia("(pointer: coarse)");

export function unpack(numbers) {
  if (typeof numbers !== "string") return numbers;
  const text = atob(numbers);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new Float64Array(bytes.buffer);
}

/** Return the events that `marks` in events.py has packed; null stays null. */
export function eventsOf(marks) {
  return marks && Array.from(unpack(marks.times), (time, k) => ({ time, name: marks.names[k] }));
}

/** Plotly reads some HTML, and %{...}, in its labels. */
function plain(text = "") {
  return text.replace(/[&<>%]/g, (sign) => `&#${sign.charCodeAt(0)};`);
}

function colourName({ role, shade }) {
  if (role === "measured" || role === "series" || shade !== undefined) return `--shade-${(shade ?? 0) % SHADES}`;
  return { bound: "--ink", bars: "--estimate", ellipse: "--band", restart: "--outlier" }[role] ?? `--${role}`;
}

function styled(trace, colour) {
  const color = colour(colourName(trace));
  const line = (width, dash) => ({ mode: "lines", line: { color, width, dash } });
  const area = { mode: "none", fill: "toself", fillcolor: color, hoverinfo: "skip", hovertemplate: null };
  const [x, y] = [unpack(trace.x), unpack(trace.y)];
  const looks = {
    estimate: x.length > 1 ? line(1.75) : { mode: "markers", marker: { color, size: 7 } },
    series: line(1.5),
    bound: line(1.25, "dot"),
    band: { ...area, opacity: trace.shade === undefined ? 1 : 0.2 },
    ellipse: { ...area, mode: "lines", line: { color: colour("--estimate"), width: 1 } },
    expected: area,
    measured: { mode: "markers", marker: { color, size: x.length > 150 ? 3.5 : 5, opacity: 0.6 } },
    outlier: { mode: "markers", marker: { symbol: "x-thin", size: 6, line: { color, width: 1.5 } } },
    bars: { type: "bar", marker: { color } },
  };
  return {
    x,
    y,
    name: plain(trace.name),
    yaxis: trace.strip ? "y2" : "y",
    hovertemplate: `%{y:.6~g} at %{x:.7~g}<extra>${plain(trace.name)}</extra>`,
    ...looks[trace.dots ? "measured" : trace.role],
  };
}

function padded([low, high], log) {
  if (log) [low, high] = [Math.log10(low), Math.log10(high)];
  return [low - (high - low) * 0.06, high + (high - low) * 0.06];
}

/** Plotly's own choice crowds a short axis with every digit. */
function logTicks({ y_range }) {
  const short = y_range && y_range[1] < 300 * y_range[0];
  return { tickformat: "~g", minorloglabels: "complete", ...(short ? { dtick: "D2" } : { nticks: 7 }) };
}

function layoutOf(chart, colour) {
  const axis = (title, more) => ({
    title: { text: plain(title), standoff: 6, font: { size: 12 } },
    gridcolor: colour("--grid"),
    zeroline: false,
    exponentformat: "e",
    minexponent: 7,
    ticklabelstandoff: 4,
    automargin: true,
    ...more,
  });
  const layout = {
    margin: { l: 66, r: 10, t: 6, b: 38 },
    font: { family: colour("font-family"), size: 11, color: colour("--soft") },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    hoverlabel: { bgcolor: colour("--card"), font: { color: colour("--ink") } },
    showlegend: false,
    bargap: 0.3,
    xaxis: axis(chart.x_title, { type: "linear", range: chart.x_range?.slice() }),
    yaxis: axis(chart.y_title, {
      type: chart.log ? "log" : "linear",
      range: chart.y_range ? padded(chart.y_range, chart.log) : undefined,
      rangemode: chart.from_zero ? "tozero" : "normal",
      ...(chart.log ? logTicks(chart) : { nticks: 6 }),
    }),
    shapes: Array.from(unpack(chart.restarts ?? []), (x) => ({
      type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1,
      line: { color: colour("--outlier"), width: 1, dash: "dot" },
    })),
  };
  if (chart.equal) Object.assign(layout.yaxis, { scaleanchor: "x", nticks: 0 });
  if (chart.strip) {
    const { reach, title } = chart.strip;
    const tick = Number((0.65 * reach).toPrecision(1));
    layout.xaxis.anchor = "y2";
    layout.yaxis.domain = [STRIP + 0.12, 1];
    layout.yaxis2 = axis("", {
      domain: [0, STRIP], range: [-reach, reach], tickvals: [-tick, 0, tick], fixedrange: true,
      zeroline: true, zerolinecolor: colour("--estimate"),
    });
    layout.shapes.push({
      type: "rect", xref: "paper", x0: 0, x1: 1, yref: "paper", y0: 0, y1: STRIP, layer: "below",
      fillcolor: colour("--page"), opacity: 0.6, line: { width: 0 },
    });
    layout.annotations = [{
      text: plain(title), showarrow: false, borderpad: 0,
      xref: "paper", x: 0, xanchor: "left", yref: "paper", y: STRIP, yanchor: "bottom",
    }];
  }
  return layout;
}

function figure({ value, spread, unit }) {
  return element("p", "figure", element("b", "", value), element("span", "", ` ${spread} ${unit}`));
}

/** A titled box with one chart in it. */
export class Card {
  constructor() {
    this.title = element("h3");
    this.figure = element("div");
    this.legend = element("div", "legend");
    this.header = element("header", "", this.title, this.figure, this.legend);
    this.note = element("p", "note");
    this.plot = element("div", "plot");
    this.plot.role = "img";
    this.box = element("section", "card", this.header, this.note, this.plot);
    this.marks = new Marks(this.plot);
    this.resizing = new ResizeObserver(() => {
      if (this.plot.data && this.plot.offsetWidth) Plotly.Plots.resize(this.plot);
    });
    this.resizing.observe(this.plot);
  }

  /** Show a chart's words. `draw` then plots it, which costs far more. */
  set(chart, events = null) {
    this.chart = chart;
    this.events = chart.timed ? events : null;
    this.box.dataset.chart = chart.id;
    this.title.textContent = this.plot.ariaLabel = chart.title;
    this.note.textContent = chart.note ?? "";
    this.plot.classList.toggle("with-strip", Boolean(chart.strip));
    fill(this.figure, chart.figure ? [chart.figure] : [], figure);
    const keys = new Map(chart.traces.map((t) => [t.name, [t.name, t.role, colourName(t)]]));
    if (chart.restarts) keys.set("restart", ["restart", "restart", "--outlier"]);
    keys.delete("");
    fill(this.legend, [...keys.values()].reverse().slice(0, MOST_KEYS), ([name, role, colour]) => {
      const key = element("span", `key ${role}`, name);
      key.style.setProperty("--key", `var(${colour})`);
      return key;
    });
  }

  /** The user's zoom lasts while `revision` stays the same. */
  draw({ revision = 1, draggable = !touch.matches, doubleClick = "reset" } = {}) {
    const style = getComputedStyle(document.body);
    const colour = (name) => style.getPropertyValue(name).trim();
    const traces = this.chart.traces.map((trace) => styled(trace, colour));
    const layout = layoutOf(this.chart, colour);
    // On a phone, a finger on a chart must still scroll the page.
    Object.assign(layout, { uirevision: revision, dragmode: draggable && "zoom" });
    const config = { displayModeBar: false, showTips: false, doubleClick };
    if (this.events) layout.margin.t += LANE;
    this.marks.set(this.events ?? []);
    const isNew = !this.plot.data;
    const drawing = Plotly.react(this.plot, traces, layout, config);
    if (isNew) this.plot.on("plotly_afterplot", () => this.marks.draw());
    return drawing.then(() => this.marks.draw());
  }

  /** Whether it is in a closed fold, where it has no size to be drawn at. */
  get isFolded() {
    return this.box.closest("details:not([open])") !== null;
  }

  remove() {
    this.resizing.disconnect();
    this.marks.set([]);
    Plotly.purge(this.plot);
    this.box.remove();
  }
}
