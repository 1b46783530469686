// The panel's buttons, and whether they are on. A button names its action in `data-action`, and its object in `data-name`.

import { Refusal, send, sleep } from "./api.js";
import { CHANGES } from "./changes.js";
import { ask, updateDialog } from "./dialog.js";
import { el } from "./dom.js";
import { failure, notify } from "./notice.js";
import { controllerLink, leaderOf } from "./roles.js";

const REST_MS = 600; // Pause turns into Resume, which a second press must not reach.
const DISCONNECTED = "The controls are off until the controller answers.";

let host, forbidden = null, resting = false;
const whyOff = () => (host.isConnected() ? forbidden : DISCONNECTED);

// An empty list of positions is a write that changes nothing, so its answer tells whether this page may write.
export async function checkAccess({ role }) {
  if (role === "standby") {
    forbidden = "The controls are off: this controller is a standby.";
    return;
  }
  try {
    await send("POST", "positions", { positions: [] });
    forbidden = null;
  } catch (error) {
    if (!(error instanceof Refusal) || error.status === 401) throw error;
    // Any other refusal may pass, and each action shows its own.
    forbidden = error.status === 403 ? `The controls are off: ${error.message.replace(/^\w+: /, "")}.` : null;
  }
}

// Each is [label, action, name]. One `data-key` for a button and its opposite keeps the focus when it flips.
export function buttons(...given) {
  const off = whyOff() ? { disabled: "", title: whyOff() } : resting && { "aria-disabled": true };
  const button = ([label, action, name = ""], i) =>
    el("button", { "data-action": action, "data-name": name, "data-key": `control ${i} ${name}`, ...off }, label);
  return given.filter(Boolean).map(button);
}

// Buttons, and why they are off if they are.
export function controls(...given) {
  return el("div", { class: "controls" },
    buttons(...given),
    whyOff() && el("p", { class: "muted" }, `${whyOff()} `, host.isConnected() && cure(host.view().status)));
}

function cure(status) {
  if (status.role !== "standby") return el("button", { class: "link", "data-action": "token" }, "Use another token");
  const leader = leaderOf(status);
  return leader ? ["Use the leader, ", controllerLink(leader, location.hash), "."] : "No leader is known.";
}

export const updateControls = () => updateDialog(host.view(), whyOff());

// `view()` is the last reading, and `changed()` asks for a new one.
export function startControls(given) {
  host = given;
  // The second click of a double click may land on a button that the first has brought there.
  addEventListener("click", ({ target, detail }) => {
    const { action, name } = target.closest("[data-action]")?.dataset ?? {};
    if (action === "token") host.askForToken();
    else if (action && detail < 2 && !resting) act(action, name);
  });
  addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && event.preventDefault());
}

async function act(action, name) {
  const change = await CHANGES[action](name, host.view);
  if (change.title) return ask({ ...change, basis: change.basis && { ...change.basis, reopen: () => act(action, name) } }, host);
  resting = true;
  await send(...change.request()).then(() => notify("good", change.done()), (error) => notify(...failure(error)));
  host.changed();
  await sleep(REST_MS);
  resting = false;
  host.changed();
}
