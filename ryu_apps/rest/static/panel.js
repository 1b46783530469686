// The side panel: the whole network, the policies, a list of UEs, or one anchor, station or UE.

import { activity } from "./activity.js";
import { ueChart } from "./charts.js";
import { colourOf } from "./colours.js";
import { buttons, controls } from "./controls.js";
import { counted, el, figure, shortened } from "./dom.js";
import { inWords, some } from "./health.js";
import {
  addressOf, anchorLink, back, badge, brief, facts, heading, key, link, log, networkText, policyText, time,
} from "./parts.js";
import { controllerLink } from "./roles.js";

const STEPS = {
  announced: "Notice",
  copying: "Copying the session",
  steering: "Steering the switches",
  draining: "Draining the old path",
};
const POLICIES_SHOWN = 5;
const pageBefore = new Map(); // For each page that was offered as the next, the one that offered it.

const pinnedTo = (site) => (site === "core" ? "the core" : `site ${site}`);
const pinControls = (ue, pinned) => controls(pinned ? ["Unpin", "unpin", ue] : ["Pin…", "pin", ue], pinned && ["Pin elsewhere…", "pin", ue]);
const listLink = (list, text) => el("a", { class: "name", href: addressOf({ list }) }, text);
const duration = (seconds) => (seconds < 1 ? `${figure(1000 * seconds)} ms` : `${figure(seconds)} s`);

export function overview({ status, settings, policies, troubles, anchors: { anchors, core, drained, pins, ues_pinned } }) {
  const all = [...anchors, core], most = Math.max(1, ...all.map(({ ues }) => ues));
  const row = ({ site, state, ues }) =>
    el("a", { class: "row", href: addressOf({ anchor: site }) },
      key(site),
      brief(site),
      el("span", { class: "bar", "--colour": colourOf(site), "--share": `${Math.round((100 * ues) / most)}%` }),
      el("span", {}, figure(ues)),
      badge(state));
  const trouble = ({ tone, text, details }) =>
    details.length > 0 && el("div", { class: `reason ${tone}` }, el("strong", {}, text),
      details.slice(0, 100).map(({ ue, site, text }) => el("p", {}, ue && [link("ue", ue), ": "], site && [link("station", site), ": "], text)));
  const smf = (address) => el("p", {}, `${address} `, badge(status.smfs_silent.includes(address) ? "silent" : "associated"));
  const refusals = all.filter(({ last_refusal }) => last_refusal);
  const { news, dropped } = activity;
  return [
    controls(status.paused ? ["Resume", "resume"] : ["Pause", "pause"], ["Settings…", "settings"]),
    el("div", { id: "troubles" }, troubles.map(trouble)),
    el("h3", { class: "linked" }, "Anchors and their UEs", listLink("ues", "Filter by DNN or slice")),
    el("div", {}, all.map(row)),
    el("h3", { class: "linked" }, "Policies", listLink("policies", policies.length ? "All policies" : "Add a policy")),
    el("div", { id: "policies" },
      policies.slice(0, POLICIES_SHOWN).map((policy) => el("p", {}, policyText(policy))),
      policies.length > POLICIES_SHOWN && el("p", { class: "muted" }, `and ${figure(policies.length - POLICIES_SHOWN)} more`),
      !policies.length && el("p", { class: "muted" }, "None: every session follows its UE.")),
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
        pins.map(({ ue, site, attached }) => el("p", {}, link("ue", ue), ` to ${pinnedTo(site)}`, !attached && ", not attached")),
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
      "UEs prepared": figure(status.ues_prepared),
      "Moves called off": status.relocations.abandoned ? figure(status.relocations.abandoned) : null,
      "Rules wanted": figure(status.rules),
      "Anchors wanted": settings.strategy === "centralized" ? "none" : anchorsWanted(settings),
      Weights: settings.weights.map(figure).join(", "),
    }, "controller"),
    el("div", {}, mishaps(status)),
    el("h3", {}, "Activity"),
    log(news.map((item) => [time(item.time), item.text]), "activity"),
    status.role === "standby"
      ? el("p", { class: "muted" }, "Changes of anchors, switches and links are listed on the leader's map.")
      : !news.length && el("p", { class: "muted" }, "Nothing since this page was opened."),
    dropped > 0 && el("p", { class: "muted" }, `${figure(dropped)} earlier entries are not kept.`),
  ];
}

