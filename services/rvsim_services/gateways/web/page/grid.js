// The network and its points' present values. Points reach elements only by the server's topology.

export const QUALITIES = ["", "good", "invalid", "not topical", "substituted", "blocked"];
export const [GOOD, INVALID, BLOCKED] = [1, 2, 5];

const bytes = (base64) => Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));

export class Grid {
  constructor({ edition, points, elements }) {
    Object.assign(this, { edition, points, elements, byId: new Map(points.map((point) => [point.id, point])) });
    points.forEach((point, index) => Object.assign(point, { index, owner: -1, value: NaN, quality: INVALID }));
    elements.forEach((element, k) => {
      element.points = element.points.map((index) => points[index]);
      element.attached = [];
      for (const point of element.points) if (point.owner < 0) point.owner = k;
      for (const parent of element.at) elements[parent].attached.push(k);
      element.shown = element.points.filter(({ kind }) => ["voltage", "loading", "position"].includes(kind));
      element.status = element.points.filter(({ kind }) => kind === "closed" || kind === "running");
      element.flows = this.of(element, "from_p");
    });
    this.totals = points.filter(({ owner }) => owner < 0);
    this.byKind = Object.groupBy(points, ({ kind }) => kind);
    this.state = null;
  }

  of(element, kind) { return element.points.filter((point) => point.kind === kind); }

  // An element's buses, through whatever it hangs on.
  buses(element) { return element.at.length ? [...new Set(element.at.flatMap((k) => this.buses(this.elements[k])))] : [element]; }

  take(frame) {
    const values = new Float32Array(bytes(frame.values).buffer), quality = bytes(frame.quality);
    this.points.forEach((point, k) => {
      point.quality = quality[k];
      point.value = quality[k] === INVALID ? NaN : values[k];
    });
    this.state = Conditions.state(this.elements, ({ status, in_service }) => status.length ? status.some(({ value }) => value === 0) : !in_service);
  }
}
