// Puts a report's charts in their places, and draws them one by one, so the page stays responsive.

import { cardFor } from "./cards.js";
import { darkScheme, eventsOf } from "./charts.js";

const slots = document.querySelectorAll(".slot");
const read = (id) => JSON.parse(document.getElementById(id).textContent);
const events = eventsOf(read("marks"));
const cards = read("charts").map((chart, k) => {
  const card = cardFor(chart);
  card.set(chart, events);
  slots[k].replaceWith(card.box);
  return card;
});

async function draw(some) {
  for (const card of some.filter((card) => !card.isFolded)) {
    await card.draw();
    await new Promise((resume) => setTimeout(resume));
  }
  document.body.dataset.drawn = "all";
}

/** Copy a table with tabs between its cells, as a spreadsheet takes it. */
async function copy(button) {
  const table = button.parentElement.querySelector("table");
  const lines = Array.from(table.rows, (row) => Array.from(row.cells, (cell) => cell.textContent).join("\t"));
  try {
    await navigator.clipboard.writeText(`${lines.join("\n")}\n`);
    button.textContent = "Copied";
  } catch {
    // A page that is served over plain HTTP has no clipboard.
    getSelection().selectAllChildren(table);
    button.textContent = "Selected";
  }
  setTimeout(() => (button.textContent = "Copy"), 2000);
}

for (const button of document.querySelectorAll(".copy")) button.onclick = () => copy(button);
for (const fold of document.querySelectorAll(".fold")) {
  fold.ontoggle = () => draw(cards.filter((card) => fold.contains(card.box)));
}
darkScheme.addEventListener("change", () => draw(cards));
draw(cards);
