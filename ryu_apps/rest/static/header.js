// The top of the page: health, the main figures, and the search for a UE.

import { get } from "./api.js";
import { el, figure, fill } from "./dom.js";
import { addressOf } from "./panel.js";

const SUGGESTIONS = 8;

export function showHealth(tone, text) {
  Object.assign(document.getElementById("health"), { className: tone, textContent: text });
}

export function showStatus(status, anchors) {
  const { synced, total } = status.switches, down = status.links_down.length;
  const [failing] = Object.keys(status.errors);
  if (failing) showHealth("bad", `The ${failing} is failing`);
  else if (status.core !== "ready") showHealth("bad", `Core anchor ${status.core}`);
  else if (synced < total) showHealth("warn", "Waiting for switches");
  else if (down) showHealth("warn", `${down} ${down === 1 ? "link" : "links"} down`);
  else if (status.paused) showHealth("warn", "Paused");
  else showHealth("good", "Live");
  const figures = {
    Slot: figure(status.slot),
    UEs: figure(status.ues),
    Anchors: figure(anchors.anchors.filter(({ state }) => state === "ready").length),
    Relocations: figure(status.relocations.moved),
    Switches: `${figure(synced)} / ${figure(total)}`,
    Rules: figure(status.rules),
  };
  const entry = ([name, value]) => el("div", {}, el("dt", {}, name), el("dd", {}, value));
  fill(document.getElementById("figures"), Object.entries(figures).map(entry));
}

export function startSearch() {
  const form = document.getElementById("search"), input = form.querySelector("input");
  const open = () => input.value.trim() && (location.hash = addressOf({ ue: input.value.trim() }));
  form.onsubmit = (event) => {
    event.preventDefault();
    open();
  };
  input.oninput = async ({ inputType }) => {
    const typed = input.value.trim();
    if (!inputType || inputType === "insertReplacementText") open(); // A suggestion was picked.
    const page = await get("assignments", { after: typed, limit: SUGGESTIONS }).catch(() => null);
    if (!page || input.value.trim() !== typed) return;
    const names = page.assignments.map(({ ue }) => ue).filter((name) => name.startsWith(typed));
    fill(input.list, names.map((value) => el("option", { value })));
  };
  addEventListener("keydown", (event) => {
    if (event.key === "Escape") location.hash = "";
    if (event.key !== "/" || event.target instanceof HTMLInputElement) return;
    event.preventDefault();
    input.focus();
  });
}
