// What the map shows between two readings. The work depends on stations and anchors, never on UEs.

import { colourOf, stripesOf } from "./colours.js";
import { shortened } from "./dom.js";
import { GROUND } from "./pen.js";

const WHITE = "#f1f5fb", RED = "#f87171", GREY = "#5b6880", AMBER = "#fbbf24", VIOLET = "#b47cff";
const CLEAR_PIXELS = 30;
const MOST_NAMED = 8; // More labels of one kind would hide the map.
const RIPPLES = { started: WHITE, recovered: WHITE, stopped: GREY, failed: RED };

export const stationOf = (geometry, anchor) => (anchor === "core" ? geometry.core : geometry.stations.get(anchor));

// Where the core's marker goes: at its station, or as near as the anchors and drained sites around it allow.
export function corePlace(camera, { geometry, anchors }) {
  const sites = [...anchors.anchors.map(({ site }) => site), ...anchors.drained];
  const others = sites.map((site) => geometry.stations.get(site)).filter(Boolean);
  const { x, y } = geometry.core, clear = CLEAR_PIXELS / camera.scale;
  const around = (steps) => [1, 3, 5, 7, 0, 2, 4, 6].map((eighth) => {
    const angle = (-eighth * Math.PI) / 4;
    return { x: x + steps * clear * Math.cos(angle), y: y + steps * clear * Math.sin(angle) };
  });
  const isFree = (place) => others.every((other) => Math.hypot(other.x - place.x, other.y - place.y) > 0.8 * clear);
  return [geometry.core, ...around(1), ...around(2)].find(isFree) ?? geometry.core;
}

// The sides between cells that have different anchors.
function borders(stations, cells) {
  return [...cells.values()].flatMap(({ cell, anchor }) => {
    const outline = stations.get(cell)?.outline ?? [];
    const differs = ({ beyond }) => beyond > cell && cells.has(beyond) && cells.get(beyond).anchor !== anchor;
    return outline.flatMap((corner, i) => (differs(corner) ? [[corner, outline[(i + 1) % outline.length]]] : []));
  });
}

export function drawCells(pen, { geometry, anchors, cells, status, focus, station: chosen }) {
  const { stations, links, spacing } = geometry;
  const emphasis = (cell) => (focus === null || cell?.anchor === focus ? 1 : 0.5);
  for (const { id, outline } of stations.values()) {
    const cell = cells.get(id);
    if (!outline) continue;
    const alpha = cell ? 0.3 * emphasis(cell) : 0.07;
    pen.lines([outline], { fill: cell ? colourOf(cell.anchor) : GREY, alpha });
    pen.lines([outline], { stroke: GROUND, alpha: 0.55 });
  }
  for (const [site, directions] of stripesOf(geometry, new Set(anchors.anchors.map(({ site }) => site)))) {
    const region = [...cells.values()].filter(({ anchor }) => anchor === site).map(({ cell }) => stations.get(cell)?.outline ?? []);
    pen.stripes(region, directions, { stroke: colourOf(site), width: 1.5, alpha: 0.45 * emphasis({ anchor: site }) });
  }
  pen.lines(borders(stations, cells), { stroke: WHITE, width: 1.2, alpha: 0.45 });
  pen.lines(links, { stroke: "#c3cee0", alpha: 0.3 });
  const most = [...cells.values()].reduce((most, { ues }) => Math.max(most, ues), 1);
  const largest = Math.min(Math.max(0.6 * spacing * pen.camera.scale, 7), 24);
  for (const station of stations.values()) {
    const cell = cells.get(station.id);
    if (!cell) pen.circle(station, 2, { fill: GREY });
    else {
      const radius = Math.max(largest * Math.sqrt(cell.ues / most), 2);
      pen.circle(station, radius, { fill: colourOf(cell.anchor), stroke: GROUND, alpha: 0.92 * emphasis(cell) });
    }
    if (spacing * pen.camera.scale > 70 && pen.camera.sees(station)) pen.label(station, shortened(station.id), "#8d9bb3");
  }
  const known = (names) => names.map((name) => stations.get(name)).filter(Boolean);
  pen.lines(status.links_down.map(known), { stroke: RED, width: 3, dash: [3, 6] });
  for (const station of known(status.switches_down)) pen.circle(station, 12, { stroke: RED, width: 2 });
  if (chosen?.outline) pen.lines([[...chosen.outline, chosen.outline[0]]], { stroke: WHITE, width: 2 });
  else if (chosen) pen.circle(chosen, 20, { stroke: WHITE, width: 2 });
}

