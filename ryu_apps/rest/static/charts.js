// The last slots' latency, relocations and time.

import { el, figure, fill } from "./dom.js";

export const SLOTS_SHOWN = 60;
const HEIGHT = 130, TOP = 14, BOTTOM = 110, LEFT = 36, PADDING = 38;
const FEWEST_STEPS = 12;

const charts = (unit) => [
  {
    title: unit ? `Planned latency, ${unit}` : "Planned latency",
    series: [
      { name: "p90", colour: "#38bdf8", of: (slot) => slot.f1 },
      { name: "mean", colour: "#818cf8", of: (slot) => slot.mean_latency },
    ],
  },
  {
    title: "Relocations",
    series: [{ name: "UEs", colour: "#fb923c", of: (slot) => slot.relocations, columns: true }],
  },
  {
    title: "Slot time, ms",
    series: [
      { name: "total", colour: "#4ade80", of: (slot) => 1000 * slot.seconds.total },
      { name: "planning", colour: "#facc15", of: (slot) => 1000 * (slot.seconds.predict + slot.seconds.plan) },
    ],
  },
];

export function showCharts(parent, slots, unit) {
  const width = (parent.firstChild?.clientWidth ?? parent.clientWidth / 3) - PADDING;
  fill(parent, charts(unit).map((chart) => draw(chart, slots, Math.max(width, 2 * LEFT))));
}

function draw({ title, series }, slots, width) {
  const top = roundUp(Math.max(0, ...series.flatMap(({ of }) => slots.map(of))));
  const step = (width - LEFT) / Math.max(slots.length, FEWEST_STEPS);
  const x = (i) => LEFT + (i + 0.5) * step, y = (value) => BOTTOM - ((BOTTOM - TOP) * value) / top;
  const reading = (slot) => series.map(({ name, of }) => `${name} ${figure(slot && of(slot))}`);
  const keys = reading(slots.at(-1)).map((text, i) =>
    el("span", {}, el("i", { class: "key", "--colour": series[i].colour }), text));
  const grid = [0, top / 2, top].map((value) => [
    el("line", { x1: LEFT, x2: width, y1: y(value), y2: y(value) }),
    el("text", { x: LEFT - 6, y: y(value) + 3, "text-anchor": "end" }, figure(value)),
  ]);
  const ends = slots.length > 2 && [
    el("text", { x: LEFT, y: BOTTOM + 14 }, `slot ${slots[0].slot}`),
    el("text", { x: x(slots.length - 0.5), y: BOTTOM + 14, "text-anchor": "end" }, slots.at(-1).slot),
  ];
  const marks = series.map(({ colour, of, columns }) => {
    const points = slots.flatMap((slot, i) => (of(slot) == null ? [] : [[x(i), y(of(slot))]]));
    return points.length > 0 && el("g", { "--colour": colour }, columns ? bars(points, 0.7 * step) : curve(points));
  });
  const hovers = slots.map((slot, i) =>
    el("rect", { class: "hover", x: x(i - 0.5), y: TOP, width: step, height: BOTTOM - TOP },
      el("title", {}, `Slot ${slot.slot}: ${reading(slot).join(", ")}`)));
  return el("figure", {},
    el("figcaption", {}, el("h3", {}, title), keys),
    el("svg", { width, height: HEIGHT, role: "img", "aria-label": title }, grid, ends, marks, hovers));
}

function bars(points, width) {
  return points.map(([x, y]) => el("rect", { class: "column", x: x - width / 2, y, width, height: BOTTOM - y, rx: 1.5 }));
}

function curve(points) {
  const line = `M${points[0]}L${points.join("L")}`;
  return [
    el("path", { class: "area", d: `${line}V${BOTTOM}H${points[0][0]}Z` }),
    el("path", { class: "series", d: line }),
  ];
}

// To a number whose half is round too.
function roundUp(value) {
  if (!value) return 2;
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [2, 4, 6, 8, 10].find((factor) => factor * power >= value);
}
