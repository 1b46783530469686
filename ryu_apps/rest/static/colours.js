// An anchor keeps its colour for as long as it runs.

const CORE = "#9aa7bd";
const FIRST = [
  "#38bdf8", "#fb923c", "#4ade80", "#e879f9", "#facc15", "#818cf8",
  "#fb7185", "#2dd4bf", "#bef264", "#f9c6e0", "#d6a77a", "#a5f3fc",
];
const taken = new Map();

export function shareColours(sites) {
  for (const site of taken.keys()) if (!sites.includes(site)) taken.delete(site);
  const used = new Set(taken.values());
  let free = 0;
  for (const site of sites.filter((site) => !taken.has(site))) {
    while (used.has(free)) free++;
    taken.set(site, free++);
  }
}

export function colourOf(site) {
  const i = taken.get(site);
  // Steps of the golden angle stay far apart however many there are.
  return i === undefined ? CORE : (FIRST[i] ?? `hsl(${Math.round(i * 137.508) % 360} 70% ${52 + (i % 3) * 10}%)`);
}
