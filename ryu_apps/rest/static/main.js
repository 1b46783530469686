// Reads the controller once a second and hands the result to each part of the page. Events only add animation and news.

import { Refusal, follow, get, hasToken, sleep, useToken } from "./api.js";
import { SLOTS_SHOWN, showCharts } from "./charts.js";
import { shareColours } from "./colours.js";
import { clock, fill } from "./dom.js";
import { geometryOf } from "./geometry.js";
import { showHealth, showStatus, startSearch } from "./header.js";
import { LiveMap } from "./map.js";
import { addressOf, anchorDetail, missing, overview, ueDetail } from "./panel.js";

const PERIOD_MS = 1000, PAGE = 50, NEWS_KEPT = 12;
const ANCHOR_NEWS = new Map([["ready", "started"], ["stopped", "stopped"], ["failed", "failed"]]);
const byId = (id) => document.getElementById(id);

const map = new LiveMap(byId("map"), byId("tip"), (anchor) => (location.hash = anchor ? addressOf({ anchor }) : ""));
let topologyText, geometry, lastSeen, hurry;
let connected = false, slots = [], news = [];

async function refresh() {
  const choice = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  if (!connected) await readTopology(); // The controller may have come back with another.
  const [status, anchors, { cells }, detail] = await Promise.all([
    get("status"), get("anchors"), get("cells"), readDetail(choice),
  ]);
  if (!connected || status.last_slot?.slot !== slots.at(-1)?.slot) slots = (await get("slots")).slots.slice(-SLOTS_SHOWN);
  shareColours(anchors.anchors.map(({ site }) => site));
  showStatus(status, anchors);
  showCharts(byId("charts"), slots, geometry.unit);
  const ue = choice.ue ? detail : null, focus = detail ? (ue?.anchor ?? choice.anchor) : null;
  map.show({ geometry, status, anchors, ue, focus, cells: new Map(cells.map((cell) => [cell.cell, cell])) });
  if (ue) fill(byId("panel"), ueDetail(ue, geometry.unit));
  else if (detail) fill(byId("panel"), anchorDetail(choice.anchor, anchors, detail));
  else fill(byId("panel"), choice.ue || choice.anchor ? missing(choice) : overview(anchors, status, news));
}

async function readTopology() {
  const topology = await get("topology"), text = JSON.stringify(topology);
  if (text !== topologyText) [topologyText, geometry] = [text, geometryOf(topology)];
}

async function readDetail({ ue, anchor, after = "" }) {
  try {
    if (ue) {
      const found = await get(`assignments/${encodeURIComponent(ue)}`);
      return found.ue === ue ? found : null; // A browser takes the name "." for the list.
    }
    return anchor ? await get("assignments", { anchor, after, limit: PAGE }) : null;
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
    showHealth("bad", "Disconnected");
  }
}

async function askForToken() {
  const dialog = byId("login"), input = dialog.querySelector("input");
  connected = false;
  showHealth("warn", "Needs a token");
  byId("refused").hidden = !hasToken();
  input.value = "";
  dialog.showModal();
  await new Promise((closed) => (dialog.onclose = closed));
  if (input.value && input.validity.valid) useToken(input.value.trim());
}

function noteEvent(name, event) {
  map.animate(name, event);
  const text =
    (name === "anchor" && ANCHOR_NEWS.has(event.state) && `Anchor ${event.site} ${ANCHOR_NEWS.get(event.state)}`) ||
    (name === "switch" && `Switch ${event.switch} is ${event.state}`) ||
    (name === "link" && `Link ${event.a} – ${event.b} is ${event.state}`);
  if (text) news = [{ time: event.time, text }, ...news].slice(0, NEWS_KEPT);
}

byId("zoom-in").onclick = () => map.camera.zoomBy(1.5);
byId("zoom-out").onclick = () => map.camera.zoomBy(1 / 1.5);
byId("zoom-fit").onclick = () => map.camera.fit();
onhashchange = () => {
  byId("panel").scrollTop = 0;
  hurry();
};
document.onvisibilitychange = () => hurry();
startSearch();
follow(noteEvent, () => connected && !document.hidden);

for (;;) {
  const hurried = new Promise((wake) => (hurry = wake));
  try {
    await refresh();
    showConnection(null);
  } catch (error) {
    if (error instanceof Refusal && error.status === 401) {
      await askForToken();
      continue;
    }
    console.warn(error);
    showConnection(error);
  }
  await (document.hidden ? hurried : Promise.race([hurried, sleep(PERIOD_MS)]));
}
