// Shapes on a canvas. Places are in the topology's units, and sizes in pixels.

export const GROUND = "#0a0f1a";
const STRIPE_PIXELS = 7;
const SIDES = [[0, -1], [0, 1], [1, 0], [-1, 0], [1, -1], [-1, 1], [1, 1], [-1, -1]];

const overlap = (a, b) =>
  Math.abs(a.x - b.x) < a.halfWidth + b.halfWidth && Math.abs(a.y - b.y) < a.halfHeight + b.halfHeight;

export class Pen {
  #taken = [];

  constructor(canvas, camera) {
    [this.canvas, this.camera, this.context] = [canvas, camera, canvas.getContext("2d")];
  }

  clear() {
    const { canvas, camera, context } = this;
    const ratio = devicePixelRatio * camera.enlarged;
    const [width, height] = [camera.width, camera.height].map((size) => Math.round(size * ratio) || 1);
    if (canvas.width !== width || canvas.height !== height) [canvas.width, canvas.height] = [width, height];
    context.setTransform(ratio, 0, 0, ratio, 0, 0);
    context.clearRect(0, 0, width, height);
    this.#taken = [];
    context.lineCap = context.lineJoin = "round";
  }

  // Between two places, on whole pixels, so that a picture that is not scaled is only copied.
  picture(image, topLeft, bottomRight) {
    const { camera, context } = this, ratio = devicePixelRatio * camera.enlarged;
    const [from, to] = [topLeft, bottomRight].map((corner) => camera.toScreen(corner));
    const box = [from.x, from.y, to.x - from.x, to.y - from.y].map((size) => Math.round(size * ratio));
    context.save();
    context.resetTransform();
    context.imageSmoothingEnabled = false;
    context.drawImage(image, ...box);
    context.restore();
  }

  lines(runs, style) {
    this.#paint(style, () => this.#trace(runs));
  }

  // Parallel lines inside the `outlines`, in each of the `directions`, which are in degrees.
  stripes(outlines, directions, style) {
    const reach = this.camera.width + this.camera.height;
    for (const degrees of directions) {
      this.#paint(style, (context) => {
        this.#trace(outlines);
        context.clip();
        context.beginPath();
        context.rotate((degrees * Math.PI) / 180);
        for (let y = -reach; y < reach; y += STRIPE_PIXELS) {
          context.moveTo(-reach, y);
          context.lineTo(reach, y);
        }
      });
    }
  }

  circle(point, radius, style) {
    const { x, y } = this.camera.toScreen(point);
    this.#paint(style, (context) => context.arc(x, y, radius, 0, 2 * Math.PI));
  }

  square(point, half, turn, style) {
    const { x, y } = this.camera.toScreen(point);
    this.#taken.push({ x, y, halfWidth: half + 3, halfHeight: half + 3, marker: true });
    this.#paint(style, (context) => {
      context.translate(x, y);
      context.rotate(turn);
      context.roundRect(-half, -half, 2 * half, 2 * half, 2.5);
    });
  }

  cross(point, half, style) {
    const { x, y } = this.camera.toScreen(point);
    this.#taken.push({ x, y, halfWidth: 2 * half, halfHeight: 2 * half, marker: true });
    this.#paint(style, (context) => {
      for (const side of [-half, half]) {
        context.moveTo(x - half, y - side);
        context.lineTo(x + half, y + side);
      }
    });
  }

  // A map pin, with its tip at `point`.
  pin(point, style) {
    const { x, y } = this.camera.toScreen(point);
    this.#taken.push({ x, y: y - 13, halfWidth: 8, halfHeight: 11, marker: true });
    this.#paint(style, (context) => {
      context.moveTo(x, y);
      context.arc(x, y - 16, 7, 0.85 * Math.PI, 0.15 * Math.PI);
      context.closePath();
    });
  }

  // Beside `point`, on the side where it hides the least. A marker counts for more than an earlier label.
  label(point, text, colour, gap = 14) {
    const at = this.camera.toScreen(point), context = this.context;
    context.font = "600 11px Inter, Roboto, system-ui, sans-serif";
    const halfWidth = context.measureText(text).width / 2 + 6, halfHeight = 9;
    const sides = [gap, gap + 2 * halfHeight].flatMap((away) => SIDES.map(([right, down]) => ({
      x: at.x + right * (away + halfWidth), y: at.y + down * (away + halfHeight), halfWidth, halfHeight,
    })));
    const isCutOff = ({ x }) => x < halfWidth || x > this.camera.width - halfWidth;
    const harm = (side) => this.#taken.reduce((sum, box) => sum + overlap(box, side) * (box.marker ? 3 : 1), 10 * isCutOff(side));
    const harms = sides.map(harm), { x, y } = sides[harms.indexOf(Math.min(...harms))];
    this.#taken.push({ x, y, halfWidth, halfHeight });
    const box = () => context.roundRect(x - halfWidth, y - halfHeight, 2 * halfWidth, 2 * halfHeight, 5);
    this.#paint({ fill: GROUND, alpha: 0.85 }, box);
    Object.assign(context, { fillStyle: colour, textAlign: "center", textBaseline: "middle" });
    context.fillText(text, x, y + 0.5);
  }

  #trace(runs) {
    for (const run of runs) {
      run.forEach((point, i) => {
        const { x, y } = this.camera.toScreen(point);
        this.context[i ? "lineTo" : "moveTo"](x, y);
      });
    }
  }

  #paint({ fill, stroke, width = 1, alpha = 1, dash = [] }, trace) {
    const context = this.context;
    context.save();
    context.beginPath();
    trace(context);
    Object.assign(context, { fillStyle: fill, strokeStyle: stroke, lineWidth: width, globalAlpha: alpha });
    context.setLineDash(dash);
    if (fill) context.fill();
    if (stroke) context.stroke();
    context.restore();
  }
}
