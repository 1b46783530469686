// The controllers that stand in for each other. A single controller lists none.

import { el } from "./dom.js";

export const leaderOf = ({ controllers = [] }) => controllers.find(({ role }) => role === "leader");

// To its own map. Only a web address becomes a link.
export const controllerLink = ({ name, url }, fragment = "") =>
  /^https?:\/\//.test(url) ? el("a", { class: "name", href: url.replace(/\/?$/, "/") + fragment }, name) : name;
