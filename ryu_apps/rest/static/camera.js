// Panning and zooming. North is up, so y grows the other way on the screen.

const MARGIN = 40; // Keeps the lowest station clear of the legend.
const DRAG_PIXELS = 4, KEY_PIXELS = 60;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

const apart = (a, b) => Math.hypot(a.x - b.x, a.y - b.y) || 1;
const middle = (a, b = a) => ({ x: (a.x + b.x) / 2, y: (a.y + b.y) / 2 });

export class Camera {
  #frame = { x: 0, y: 0, width: 1, height: 1 };
  #centre = { x: 0, y: 0 };
  #zoom = 1;

  constructor(canvas, { onMove, onHover, onClick }) {
    this.onMove = onMove;
    this.width = this.height = 1;
    this.enlarged = 1; // CSS pixels to one of ours. On a wall, markers and labels grow with the rest of the page.
    new ResizeObserver(() => {
      this.enlarged = Number(getComputedStyle(canvas).getPropertyValue("--enlarged"));
      [this.width, this.height] = [canvas.clientWidth / this.enlarged, canvas.clientHeight / this.enlarged];
      onMove();
    }).observe(canvas);
    const at = (event) => ({ x: event.offsetX / this.enlarged, y: event.offsetY / this.enlarged });
    const held = new Map(); // Where each finger, or the mouse, last was.
    let dragged = false;
    canvas.onpointerdown = (event) => {
      held.set(event.pointerId, at(event));
      dragged = held.size > 1;
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointerup = canvas.onpointercancel = (event) => void held.delete(event.pointerId);
    canvas.onpointerleave = () => onHover(null);
    canvas.onclick = (event) => void (dragged || onClick(at(event)));
    canvas.onpointermove = (event) => {
      const now = at(event), before = held.get(event.pointerId);
      dragged ||= before !== undefined && apart(now, before) > DRAG_PIXELS;
      onHover(before ? null : now);
      if (!before || !dragged) return;
      const other = [...held.values()].find((finger) => finger !== before);
      if (other) this.zoomBy(apart(now, other) / apart(before, other), middle(before, other));
      this.#hold(this.toWorld(middle(before, other)), middle(now, other));
      held.set(event.pointerId, now);
    };
    // Where the page scrolls, one finger and the wheel are left to it. Two fingers are always the map's.
    const keepTwoFingers = (event) => event.touches.length > 1 && event.cancelable && event.preventDefault();
    for (const type of ["touchstart", "touchmove"]) canvas.addEventListener(type, keepTwoFingers, { passive: false });
    canvas.onwheel = (event) => {
      if (getComputedStyle(canvas).touchAction !== "none" && !event.ctrlKey) return;
      event.preventDefault();
      this.zoomBy(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), at(event));
    };
    canvas.onkeydown = (event) => {
      const arrow = ARROWS[event.key], factor = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 }[event.key];
      if (event.ctrlKey || event.metaKey || event.altKey || !(arrow || factor || event.key === "0")) return;
      event.preventDefault();
      if (arrow) this.#hold(this.toWorld({ x: KEY_PIXELS * arrow[0], y: KEY_PIXELS * arrow[1] }), { x: 0, y: 0 });
      else if (factor) this.zoomBy(factor);
      else this.fit();
    };
  }

  get scale() {
    const room = (pixels) => Math.max(pixels - 2 * MARGIN, 1);
    return this.#zoom * Math.min(room(this.width) / this.#frame.width, room(this.height) / this.#frame.height);
  }

  frame(points, border) {
    const [xs, ys] = ["x", "y"].map((axis) => points.map((point) => point[axis]).sort((a, b) => a - b));
    const centre = (values) => (values[0] + values.at(-1)) / 2;
    const span = (values) => values.at(-1) - values[0] + 2 * border;
    this.#frame = { x: centre(xs), y: centre(ys), width: span(xs), height: span(ys) };
    this.fit();
  }

  get place() {
    return [this.#centre, this.#zoom];
  }

  set place(place) {
    [this.#centre, this.#zoom] = place;
    this.onMove();
  }

  fit() {
    this.place = [{ x: this.#frame.x, y: this.#frame.y }, 1];
  }

  zoomBy(factor, pixel = { x: this.width / 2, y: this.height / 2 }) {
    const point = this.toWorld(pixel);
    this.#zoom = Math.min(Math.max(this.#zoom * factor, 0.5), 200);
    this.#hold(point, pixel);
  }

  sees(point) {
    const { x, y } = this.toScreen(point);
    return x >= 0 && y >= 0 && x <= this.width && y <= this.height;
  }

  reveal(point) {
    if (!this.sees(point)) this.#hold(point, { x: this.width / 2, y: this.height / 2 });
  }

  toScreen({ x, y }) {
    const scale = this.scale;
    return { x: this.width / 2 + (x - this.#centre.x) * scale, y: this.height / 2 - (y - this.#centre.y) * scale };
  }

  toWorld({ x, y }) {
    const scale = this.scale;
    return { x: this.#centre.x + (x - this.width / 2) / scale, y: this.#centre.y - (y - this.height / 2) / scale };
  }

  // Moves so that `point` is under `pixel`.
  #hold(point, pixel) {
    const there = this.toWorld(pixel);
    this.#centre = { x: this.#centre.x + point.x - there.x, y: this.#centre.y + point.y - there.y };
    this.onMove();
  }
}
