// What has happened since the page was opened, newest first. Where events were lost, the list says so.

const KEPT = 100;
const READY_AFTER = new Map([["starting", "started"], ["failed", "recovered"]]);
const lastStates = new Map(); // By site.

export const activity = { news: [], dropped: 0 };

export function addNews(time, text) {
  activity.news.unshift({ time, text });
  activity.dropped += activity.news.splice(KEPT).length;
}

// Gives the states from which the events go on.
export function noteAnchors(anchors) {
  for (const { site, state } of anchors) lastStates.set(site, state);
}

// An anchor is also "ready" when it has only been checked again, as after a takeover. That is no news.
export function anchorChange({ site, state }) {
  const before = lastStates.get(site);
  if (state !== "checking" && state !== "silent") lastStates.set(site, state);
  if (state === "ready") return READY_AFTER.get(before);
  return state !== before && (state === "stopped" || state === "failed") ? state : undefined;
}

export function noteEvent(name, event) {
  const text =
    (name === "anchor" && event.change && `Anchor ${event.site} ${event.change}`) ||
    (name === "network" && "A reload has changed the network") ||
    (name === "switch" && `Switch ${event.switch} is ${event.state}`) ||
    (name === "link" && `Link ${event.a} – ${event.b} is ${event.state}`) ||
    (name === "reset" && "Some events before this were missed");
  if (text) addNews(event.time, text);
}
