// What has happened since the page was opened, newest first. Where events were lost, the list says so.

const KEPT = 100;
const ANCHOR_NEWS = new Map([["ready", "started"], ["stopped", "stopped"], ["failed", "failed"]]);

export const activity = { news: [], dropped: 0 };

export function addNews(time, text) {
  activity.news.unshift({ time, text });
  activity.dropped += activity.news.splice(KEPT).length;
}

export function noteEvent(name, event) {
  const text =
    (name === "anchor" && ANCHOR_NEWS.has(event.state) && `Anchor ${event.site} ${ANCHOR_NEWS.get(event.state)}`) ||
    (name === "switch" && `Switch ${event.switch} is ${event.state}`) ||
    (name === "link" && `Link ${event.a} – ${event.b} is ${event.state}`) ||
    (name === "reset" && "Some events before this were missed");
  if (text) addNews(event.time, text);
}
