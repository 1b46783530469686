// Shapes on a canvas. Places are in the topology's units, and sizes in pixels.

export const GROUND = "#0a0f1a";

export class Pen {
  constructor(canvas, camera) {
    [this.canvas, this.camera, this.context] = [canvas, camera, canvas.getContext("2d")];
  }

  clear() {
    const { canvas, camera, context } = this;
    const [width, height] = [camera.width, camera.height].map((size) => Math.ceil(size * devicePixelRatio) || 1);
    if (canvas.width !== width || canvas.height !== height) [canvas.width, canvas.height] = [width, height];
    context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    context.clearRect(0, 0, width, height);
    context.lineCap = context.lineJoin = "round";
  }

  lines(runs, style) {
    this.#paint(style, (context) => {
      for (const run of runs) {
        run.forEach((point, i) => {
          const { x, y } = this.camera.toScreen(point);
          context[i ? "lineTo" : "moveTo"](x, y);
        });
      }
    });
  }

  circle(point, radius, style) {
    const { x, y } = this.camera.toScreen(point);
    this.#paint(style, (context) => context.arc(x, y, radius, 0, 2 * Math.PI));
  }

  square(point, half, turn, style) {
    const { x, y } = this.camera.toScreen(point);
    this.#paint(style, (context) => {
      context.translate(x, y);
      context.rotate(turn);
      context.roundRect(-half, -half, 2 * half, 2 * half, 2.5);
    });
  }

  // `below` is in pixels, and may be negative.
  label(point, text, below, colour, alpha = 1) {
    const { x, y } = this.camera.toScreen(point), context = this.context;
    const shown = text.length > 30 ? `${text.slice(0, 29)}…` : text;
    context.font = "600 11px Inter, Roboto, system-ui, sans-serif";
    const width = context.measureText(shown).width + 12;
    const box = () => context.roundRect(x - width / 2, y + below - 9, width, 18, 5);
    this.#paint({ fill: GROUND, alpha: 0.85 * alpha }, box);
    Object.assign(context, { fillStyle: colour, globalAlpha: alpha, textAlign: "center", textBaseline: "middle" });
    context.fillText(shown, x, y + below + 0.5);
    context.globalAlpha = 1;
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
