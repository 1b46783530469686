// Panning and zooming. North is up, so y grows the other way on the screen.

const MARGIN = 40; // Keeps the lowest station clear of the legend.
const DRAG_PIXELS = 4;

export class Camera {
  #frame = { x: 0, y: 0, width: 1, height: 1 };
  #centre = { x: 0, y: 0 };
  #zoom = 1;

  constructor(canvas, { onMove, onHover, onClick }) {
    this.onMove = onMove;
    this.width = this.height = 1;
    new ResizeObserver(() => {
      [this.width, this.height] = [canvas.clientWidth, canvas.clientHeight];
      onMove();
    }).observe(canvas);
    const at = (event) => ({ x: event.offsetX, y: event.offsetY });
    let held = null, dragged = false;
    canvas.onpointerdown = (event) => {
      [held, dragged] = [at(event), false];
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointerup = canvas.onpointercancel = () => (held = null);
    canvas.onpointerleave = () => onHover(null);
    canvas.onclick = (event) => void (dragged || onClick(at(event)));
    canvas.onpointermove = (event) => {
      const now = at(event);
      dragged ||= held !== null && Math.hypot(now.x - held.x, now.y - held.y) > DRAG_PIXELS;
      onHover(held ? null : now);
      if (!held || !dragged) return;
      this.#hold(this.toWorld(held), now);
      held = now;
    };
    canvas.onwheel = (event) => {
      event.preventDefault();
      this.zoomBy(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), at(event));
    };
  }

  get scale() {
    const room = (pixels) => Math.max(pixels - 2 * MARGIN, 1);
    return this.#zoom * Math.min(room(this.width) / this.#frame.width, room(this.height) / this.#frame.height);
  }

  frame(points, border) {
    const [xs, ys] = ["x", "y"].map((axis) => points.map((point) => point[axis]).sort((a, b) => a - b));
    const middle = (values) => (values[0] + values.at(-1)) / 2;
    const span = (values) => values.at(-1) - values[0] + 2 * border;
    this.#frame = { x: middle(xs), y: middle(ys), width: span(xs), height: span(ys) };
    this.fit();
  }

  fit() {
    [this.#centre, this.#zoom] = [{ x: this.#frame.x, y: this.#frame.y }, 1];
    this.onMove();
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
