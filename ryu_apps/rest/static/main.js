// Reads the controller once a second and hands the result to each part of the page. Events only add animation and news.

import { addNews, anchorChange, noteAnchors, noteEvent } from "./activity.js";
import { Refusal, follow, get, getTagged, hasToken, sleep } from "./api.js";
import { SLOTS_SHOWN, showCharts } from "./charts.js";
import { colourSites } from "./colours.js";
import { checkAccess, startControls, updateControls } from "./controls.js";
import { byId, clock, el, fill } from "./dom.js";
import { geometryOf } from "./geometry.js";
import { relocations, showHealth, showStatus } from "./header.js";
import { troubles } from "./health.js";
import { askForToken } from "./login.js";
import { LiveMap } from "./map.js";
import { anchorDetail, missing, overview, policyList, stationDetail, ueDetail, ueList } from "./panel.js";
import { addressOf } from "./parts.js";
import { keepingPlace } from "./places.js";
import { startSearch } from "./search.js";

const PERIOD_MS = 1000, PAGE = 50, PANEL_PADDING = 36;
const panel = byId("panel");

const map = new LiveMap(byId("map"), byId("tip"), (choice) => (location.hash = choice ? addressOf(choice) : ""));
let topologyText, geometry, view, lastSeen, hurry;
let connected = false, slots = [];
let mustReread = false; // The token or the network has changed.
let pastEvents = 0; // Events up to this id happened while nobody watched. They are news, but are not animated.

async function read() {
  const fragment = location.hash.slice(1), choice = Object.fromEntries(new URLSearchParams(fragment));
  const [status, anchors, { cells }, settings, policies, detail] = await Promise.all([
    get("status"), get("anchors"), get("cells"), getTagged("settings"), getTagged("policies"), readDetail(choice),
  ]);
  // A restart can pass unseen while the tab is hidden, and may bring another topology and other tokens.
  const restarted = view !== undefined && status.started_at !== view.status.started_at;
  const newRole = view !== undefined && status.role !== view.status.role;
  const anew = restarted || newRole || !connected, reread = anew || mustReread;
  mustReread = false;
  if (reread) await Promise.all([readTopology(), checkAccess(status)]);
  if (anew || status.last_slot?.slot !== slots.at(-1)?.slot) slots = (await get("slots")).slots.slice(-SLOTS_SHOWN);
  if (newRole) addNews(Date.now() / 1000, `This controller is now ${status.role === "leader" ? "the leader" : "a standby"}`);
  else if (restarted) addNews(status.started_at, "The controller restarted");
  if (!view) {
    noteAnchors([anchors.core, ...anchors.anchors]);
    follow(onEvent, () => connected && !document.hidden, status.last_event);
  }
  if (anew || pastEvents === Infinity) pastEvents = Number(status.last_event);
  const ue = choice.ue ? detail : null, focus = (detail && (ue?.anchor ?? choice.anchor)) ?? null;
  return {
    fragment, choice, detail, geometry, status, anchors, ue, focus,
    settings: settings.value,
    policies: policies.value.policies,
    tags: { settings: settings.tag, policies: policies.tag },
    station: geometry.stations.get(choice.station),
    troubles: troubles(status, anchors),
    cells: new Map(cells.map((cell) => [cell.cell, cell])),
  };
}

function show() {
  if (view.status.role === "standby") fill(byId("charts"), [el("p", { class: "muted" }, "The charts are on the leader's map.")]);
  else showCharts(byId("charts"), slots, view.geometry.unit, relocations(view.status));
  keepingPlace(view.fragment, { panel, camera: map.camera }, () => {
    map.show(view);
    fill(panel, panelFor(view));
  });
  updateControls();
}

function panelFor({ choice, detail }) {
  if (choice.list === "policies") return policyList(view);
  if (choice.list === "ues" && detail) return ueList(choice, view, detail);
  if (!choice.ue && !choice.anchor && !choice.station) return overview(view);
  if (!detail) return missing(choice, view);
  if (choice.ue) return ueDetail(detail, view, panel.clientWidth - PANEL_PADDING);
  return (choice.anchor ? anchorDetail : stationDetail)(choice, view, detail);
}

async function readTopology() {
  const topology = await get("topology"), text = JSON.stringify(topology);
  if (text === topologyText) return;
  [topologyText, geometry] = [text, geometryOf(topology)];
  colourSites(geometry);
}

async function readDetail({ ue, anchor = "", station = "", list, dnn = "", snssai = "", after = "" }) {
  try {
    if (ue) {
      const found = await get(`assignments/${encodeURIComponent(ue)}`);
      return found.ue ? found : null; // A browser takes the name "." for the list.
    }
    if (!anchor && !station && list !== "ues") return null;
    return await get("assignments", { anchor, cell: station, dnn, snssai, after, limit: PAGE });
  } catch (error) {
    if (error instanceof Refusal && error.status === 404) return null;
    if (error instanceof Refusal && error.status === 422 && !ue) return { error: `${error.message.replace(/^\w+: a/, "A")}.` };
    throw error;
  }
}

function showConnection(error) {
  connected = !error;
  byId("gone").hidden = connected;
  document.body.classList.toggle("stale", !connected);
  if (connected) {
    lastSeen = new Date();
    showStatus(view);
  } else {
    const why = error instanceof Refusal ? `The controller says: ${error.words}.` : "The controller is not answering.";
    byId("gone").textContent = `${why} ${lastSeen ? `This is its state at ${clock(lastSeen)}. ` : ""}Trying again…`;
    showHealth([{ tone: "bad", text: "Disconnected" }]);
  }
}

function readAgain() {
  mustReread = true;
  hurry();
}

function onEvent(name, event, id) {
  if (name === "anchor") event.change = anchorChange(event);
  if (name === "network" || name === "reset") readAgain();
  if (id > pastEvents) map.animate(name, event);
  noteEvent(name, event);
}

byId("zoom-in").onclick = () => map.camera.zoomBy(1.5);
byId("zoom-out").onclick = () => map.camera.zoomBy(1 / 1.5);
byId("zoom-fit").onclick = () => map.camera.fit();
onhashchange = () => hurry();
document.onvisibilitychange = () => {
  pastEvents = Infinity;
  hurry();
};
startSearch();
startControls({
  view: () => view,
  isConnected: () => connected,
  changed: () => hurry(),
  askForToken: () => askForToken().then(readAgain),
});

for (;;) {
  const hurried = new Promise((wake) => (hurry = wake));
  try {
    view = await read();
    showConnection(null);
  } catch (error) {
    if (error instanceof Refusal && error.status === 401) {
      connected = false;
      showHealth([{ tone: "warn", text: "Needs a token" }]);
      await askForToken({ needed: true, refused: hasToken() });
      continue;
    }
    console.warn(error);
    showConnection(error);
  }
  try {
    if (view) show();
  } catch (error) {
    reportError(error); // The next reading may well be shown.
  }
  await (document.hidden ? hurried : Promise.race([hurried, sleep(PERIOD_MS)]));
}
