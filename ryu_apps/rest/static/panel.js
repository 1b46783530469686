// The side panel: all anchors, one anchor's UEs, or one UE. Its links only change the address's fragment.

import { colourOf } from "./colours.js";
import { clock, el, figure } from "./dom.js";

export const addressOf = (choice) => `#${new URLSearchParams(choice)}`;

const back = () => el("a", { class: "muted", href: "#" }, "← All anchors");
const badge = (state) => el("span", { class: `badge ${state}` }, state);
const key = (site) => el("i", { class: site === "core" ? "key core" : "key anchor", "--colour": colourOf(site) });
const anchorLink = (site) => el("a", { href: addressOf({ anchor: site }) }, key(site), site);

function facts(entries) {
  const given = Object.entries(entries).filter(([, value]) => value != null);
  return el("dl", { class: "facts" }, given.map(([name, value]) => [el("dt", {}, name), el("dd", {}, value)]));
}

function log(entries, otherwise) {
  if (!entries.length) return el("p", { class: "muted" }, otherwise);
  const line = ([when, what]) => el("li", {}, el("span", { class: "muted" }, when), el("span", {}, what));
  return el("ul", { class: "log" }, entries.map(line));
}

export function overview({ anchors, core, drained }, status, news) {
  const all = [...anchors, core], most = Math.max(1, ...all.map(({ ues }) => ues));
  const row = ({ site, state, ues }) =>
    el("a", { class: "row", href: addressOf({ anchor: site }) },
      key(site),
      el("span", {}, site),
      el("span", { class: "bar", "--colour": colourOf(site), "--share": `${Math.round((100 * ues) / most)}%` }),
      el("span", {}, figure(ues)),
      badge(state));
  return [
    Object.entries(status.errors).map(([part, error]) => el("p", { class: "reason" }, `The ${part} fails: ${error}`)),
    el("h3", {}, "Anchors and their UEs"),
    all.map(row),
    drained.length > 0 && [el("h3", {}, "Drained sites"), el("p", {}, drained.join(", "))],
    el("h3", {}, "Activity"),
    log(news.map(({ time, text }) => [clock(new Date(1000 * time)), text]), "Nothing since this page was opened."),
  ];
}

export function anchorDetail(site, { anchors, core }, page) {
  const anchor = [...anchors, core].find((anchor) => anchor.site === site);
  const row = ({ ue, cell, latency, state }) =>
    el("tr", {}, [el("a", { href: addressOf({ ue }) }, ue), cell ?? "–", figure(latency), state].map((value) => el("td", {}, value)));
  const head = el("tr", {}, ["UE", "Cell", "Latency", "State"].map((name) => el("th", {}, name)));
  return [
    back(),
    el("h2", {}, key(site), site === "core" ? "Core anchor" : `Anchor ${site}`, badge(anchor?.state ?? "stopped")),
    anchor?.last_refusal ? el("p", { class: "reason" }, `It last refused ${anchor.last_refusal}.`) : null,
    facts({
      UEs: figure(page.total),
      "Session copies": figure(anchor?.sessions ?? 0),
      Load: anchor?.load_mbps == null ? null : `${figure(anchor.load_mbps)} Mbit/s`,
    }),
    page.assignments.length > 0 && el("table", {}, head, page.assignments.map(row)),
    page.next !== null && el("a", { class: "more", href: addressOf({ anchor: site, after: page.next }) }, "Next page →"),
  ];
}

export function ueDetail(ue, unit) {
  const moves = ue.moves.map(({ slot, from, to }) => [`slot ${slot}`, `${from} → ${to}`]).reverse();
  return [
    back(),
    el("h2", {}, ue.ue, badge(ue.state)),
    el("p", { class: "reason", "--colour": colourOf(ue.anchor) }, ue.reason),
    facts({
      Anchor: anchorLink(ue.anchor),
      Target: ue.target === ue.anchor ? null : anchorLink(ue.target),
      Latency: `${figure(ue.latency)} ${ue.latency === 1 ? unit.replace(/s$/, "") : unit}`,
      Cell: ue.cell ?? "–",
      "Predicted cell": ue.predicted_cell ?? "–",
      Path: ue.path.join(" → ") || "–",
      Address: ue.sessions.flatMap(({ addresses }) => addresses).join(", "),
      TEID: ue.sessions.flatMap(({ teids }) => teids).join(", "),
      Load: ue.load_mbps === null ? null : `${figure(ue.load_mbps)} Mbit/s`,
    }),
    el("h3", {}, "Recent moves"),
    log(moves, "None yet."),
  ];
}

export function missing({ ue, anchor }) {
  const text = ue ? `There is no UE “${ue}”. It may have left.` : `There is no site “${anchor}”.`;
  return [back(), el("h2", {}, "Not found"), el("p", {}, text)];
}
