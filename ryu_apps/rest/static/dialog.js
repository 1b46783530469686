// The dialog in which a change is filled in, previewed and confirmed.

import { send } from "./api.js";
import { byId, el, figure, fill } from "./dom.js";
import { some } from "./health.js";
import { failure, notify } from "./notice.js";

const READING_MS = 1000; // A preview cannot be confirmed sooner, so a key that is pressed twice confirms nothing.
const dialog = byId("change"), form = dialog.querySelector("form"), confirm = byId("confirm");
let open = null;

byId("cancel").onclick = () => dialog.close();
form.oninput = () => open.begin();
form.onsubmit = (event) => {
  event.preventDefault();
  open.advance();
};
// Enter in a field may ask for a preview. Only the button itself confirms one.
form.onkeydown = (event) => {
  const inField = !(event.target instanceof HTMLButtonElement);
  if (event.key === "Enter" && (event.repeat || (inField && open.isPreviewed))) event.preventDefault();
};

// `change` has a `title`, a `verb`, the `request()` to send and the words for when it is `done()`. It may have:
//   fields     the inputs
//   preview()  the body for /v1/preview. Unless there are fields, it is asked for at once
//   lacks()    what is still to be filled in, if anything
//   basis      what the fields were read from: { what, tag, tagIn(view), reopen() }
export function ask(change, host) {
  open = new Asking(change, host);
  dialog.querySelector("h2").textContent = change.title;
  byId("fields").replaceChildren(...(change.fields ?? []).flat());
  open.begin();
  if (!dialog.open) dialog.showModal();
  if (change.preview && !change.fields) open.advance();
}

// Call it after each reading. `whyOff` says why no change can be sent now, if that is so.
export function updateDialog(view, whyOff) {
  if (dialog.open) open.update(view, whyOff);
}

class Asking {
  #turn; // Each edit begins another, and answers to earlier ones are dropped.
  #whyOff = null;
  #isOutdated = false;

  constructor(change, host) {
    [this.change, this.host] = [change, host];
  }

  get isPreviewed() {
    return Boolean(this.#turn.preview);
  }

  begin() {
    if (this.#turn?.sending) return;
    this.#turn = {};
    this.#show();
  }

  advance() {
    const { change } = this, turn = this.#turn;
    if (confirm.getAttribute("aria-disabled") === "true") return;
    if (this.#isOutdated) return change.basis.reopen();
    turn.trouble = change.lacks?.() && ["warn", change.lacks()];
    if (!turn.trouble) change.preview && !turn.preview ? this.#preview(turn) : this.#send(turn);
    this.#show();
  }

  update(view, whyOff) {
    const { basis } = this.change, turn = this.#turn;
    this.#whyOff = whyOff;
    if (!turn.sending) {
      this.#isOutdated ||= Boolean(basis && basis.tagIn(view) !== basis.tag);
      if (turn.preview && !turn.planning && !whyOff && view.status.slot !== turn.preview.slot) this.#preview(turn);
    }
    this.#show();
  }

  async #preview(turn) {
    turn.planning = true;
    try {
      const found = await send("POST", "preview", this.change.preview());
      if (!turn.preview) {
        turn.unread = true;
        setTimeout(() => {
          turn.unread = false;
          this.#show();
        }, READING_MS);
      }
      turn.preview = found;
    } catch (error) {
      [turn.preview, turn.trouble] = [null, failure(error, false)];
    }
    turn.planning = false;
    this.#show();
  }

  async #send(turn) {
    const { change } = this, [method, path, body] = change.request(), isShown = () => open === this && dialog.open;
    turn.sending = true;
    try {
      await send(method, path, body, change.basis?.tag);
      if (isShown()) dialog.close();
      notify("good", change.done());
    } catch (error) {
      turn.trouble = failure(error);
      this.#isOutdated = error.status === 412;
      if (!isShown()) notify(...turn.trouble);
    }
    turn.sending = false;
    this.#show();
    this.host.changed();
  }

  #show() {
    if (open !== this) return;
    const { change } = this, { preview, planning, unread, sending, trouble } = this.#turn;
    const reason = (tone, text) => el("p", { class: `reason ${tone}` }, text);
    const waiting = sending ? "Sending…" : planning && !preview && "Planning…";
    confirm.textContent = this.#isOutdated ? "Start again" : change.preview && !preview ? "Preview" : change.verb;
    confirm.setAttribute("aria-disabled", Boolean(waiting || unread || this.#whyOff)); // `disabled` would drop the focus.
    fill(byId("outcome"), this.#isOutdated
      ? [reason("warn", `The ${change.basis.what} have changed since this was opened. Start again from the new ones.`)]
      : [
        el("div", {}, preview && estimate(preview, this.host.view().geometry.unit)),
        waiting ? el("p", { class: "muted" }, waiting) : trouble ? reason(...trouble) : null,
        this.#whyOff && reason("warn", this.#whyOff),
      ]);
  }
}

function estimate({ opened, closed, moved, anyway, ues, overflow, before, after, paused }, unit) {
  const row = (tag, cells) => el("tr", {}, cells.map((cell) => el(tag, {}, cell)));
  const fact = (name, value) => [el("dt", {}, name), el("dd", {}, value)];
  // A station's name is often a number, and alone it would read as a count.
  const sites = (names) => (names.length ? `${names.length > 1 ? "sites" : "site"} ${some(names, names.length, 20)}` : "none");
  const less = (names, others = []) => names.filter((name) => !others.includes(name));
  const apart = anyway && [
    anyway.opened.length && `open ${sites(anyway.opened)}`,
    anyway.closed.length && `close ${sites(anyway.closed)}`,
    anyway.moved && `move ${figure(anyway.moved)} more`,
  ].filter(Boolean).join(", and ");
  return [
    el("h3", {}, `An estimate of ${anyway ? "this change's own effect" : "the next plan"}, renewed each slot`),
    el("dl", { class: "facts" },
      fact("Opens", sites(less(opened, anyway?.opened))),
      fact("Closes", sites(less(closed, anyway?.closed))),
      fact("UEs moved", `${figure(moved - (anyway?.moved ?? 0))} of ${figure(ues)}`),
      overflow > 0 && fact("UEs with no room", figure(overflow))),
    anyway && el("p", { class: "muted", id: "anyway" }, apart ? `With or without it, the plan would ${apart}.` : "Without it, the plan would do none of this."),
    before && el("table", {},
      row("th", [unit ? `Latency, ${unit}` : "Latency", "Now", "Planned"]),
      ["mean", "p90", "p99"].map((name) => row("td", [name, figure(before[name]), figure(after[name])]))),
    paused && el("p", { class: "reason warn" }, "Relocations are paused, so none of this happens until they resume."),
  ];
}