// Counts of what has gone wrong, even if it has passed. Those at zero are left out.
function mishaps({ anchor_failures, rules_refused, rules_repaired, pfcp, slot_failures }) {
  const group = (name, counts) => Object.entries(counts).map(([key, count]) => [`${name}: ${inWords(key).toLowerCase()}`, count]);
  const own = { anchor_failures, rules_refused, rules_repaired };
  const all = [...Object.entries(own).map(([key, count]) => [inWords(key), count]), ...group("PFCP", pfcp), ...group("Failed slots", slot_failures)];
  const seen = all.filter(([, count]) => count > 0).map(([name, count]) => [name, figure(count)]);
  return seen.length > 0 && [el("h3", {}, "Faults since the start"), facts(Object.fromEntries(seen), "mishaps")];
}

function anchorsWanted({ anchors, target_latency }) {
  if (target_latency === null) return figure(anchors);
  return `enough for a p90 of ${figure(target_latency)}${anchors ? `, at most ${anchors}` : ""}`;
}

const dnnsRefused = (site, { status }) => status.dnns_refused.filter((one) => one.site === site).map(({ dnn }) => dnn).join(", ") || null;

// Freeing also ends the wait after a failure or a refusal.
function siteControls(site, view) {
  const { anchors, drained } = view.anchors, free = ["Free…", "free", site];
  if (site === "core" || !view.geometry.stations.get(site)?.site) return null;
  if (drained.includes(site)) return controls(free);
  const waits = dnnsRefused(site, view) || anchors.some((anchor) => anchor.site === site && anchor.state === "failed");
  return controls(["Drain…", "drain", site], waits && free);
}

export function anchorDetail(choice, view, page) {
  const site = choice.anchor, { anchors, core, drained, pins } = view.anchors;
  const anchor = [...anchors, core].find((anchor) => anchor.site === site);
  return [
    back(),
    heading(key(site), site === "core" ? "Core anchor" : `Anchor ${site}`, drained.includes(site) && "drained", anchor?.state ?? "stopped"),
    siteControls(site, view),
    el("div", {}, anchor?.last_refusal && el("p", { class: "reason" }, `It last refused ${anchor.last_refusal}.`)),
    facts({
      UEs: figure(anchor?.ues ?? 0),
      "Serves only": anchor?.dnns?.join(", "),
      "DNNs refused": dnnsRefused(site, view),
      "Pinned here": some(pins.filter((pin) => pin.site === site).map(({ ue }) => ue)) || null,
      "Session copies": figure(anchor?.sessions ?? 0),
      "UPF profile": anchor?.profile,
      Load: anchor?.load_mbps == null ? null : `${figure(anchor.load_mbps)} Mbit/s`,
    }, "facts"),
    ueTable(choice, page, "Cell", ({ cell }) => cell ?? "–"),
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
      "DNNs refused": dnnsRefused(id, view),
      "UEs in its cell": station?.cell ? figure(cells.get(id)?.ues ?? 0) : null,
      "Most are on": cells.has(id) ? anchorLink(cells.get(id).anchor) : null,
    }, "facts"),
    ueTable(choice, page, "Anchor", ({ anchor }) => anchor),
  ];
}

export function ueList(choice, view, page) {
  return [back(), heading(null, "UEs"), ueTable(choice, page, "Anchor", ({ anchor }) => anchor)];
}

// A `page` has an `error` in place of UEs if the controller has refused the filter.
function ueTable(choice, page, column, of) {
  const { after, dnn = "", snssai = "" } = choice, place = { ...choice, after: "" };
  const notes = ({ networks, expected }) =>
    [...new Set(networks.map(networkText)), expected && `expected at ${shortened(expected)}`].filter(Boolean);
  const row = (one) => {
    const name = [link("ue", one.ue), notes(one).map((note) => el("p", { class: "muted" }, note))];
    return el("tr", {}, [name, brief(of(one), 12), figure(one.latency), one.state].map((value) => el("td", {}, value)));
  };
  const head = el("tr", {}, ["UE", column, "Latency", "State"].map((name) => el("th", {}, name)));
  const here = addressOf(choice), next = page.next != null && addressOf({ ...place, after: page.next });
  if (next) pageBefore.set(next, here);
  const before = pageBefore.get(here);
  const input = (name, label, value) => el("input", { name, value, placeholder: label, "aria-label": label, autocapitalize: "off" });
  const filter = el("form", { id: "filter" }, input("dnn", "DNN", dnn), input("snssai", "Slice", snssai), el("button", {}, "Filter"));
  filter.onsubmit = (event) => {
    event.preventDefault();
    location.hash = addressOf({ ...place, ...Object.fromEntries(new FormData(filter)) });
  };
  return [
    filter,
    el("p", { id: "matching", class: page.error ? "reason" : "muted" },
      page.error ?? ((dnn || snssai || choice.list) && `${counted(page.total, "UE")}${dnn || snssai ? " with such a session" : ""}`)),
    el("nav", { class: "pages" },
      after ? el("a", { href: before ?? addressOf(place), "data-key": "previous" }, before ? "← Previous page" : "← First page") : el("span"),
      next && el("a", { href: next, "data-key": "next" }, "Next page →")),
    page.assignments?.length > 0 && el("table", { class: "ues" }, head, page.assignments.map(row)),
  ];
}

