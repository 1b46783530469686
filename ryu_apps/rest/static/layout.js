// Places a graph that has no coordinates, so that distances on the screen follow hop counts.
// This is stress minimisation by stochastic gradient descent, with a fixed seed so that every visit looks the same.

const EPOCHS = 30;
const FAR_PAIRS = 60000;
const NEAR = 40;

export function layOut(count, links) {
  const neighbours = Array.from({ length: count }, () => []);
  for (const [a, b] of links) {
    neighbours[a].push(b);
    neighbours[b].push(a);
  }
  // A few stations are held against all others, which gives the shape. The rest only against those near them.
  const stride = Math.ceil(count / Math.max(20, FAR_PAIRS / count));
  const pairs = neighbours.flatMap((_, i) => hopsFrom(i, neighbours, i % stride ? NEAR : count));
  const longest = pairs.reduce((most, [, , hops]) => Math.max(most, hops), 1);
  let seed = 1;
  const random = () => (seed = (seed * 48271) % 2147483647) / 2147483647;
  const points = neighbours.map(() => ({ x: random(), y: random() }));
  for (let epoch = 0; epoch < EPOCHS; epoch++) {
    const step = longest ** 2 * (0.1 / longest ** 2) ** (epoch / (EPOCHS - 1));
    for (let left = pairs.length; left > 0; left--) {
      const [i, j, hops] = pairs[Math.floor(random() * pairs.length)];
      pull(points[i], points[j], hops, Math.min(step / hops ** 2, 1));
    }
  }
  return landscape(points);
}

function hopsFrom(start, neighbours, most) {
  const hops = new Map([[start, 0]]);
  for (const [node, distance] of hops) {
    for (const next of neighbours[node]) if (hops.size <= most && !hops.has(next)) hops.set(next, distance + 1);
  }
  return [...hops].slice(1).map(([node, distance]) => [start, node, distance]);
}

function pull(a, b, wanted, strength) {
  const dx = a.x - b.x, dy = a.y - b.y;
  const length = Math.sqrt(dx * dx + dy * dy) || 1e-9;
  const share = (strength * (length - wanted)) / (2 * length);
  a.x -= share * dx;
  a.y -= share * dy;
  b.x += share * dx;
  b.y += share * dy;
}

// Turns the long axis level, as screens are wide.
function landscape(points) {
  const mean = (of) => points.reduce((sum, point) => sum + of(point), 0) / points.length;
  const cx = mean((p) => p.x), cy = mean((p) => p.y);
  const spread = mean((p) => (p.x - cx) ** 2 - (p.y - cy) ** 2);
  const angle = Math.atan2(2 * mean((p) => (p.x - cx) * (p.y - cy)), spread) / 2;
  const cos = Math.cos(angle), sin = Math.sin(angle);
  return points.map(({ x, y }) => ({ x: x * cos + y * sin, y: y * cos - x * sin }));
}
