// Building elements. Text only ever becomes text nodes, so no id can be read as markup.

const SVG_TAGS = new Set(["svg", "g", "path", "line", "rect", "text", "title"]);

// Attributes named --like-this are CSS variables. Children that are false or null are left out.
export function el(tag, attributes = {}, ...children) {
  const node = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("--")) node.style.setProperty(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...present(children));
  return node;
}

// Changes only what differs, so that a refresh takes away no focus, selection or half-made click.
export function fill(parent, children) {
  const wanted = present(children);
  wanted.forEach((node, i) => {
    const old = parent.childNodes[i];
    if (!old) parent.append(node);
    else if (!(node instanceof Element) || !old.cloneNode().isEqualNode(node.cloneNode())) {
      if (!old.isEqualNode(node)) old.replaceWith(node);
    } else fill(old, [...node.childNodes]);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

// When a list shifts, `change` replaces its links. The focus then goes to the same link in its new place.
export function keepingFocus(parent, change) {
  const focused = document.activeElement, keyOf = (node) => node.dataset.key ?? node.getAttribute("href");
  const wasInside = parent.contains(focused);
  change();
  if (!wasInside || focused.isConnected) return;
  const same = [...parent.querySelectorAll("a, button")].find((node) => keyOf(node) === keyOf(focused));
  (same ?? parent).focus({ preventScroll: true });
}

function present(children) {
  const kept = children.flat(Infinity).filter((child) => child !== false && child != null);
  return kept.map((child) => (child instanceof Node ? child : document.createTextNode(child)));
}

const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const SMALL = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

export const field = (label, input) => el("label", {}, el("span", { class: "muted" }, label), input);
export const options = (values, chosen) =>
  values.map((value) => el("option", { value, ...(value === chosen && { selected: "" }) }, shortened(value)));

// The ends of a long name say more than its beginning, which its neighbours often share.
export function shortened(name, most = 24) {
  const letters = [...name], half = most / 2;
  return letters.length > most ? `${letters.slice(0, half - 1).join("")}…${letters.slice(-half).join("")}` : name;
}

export const byId = (id) => document.getElementById(id);
export const counted = (count, thing) => `${figure(count)} ${thing}${count === 1 ? "" : "s"}`;
export const figure = (value) => (value == null ? "–" : (Math.abs(value) >= 100 ? WHOLE : SMALL).format(value));
export const clock = (date) => date.toLocaleTimeString("en-GB");
