// Each site has one colour. It depends only on the topology, so it is the same in every tab and at every start.
// An eye tells only about twenty colours apart, and any two sites can come to be neighbours. So running anchors that
// share a colour get different stripes.

const CORE = "#9aa7bd";
const PALETTE = [
  "#0fcfff", "#ff9f3f", "#6fff8f", "#ff5faf", "#efef0f", "#5f5fff", "#df5f0f", "#0fcf8f", "#af3fcf", "#ffdf9f",
  "#0f8fcf", "#8fcf0f", "#df0f7f", "#7fffff", "#9f8f0f", "#cf8fff", "#0faf0f", "#af5f7f", "#dfcfff", "#2f8f5f",
];
const STRIPES = [[], [45], [135], [0], [90], [45, 135], [0, 90]]; // The directions of the lines, in degrees.
let colours = new Map();

export const colourOf = (site) => colours.get(site) ?? CORE;

export function colourSites({ stations }) {
  colours = shareOut(PALETTE, [...stations.values()].filter(({ site }) => site));
}

// The stripes of each of the `running` sites. They do not depend on the regions, which change in every slot.
export function stripesOf({ stations }, running) {
  const sites = [...stations.values()].filter(({ id }) => running.has(id));
  return new Map(PALETTE.flatMap((colour) => [...shareOut(STRIPES, sites.filter(({ id }) => colourOf(id) === colour))]));
}

// Each site in turn takes the first choice that is still free, or else the one whose nearest holder is furthest away.
function shareOut(choices, sites) {
  const taken = new Map();
  for (const site of sites) {
    const room = choices.map(() => Infinity);
    for (const [other, choice] of taken) room[choice] = Math.min(room[choice], Math.hypot(site.x - other.x, site.y - other.y));
    taken.set(site, room.indexOf(Math.max(...room)));
  }
  return new Map([...taken].map(([{ id }, choice]) => [id, choices[choice]]));
}
