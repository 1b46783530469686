// The side panel: the whole network, one anchor or station with its UEs, or one UE. Links only change the fragment.

import { activity } from "./activity.js";
import { ueChart } from "./charts.js";
import { colourOf } from "./colours.js";
import { controls } from "./controls.js";
import { clock, el, figure } from "./dom.js";
import { inWords, some } from "./health.js";
import { controllerLink } from "./roles.js";

const STEPS = {
  announced: "Notice",
  copying: "Copying the session",
  steering: "Steering the switches",
  draining: "Draining the old path",
};
const pageBefore = new Map(); // For each page that was offered as the next, the one that offered it.

export const addressOf = (choice) => `#${new URLSearchParams(choice)}`;

const back = () => el("a", { class: "muted", href: "#" }, "← All anchors");
const badge = (state) => el("span", { class: `badge ${state}` }, state);
const key = (site) => el("i", { class: site === "core" ? "key core" : "key anchor", "--colour": colourOf(site) });
const link = (kind, name) => el("a", { class: "name", href: addressOf({ [kind]: name }) }, name);
const anchorLink = (site) => el("a", { href: addressOf({ anchor: site }) }, key(site), site);
const heading = (mark, name, ...states) => el("h2", {}, mark, el("span", {}, name), states.filter(Boolean).map(badge));
const time = (seconds) => clock(new Date(1000 * seconds));
const duration = (seconds) => (seconds < 1 ? `${figure(1000 * seconds)} ms` : `${figure(seconds)} s`);

function facts(entries, id) {
  const given = Object.entries(entries).filter(([, value]) => value != null);
  return el("dl", { class: "facts", id }, given.map(([name, value]) => [el("dt", {}, name), el("dd", {}, value)]));
}

function log(entries, id) {
  const line = ([when, what]) => el("li", {}, el("span", { class: "muted" }, when), el("span", {}, what));
  return el("ul", { class: "log", id }, entries.map(line));
}

export function overview({ status, settings, troubles, anchors: { anchors, core, drained, pins, ues_pinned } }) {
  const all = [...anchors, core], most = Math.max(1, ...all.map(({ ues }) => ues));
  const row = ({ site, state, ues }) =>
    el("a", { class: "row", href: addressOf({ anchor: site }) },
      key(site),
      el("span", {}, site),
      el("span", { class: "bar", "--colour": colourOf(site), "--share": `${Math.round((100 * ues) / most)}%` }),
      el("span", {}, figure(ues)),
      badge(state));
  const trouble = ({ tone, text, details }) =>
    details.length > 0 && el("div", { class: `reason ${tone}` }, el("strong", {}, text),
      details.slice(0, 100).map(({ ue, text }) => el("p", {}, ue && [link("ue", ue), ": "], text)));
  const smf = (address) => el("p", {}, `${address} `, badge(status.smfs_silent.includes(address) ? "silent" : "associated"));
  const refusals = all.filter(({ last_refusal }) => last_refusal);
  const { news, dropped } = activity;
  return [
    controls(status.paused ? ["Resume", "resume"] : ["Pause", "pause"], ["Settings…", "settings"]),
    el("div", { id: "troubles" }, troubles.map(trouble)),
    el("h3", {}, "Anchors and their UEs"),
    el("div", {}, all.map(row)),
    el("div", { id: "held" },
      refusals.length > 0 && [
        el("h3", {}, "What each UPF last refused"),
        refusals.map(({ site, last_refusal }) => el("p", {}, link("anchor", site), `: ${last_refusal}`)),
      ],
      drained.length > 0 && [
        el("h3", {}, el("i", { class: "key drained" }), "Drained sites"),
        drained.map((site) => el("p", {}, "Site ", link("station", site))),
      ],
      pins.length > 0 && [
        el("h3", {}, el("i", { class: "key pinned" }), "Pinned UEs"),
        pins.map(({ ue, site }) => el("p", {}, link("ue", ue), site === "core" ? " to the core" : ` to site ${site}`)),
        ues_pinned > pins.length && el("p", { class: "muted" }, `and ${figure(ues_pinned - pins.length)} more`),
      ]),
    el("h3", {}, "Controller"),
    facts({
      Role: status.role,
      Controllers: status.controllers?.length
        ? status.controllers.map((one) => el("p", {}, controllerLink(one), " ", badge(one.role)))
        : null,
      Started: time(status.started_at),
      SMFs: status.smfs.length ? status.smfs.map(smf) : "none associated",
      Sessions: `${figure(status.sessions)}, ${figure(status.sessions_set_aside)} set aside`,
      "Rules wanted": figure(status.rules),
      "Anchors wanted": settings.strategy === "centralized" ? "none" : anchorsWanted(settings),
      Weights: settings.weights.map(figure).join(", "),
    }, "controller"),
    el("div", {}, mishaps(status)),
    el("h3", {}, "Activity"),
    log(news.map((item) => [time(item.time), item.text]), "activity"),
    !news.length && el("p", { class: "muted" }, "Nothing since this page was opened."),
    dropped > 0 && el("p", { class: "muted" }, `${figure(dropped)} earlier entries are not kept.`),
  ];
}

