// Text reaches the document only through these, so a name can never become markup.

export function element(tag, className = "", ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

const shown = new WeakMap();

/** Fill `parent` with an element for each item, unless it shows these items already. */
export function fill(parent, items, build) {
  const key = JSON.stringify(items);
  if (shown.get(parent) === key) return;
  shown.set(parent, key);
  parent.replaceChildren(...items.map(build));
}
