// The pieces that the panels are made of. Links only change the fragment.

import { colourOf } from "./colours.js";
import { clock, el, shortened } from "./dom.js";

// Empty values are left out.
export const addressOf = (choice) => `#${new URLSearchParams(Object.entries(choice).filter(([, value]) => value))}`;

export const back = () => el("a", { class: "muted", href: "#" }, "← All anchors");
export const badge = (state) => el("span", { class: `badge ${state}` }, state);
export const key = (site) => el("i", { class: site === "core" ? "key core" : "key anchor", "--colour": colourOf(site) });
export const link = (kind, name) => el("a", { class: "name", href: addressOf({ [kind]: name }) }, name);
export const anchorLink = (site) => el("a", { href: addressOf({ anchor: site }) }, key(site), site);
export const brief = (name, most = 20) => el("span", { title: name }, shortened(name, most));
export const heading = (mark, name, ...states) => el("h2", {}, mark, el("span", {}, name), states.filter(Boolean).map(badge));
export const time = (seconds) => clock(new Date(1000 * seconds));

export const sliceText = ({ sst, sd }) => (sd ? `${sst}-${sd}` : `${sst}`);
export const networkText = ({ dnn, snssai }) => [dnn, snssai && `slice ${sliceText(snssai)}`].filter(Boolean).join(", ");

export function policyText({ dnn, snssai, ue, anchors }) {
  const matches = [dnn && `DNN ${dnn}`, snssai && `slice ${sliceText(snssai)}`, ue && `UE ${ue}`].filter(Boolean);
  return `${matches.join(", ") || "Every session"} → ${anchors.join(", ")}`;
}

export function facts(entries, id) {
  const given = Object.entries(entries).filter(([, value]) => value != null);
  return el("dl", { class: "facts", id }, given.map(([name, value]) => [el("dt", {}, name), el("dd", {}, value)]));
}

export function log(entries, id) {
  const line = ([when, what]) => el("li", {}, el("span", { class: "muted" }, when), el("span", {}, what));
  return el("ul", { class: "log", id }, entries.map(line));
}
