// The map's canvas: when it is drawn, and what is under the pointer.

import { Camera } from "./camera.js";
import { colourOf } from "./colours.js";
import { counted } from "./dom.js";
import { Pen } from "./pen.js";
import { corePlace, drawAnchors, drawCells, drawUe, flight, ripple, stationOf } from "./scene.js";

const EFFECT_MS = 2400;
const MOST_EFFECTS = 120;
const ANCHOR_PIXELS = 16;
const STILL_MS = 80, OLDEST_MS = 600; // While the camera moves, the cells' picture is shifted, and only seldom drawn anew.
const calm = matchMedia("(prefers-reduced-motion: reduce)");

export class LiveMap {
  #view = null;
  #effects = new Map();
  #stale = true;
  #requested = false;
  #movedAt = 0;
  #pointer = null; // Where the mouse rests.
  #drawn = null; // When the cells were last drawn, and the places at their picture's corners.

  constructor(canvas, tip, onPick) {
    [this.canvas, this.tip] = [canvas, tip];
    this.camera = new Camera(canvas, {
      onMove: () => {
        this.#movedAt = performance.now();
        this.#request(true);
      },
      onClick: (pixel) => onPick(this.#under(pixel)?.choice),
      onHover: (pixel) => {
        this.#pointer = pixel;
        this.#showTip();
      },
    });
    this.pen = new Pen(canvas, this.camera);
    this.backdrop = new Pen(document.createElement("canvas"), this.camera); // Animations leave the cells alone.
  }

  show(view) {
    const { geometry, ue } = view, before = this.#view;
    this.#view = view;
    if (geometry !== before?.geometry) this.camera.frame([...geometry.stations.values()], geometry.reach);
    if (ue && ue.ue !== before?.ue?.ue && geometry.stations.has(ue.cell)) {
      this.camera.reveal(geometry.stations.get(ue.cell));
    }
    if (view.station && view.station !== before?.station) this.camera.reveal(view.station);
    const anchor = !ue && view.focus !== null && stationOf(geometry, view.focus);
    if (anchor && (view.focus !== before?.focus || before.ue)) this.camera.reveal(anchor);
    this.#request(true);
  }

  #showTip() {
    const { tip, camera } = this, pixel = this.#pointer, found = pixel && this.#under(pixel);
    tip.hidden = !found;
    this.canvas.classList.toggle("pointing", Boolean(found));
    if (!found) return;
    tip.textContent = found.text;
    tip.style.left = `${Math.min(pixel.x + 14, camera.width - tip.offsetWidth)}px`;
    tip.style.top = `${Math.min(pixel.y + 14, camera.height - tip.offsetHeight)}px`;
  }

  animate(name, event) {
    if (!this.#view || calm.matches) return;
    const place = (anchor) => stationOf(this.#view.geometry, anchor);
    if (name === "anchor" && event.change && place(event.site)) {
      this.#play(`${event.site}\n${event.change}\n`, () => ripple(place(event.site), event.change));
    } else if (name === "relocations" && event.stage === "steered") {
      for (const { from, to } of event.moves) {
        if (from === "core" || !place(from) || !place(to)) continue; // Every newcomer leaves the core.
        this.#play(`${from}\n${to}`, (ues) => flight(place(from), place(to), colourOf(to), ues));
      }
    }
  }

  // An effect that is still playing is not started again, but made with a higher count.
  #play(key, make) {
    const effect = this.#effects.get(key) ?? { began: performance.now(), count: 0 };
    if (!effect.count && this.#effects.size >= MOST_EFFECTS) return;
    effect.draw = make(++effect.count);
    this.#effects.set(key, effect);
    this.#request(false);
  }

  #request(stale) {
    this.#stale ||= stale;
    if (this.#requested || !this.#view) return;
    this.#requested = true;
    requestAnimationFrame(() => this.#draw());
  }

  #draw() {
    const { pen, backdrop, camera } = this, view = this.#view, now = performance.now();
    if (this.#stale && (!this.#drawn || now - this.#movedAt > STILL_MS || now - this.#drawn.at > OLDEST_MS)) {
      backdrop.clear();
      drawCells(backdrop, view);
      this.#showTip();
      const corners = [{ x: 0, y: 0 }, { x: camera.width, y: camera.height }].map((corner) => camera.toWorld(corner));
      [this.#drawn, this.#stale] = [{ at: now, corners }, false];
    }
    this.#requested = false;
    pen.clear();
    pen.picture(backdrop.canvas, ...this.#drawn.corners);
    for (const [key, { began, draw }] of this.#effects) {
      const progress = (performance.now() - began) / EFFECT_MS;
      if (progress < 1) draw(pen, progress);
      else this.#effects.delete(key);
    }
    if (view.ue) drawUe(pen, view, () => drawAnchors(pen, view));
    else drawAnchors(pen, view);
    if (this.#effects.size || this.#stale) this.#request(false);
  }

  #under(pixel) {
    if (!this.#view) return null;
    const { geometry, anchors, cells } = this.#view, point = this.camera.toWorld(pixel);
    const nearest = (items, place, within) => {
      let found = null;
      for (const item of items) {
        const station = place(item), apart = station && Math.hypot(station.x - point.x, station.y - point.y);
        if (apart < within) [found, within] = [item, apart];
      }
      return found;
    };
    const all = [...anchors.anchors, anchors.core];
    const marker = ({ site }) => (site === "core" ? corePlace(this.camera, this.#view) : geometry.stations.get(site));
    const anchor = nearest(all, marker, ANCHOR_PIXELS / this.camera.scale);
    if (anchor) {
      return { choice: { anchor: anchor.site }, text: `Anchor ${anchor.site}\n${counted(anchor.ues, "UE")}, ${anchor.state}` };
    }
    const station = nearest(geometry.stations.values(), (station) => station, geometry.reach);
    const cell = cells.get(station?.id), choice = { station: station?.id };
    if (!cell) return station && { choice, text: `Station ${station.id}\nNo UEs` };
    return { choice, text: `Cell ${cell.cell}\n${counted(cell.ues, "UE")}, most on ${cell.anchor}` };
  }
}
