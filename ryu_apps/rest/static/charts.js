// The last slots' latency, relocations and time. What the network confirmed is solid, and a plan is dashed.

import { el, figure, fill } from "./dom.js";

export const SLOTS_SHOWN = 60;
const HEIGHT = 130, TOP = 14, BOTTOM = 110, LEFT = 36, PADDING = 38;
const FEWEST_STEPS = 12;
const PLAN = "#cbd5e1";

const latencyTitle = (unit) => (unit ? `Actual latency, ${unit}` : "Actual latency");
const charts = (unit, relocations) => [
  {
    title: latencyTitle(unit),
    series: [
      { name: "p90", colour: "#38bdf8", of: (slot) => slot.actual_p90 },
      { name: "p99", colour: "#818cf8", of: (slot) => slot.actual_p99 },
      { name: "planned p90", colour: PLAN, of: (slot) => (slot.ues ? slot.f1 : null), planned: true },
    ],
  },
  {
    title: `Relocations, ${figure(relocations)} in all`,
    series: [
      { name: "confirmed", colour: "#fb923c", of: (slot) => slot.relocated, columns: true },
      { name: "planned", colour: PLAN, of: (slot) => slot.relocations, planned: true },
    ],
  },
  {
    title: "Slot time, ms",
    series: [
      { name: "total", colour: "#4ade80", of: (slot) => 1000 * slot.seconds.total },
      { name: "planning", colour: "#facc15", of: (slot) => 1000 * (slot.seconds.predict + slot.seconds.plan) },
    ],
  },
];

export function showCharts(parent, slots, unit, relocations) {
  const width = (parent.querySelector("figure")?.clientWidth ?? parent.clientWidth / 3) - PADDING;
  fill(parent, charts(unit, relocations).map((chart) => draw(chart, slots, Math.max(width, 2 * LEFT))));
}

export function ueChart(latencies, unit, width) {
  const series = [{ name: "latency", colour: "#38bdf8", of: ({ latency }) => latency }];
  return draw({ title: latencyTitle(unit), series }, latencies, width);
}

function draw({ title, series }, slots, width) {
  const top = roundUp(Math.max(0, ...series.flatMap(({ of }) => slots.map(of))));
  const step = (width - LEFT) / Math.max(slots.length, FEWEST_STEPS);
  const x = (i) => LEFT + (i + 0.5) * step, y = (value) => BOTTOM - ((BOTTOM - TOP) * value) / top;
  const reading = (slot) => series.map(({ name, of }) => `${name} ${figure(slot && of(slot))}`);
  const keys = reading(slots.at(-1)).map((text, i) =>
    el("span", {}, el("i", { class: series[i].planned ? "key planned" : "key", "--colour": series[i].colour }), text));
  const grid = [0, top / 2, top].map((value) => [
    el("line", { x1: LEFT, x2: width, y1: y(value), y2: y(value) }),
    el("text", { x: LEFT - 6, y: y(value) + 3, "text-anchor": "end" }, figure(value)),
  ]);
  const ends = slots.length > 2 && [
    el("text", { x: LEFT, y: BOTTOM + 14 }, `slot ${slots[0].slot}`),
    el("text", { x: x(slots.length - 0.5), y: BOTTOM + 14, "text-anchor": "end" }, slots.at(-1).slot),
  ];
  const marks = series.map(({ colour, of, columns, planned }) => {
    const runs = [[]]; // A slot with no value leaves a gap.
    slots.forEach((slot, i) => (of(slot) == null ? runs.push([]) : runs.at(-1).push([x(i), y(of(slot))])));
    const shapes = runs.filter((run) => run.length).map((run) => (columns ? bars(run, 0.7 * step) : curve(run)));
    return el("g", { "--colour": colour, class: planned ? "planned" : "actual" }, shapes);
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
