// Pan and zoom, by mouse, touch and keyboard. `scale` is in pixels for a typical branch.
"use strict";

class Viewport {
  // With `shy`, the wheel scrolls the page until the canvas has the focus.
  constructor(canvas, buses, { changed, clicked, hovered, shy }) {
    Object.assign(this, { canvas, changed, x: 0, y: 0, scale: 1, fitted: true });
    this.box = ["x", "y"].map((axis) => buses.reduce(
      ([low, high], bus) => [Math.min(low, bus[axis]), Math.max(high, bus[axis])], [Infinity, -Infinity]));
    const pointers = new Map();
    let travelled = 0;
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
      travelled = 0;
    };
    canvas.onpointermove = ({ pointerId, offsetX: x, offsetY: y }) => {
      if (!pointers.has(pointerId)) return hovered(x, y);
      const [fromX, fromY] = pointers.get(pointerId), other = [...pointers].find(([id]) => id !== pointerId)?.[1];
      pointers.set(pointerId, [x, y]);
      travelled += Math.hypot(x - fromX, y - fromY);
      const apart = (x, y) => Math.hypot(x - other[0], y - other[1]) || 1;
      if (other) this.zoom(apart(x, y) / apart(fromX, fromY), ...other);
      else if (travelled > 4) this.pan(x - fromX, y - fromY);
    };
    canvas.onpointerup = (event) => {
      if (pointers.delete(event.pointerId) && travelled <= 4) clicked(event.offsetX, event.offsetY);
    };
    canvas.onpointercancel = (event) => pointers.delete(event.pointerId);
    canvas.addEventListener("wheel", (event) => {
      if (shy && document.activeElement !== canvas && !event.ctrlKey) return;
      event.preventDefault();
      this.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), event.offsetX, event.offsetY);
    }, { passive: false });
    const keys = {
      ArrowLeft: () => this.pan(60, 0), ArrowRight: () => this.pan(-60, 0),
      ArrowUp: () => this.pan(0, 60), ArrowDown: () => this.pan(0, -60),
      "+": () => this.zoom(1.4), "=": () => this.zoom(1.4), "-": () => this.zoom(1 / 1.4), 0: () => this.fit(),
    };
    canvas.addEventListener("keydown", (event) => {
      if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      keys[event.key]();
    });
  }

  get width() { return this.canvas.clientWidth; }
  get height() { return this.canvas.clientHeight; }

  get wholeScale() {
    const [across, up] = this.box.map(([low, high]) => high - low + 0.6);  // with room for symbols
    return Math.min(Math.max(this.width - 50, 50) / across, Math.max(this.height - 30, 50) / up, 220);
  }

  moveTo(x, y, scale, fitted = false) {
    Object.assign(this, { x, y, scale, fitted });
    this.changed();
  }

  fit() { this.moveTo(...this.box.map(([low, high]) => (low + high) / 2), this.wholeScale, true); }

  pan(right, down) { this.moveTo(this.x - right / this.scale, this.y + down / this.scale, this.scale); }

  // The place under this pixel stays there.
  zoom(factor, x = this.width / 2, y = this.height / 2) {
    const scale = Math.max(this.wholeScale / 2, Math.min(this.scale * factor, 3000));
    const shift = 1 / this.scale - 1 / scale;
    this.moveTo(this.x + (x - this.width / 2) * shift, this.y - (y - this.height / 2) * shift, scale);
  }
}