export function policyList({ policies }) {
  const card = (policy, i) =>
    el("div", { class: "card" },
      el("p", {}, `${i + 1}. ${policyText(policy)}`),
      el("div", { class: "controls" }, buttons(["Edit…", "policy", `${i}`], ["Remove…", "removePolicy", `${i}`])));
  return [
    back(),
    heading(null, "Policies"),
    el("p", { class: "muted" }, "A session may use only the anchors of the first policy that matches it. With none, it follows its UE."),
    controls(["Add…", "policy"]),
    el("div", { id: "policies" }, policies.map(card)),
  ];
}

function sessionCard(session) {
  return el("div", { class: "card" },
    el("p", {}, `${networkText(session) || "No DNN"} on `, anchorLink(session.anchor)),
    el("p", { class: "muted" }, `${session.addresses.join(", ")}, TEID ${session.teids.join(", ")}`),
    session.reason && el("p", {}, session.reason));
}

export function ueDetail(ue, { geometry: { unit }, status }, width) {
  const hop = (name) => (status.switches_down.includes(name) ? `${name} (down)` : name), move = ue.last_move;
  const outcome = { finished: "", abandoned: ", abandoned" }[move?.state] ?? ", under way";
  return [
    back(),
    heading(null, ue.ue, ue.pinned && "pinned", ue.state),
    el("p", { class: "reason", "--colour": colourOf(ue.anchor) }, ue.reason),
    pinControls(ue.ue, ue.pinned),
    facts({
      Anchor: anchorLink(ue.anchor),
      "Planned anchor": ue.target === ue.anchor ? null : anchorLink(ue.target),
      "Expected next": ue.expected && anchorLink(ue.expected),
      Latency: `${figure(ue.latency)} ${ue.latency === 1 ? unit.replace(/s$/, "") : unit}`,
      [ue.state === "idle" ? "Last cell" : "Cell"]: ue.cell === null ? "–" : link("station", ue.cell),
      "Predicted cell": ue.predicted_cell ?? "–",
      Path: ue.path.map(hop).join(" → ") || "–",
      Load: ue.load_mbps === null ? null : `${figure(ue.load_mbps)} Mbit/s`,
    }, "facts"),
    el("h3", {}, "Sessions"),
    el("div", { id: "sessions" }, ue.sessions.map(sessionCard)),
    ueChart(ue.latencies, unit, width),
    el("div", {}, move && [
      el("h3", {}, `Last move: ${move.from} → ${move.to}${outcome}`),
      facts(Object.fromEntries(Object.entries(move.seconds).map(([step, seconds]) => [STEPS[step], duration(seconds)])), "steps"),
    ]),
    el("h3", {}, "Recent moves"),
    log(ue.moves.map(({ slot, from, to }) => [`slot ${slot}`, `${from} → ${to}`]).reverse(), "moves"),
    ue.moves.length < 5 && status.role === "leader" && el("p", { class: "muted" },
      `${ue.moves.length ? "No others" : "None"} since the controller started at ${time(ue.moves_since)}. Moves before a restart are not kept.`),
  ];
}

export function missing({ ue, anchor, station }, { anchors: { pins } }) {
  if (!ue) return [back(), heading(null, "Not found"), el("p", {}, `There is no station “${anchor ?? station}”.`)];
  const pin = pins.find((pin) => pin.ue === ue);
  return [
    back(),
    heading(null, "Not attached", pin && "pinned"),
    el("p", {}, `There is no UE “${ue}” now. `, pin ? `When it attaches, it is pinned to ${pinnedTo(pin.site)}.` : "A pin waits until it attaches."),
    pinControls(ue, pin),
  ];
}
