// What an operator can do. A button names its action in `data-action`, and what it acts on in `data-name`.

import { Refusal, send } from "./api.js";
import { el, figure, fill } from "./dom.js";
import { some } from "./health.js";
import { controllerLink, leaderOf } from "./roles.js";

const NOTICE_MS = 6000;
const byId = (id) => document.getElementById(id);
const dialog = byId("change"), form = dialog.querySelector("form"), confirm = byId("confirm");
const pinOf = (ue) => `ues/${encodeURIComponent(ue)}/pin`, drainOf = (site) => `sites/${encodeURIComponent(site)}/drain`;
const sentence = (error) =>
  error instanceof Refusal
    ? `The controller refused: ${error.message}.`
    : "The controller did not answer. If this was a change, it may or may not have been made.";

let whyOff = "Waiting for the controller.", host, fading;

// An empty list of positions is a write that changes nothing, so its answer tells whether this page may write.
export async function checkAccess({ role }) {
  if (role === "standby") {
    whyOff = "The controls are off: this controller is a standby.";
    return;
  }
  try {
    await send("POST", "positions", { positions: [] });
    whyOff = null;
  } catch (error) {
    if (!(error instanceof Refusal) || error.status === 401) throw error;
    // Any other refusal may pass, and each action shows its own.
    whyOff = error.status === 403 ? `The controls are off: ${error.message.replace(/^\w+: /, "")}.` : null;
  }
}

// `buttons` are [label, action, name]. One `data-key` for a button and its opposite keeps the focus when it flips.
export function controls(...buttons) {
  const button = ([label, action, name = ""], i) =>
    el("button", { "data-action": action, "data-name": name, "data-key": `control ${i}`, ...off }, label);
  const off = whyOff ? { disabled: "", title: whyOff } : {};
  return el("div", { class: "controls" },
    buttons.filter(Boolean).map(button),
    whyOff && el("p", { class: "muted" }, `${whyOff} `, cure(host.view().status)));
}

function cure(status) {
  if (status.role !== "standby") return el("button", { class: "link", "data-action": "token" }, "Use another token");
  const leader = leaderOf(status);
  return leader ? ["Use the leader, ", controllerLink(leader, location.hash), "."] : "No leader is known.";
}

// `view()` is the last reading, and `changed()` asks for a new one.
export function startControls(given) {
  host = given;
  byId("cancel").onclick = () => dialog.close();
  byId("notice").onclick = () => (byId("notice").hidden = true);
  addEventListener("click", ({ target }) => {
    const { action, name } = target.closest("[data-action]")?.dataset ?? {};
    if (action) ACTIONS[action](name);
  });
}

const ACTIONS = {
  token: () => host.askForToken(),
  pause: () => atOnce(["PUT", "pause"], "Relocations are paused."),
  resume: () => atOnce(["DELETE", "pause"], "Relocations resume with the next plan."),
  unpin: (ue) => atOnce(["DELETE", pinOf(ue)], `${ue} is unpinned.`),
  drain: (site) => ask({
    title: `Drain site ${site}`, verb: "Drain", done: `Site ${site} is drained. Its UEs leave with the next plan.`,
    preview: () => ({ drain: [site] }), request: () => ["PUT", drainOf(site)],
  }),
  free: (site) => ask({
    title: `Free site ${site}`, verb: "Free", done: `Site ${site} is free.`,
    preview: () => ({ free: [site] }), request: () => ["DELETE", drainOf(site)],
  }),
  pin(ue) {
    const { geometry, anchors, ue: shown } = host.view();
    const running = new Set(["core", ...anchors.anchors.map(({ site }) => site)]);
    const closed = [...geometry.stations.values()].filter(({ id, site }) => site && !running.has(id)).map(({ id }) => id);
    const group = (label, sites) => sites.length > 0 && el("optgroup", { label }, options(sites, shown?.anchor));
    const site = el("select", { name: "site" }, group("Running", [...running]), group("Starts an extra anchor", closed));
    ask({
      title: `Pin ${ue}`, verb: "Pin", done: `${ue} is pinned.`, fields: [field("Site", site)],
      request: () => ["PUT", pinOf(ue), { site: site.value }],
    });
  },
  async settings() {
    const { settings } = host.view();
    const contract = await fetch("openapi.json").then((response) => response.json()).catch(() => null);
    const strategies = new Set([...(contract?.components.schemas.SettingsChange.properties.strategy.enum ?? []), settings.strategy]);
    const number = (name, value, limits) => el("input", { type: "number", name, value: value ?? "", ...limits });
    const anchors = number("anchors", settings.anchors, { min: 1 });
    const strategy = el("select", { name: "strategy" }, options([...strategies], settings.strategy));
    const weights = settings.weights.map((value, i) => number(`weight${i}`, value, { min: 0, step: "any", required: "" }));
    // Only what was edited is sent, so that a colleague's change to another setting stands.
    const changes = () => {
      const typed = {
        anchors: anchors.value ? anchors.valueAsNumber : null,
        strategy: strategy.value,
        weights: weights.map((input) => input.valueAsNumber),
      };
      return Object.fromEntries(Object.entries(typed).filter(([key, value]) => `${value}` !== `${settings[key]}`));
    };
    ask({
      title: "Settings", verb: "Apply", done: "The settings apply from the next plan.", waitsForEdit: true,
      fields: [
        field(settings.target_latency === null ? "Anchors" : "Anchors, at most", anchors),
        field("Strategy", strategy),
        ["Latency", "Deployment", "Relocation"].map((name, i) => field(`${name} weight`, weights[i])),
      ],
      preview: () => ({ settings: changes() }),
      request: () => (Object.keys(changes()).length ? ["PATCH", "settings", changes()] : ["GET", "settings"]),
    });
  },
};

