// Where each element is on the canvas, and which one is under the pointer.
"use strict";

class Scene {
  constructor(elements) {
    this.elements = elements;
    [this.x, this.y, this.angle, this.lane] = [0, 0, 0, 0].map(() => new Float64Array(elements.length));
    this.taps = new Map();  // by transformer
    const taken = elements.map(() => []), parallel = new Map();
    // The middle of the widest gap between what leaves a bus.
    const freeAngle = (bus) => {
      const angles = taken[bus].map((angle) => (angle + 4 * Math.PI) % (2 * Math.PI)).sort((a, b) => a - b);
      const gaps = angles.map((angle, k) => (angles[k + 1] ?? angles[0] + 2 * Math.PI) - angle);
      const widest = gaps.indexOf(Math.max(...gaps)), angle = widest < 0 ? 0 : angles[widest] + gaps[widest] / 2;
      taken[bus].push(angle);
      return angle;
    };
    elements.forEach((element, k) => {
      const [from, to] = element.at;
      if (Conditions.isBranch(element)) {
        this.angle[k] = Math.atan2(elements[from].y - elements[to].y, elements[to].x - elements[from].x);
        taken[from].push(this.angle[k]);
        taken[to].push(this.angle[k] + Math.PI);
        const ends = `${Math.min(from, to)} ${Math.max(from, to)}`;
        parallel.set(ends, [...parallel.get(ends) ?? [], k]);
      } else if (element.kind === "tap") element.at.forEach((branch) => this.taps.set(branch, k));
      else if (element.at.length) this.angle[k] = freeAngle(from);
    });
    elements.forEach(({ kind }, k) => { if (kind === "bus") this.angle[k] = freeAngle(k); });  // for its label
    for (const branches of parallel.values()) {
      branches.forEach((k, rank) => {
        this.lane[k] = (rank - (branches.length - 1) / 2) * Math.sign(elements[k].at[1] - elements[k].at[0]);
      });
    }
    this.fewBuses = elements.filter(({ kind }) => kind === "bus").length <= 200;
    this.fewDevices = elements.filter(Conditions.isDevice).length <= 40;
  }

  // An element comes after those that it hangs on, so one pass places them all.
  place({ x, y, scale, width, height }) {
    const size = Math.max(this.fewBuses ? 3.8 : 2.2, Math.min(1.5 + scale * 0.1, 9));  // a bus's radius
    Object.assign(this, { scale, width, height, size, symbol: Math.max(size * 0.85, 3.6), detailed: scale >= 28 });
    this.elements.forEach((element, k) => {
      const [from, to] = element.at, [cos, sin] = [Math.cos(this.angle[k]), Math.sin(this.angle[k])];
      let at = [width / 2 + (element.x - x) * scale, height / 2 - (element.y - y) * scale];
      if (element.kind === "tap") at = [this.x[from], this.y[from]];
      else if (Conditions.isBranch(element)) {
        const aside = this.lane[k] * size * (element.kind === "line" ? 1.2 : 2.2);
        at = [(this.x[from] + this.x[to]) / 2 - sin * aside, (this.y[from] + this.y[to]) / 2 + cos * aside];
      } else if (element.at.length) {
        const reach = size + 2.2 * this.symbol;
        at = [this.x[from] + cos * reach, this.y[from] + sin * reach];
      }
      [this.x[k], this.y[k]] = at;
    });
  }

  // A branch's corners. Parallel ones run side by side between their buses.
  path(k) {
    const { x, y } = this, [from, to] = this.elements[k].at;
    if (!this.lane[k]) return [[x[from], y[from]], [x[to], y[to]]];
    const [dx, dy] = [(x[to] - x[from]) * 0.3, (y[to] - y[from]) * 0.3];
    return [[x[from], y[from]], [x[k] - dx, y[k] - dy], [x[k] + dx, y[k] + dy], [x[to], y[to]]];
  }

  inView(k, margin = 40) {
    return this.x[k] > -margin && this.x[k] < this.width + margin && this.y[k] > -margin && this.y[k] < this.height + margin;
  }

  // From afar, generators and devices would hide the network.
  hasSymbol(k) {
    const element = this.elements[k];
    return element.kind === "bus" || (Conditions.isDevice(element) && this.fewDevices)
      || (this.detailed && element.kind !== "line" && element.kind !== "junction");
  }

  // The nearest symbol within reach, or else the nearest branch, or else -1.
  under(x, y) {
    const nearest = (distance, reach) => this.elements.reduce(
      (best, element, k) => { const far = distance(element, k); return far <= best[0] ? [far, k] : best; }, [reach, -1])[1];
    const symbol = nearest((_, k) => this.hasSymbol(k) ? Math.hypot(this.x[k] - x, this.y[k] - y) : Infinity, this.size + 4);
    const toSegment = ([ax, ay], [bx, by]) => {
      const along = Math.max(0, Math.min(1, ((x - ax) * (bx - ax) + (y - ay) * (by - ay)) / ((bx - ax) ** 2 + (by - ay) ** 2 || 1)));
      return Math.hypot(ax + along * (bx - ax) - x, ay + along * (by - ay) - y);
    };
    const toPath = (path) => Math.min(...path.slice(1).map((corner, k) => toSegment(path[k], corner)));
    return symbol >= 0 ? symbol : nearest((element, k) => Conditions.isBranch(element) ? toPath(this.path(k)) : Infinity, 7);
  }
}
