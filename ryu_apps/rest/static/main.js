// Reads the controller once a second and hands the result to each part of the page. Events only add animation and news.

import { addNews, noteEvent } from "./activity.js";
import { Refusal, follow, get, hasToken, sleep, useToken } from "./api.js";
import { SLOTS_SHOWN, showCharts } from "./charts.js";
import { shareColours } from "./colours.js";
import { checkAccess, startControls } from "./controls.js";
import { clock, fill, keepingFocus } from "./dom.js";
import { geometryOf } from "./geometry.js";
import { relocations, showHealth, showStatus } from "./header.js";
import { troubles } from "./health.js";
import { LiveMap } from "./map.js";
import { addressOf, anchorDetail, missing, overview, stationDetail, ueDetail } from "./panel.js";
import { startSearch } from "./search.js";

const PERIOD_MS = 1000, PAGE = 50, PANEL_PADDING = 36;
const byId = (id) => document.getElementById(id);

const map = new LiveMap(byId("map"), byId("tip"), (choice) => (location.hash = choice ? addressOf(choice) : ""));
let topologyText, geometry, view, lastSeen, hurry;
let connected = false, newToken = false, slots = [];
let pastEvents = 0; // Events up to this id happened while nobody watched. They are news, but are not animated.

async function refresh() {
  const choice = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  const [status, anchors, { cells }, settings, detail] = await Promise.all([
    get("status"), get("anchors"), get("cells"), get("settings"), readDetail(choice),
  ]);
  // A restart can pass unseen while the tab is hidden, and may bring another topology and other tokens.
  const restarted = view !== undefined && status.started_at !== view.status.started_at;
  const newRole = view !== undefined && status.role !== view.status.role;
  const anew = restarted || newRole || !connected || newToken;
  newToken = false;
  if (anew) await Promise.all([readTopology(), checkAccess(status)]);
  if (anew || status.last_slot?.slot !== slots.at(-1)?.slot) slots = (await get("slots")).slots.slice(-SLOTS_SHOWN);
  if (newRole) addNews(Date.now() / 1000, `This controller is now ${status.role === "leader" ? "the leader" : "a standby"}`);
  else if (restarted) addNews(status.started_at, "The controller restarted");
  if (!view) follow(onEvent, () => connected && !document.hidden, status.last_event);
  if (anew || pastEvents === Infinity) pastEvents = Number(status.last_event);
  const ue = choice.ue ? detail : null, focus = (detail && (ue?.anchor ?? choice.anchor)) ?? null;
  view = {
    geometry, status, anchors, settings, ue, focus,
    station: geometry.stations.get(choice.station),
    troubles: troubles(status, anchors),
    cells: new Map(cells.map((cell) => [cell.cell, cell])),
  };
  shareColours(anchors.anchors.map(({ site }) => site));
  showStatus(view);
  showCharts(byId("charts"), slots, geometry.unit, relocations(status));
  map.show(view);
  keepingFocus(byId("panel"), () => fill(byId("panel"), panelFor(choice, detail)));
}

function panelFor(choice, detail) {
  if (!choice.ue && !choice.anchor && !choice.station) return overview(view);
  if (!detail) return missing(choice);
  if (choice.ue) return ueDetail(detail, view, byId("panel").clientWidth - PANEL_PADDING);
  return (choice.anchor ? anchorDetail : stationDetail)(choice, view, detail);
}

async function readTopology() {
  const topology = await get("topology"), text = JSON.stringify(topology);
  if (text !== topologyText) [topologyText, geometry] = [text, geometryOf(topology)];
}

async function readDetail({ ue, anchor, station, after = "" }) {
  try {
    if (ue) {
      const found = await get(`assignments/${encodeURIComponent(ue)}`);
      return found.ue === ue ? found : null; // A browser takes the name "." for the list.
    }
    if (!anchor && !station) return null;
    return await get("assignments", { ...(anchor ? { anchor } : { cell: station }), after, limit: PAGE });
  } catch (error) {
    if (error instanceof Refusal && error.status === 404) return null;
    throw error;
  }
}

function showConnection(error) {
  connected = !error;
  byId("gone").hidden = connected;
  document.body.classList.toggle("stale", !connected);
  if (connected) lastSeen = new Date();
  else {
    const why = error instanceof Refusal ? `The controller refuses: ${error.message}.` : "The controller is not answering.";
    byId("gone").textContent = `${why} ${lastSeen ? `This is its state at ${clock(lastSeen)}. ` : ""}Trying again…`;
    showHealth([{ tone: "bad", text: "Disconnected" }]);
  }
}

async function askForToken(refused) {
  const dialog = byId("login"), input = dialog.querySelector("input");
  byId("refused").hidden = !refused;
  input.value = "";
  if (!dialog.open) dialog.showModal();
  await new Promise((closed) => dialog.addEventListener("close", closed, { once: true }));
  if (input.value && input.validity.valid) useToken(input.value.trim());
  newToken = true; // Not `connected = false`, which a refresh that is under way would undo.
  hurry();
}

function onEvent(name, event, id) {
  if (id > pastEvents) map.animate(name, event);
  noteEvent(name, event);
}

byId("zoom-in").onclick = () => map.camera.zoomBy(1.5);
byId("zoom-out").onclick = () => map.camera.zoomBy(1 / 1.5);
byId("zoom-fit").onclick = () => map.camera.fit();
onhashchange = () => {
  byId("panel").scrollTop = 0;
  hurry();
};
document.onvisibilitychange = () => {
  pastEvents = Infinity;
  hurry();
};
startSearch();
startControls({ view: () => view, changed: () => hurry(), askForToken: () => askForToken(false) });

for (;;) {
  const hurried = new Promise((wake) => (hurry = wake));
  try {
    await refresh();
    showConnection(null);
  } catch (error) {
    if (error instanceof Refusal && error.status === 401) {
      connected = false;
      showHealth([{ tone: "warn", text: "Needs a token" }]);
      await askForToken(hasToken());
      continue;
    }
    console.warn(error);
    showConnection(error);
  }
  await (document.hidden ? hurried : Promise.race([hurried, sleep(PERIOD_MS)]));
}
