// What an operator can change. Each entry describes its change as `dialog.js` takes it. One with no title is made at once.

import { el, field, options, shortened } from "./dom.js";
import { policyText, sliceText } from "./parts.js";

const pinOf = (ue) => `ues/${encodeURIComponent(ue)}/pin`, drainOf = (site) => `sites/${encodeURIComponent(site)}/drain`;
const nextPlan = ({ status }) => (status.paused ? "once relocations resume" : "with the next plan");
const sitesOf = ({ geometry }) => [...geometry.stations.values()].filter(({ site }) => site).map(({ id }) => id);
const basis = (what, view) => ({ what, tag: view.tags[what], tagIn: ({ tags }) => tags[what] });

// `view()` is the latest reading.
export const CHANGES = {
  pause: () => ({ request: () => ["PUT", "pause"], done: () => "Relocations are paused." }),
  resume: () => ({ request: () => ["DELETE", "pause"], done: () => "Relocations resume with the next plan." }),
  unpin: (ue) => ({ request: () => ["DELETE", pinOf(ue)], done: () => `${ue} is unpinned.` }),
  drain: (site, view) => ({
    title: `Drain site ${site}`, verb: "Drain", done: () => `Site ${site} is drained. Its UEs leave ${nextPlan(view())}.`,
    preview: () => ({ drain: [site] }), request: () => ["PUT", drainOf(site)],
  }),
  free: (site) => ({
    title: `Free site ${site}`, verb: "Free", done: () => `Site ${site} is free.`,
    preview: () => ({ free: [site] }), request: () => ["DELETE", drainOf(site)],
  }),
  pin,
  settings,
  policy,
  removePolicy(place, view) {
    const { policies } = view();
    return {
      title: `Remove policy ${Number(place) + 1}`, verb: "Remove", done: () => "The policy is removed.",
      fields: [el("p", {}, policyText(policies[place]))], basis: basis("policies", view()),
      request: () => ["PUT", "policies", { policies: policies.toSpliced(place, 1) }],
    };
  },
};

function pin(ue, view) {
  const { anchors: { anchors, drained }, ue: shown } = view();
  const states = new Map(anchors.map(({ site, state }) => [site, state]));
  const usable = sitesOf(view()).filter((id) => !drained.includes(id) && !["failed", "silent"].includes(states.get(id)));
  const runs = (id) => states.has(id) && states.get(id) !== "stopping";
  const group = (label, sites) => sites.length > 0 && el("optgroup", { label }, options(sites, shown?.anchor));
  const site = el("select", { name: "site" },
    group("Running", ["core", ...usable.filter(runs)]), group("Starts an extra anchor", usable.filter((id) => !runs(id))));
  const whole = el("p", { class: "muted" }); // Two long names may be the same once they are shortened.
  site.onchange = () => Object.assign(whole, { textContent: site.value, hidden: shortened(site.value) === site.value });
  site.onchange();
  return {
    title: `Pin ${ue}`, verb: "Pin", done: () => `${ue} is pinned.`, fields: [field("Site", site), whole],
    request: () => ["PUT", pinOf(ue), { site: site.value }],
  };
}

async function settings(_, view) {
  const contract = await fetch("openapi.json").then((response) => response.json()).catch(() => null);
  const now = view().settings;
  const strategies = new Set([...(contract?.components.schemas.SettingsChange.properties.strategy.enum ?? []), now.strategy]);
  const number = (name, value, limits) => el("input", { type: "number", name, value: value ?? "", ...limits });
  const anchors = number("anchors", now.anchors, { min: 1 });
  const strategy = el("select", { name: "strategy" }, options([...strategies], now.strategy));
  const weights = now.weights.map((value, i) => number(`weight${i}`, value, { min: 0, step: "any", required: "" }));
  const changes = () => {
    const typed = {
      anchors: anchors.value ? anchors.valueAsNumber : null,
      strategy: strategy.value,
      weights: weights.map((input) => input.valueAsNumber),
    };
    return Object.fromEntries(Object.entries(typed).filter(([key, value]) => `${value}` !== `${now[key]}`));
  };
  return {
    title: "Settings", verb: "Apply", done: () => `The settings apply ${nextPlan(view())}.`, basis: basis("settings", view()),
    fields: [
      field(now.target_latency === null ? "Anchors" : "Anchors, at most", anchors),
      field("Strategy", strategy),
      ["Latency", "Deployment", "Relocation"].map((name, i) => field(`${name} weight`, weights[i])),
    ],
    lacks: () => !Object.keys(changes()).length && "These are the present settings. Change one first.",
    preview: () => ({ settings: changes() }),
    request: () => ["PATCH", "settings", changes()],
  };
}

// With no `name`, it adds one.
function policy(name, view) {
  const { policies } = view(), place = name ? Number(name) : policies.length;
  const old = policies[place] ?? { anchors: [] }, others = policies.toSpliced(place, 1);
  const text = (value, placeholder) => el("input", { value: value ?? "", placeholder, autocapitalize: "off" });
  const inputs = {
    dnn: text(old.dnn, "any"),
    snssai: text(old.snssai && sliceText(old.snssai), "any, or 1-000001"),
    ue: text(old.ue, "any, or imsi-00101*"),
  };
  const order = el("input", { type: "number", value: place + 1, min: 1, max: others.length + 1, required: "" });
  const boxes = [...new Set([...old.anchors, "core", ...sitesOf(view())])].map((value) =>
    el("input", { type: "checkbox", value, ...(old.anchors.includes(value) && { checked: "" }) }));
  const typed = () => ({
    ...Object.fromEntries(Object.entries(inputs).map(([key, input]) => [key, input.value.trim()]).filter(([, value]) => value)),
    anchors: boxes.filter(({ checked }) => checked).map(({ value }) => value),
  });
  return {
    title: name ? `Policy ${place + 1}` : "New policy", verb: "Save", basis: basis("policies", view()),
    done: () => "The policy is saved, and applies at once.",
    fields: [
      field("DNN", inputs.dnn), field("Slice", inputs.snssai), field("UE", inputs.ue), field("Place in the list", order),
      el("fieldset", {}, el("legend", { class: "muted" }, "Anchors"), boxes.map((box) => el("label", {}, box, box.value))),
    ],
    lacks: () => !typed().anchors.length && "Choose at least one anchor.",
    request: () => ["PUT", "policies", { policies: others.toSpliced(order.valueAsNumber - 1, 0, typed()) }],
  };
}
