// The network diagram of the report and of the control room. conditions.js describes what it takes.
"use strict";

class Diagram {
  // `rated`: some branch has a rating. `onSelect` gets an element's index, or -1 for none.
  constructor(container, elements, { rated, shy = false, onSelect = () => {}, onMove = () => {} }) {
    Object.assign(this, { elements, onSelect, scene: new Scene(elements), selected: -1, state: null });
    const label = "The network. Arrow keys pan, plus and minus zoom, and 0 shows all of it.";
    this.canvas = h("canvas", { tabindex: 0, role: "application", "aria-label": label, onpointerleave: () => this.hover(-1) });
    this.tip = h("div", { class: "tip", hidden: true });
    this.viewport = new Viewport(this.canvas, elements.filter(({ at }) => !at.length), {
      shy,
      changed: () => { this.hover(-1); this.paintSoon(); onMove(this.viewport); },
      clicked: (x, y) => this.select(this.scene.under(x, y)),
      hovered: (x, y) => this.hover(this.scene.under(x, y), x, y),
    });
    const button = (text, words, onclick) => h("button", { type: "button", title: words, "aria-label": words, onclick }, text);
    const tools = h("div", { class: "tools" }, elementFinder(elements, (k) => this.select(k, true)),
      button("+", "Zoom in", () => this.viewport.zoom(1.6)), button("−", "Zoom out", () => this.viewport.zoom(1 / 1.6)),
      button("Fit", "Fit the whole network", () => this.viewport.fit()));
    container.classList.add("diagram");
    container.replaceChildren(tools, h("div", { class: "sheet" }, this.canvas, this.tip), diagramLegend(elements, rated));
    new ResizeObserver(() => this.viewport.fitted ? this.viewport.fit() : this.paintSoon()).observe(this.canvas);
  }

  show(state) {
    this.state = state;
    this.paintSoon();
    if (!this.tip.hidden) this.tip.textContent = this.describe(this.hovered);
  }

  describe(k) {
    const element = this.elements[k];
    return `${Conditions.title(element)}${element.name && ` (${element.name})`}: ${Conditions.words(element, k, this.state)}`;
  }

  // With `reveal`, the element is brought into view, close enough to be read.
  select(k, reveal = false) {
    this.selected = k;
    if (k >= 0 && reveal && !(this.scene.inView(k, -20) && this.scene.detailed)) {
      const ends = (j) => this.elements[j].at.length ? this.elements[j].at.flatMap(ends) : [this.elements[j]];
      const middle = (axis) => ends(k).reduce((sum, bus) => sum + bus[axis], 0) / ends(k).length;
      this.viewport.moveTo(middle("x"), middle("y"), Math.max(this.viewport.scale, 60));
    }
    this.paintSoon();
    this.onSelect(k, reveal);
  }

  hover(k, x, y) {
    [this.hovered, this.tip.hidden] = [k, k < 0 || !this.state];
    this.canvas.style.cursor = k < 0 ? "" : "pointer";
    if (this.tip.hidden) return;
    this.tip.textContent = this.describe(k);
    const left = Math.max(0, Math.min(x + 12, this.viewport.width - this.tip.offsetWidth - 4));
    this.tip.style.translate = `${left}px ${y > 50 ? y - this.tip.offsetHeight - 10 : y + 18}px`;
  }

  paintSoon() {
    this.pending ||= requestAnimationFrame(() => {
      this.pending = 0;
      if (!this.state || !this.viewport.width || !this.viewport.height) return;
      const { canvas, viewport } = this, pen = canvas.getContext("2d");
      const [width, height] = [viewport.width, viewport.height].map((pixels) => Math.round(pixels * devicePixelRatio));
      if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
      pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
      pen.clearRect(0, 0, viewport.width, viewport.height);
      this.scene.place(viewport);
      paintNetwork(pen, this.scene, this.state, this.selected);
      canvas.dispatchEvent(new CustomEvent("painted", { bubbles: true, detail: this }));
    });
  }
}
