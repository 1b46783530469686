// From /v1/topology to what is drawn: where each station stands, and the area that is nearest to each cell.

import { layOut } from "./layout.js";

const CORNERS = 28;
const distance = (a, b) => Math.sqrt((a.x - b.x) ** 2 + (a.y - b.y) ** 2);

export function geometryOf({ nodes, edges, graph }) {
  const located = nodes.some(({ x, y }) => x !== nodes[0].x || y !== nodes[0].y);
  const index = new Map(nodes.map(({ id }, i) => [id, i]));
  const pairs = edges.map(({ source, target }) => [index.get(source), index.get(target)]);
  const points = located ? nodes : layOut(nodes.length, pairs);
  const stations = nodes.map(({ id, cell, site }, i) => ({ id, cell, site, x: points[i].x, y: points[i].y }));
  const gaps = stations.map((a) => stations.reduce((least, b) => Math.min(least, distance(a, b) || least), Infinity));
  gaps.sort((a, b) => a - b);
  const gap = (share) => (Number.isFinite(gaps[0]) ? gaps[Math.floor(share * gaps.length)] : 1);
  const reach = located ? 1.3 * gap(0.9) : 0.75;
  const cells = stations.filter(({ cell }) => cell);
  for (const cell of cells) cell.outline = outline(cell, cells, reach);
  return {
    located,
    reach,
    spacing: gap(0.5),
    stations: new Map(stations.map((station) => [station.id, station])),
    links: pairs.map(([a, b]) => [stations[a], stations[b]]),
    core: stations[index.get(graph.core)],
    unit: edges.every(({ latency }) => latency === 1) ? "hops" : "",
  };
}

// The cell's Voronoi region, as far as `reach`. A corner names the cell that lies `beyond` the side that it begins.
function outline(cell, cells, reach) {
  let corners = Array.from({ length: CORNERS }, (_, i) => {
    const angle = (2 * Math.PI * i) / CORNERS;
    return { x: cell.x + reach * Math.cos(angle), y: cell.y + reach * Math.sin(angle) };
  });
  for (const other of cells) {
    const apart = distance(cell, other);
    if (apart > 0 && apart < 2 * reach) corners = nearerTo(cell, other, corners);
  }
  return corners;
}

function nearerTo(cell, other, corners) {
  const side = (point) => distance(point, cell) ** 2 - distance(point, other) ** 2;
  return corners.flatMap((a, i) => {
    const b = corners[(i + 1) % corners.length], here = side(a), there = side(b);
    const kept = here <= 0 ? [a] : [], share = here / (here - there);
    const beyond = here <= 0 ? other.id : a.beyond;
    if (here <= 0 !== there <= 0) kept.push({ x: a.x + share * (b.x - a.x), y: a.y + share * (b.y - a.y), beyond });
    return kept;
  });
}
