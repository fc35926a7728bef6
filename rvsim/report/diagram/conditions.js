// What an element's values mean, in colours and in words.
//
// Elements are those of rvsim/grid/topology.py. A state has three arrays by element: `value` (a
// bus's pu, a branch's % of its rating, or a device's position), `flow` (a branch's MW from its first
// bus), each NaN if there is none, and `out`.
"use strict";

const Conditions = {
  INK: "#1c2430", HIGH: "#c62828", LOW: "#4527a0", DEAD: "#b9c0c9", SELECTED: "#0b6bcb",
  BAND: [[66, 146, 214], [255, 255, 255], [240, 160, 40]],  // lower limit, middle, upper limit
  // The most % of each class, its colour, and its words. The last two are also labelled.
  LOADINGS: [[50, "#8d99a8", "under 50 %"], [80, "#1d7f86", "to 80 %"], [100.01, "#d97706", "to 100 %"],
             [Infinity, "#c62828", "overloaded"]],
  NOUNS: { bus: "Bus", junction: "Junction", line: "Line", transformer: "Transformer", generator: "Generator" },
  TOLERANCE_PU: 1e-4,

  isBranch: ({ kind }) => kind === "line" || kind === "transformer",
  isDevice: ({ kind }) => kind === "tap" || kind === "shunt",
  title: ({ kind, label }) => kind in Conditions.NOUNS ? `${Conditions.NOUNS[kind]} ${label.replace(`${kind}.`, "")}` : label,
  signed: (position) => `${position}`.replace("-", "−"),
  loadingClass: (percent) => Math.max(0, Conditions.LOADINGS.findIndex(([most]) => percent <= most)),

  // Makes a state from each element's readings in `shown` and `flows`. Of several phases, the worst
  // is shown, and lends the element its limits.
  state(elements, isOut) {
    const [value, flow] = [0, 0].map(() => new Float64Array(elements.length).fill(NaN));
    elements.forEach((element, k) => {
      const badness = (reading) => element.kind === "bus" ? Math.abs(this.place(reading, reading.value)) : reading.value;
      const worst = element.shown.reduce((a, b) => Number.isNaN(a.value) || badness(b) > badness(a) ? b : a, element.shown[0]);
      if (worst) [value[k], element.low, element.high] = [worst.value, worst.low, worst.high];
      if (element.flows.length) flow[k] = element.flows.reduce((sum, reading) => sum + reading.value, 0);
    });
    return { value, flow, out: elements.map(isOut) };
  },

  // -1 at the lower limit and 1 at the upper.
  place({ low = 0, high = 2 }, pu) {
    const [from, to] = [Math.max(low, 0), Math.min(high, 2)];
    return (pu - (from + to) / 2) / Math.max((to - from) / 2, 1e-3);
  },

  busColour(bus, pu) {
    if (Number.isNaN(pu)) return this.DEAD;
    const place = Math.max(-1, Math.min(1, this.place(bus, pu)));
    const [middle, end] = [this.BAND[1], this.BAND[place < 0 ? 0 : 2]];
    return `rgb(${middle.map((part, k) => Math.round(part + (end[k] - part) * Math.abs(place)))})`;
  },

  // "high", "low" or "overload" if a limit is broken, and else "".
  breach(element, value) {
    if (this.isBranch(element)) return value > this.LOADINGS[2][0] ? "overload" : "";
    if (element.kind !== "bus") return "";
    return value > element.high + this.TOLERANCE_PU ? "high" : value < element.low - this.TOLERANCE_PU ? "low" : "";
  },

  words(element, k, { value, flow, out }) {
    const known = !Number.isNaN(value[k]), breach = this.breach(element, value[k]);
    if (out[k]) return "out of service";
    if (element.kind === "bus") {
      if (!known) return "no voltage";
      const limit = breach && `, ${breach === "high" ? "above" : "below"} ${+element[breach].toFixed(4)}`;
      return `${value[k].toFixed(4)} pu${limit}`;
    }
    if (this.isDevice(element)) return known ? `position ${this.signed(value[k])}` : "position not known";
    if (!this.isBranch(element)) return "in service";
    if (Number.isNaN(flow[k])) return "no flow known";
    const megawatts = `${Math.abs(flow[k]).toLocaleString("en", { maximumSignificantDigits: 3 })} MW`;
    return known ? `${value[k].toFixed(1)} % of its rating, ${megawatts}` : megawatts;
  },
};
