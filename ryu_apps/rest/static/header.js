// The top of the page: health and the main figures.

import { el, figure, fill } from "./dom.js";

export function showHealth(states) {
  fill(document.getElementById("health"), states.map(({ tone, text }) => el("span", { class: `badge ${tone}` }, text)));
}

// Confirmed moves off an edge anchor, as in the chart. A newcomer's move from the core is a placement.
export const relocations = ({ relocations }) => relocations.moved + relocations.to_core;

export function showStatus({ status, anchors, settings, troubles }) {
  const well = troubles.every(({ tone }) => tone === "held");
  showHealth(well ? [{ tone: "good", text: "Live" }, ...troubles] : troubles);
  const figures = {
    Strategy: settings.strategy,
    Slot: figure(status.slot),
    UEs: figure(status.ues),
    Anchors: figure(anchors.anchors.filter(({ state }) => state === "ready" || state === "checking").length),
    Relocations: figure(relocations(status)),
    Switches: `${figure(status.switches.synced)} / ${figure(status.switches.total)}`,
  };
  if (status.role === "standby") delete figures.Relocations; // Each controller counts only its own.
  const target = status.latency_target;
  if (target?.slots) figures["On target"] = `${Math.floor(100 * target.on_target)} %`;
  const entry = ([name, value]) => el("div", {}, el("dt", {}, name), el("dd", {}, value));
  fill(document.getElementById("figures"), Object.entries(figures).map(entry));
}
