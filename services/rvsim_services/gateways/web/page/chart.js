// A small chart over time. Each value holds until the next, and a missing one is a gap.

import { setText } from "./lists.js";

const COLOURS = ["#0b6bcb", "#1d7f86"], LEFT = 44, BOTTOM = 16;

export class Chart {
  constructor() {
    [this.title, this.remark, this.canvas] = [h("b"), h("small"), h("canvas", { role: "img" })];
    this.node = h("figure", {}, h("figcaption", {}, this.title, this.remark), this.canvas);
    this.observer = new ResizeObserver(() => this.data && this.paint());
    this.observer.observe(this.canvas);
  }

  // `x` has one more entry than each of the `lines`: the end. `marks` are indices to flag.
  show(data) {
    this.data = { limits: [], marks: [], ...data };
    setText(this.title, data.title);
    setText(this.remark, data.remark);
    this.canvas.setAttribute("aria-label", `${data.title} over time. ${data.remark}`);
    this.paint();
  }

  paint() {
    const { x, lines, limits, marks, ends, empty } = this.data, { clientWidth: width, clientHeight: height } = this.canvas;
    const pen = Object.assign(this.canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio }).getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(pen, { font: `10.5px ${getComputedStyle(this.canvas).fontFamily}`, textBaseline: "middle" });
    const write = (text, x, y, textAlign) => Object.assign(pen, { textAlign, fillStyle: "#566170" }).fillText(text, x, y);
    const known = lines.flat().filter(Number.isFinite);
    if (!known.length) return write(empty, width / 2, height / 2, "center");

    const [least, most] = [Math.min(...known, ...limits), Math.max(...known, ...limits)];
    const pad = (most - least) * 0.1 || (Number.isInteger(most) ? 1.5 : Math.abs(most) * 0.02), [low, high] = [least - pad, most + pad];
    const across = (at) => LEFT + (width - LEFT - 1) * (at - x[0]) / (x.at(-1) - x[0]);
    const up = (value) => 6 + (height - BOTTOM - 6) * (high - value) / (high - low);
    const rough = (high - low) / Math.max(3.5, height / 30), power = 10 ** Math.floor(Math.log10(rough));
    const step = power * [1, 2, 5, 10].find((times) => times * power * 1.2 >= rough);
    for (let tick = Math.ceil(low / step); tick * step <= high; tick++) {
      Symbols.stroke(pen, "#e8ecf0", 1, [[LEFT, up(tick * step)], [width, up(tick * step)]]);
      const style = Math.abs(high) >= 1e5 ? { notation: "compact", maximumSignificantDigits: 4 } : { maximumFractionDigits: 6 };
      write((tick * step + 0).toLocaleString("en", style), LEFT - 5, up(tick * step), "right");
    }
    pen.fillStyle = "#c6282817";
    for (const k of marks) pen.fillRect(across(x[k]), 4, across(x[k + 1]) - across(x[k]), height - BOTTOM - 4);
    pen.setLineDash([4, 3]);
    for (const limit of limits) Symbols.stroke(pen, Conditions.HIGH, 1, [[LEFT, up(limit)], [width, up(limit)]]);
    pen.setLineDash([]);
    lines.forEach((line, rank) => {
      const paths = [[]];
      line.forEach((value, k) => Number.isFinite(value) ? paths.at(-1).push([across(x[k]), up(value)], [across(x[k + 1]), up(value)]) : paths.push([]));
      Symbols.stroke(pen, COLOURS[rank], 1.7, ...paths);
    });
    const sameDay = ends[0].slice(0, 10) === ends[1].slice(0, 10);
    ends.forEach((time, k) => write(time.slice(sameDay ? 11 : 5), k ? width : LEFT, height - 6, k ? "right" : "left"));
  }
}
