// What the map shows between two readings. The work depends on stations and anchors, never on UEs.

import { colourOf } from "./colours.js";
import { GROUND } from "./pen.js";

const WHITE = "#f1f5fb", RED = "#f87171", GREY = "#5b6880";

export const stationOf = (geometry, anchor) => (anchor === "core" ? geometry.core : geometry.stations.get(anchor));

export function drawCells(pen, { geometry, cells, status, focus }) {
  const { stations, links, spacing } = geometry;
  const emphasis = (cell) => (focus === null || cell?.anchor === focus ? 1 : 0.5);
  for (const { id, outline } of stations.values()) {
    const cell = cells.get(id);
    if (!outline) continue;
    const alpha = cell ? 0.24 * emphasis(cell) : 0.07;
    pen.lines([outline], { fill: cell ? colourOf(cell.anchor) : GREY, alpha });
    pen.lines([outline], { stroke: GROUND, alpha: 0.55 });
  }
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
    if (spacing * pen.camera.scale > 70 && pen.camera.sees(station)) pen.label(station, station.id, "#8d9bb3");
  }
  const known = (names) => names.map((name) => stations.get(name)).filter(Boolean);
  pen.lines(status.links_down.map(known), { stroke: RED, width: 3, dash: [3, 6] });
  for (const station of known(status.switches_down)) pen.circle(station, 8, { stroke: RED, width: 2 });
}

export function drawAnchors(pen, { geometry, anchors }) {
  pen.square(geometry.core, 7, 0, { fill: anchors.core.state === "ready" ? WHITE : RED, stroke: GROUND, width: 2 });
  const labels = [];
  for (const { site, state } of anchors.anchors) {
    const station = geometry.stations.get(site), colour = state === "failed" ? RED : colourOf(site);
    if (!station) continue;
    pen.circle(station, 17, { fill: colour, alpha: 0.22 });
    const style = state === "ready" ? { fill: colour, stroke: WHITE } : { fill: GROUND, stroke: colour };
    pen.square(station, 7, Math.PI / 4, { ...style, width: 2 });
    labels.push([station, state === "ready" ? site : `${site} ${state}`, colour]);
  }
  for (const label of [...labels, [geometry.core, "core", WHITE]]) pen.label(...label);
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
  const place = (geometry.located && ue.position) || cell;
  pen.lines([[place, cell]], { stroke: WHITE, width: 1.5, dash: [1, 4] });
  pen.circle(place, 6, { fill: WHITE, stroke: GROUND, width: 2 });
  pen.label(place, ue.ue, WHITE);
}

// Each of these returns a function that draws one moment of an animation, at a `progress` from 0 to 1.

export const ripple = (station, colour, outwards) => (pen, progress) => {
  const radius = 10 + 46 * (outwards ? progress : 1 - progress);
  pen.circle(station, radius, { stroke: colour, width: 3, alpha: 1 - progress });
};

export const flight = (from, to, colour, ues) => (pen, progress) => {
  const [dx, dy] = [to.x - from.x, to.y - from.y];
  const along = (t) => ({ x: from.x + t * dx - t * (1 - t) * dy * 0.5, y: from.y + t * dy + t * (1 - t) * dx * 0.5 });
  const head = Math.min(progress * 2, 1), alpha = Math.min(2.5 * (1 - progress), 0.9);
  const width = Math.min(1 + Math.log10(ues) * 1.5, 5);
  pen.lines([Array.from({ length: 17 }, (_, i) => along((head * i) / 16))], { stroke: colour, width, alpha });
  pen.circle(along(head), width + 1.5, { fill: colour, alpha });
};
