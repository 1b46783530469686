// Saying how a change went. A notice fades, so one that reports trouble is also kept under Activity.

import { addNews } from "./activity.js";
import { Refusal } from "./api.js";
import { byId } from "./dom.js";

const GOOD_MS = 6000, TROUBLE_MS = 12000;
const notice = byId("notice");
let fading;

notice.onclick = () => (notice.hidden = true);

export function notify(tone, text) {
  Object.assign(notice, { hidden: false, className: tone, textContent: text });
  if (tone !== "good") addNews(Date.now() / 1000, text);
  clearTimeout(fading);
  fading = setTimeout(() => (notice.hidden = true), tone === "good" ? GOOD_MS : TROUBLE_MS);
}

// Returns a tone and a text. Only a status below 500 proves that a change was not made.
export function failure(error, isChange = true) {
  if (error instanceof Refusal && error.status < 500) return ["bad", `The controller refused: ${error.words}.`];
  const why = error instanceof Refusal ? `The controller says: ${error.words}.` : "The controller did not answer.";
  return ["warn", isChange ? `Not confirmed; it may still take effect. ${why}` : why];
}