const field = (label, input) => el("label", {}, el("span", { class: "muted" }, label), input);
const options = (values, chosen) => values.map((value) => el("option", { value, ...(value === chosen && { selected: "" }) }, value));

function notify(tone, text) {
  Object.assign(byId("notice"), { hidden: false, className: tone, textContent: text });
  clearTimeout(fading);
  if (tone === "good") fading = setTimeout(() => (byId("notice").hidden = true), NOTICE_MS);
  host.changed();
}

function atOnce(request, done) {
  send(...request).then(() => notify("good", done), (error) => notify("bad", sentence(error)));
}

// A change that has a preview can be confirmed only while the preview of exactly that change is shown.
function ask({ title, verb, done, fields = [], preview, request, waitsForEdit = false }) {
  let previewed, turn;
  const show = (label, busy, ...outcome) => {
    confirm.textContent = label;
    confirm.setAttribute("aria-disabled", busy); // Not `disabled`, which would drop the focus.
    fill(byId("outcome"), outcome);
  };
  const reset = () => {
    [previewed, turn] = [!preview, {}];
    show(previewed ? verb : "Preview", false);
  };
  async function step() {
    const mine = (turn = {}), current = () => mine === turn && form.oninput === reset && dialog.open;
    show(confirm.textContent, true, el("p", { class: "muted" }, previewed ? "Sending…" : "Planning…"));
    try {
      if (previewed) {
        await send(...request());
        if (current()) dialog.close();
        return notify("good", done);
      }
      const found = await send("POST", "preview", preview());
      if (!current()) return;
      previewed = true;
      show(verb, false, outcome(found, host.view().geometry.unit));
    } catch (error) {
      if (!current()) return previewed && notify("bad", sentence(error));
      show(previewed ? verb : "Preview", false, el("p", { class: "reason" }, sentence(error)));
    }
  }
  dialog.querySelector("h2").textContent = title;
  byId("fields").replaceChildren(...fields.flat());
  form.oninput = reset;
  form.onsubmit = (event) => {
    event.preventDefault();
    if (confirm.getAttribute("aria-disabled") !== "true") step();
  };
  reset();
  dialog.showModal();
  if (preview && !waitsForEdit) step();
}

function outcome({ opened, closed, moved, ues, overflow, before, after, paused }, unit) {
  const row = (tag, cells) => el("tr", {}, cells.map((cell) => el(tag, {}, cell)));
  const fact = (name, value) => [el("dt", {}, name), el("dd", {}, value)];
  // A station's name is often a number, and alone it would read as a count.
  const sites = (names) => (names.length ? `${names.length > 1 ? "sites" : "site"} ${some(names, names.length, 20)}` : "none");
  return [
    el("h3", {}, "What the next plan would do, as things stand"),
    el("dl", { class: "facts" },
      fact("Opens", sites(opened)),
      fact("Closes", sites(closed)),
      fact("UEs moved", `${figure(moved)} of ${figure(ues)}`),
      overflow > 0 && fact("UEs with no room", figure(overflow))),
    before && el("table", {},
      row("th", [unit ? `Latency, ${unit}` : "Latency", "Now", "Planned"]),
      ["mean", "p90", "p99"].map((name) => row("td", [name, figure(before[name]), figure(after[name])]))),
    paused && el("p", { class: "reason warn" }, "Relocations are paused, so none of this happens until they resume."),
  ];
}
