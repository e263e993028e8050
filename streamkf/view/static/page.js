// The live page. It keeps one frame and what the user chose; the history is the server's.

import { Board } from "./board.js";
import { Camera } from "./camera.js";
import { darkScheme } from "./charts.js";
import { element, fill } from "./dom.js";
import { Link } from "./link.js";
import { Timeline } from "./timeline.js";

const QUICKEST = 100; // ms between frames with charts
const TURNING = 33; // between those that only turn a body
const IDLE = 500;

const ui = Object.fromEntries([...document.querySelectorAll("[id]")].map((e) => [e.id, e]));
const chosen = { stream: new URLSearchParams(location.search).get("stream"), paused: false, zoom: null };
let latest = null; // the last frame
let unseen = null; // the last view, if it has not been shown
let zoomWanted = false;
let pressed = false;
let revision = 1;
let chartsDue = 0;

const camera = new Camera(ui.camera);
const board = new Board(ui, (zoom) => choose({ zoom, paused: zoom !== null }));
const timeline = new Timeline(ui, () => choose({ paused: false, zoom: null }));
const link = new Link({ wish, draw, lost: showWords });

function wish() {
  const charts = zoomWanted || !(chosen.paused || document.hidden || performance.now() < chartsDue);
  zoomWanted = false;
  return { stream: chosen.stream, span: Number(ui.span.value), zoom: chosen.zoom, charts, events: timeline.events.length };
}

function draw(frame) {
  const began = performance.now();
  latest = frame;
  showWords();
  if (frame.view?.zoomed && chosen.zoom) board.show(frame.view, plotOptions());
  else if (frame.view && !frame.view.zoomed) unseen = frame.view;
  showCharts();
  const isLive = !(chosen.paused || document.hidden);
  if (frame.bodies && isLive) board.turn(frame.bodies);
  // Rest for longer than the drawing took, so that a slow machine stays responsive.
  const isBusy = frame.phase === "running" || frame.timeline?.seeking;
  const rest = isBusy ? Math.max(QUICKEST, 2 * (performance.now() - began)) : frame.timeline ? IDLE / 2 : IDLE;
  const isTurning = isLive && frame.phase === "running" && (frame.view ?? frame).bodies?.length;
  if (frame.view) chartsDue = isTurning ? performance.now() + rest : 0;
  return isTurning ? TURNING : rest;
}

function showCharts() {
  if (!unseen || chosen.paused || pressed) return;
  board.show(unseen, plotOptions());
  unseen = null;
}

function plotOptions() {
  return chosen.paused ? { revision, draggable: true } : { revision };
}

function showWords() {
  if (!latest) return;
  const { stream, streams, facts, regime, events, has_estimates } = latest;
  const cutOff = !link.open && latest.phase !== "ended";
  const phase = cutOff ? "disconnected" : latest.phase;
  const notice = cutOff ? "The page's server has stopped. The page carries on when it is back." : latest.notice;

  document.title = stream ? `${stream} · ${phase} · streamkf` : "streamkf";
  ui.name.textContent = stream ?? "streamkf";
  ui.name.hidden = streams.length > 1;
  ui.streams.hidden = !ui.name.hidden;
  if (document.activeElement !== ui.streams) {
    fill(ui.streams, streams, (name) => new Option(name, name));
    ui.streams.value = stream;
  }
  if (ui.phase.textContent !== phase) ui.phase.textContent = ui.phase.dataset.phase = phase;
  ui.regime.textContent = regime;
  ui.regime.hidden = !regime;
  fill(ui.events, events, ({ name, time }) => element("div", "", element("dt", "", name), element("dd", "", time)));
  ui.events.hidden = !events.length;
  fill(ui.facts, facts, ({ label, value, hint, warn }) => {
    const fact = element("div", warn ? "warn" : "", element("dt", "", label), element("dd", "", value));
    fact.title = hint;
    return fact;
  });
  ui.notice.textContent = notice;
  ui.notice.hidden = !notice;
  ui.notice.classList.toggle("alone", !has_estimates);
  ui.notice.classList.toggle("calm", phase === "ended");
  ui.board.hidden = ui.controls.hidden = ui.footer.hidden = !has_estimates;
  ui.span.hidden = phase === "ended";
  timeline.show(link.open && phase !== "ended" && latest.timeline);
  // Beside a time line, to pause is to stop the service. This button stops only the charts.
  ui.pause.textContent = chosen.paused ? "Resume" : latest.timeline ? "Freeze" : "Pause";
  ui.pause.classList.toggle("paused", chosen.paused);
  ui.hint.textContent = chosen.zoom ? "Double-click to go back" : "Drag across a chart to zoom";
  camera.show(stream, link.open && phase !== "ended" && !chosen.paused && !document.hidden);
}

function choose(change) {
  Object.assign(chosen, change);
  zoomWanted = chosen.zoom !== null;
  chartsDue = 0;
  if (!chosen.paused) revision += 1;
  showWords();
  showCharts();
  if (!zoomWanted) board.redraw(plotOptions());
  link.ask();
}

ui.pause.onclick = () => choose({ paused: !chosen.paused, zoom: null });
ui.span.onchange = () => choose({ paused: false, zoom: null });
ui.streams.onchange = () => {
  const stream = ui.streams.value;
  history.replaceState(null, "", `?${new URLSearchParams({ stream })}`);
  ui.streams.blur();
  unseen = null;
  choose({ stream, paused: false, zoom: null });
};
// A chart must hold still while the user drags across it.
ui.board.addEventListener("pointerdown", ({ target }) => (pressed = Boolean(target.closest(".plot"))));
for (const event of ["pointerup", "pointercancel"]) addEventListener(event, () => (pressed = false));
document.addEventListener("visibilitychange", () => choose({}));
darkScheme.addEventListener("change", () => board.redraw(plotOptions()));
