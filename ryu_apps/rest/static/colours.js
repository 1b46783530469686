// Each site has one colour. It depends only on the topology, so it is the same in every tab and at every start.

const CORE = "#9aa7bd";
const PALETTE = [
  "#38bdf8", "#fb923c", "#4ade80", "#e879f9", "#fde047", "#818cf8", "#fb7185", "#2dd4bf", "#bef264", "#f9c6e0", "#d6a77a", "#a5f3fc",
  "#3b82f6", "#c9703a", "#22a559", "#c04fd0", "#b5a642", "#c4b5fd", "#ec4899", "#1a9fa8", "#84b81c", "#fed7aa", "#bbf7d0", "#93b8fd",
];
const parts = (colour) => [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
const apart = (a, b) => Math.hypot(...parts(a).map((part, i) => part - parts(b)[i]));
const LIKENESS = PALETTE.map((a) => PALETTE.map((b) => Math.exp(-apart(a, b) / 25)));
let colours = new Map();

// Each site in turn takes the colour that is least like those of the sites near it.
export function colourSites({ stations, spacing }) {
  const chosen = new Map();
  for (const site of [...stations.values()].filter(({ site }) => site)) {
    const nearness = PALETTE.map(() => 0);
    for (const [other, colour] of chosen) nearness[colour] += 1 / (spacing + Math.hypot(site.x - other.x, site.y - other.y)) ** 3;
    const clashes = LIKENESS.map((row) => row.reduce((sum, likeness, i) => sum + likeness * nearness[i], 0));
    chosen.set(site, clashes.indexOf(Math.min(...clashes)));
  }
  colours = new Map([...chosen].map(([{ id }, colour]) => [id, PALETTE[colour]]));
}

export const colourOf = (site) => (site === "core" ? CORE : (colours.get(site) ?? CORE));
