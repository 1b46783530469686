// Everything that is wrong or held back just now. Each trouble is named, and none hides another.

import { counted, figure } from "./dom.js";
import { leaderOf } from "./roles.js";

const NAMED = 3;
const WORDED_HERE = new Set([
  "switches_down", "switches_unsynced", "smfs_silent", "links_down", "cut_off", "set_aside", "unlisted_gnbs", "reload_waits_for",
  "dnns_refused",
]);
const ERRORS = { state: "The state has gone back", clock: "The clocks disagree", history: "etcd is not compacted" };

export const inWords = (key) => key[0].toUpperCase() + key.slice(1).replaceAll("_", " ");
const itemText = (item) => (item instanceof Object ? Object.values(item).map(itemText).join(" ") : String(item));

// Any other list with a key like `things_verdict` is a trouble too, so the status can gain one with no change here.
const otherLists = (status) =>
  Object.entries(status).filter(([key, list]) => Array.isArray(list) && list.length && key.includes("_") && !WORDED_HERE.has(key));

export const some = (names, total = names.length, most = NAMED) =>
  names.slice(0, most).join(", ") + (total > most ? ` and ${figure(total - Math.min(most, names.length))} more` : "");

// Each has a `tone`, a short `text` for the header, and perhaps `details` for the panel, which may be about a `ue` or a `site`.
export function troubles(status, { anchors, drained }) {
  const found = [];
  const note = (tone, one, many, names, verdict, details, total = names.length) => {
    if (!total) return;
    const all = names.length > NAMED ? [{ text: some(names, total, 100) }] : [];
    found.push({ tone, text: `${total > 1 ? many : one} ${some(names, total)} ${verdict}`, details: details ?? all });
  };
  const about = (list, text) => list.map((one) => ({ ue: one.ue, text: text(one) }));
  const ues = (list) => list.map(({ ue }) => ue);
  for (const [part, error] of Object.entries(status.errors)) {
    found.push({ tone: "bad", text: ERRORS[part] ?? `The ${part} is failing`, details: [{ text: error }] });
  }
  if (status.overload) {
    found.push({ tone: "bad", text: `New sessions refused: ${status.overload.limit}`, details: [{ text: status.overload.reason }] });
  }
  // A standby with no leader knows nothing of the anchors' health, and has its own badge for that.
  if (status.core === "checking") {
    if (status.role === "leader") found.push({ tone: "warn", text: "Waiting for the core anchor to answer", details: [] });
  } else if (status.core !== "ready") found.push({ tone: "bad", text: `Core anchor ${status.core}`, details: [] });
  for (const verdict of ["failed", "silent"]) {
    note("bad", "Anchor", "Anchors", anchors.filter(({ state }) => state === verdict).map(({ site }) => site), verdict);
  }
  note("bad", "Switch", "Switches", status.switches_down, "down");
  note("bad", "SMF", "SMFs", status.smfs_silent, "silent");
  note("bad", "UE", "UEs", ues(status.cut_off), "cut off", about(status.cut_off, (one) => `${one.reason} ${one.advice}`));
  note("bad", "gNB", "gNBs", status.unlisted_gnbs.map(({ address }) => address), "not in the inventory",
    about(status.unlisted_gnbs, ({ address }) => `The SMF named ${address}, and was refused. Add that gNB, and reload.`));
  if (status.outside_policy) {
    const text = "No anchor that their policy lists can serve them now, so the core does.";
    found.push({ tone: "warn", text: `${counted(status.outside_policy, "session")} outside policy`, details: [{ text }] });
  }
  const lacks = ({ site, dnn }) => ({ site, text: `Its UPF lacks the DNN ${dnn}. Add that to it, and free the site.` });
  note("warn", "UPF at", "UPFs at", [...new Set(status.dnns_refused.map(({ site }) => site))], "refusing a DNN", status.dnns_refused.map(lacks));
  if (status.reload_waits_for.length) {
    found.push({ tone: "warn", text: "Reload under way", details: status.reload_waits_for.map((what) => ({ text: `It waits for ${what}.` })) });
  }
  note("warn", "Session of", "Sessions of", ues(status.set_aside), "set aside",
    about(status.set_aside, (one) => one.error), status.sessions_set_aside);
  const down = new Set(status.switches_down);
  note("warn", "Switch", "Switches", status.switches_unsynced.filter((name) => !down.has(name)), "not in sync");
  note("warn", "Link", "Links", status.links_down.map((ends) => ends.join(" – ")), "down");
  for (const [key, list] of otherLists(status)) {
    const names = list.map((item) => itemText(item instanceof Object && !Array.isArray(item) ? Object.values(item)[0] : item));
    found.push({ tone: "warn", text: `${inWords(key)}: ${some(names)}`, details: list.map((item) => ({ text: itemText(item) })) });
  }
  const target = status.latency_target;
  if (target?.met === false) {
    const text = `The 90th percentile kept to ${target.target} in ${Math.floor(100 * target.on_target)} % of the last ${target.slots} slots.`;
    found.push({ tone: "warn", text: "Latency target missed", details: [{ text }] });
  }
  if (status.role === "standby") {
    found.push(leaderOf(status) ? { tone: "warn", text: "Standby", details: [] } : { tone: "bad", text: "Standby, with no leader", details: [] });
  } else if (!status.ready && !found.length) found.push({ tone: "warn", text: "Not ready", details: [] });
  if (status.role === "leader" && status.controllers.length && !status.controllers.some(({ following }) => following)) {
    found.push({ tone: "warn", text: "No standby", details: [{ text: "If this controller fails, no other can take over." }] });
  }
  if (status.paused) found.push({ tone: "warn", text: "Paused", details: [] });
  note("held", "Site", "Sites", drained, "drained", []);
  return found;
}
