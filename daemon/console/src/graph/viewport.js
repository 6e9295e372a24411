// A window on a drawing, which zooms and pans by wheel, pinch, drag, buttons and keys.

import { fill, h, svg } from "../dom.js";
import { icon } from "../widgets.js";

/** A drawing opens whole if its text stays `legible`, and otherwise at its top, `readable`. */
const SCALE = { legible: 0.62, readable: 0.85, fitted: 1.15, most: 3, step: 1.3 };
const [MARGIN, KEY_STEP, DRAG_FROM] = [14, 80, 4];

/** @typedef {{element: SVGElement, width: number, height: number}} Drawing */
/** @typedef {{x: number, y: number}} Point */

/** Where the reader last moved which drawing. Kept while other pages are shown. */
let moved = { key: "", x: 0, y: 0, scale: 1 };

/**
 * @param {string} label
 * @param {AbortSignal} signal
 */
export function viewport(label, signal) {
  let [key, view, size] = ["", { x: 0, y: 0, scale: 1 }, { width: 1, height: 1 }];
  const [layer, percent] = [svg("g"), h("output", { class: "hint", "aria-label": "Zoom" })];
  const canvas = svg("svg", "canvas", layer);
  /** @type {Map<number, Point>} The pointers that are down. */
  const pointers = new Map();
  let isDragging = false;

  function fittedScale() {
    const [across, down] = [element.clientWidth - 2 * MARGIN, element.clientHeight - 2 * MARGIN];
    return Math.max(0.001, Math.min(SCALE.fitted, across / size.width, down / size.height));
  }

  /** @param {typeof view} next Part of the drawing always stays in sight. */
  function place({ x, y, scale }) {
    /** @type {(at: number, length: number, room: number) => number} */
    const within = (at, length, room) => Math.max(room / 4 - length, Math.min(room * 0.75, at));
    view = {
      x: within(x, size.width * scale, element.clientWidth),
      y: within(y, size.height * scale, element.clientHeight),
      scale,
    };
    layer.setAttribute("transform", `translate(${view.x} ${view.y}) scale(${scale})`);
    percent.textContent = `${Math.round(scale * 100)}%`;
  }

  /** @param {typeof view} next */
  function move(next) {
    place(next);
    moved = { key, ...view };
  }

  /** @param {number} scale */
  const centred = (scale) => ({
    x: (element.clientWidth - size.width * scale) / 2,
    y: Math.max(MARGIN, (element.clientHeight - size.height * scale) / 2),
    scale,
  });
  const openingScale = () => (fittedScale() < SCALE.legible ? SCALE.readable : fittedScale());
  const settle = () => place(moved.key === key ? moved : centred(openingScale()));
  const fit = () => move(centred(fittedScale()));
  /** @type {(right: number, down: number) => void} */
  const pan = (right, down) => move({ ...view, x: view.x + right, y: view.y + down });

  /**
   * @param {number} factor
   * @param {Point} [fixed] The point of the window that stays where it is.
   */
  function zoom(factor, { x, y } = { x: element.clientWidth / 2, y: element.clientHeight / 2 }) {
    const least = Math.min(view.scale, fittedScale() / 2);
    const scale = Math.max(least, Math.min(SCALE.most, view.scale * factor));
    const ratio = scale / view.scale;
    move({ x: x - (x - view.x) * ratio, y: y - (y - view.y) * ratio, scale });
  }

  /** @param {MouseEvent} event */
  function pointOf({ clientX, clientY }) {
    const { left, top } = canvas.getBoundingClientRect();
    return { x: clientX - left, y: clientY - top };
  }

  /** @param {WheelEvent} event A touchpad's pinch comes as one with Ctrl. */
  function wheel(event) {
    event.preventDefault();
    const unit = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 32;
    const [right, down] = [event.deltaX * unit, event.deltaY * unit];
    if (Math.abs(right) > Math.abs(down)) return pan(-right, 0);
    const power = Math.max(-0.5, Math.min(0.5, -down / (event.ctrlKey ? 70 : 350)));
    zoom(2 ** power, pointOf(event));
  }

  /** @param {PointerEvent} event */
  function press(event) {
    if (event.button !== 0) return;
    if (event.isPrimary) pointers.clear();
    isDragging = pointers.size > 0;
    pointers.set(event.pointerId, pointOf(event));
  }

  /** @param {PointerEvent} event */
  function drag(event) {
    const [from, to] = [pointers.get(event.pointerId), pointOf(event)];
    /** @type {(a: Point, b: Point) => number} */
    const distance = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);
    if (!from || (!isDragging && distance(from, to) < DRAG_FROM)) return;
    // A captured pointer's click goes to the canvas, so a drag follows no link.
    canvas.setPointerCapture(event.pointerId);
    isDragging = true;
    pointers.set(event.pointerId, to);
    const other = [...pointers.values()].find((it) => it !== to);
    if (!other) return pan(to.x - from.x, to.y - from.y);
    pan((to.x - from.x) / 2, (to.y - from.y) / 2);
    const middle = { x: (to.x + other.x) / 2, y: (to.y + other.y) / 2 };
    zoom(Math.max(1, distance(to, other)) / Math.max(1, distance(from, other)), middle);
  }

  /** @type {Record<string, () => void>} */
  const keys = {
    "+": () => zoom(SCALE.step),
    "=": () => zoom(SCALE.step),
    "-": () => zoom(1 / SCALE.step),
    0: fit,
    ArrowLeft: () => pan(KEY_STEP, 0),
    ArrowRight: () => pan(-KEY_STEP, 0),
    ArrowUp: () => pan(0, KEY_STEP),
    ArrowDown: () => pan(0, -KEY_STEP),
  };
  /** @param {KeyboardEvent} event */
  function onkeydown(event) {
    if (event.ctrlKey || event.metaKey || event.altKey || !keys[event.key]) return;
    event.preventDefault();
    keys[event.key]();
  }

  /** @param {FocusEvent} event Brings a link into sight when Tab reaches it. */
  function onfocusin({ target }) {
    if (!(target instanceof SVGAElement) || !target.matches(":focus-visible")) return;
    const [box, frame] = [target.getBoundingClientRect(), canvas.getBoundingClientRect()];
    /** @type {(before: number, after: number) => number} */
    const shift = (before, after) => Math.max(0, before + MARGIN) - Math.max(0, after + MARGIN);
    pan(
      shift(frame.left - box.left, box.right - frame.right),
      shift(frame.top - box.top, box.bottom - frame.bottom),
    );
  }

  /** @type {(name: string, picture: "plus" | "minus" | "fit", shortcut: string) => HTMLElement} */
  const button = (name, picture, shortcut) =>
    h(
      "button",
      {
        class: "small",
        "aria-label": name,
        title: `${name} (${shortcut})`,
        onclick: keys[shortcut],
      },
      icon(picture),
    );
  const buttons = [
    button("Zoom out", "minus", "-"),
    button("Zoom in", "plus", "+"),
    button("Fit", "fit", "0"),
  ];
  const element = h(
    "div",
    { class: "viewport", role: "group", "aria-label": label, tabindex: 0, onkeydown, onfocusin },
    canvas,
  );
  canvas.addEventListener("wheel", wheel, { passive: false });
  canvas.addEventListener("pointerdown", press);
  canvas.addEventListener("pointermove", drag);
  canvas.addEventListener("dragstart", (event) => event.preventDefault());
  for (const type of /** @type {const} */ (["pointerup", "pointercancel"]))
    addEventListener(type, (event) => pointers.delete(event.pointerId), { signal });
  const observer = new ResizeObserver(settle);
  observer.observe(element);
  signal.addEventListener("abort", () => observer.disconnect());

  return {
    element,
    controls: h("div", "row zoom", percent, buttons),
    /**
     * @param {Drawing} drawing
     * @param {string} drawingKey The same for the same drawing.
     */
    show(drawing, drawingKey) {
      [key, size] = [drawingKey, drawing];
      fill(layer, drawing.element);
      settle();
    },
  };
}
