// A board above the ground, in SVG, as seen from a little east of south. The world is east, north, up.

const AZIMUTH = 0.42; // rad
const ELEVATION = 0.45;
const ACROSS = [Math.cos(AZIMUTH), Math.sin(AZIMUTH), 0];
const AWAY = [-Math.sin(AZIMUTH), Math.cos(AZIMUTH)];
const UPWARD = [...AWAY.map((part) => part * Math.sin(ELEVATION)), Math.cos(ELEVATION)];
const EYE = [...AWAY.map((part) => -part * Math.cos(ELEVATION)), Math.sin(ELEVATION)];
const LIGHT = [-0.35, -0.45, 0.82];
const SCALE = 72; // of the viewBox, for the board's half length
const [FLOOR, RIM] = [-1.6, 1.75];

// Outlines go anticlockwise. The nose points along x, and the chip is on top, to the left.
const BOARD = [[1, 0], [0.55, 0.55], [-0.9, 0.55], [-0.9, -0.55], [0.55, -0.55]];
const CHIP = [[-0.4, 0.1], [-0.4, 0.45], [-0.78, 0.45], [-0.78, 0.1]];
const HALF = 0.08; // of the board's thickness
const AXES = [
  { name: "x", along: [1, 0, 0], from: 1, to: 1.5 },
  { name: "y", along: [0, 1, 0], from: 0.55, to: 1.25 },
  { name: "z", along: [0, 0, 1], from: HALF, to: 1.1 },
];

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
const scaled = (vector, factor) => vector.map((part) => part * factor);
const projected = (point) => [SCALE * dot(point, ACROSS), -SCALE * dot(point, UPWARD)];
const onFloor = (angle, radius) => [radius * Math.cos(angle), radius * Math.sin(angle), FLOOR];
const arc = (from, to, radius) => Array.from({ length: 49 }, (_, k) => onFloor(from + ((to - from) * k) / 48, radius));

/** Return the function from the body's axes to the world's, for a rotation vector: Rodrigues' formula. */
export function turning(vector) {
  const angle = Math.hypot(...vector);
  const axis = scaled(vector, 1 / (angle || 1));
  return (point) => {
    const once = cross(axis, point);
    const twice = cross(axis, once);
    return point.map((part, i) => part + Math.sin(angle) * once[i] + (1 - Math.cos(angle)) * twice[i]);
  };
}

export function svg(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

function polygon(kind, corners) {
  return svg("polygon", { class: kind, points: corners.map(projected).join(" ") });
}

/** Return an arrow, and its name to lay over everything. */
function arrow(kind, name, from, to) {
  const [[x1, y1], [x2, y2]] = [from, to].map(projected);
  const slope = Math.atan2(y2 - y1, x2 - x1);
  const beyond = (length, aside = 0) => [x2 + length * Math.cos(slope + aside), y2 + length * Math.sin(slope + aside)];
  const head = svg("polygon", { points: [beyond(3), beyond(-6, 0.6), beyond(-6, -0.6)].join(" ") });
  const [x, y] = beyond(13);
  return {
    shaft: svg("g", { class: `arrow ${kind}` }, svg("line", { x1, y1, x2, y2 }), head),
    label: svg("text", { class: kind, x, y }, name),
  };
}

/** Return the faces of a convex prism that the eye can see. None of them hides another. */
function prism(kind, outline, low, high, turn) {
  const [bottom, top] = [low, high].map((z) => outline.map(([x, y]) => turn([x, y, z])));
  const sides = top.map((_, k) => ["side", [bottom.at(k - 1), bottom[k], top[k], top.at(k - 1)]]);
  return [["top", top], ["bottom", bottom.toReversed()], ...sides].flatMap(([side, corners]) => {
    const normal = cross(...[1, 2].map((k) => corners[k].map((part, i) => part - corners[0][i])));
    if (dot(normal, EYE) <= 0) return [];
    const face = polygon(`face ${kind} ${side}`, corners);
    face.style.setProperty("--lit", `${80 + (20 * dot(normal, LIGHT)) / Math.hypot(...normal)}%`);
    return [face];
  });
}

export function ground() {
  const corner = onFloor(Math.PI + AZIMUTH, 2.3);
  const arrows = [
    arrow("world", "E", onFloor(0, -RIM), onFloor(0, RIM + 0.25)),
    arrow("world", "N", onFloor(Math.PI / 2, -RIM), onFloor(Math.PI / 2, RIM + 0.25)),
    arrow("world", "Up", corner, corner.with(2, FLOOR + 1.2)),
  ];
  return [polygon("floor", arc(0, 2 * Math.PI, RIM)), ...arrows.flatMap(({ shaft, label }) => [shaft, label])];
}

/** Return the body, back to front, over its shadow and a fan of `spread` rad each side of its heading. */
export function solid(turn, spread) {
  const [east, north] = turn([1, 0, 0]);
  const [heading, reach] = [Math.atan2(north, east), Math.min(spread, Math.PI)];
  const fan = [onFloor(0, 0), ...arc(heading - reach, heading + reach, RIM * Math.hypot(east, north))];
  const shadow = BOARD.map(([x, y]) => turn([x, y, 0]).with(2, FLOOR));
  const axes = AXES.map(({ name, along, from, to }) => ({
    ...arrow(name, name, turn(scaled(along, from)), turn(scaled(along, to))),
    nearness: dot(turn(along), EYE),
  }));
  const parts = [
    { nearness: 0, shapes: prism("board", BOARD, -HALF, HALF, turn) },
    { nearness: axes[2].nearness / 2, shapes: prism("chip", CHIP, HALF, HALF + 0.16, turn) },
    ...axes.map(({ nearness, shaft }) => ({ nearness, shapes: [shaft] })),
  ];
  return [
    polygon("shadow", shadow),
    polygon("fan", fan),
    ...parts.sort((a, b) => a.nearness - b.nearness).flatMap(({ shapes }) => shapes),
    ...axes.map(({ label }) => label),
  ];
}