// Counts of what has gone wrong, even if it has passed. Those at zero are left out.
function mishaps({ anchor_failures, rules_refused, rules_repaired, relocations, pfcp, slot_failures }) {
  const group = (name, counts) => Object.entries(counts).map(([key, count]) => [`${name}: ${inWords(key).toLowerCase()}`, count]);
  const own = { anchor_failures, rules_refused, rules_repaired, moves_abandoned: relocations.abandoned };
  const all = [...Object.entries(own).map(([key, count]) => [inWords(key), count]), ...group("PFCP", pfcp), ...group("Failed slots", slot_failures)];
  const seen = all.filter(([, count]) => count > 0).map(([name, count]) => [name, figure(count)]);
  return seen.length > 0 && [el("h3", {}, "Faults since the start"), facts(Object.fromEntries(seen), "mishaps")];
}

function anchorsWanted({ anchors, target_latency }) {
  if (target_latency === null) return figure(anchors);
  return `enough for a p90 of ${figure(target_latency)}${anchors ? `, at most ${anchors}` : ""}`;
}

function siteControls(site, { anchors, geometry }) {
  if (site === "core" || !geometry.stations.get(site)?.site) return null;
  return controls(anchors.drained.includes(site) ? ["Free…", "free", site] : ["Drain…", "drain", site]);
}

export function anchorDetail(choice, view, page) {
  const site = choice.anchor, { anchors, core, drained, pins } = view.anchors;
  const anchor = [...anchors, core].find((anchor) => anchor.site === site);
  return [
    back(),
    heading(key(site), site === "core" ? "Core anchor" : `Anchor ${site}`, drained.includes(site) && "drained", anchor?.state ?? "stopped"),
    siteControls(site, view),
    anchor?.last_refusal ? el("p", { class: "reason" }, `It last refused ${anchor.last_refusal}.`) : null,
    facts({
      UEs: figure(page.total),
      "Pinned here": some(pins.filter((pin) => pin.site === site).map(({ ue }) => ue)) || null,
      "Session copies": figure(anchor?.sessions ?? 0),
      "UPF profile": anchor?.profile,
      Load: anchor?.load_mbps == null ? null : `${figure(anchor.load_mbps)} Mbit/s`,
    }, "facts"),
    ueTable({ anchor: site }, choice.after, page, "Cell", ({ cell }) => cell ?? "–"),
  ];
}