export function drawAnchors(pen, view) {
  const { geometry, anchors, status, ue } = view, core = corePlace(pen.camera, view);
  const labels = new Map(); // By station, so that a site that is drained and still runs has one.
  for (const station of anchors.drained.map((site) => geometry.stations.get(site)).filter(Boolean)) {
    pen.circle(station, 14, { fill: GROUND, stroke: AMBER, width: 2.5 });
    pen.cross(station, 6, { stroke: AMBER, width: 2.5 });
    labels.set(station, [`site ${shortened(station.id)} drained`, AMBER, 18]);
  }
  for (const { site, state } of anchors.anchors) {
    const station = geometry.stations.get(site), colour = state === "failed" || state === "silent" ? RED : colourOf(site);
    if (!station) continue;
    pen.circle(station, 17, { fill: colour, alpha: 0.22 });
    const style = state === "ready" ? { fill: colour, stroke: WHITE } : { fill: GROUND, stroke: colour };
    pen.square(station, 7, Math.PI / 4, { ...style, width: 2 });
    if (labels.has(station) && state !== "failed") continue;
    labels.set(station, [state === "ready" ? shortened(site) : `${shortened(site)} ${state}`, colour]);
  }
  const pins = anchors.pins.filter(({ cell }) => geometry.stations.has(cell));
  for (const { cell, site } of pins) {
    const ends = [geometry.stations.get(cell), site === "core" ? core : geometry.stations.get(site)];
    pen.lines([ends.filter(Boolean)], { stroke: AMBER, width: 1.5, dash: [5, 5] });
    pen.pin(ends[0], { fill: AMBER, stroke: GROUND, width: 1.5 });
  }
  pen.lines([[geometry.core, core]], { stroke: WHITE, width: 1.5 });
  pen.square(core, 7, 0, { fill: ["failed", "silent"].includes(anchors.core.state) ? RED : WHITE, stroke: GROUND, width: 2 });
  pen.label(core, "core", WHITE);
  for (const [station, label] of labels) pen.label(station, ...label);
  for (const name of status.switches_down.length > MOST_NAMED ? [] : status.switches_down) {
    if (geometry.stations.has(name)) pen.label(geometry.stations.get(name), `switch ${shortened(name)} down`, RED);
  }
  for (const pin of pins.length > MOST_NAMED ? [] : pins) {
    if (pin.ue !== ue?.ue) pen.label(geometry.stations.get(pin.cell), `${shortened(pin.ue)} pinned`, AMBER, 26);
  }
}

// `between` draws what goes over the path and under the UE.
export function drawUe(pen, { geometry, ue }, between) {
  const [cell, predicted] = [ue.cell, ue.predicted_cell].map((name) => geometry.stations.get(name));
  if (!cell) return between();
  // An inventory may have switches that are no station, and so have no place on the map.
  const path = [cell, ...ue.path.map((name) => geometry.stations.get(name)), stationOf(geometry, ue.anchor)];
  if (ue.path.length) {
    pen.lines([path.filter(Boolean)], { stroke: GROUND, width: 7, alpha: 0.7 });
    pen.lines([path.filter(Boolean)], { stroke: WHITE, width: 3 });
  }
  between();
  if (predicted && predicted !== cell) {
    if (predicted.outline) pen.lines([[...predicted.outline, predicted.outline[0]]], { stroke: WHITE, dash: [3, 4] });
    pen.circle(predicted, 9, { stroke: WHITE, width: 2, dash: [2, 4] });
    pen.label(predicted, "predicted", WHITE);
  }
  const place = (geometry.located && ue.position) || cell, expected = geometry.stations.get(ue.expected);
  if (expected) {
    pen.lines([[place, expected]], { stroke: VIOLET, width: 2.5, dash: [7, 7] });
    pen.circle(expected, 21, { stroke: VIOLET, width: 3, dash: [7, 7] });
    pen.label(expected, "expected next", VIOLET, 24);
  }
  pen.lines([[place, cell]], { stroke: WHITE, width: 1.5, dash: [1, 4] });
  pen.circle(place, 6, { fill: WHITE, stroke: GROUND, width: 2 });
  pen.label(place, shortened(ue.ue), WHITE);
}

// Each of these returns a function that draws one moment of an animation, at a `progress` from 0 to 1.

export const ripple = (station, change) => (pen, progress) => {
  const radius = 10 + 46 * (RIPPLES[change] === WHITE ? progress : 1 - progress);
  pen.circle(station, radius, { stroke: RIPPLES[change], width: 3, alpha: 1 - progress });
};

export const flight = (from, to, colour, ues) => (pen, progress) => {
  const [dx, dy] = [to.x - from.x, to.y - from.y];
  const along = (t) => ({ x: from.x + t * dx - t * (1 - t) * dy * 0.5, y: from.y + t * dy + t * (1 - t) * dx * 0.5 });
  const head = Math.min(progress * 2, 1), alpha = Math.min(2.5 * (1 - progress), 0.9);
  const width = Math.min(1 + Math.log10(ues) * 1.5, 5);
  pen.lines([Array.from({ length: 17 }, (_, i) => along((head * i) / 16))], { stroke: colour, width, alpha });
  pen.circle(along(head), width + 1.5, { fill: colour, alpha });
};
