// Asking for a token.

import { Refusal, useToken } from "./api.js";
import { byId } from "./dom.js";

const dialog = byId("login"), input = dialog.querySelector("input");
const REFUSED = "The controller refused that token.";
const complain = (text) => Object.assign(byId("refused"), { hidden: !text, textContent: text });

byId("keep-token").onclick = () => dialog.close();
dialog.querySelector("form").onsubmit = async (event) => {
  event.preventDefault();
  try {
    await useToken(input.value.trim().replace(/^Bearer\s+/i, ""));
    dialog.close();
  } catch (error) {
    complain(error instanceof Refusal && error.status < 500 ? REFUSED : "The controller is not answering.");
  }
};

// Ends when the dialog is closed, with a new token or without.
export function askForToken({ needed = false, refused = false } = {}) {
  byId("keep-token").hidden = needed;
  if (!dialog.open) {
    input.value = "";
    complain(refused ? REFUSED : "");
    dialog.showModal();
  }
  return new Promise((closed) => dialog.addEventListener("close", closed, { once: true }));
}