export function stationDetail(choice, view, page) {
  const id = choice.station, { anchors, status, geometry, cells } = view, station = geometry.stations.get(id);
  const anchor = anchors.anchors.find(({ site }) => site === id);
  return [
    back(),
    heading(null, `Station ${id}`, anchors.drained.includes(id) && "drained"),
    siteControls(id, view),
    facts({
      Anchor: anchor ? [anchorLink(id), " ", badge(anchor.state)] : station?.site ? "none runs here" : "it is not a site",
      Switch: status.switches_down.includes(id) ? badge("down") : null,
      "UEs in its cell": station?.cell ? figure(page.total) : null,
      "Most are on": cells.has(id) ? anchorLink(cells.get(id).anchor) : null,
    }, "facts"),
    ueTable({ station: id }, choice.after, page, "Anchor", ({ anchor }) => anchor),
  ];
}

function ueTable(place, after, page, column, of) {
  const row = (one) =>
    el("tr", {}, [link("ue", one.ue), of(one), figure(one.latency), one.state].map((value) => el("td", {}, value)));
  const head = el("tr", {}, ["UE", column, "Latency", "State"].map((name) => el("th", {}, name)));
  const here = addressOf(after ? { ...place, after } : place), next = page.next !== null && addressOf({ ...place, after: page.next });
  if (next) pageBefore.set(next, here);
  const before = pageBefore.get(here);
  return [
    el("nav", { class: "pages" },
      after ? el("a", { href: before ?? addressOf(place), "data-key": "previous" }, before ? "← Previous page" : "← First page") : el("span"),
      next && el("a", { href: next, "data-key": "next" }, "Next page →")),
    page.assignments.length > 0 && el("table", { class: "ues" }, head, page.assignments.map(row)),
  ];
}

export function ueDetail(ue, { geometry: { unit }, status }, width) {
  const hop = (name) => (status.switches_down.includes(name) ? `${name} (down)` : name), move = ue.last_move;
  const outcome = { finished: "", abandoned: ", abandoned" }[move?.state] ?? ", under way";
  return [
    back(),
    heading(null, ue.ue, ue.pinned && "pinned", ue.state),
    el("p", { class: "reason", "--colour": colourOf(ue.anchor) }, ue.reason),
    controls(ue.pinned ? ["Unpin", "unpin", ue.ue] : ["Pin…", "pin", ue.ue], ue.pinned && ["Pin elsewhere…", "pin", ue.ue]),
    facts({
      Anchor: anchorLink(ue.anchor),
      "Planned anchor": ue.target === ue.anchor ? null : anchorLink(ue.target),
      Latency: `${figure(ue.latency)} ${ue.latency === 1 ? unit.replace(/s$/, "") : unit}`,
      [ue.state === "idle" ? "Last cell" : "Cell"]: ue.cell === null ? "–" : link("station", ue.cell),
      "Predicted cell": ue.predicted_cell ?? "–",
      Path: ue.path.map(hop).join(" → ") || "–",
      Address: ue.sessions.flatMap(({ addresses }) => addresses).join(", "),
      TEID: ue.sessions.flatMap(({ teids }) => teids).join(", "),
      Load: ue.load_mbps === null ? null : `${figure(ue.load_mbps)} Mbit/s`,
    }, "facts"),
    ueChart(ue.latencies, unit, width),
    el("div", {}, move && [
      el("h3", {}, `Last move: ${move.from} → ${move.to}${outcome}`),
      facts(Object.fromEntries(Object.entries(move.seconds).map(([step, seconds]) => [STEPS[step], duration(seconds)])), "steps"),
    ]),
    el("h3", {}, "Recent moves"),
    log(ue.moves.map(({ slot, from, to }) => [`slot ${slot}`, `${from} → ${to}`]).reverse(), "moves"),
    ue.moves.length < 5 && el("p", { class: "muted" },
      `${ue.moves.length ? "No others" : "None"} since the controller started at ${time(ue.moves_since)}. Moves before a restart are not kept.`),
  ];
}

export function missing({ ue, anchor, station }) {
  const text = ue ? `There is no UE “${ue}”. It may have left.` : `There is no station “${anchor ?? station}”.`;
  return [back(), el("h2", {}, "Not found"), el("p", {}, text)];
}
