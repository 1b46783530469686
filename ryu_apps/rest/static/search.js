// The search box: UEs by part of a name or by address, and stations. Enter opens the marked match, at first the best.

import { get } from "./api.js";
import { el, fill } from "./dom.js";
import { addressOf } from "./parts.js";

const MATCHES = 8;

export function startSearch() {
  const form = document.getElementById("search"), input = form.querySelector("input"), list = form.querySelector("ul");
  let matches = [], lastNote, marked = 0, asked = Promise.resolve();

  function show(found, note) {
    [matches, lastNote] = [found, note];
    const option = ({ kind, name }, i) =>
      el("li", { id: `match-${i}`, role: "option", "aria-selected": i === marked },
        el("span", {}, name), el("span", { class: "muted" }, kind === "ue" ? "UE" : "station"));
    fill(list, [matches.map(option), note ? el("li", { class: "muted" }, note) : null]);
    list.hidden = !list.firstChild;
    input.setAttribute("aria-expanded", !list.hidden);
    input.setAttribute("aria-activedescendant", matches.length ? `match-${marked}` : "");
  }

  async function ask() {
    const q = input.value.trim();
    const answer = q ? await get("search", { q, limit: MATCHES + 1 }).catch(() => null) : { matches: [] };
    if (input.value.trim() !== q || document.activeElement !== input) return;
    marked = 0;
    if (!answer) show([], "The controller is not answering.");
    else if (answer.matches.length > MATCHES) show(answer.matches.slice(0, MATCHES), "There are more matches: go on typing.");
    else show(answer.matches, q && !answer.matches.length && "No UE or station matches.");
  }

  function open(match) {
    if (!match) return;
    location.hash = addressOf({ [match.kind]: match.name });
    document.getElementById("panel").focus({ preventScroll: true });
  }

  input.oninput = input.onfocus = () => (asked = ask());
  input.onblur = () => show([]);
  input.onkeydown = (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (!step || !matches.length) return;
    event.preventDefault();
    marked = (marked + step + matches.length) % matches.length;
    show(matches, lastNote);
  };
  form.onsubmit = async (event) => {
    event.preventDefault();
    await asked;
    open(matches[marked]);
  };
  list.onmousedown = (event) => event.preventDefault(); // Or the box would lose the focus, and the list close.
  list.onclick = ({ target }) => open(matches[[...list.children].indexOf(target.closest("li"))]);
  addEventListener("keydown", (event) => {
    if (document.querySelector("dialog[open]")) return;
    if (event.key === "Escape" && list.hidden) location.hash = "";
    if (event.key === "Escape") show([]);
    if (event.key !== "/" || event.target instanceof HTMLInputElement) return;
    event.preventDefault();
    input.focus();
    input.select();
  });
}
