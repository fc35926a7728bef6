// The symbols, each drawn on a canvas about (x, y) with the radius r. The legend uses them too.
"use strict";

const Symbols = {
  stroke(pen, colour, width, ...paths) {
    pen.beginPath();
    for (const path of paths) path.forEach(([x, y], k) => k ? pen.lineTo(x, y) : pen.moveTo(x, y));
    Object.assign(pen, { strokeStyle: colour, lineWidth: width }).stroke();
  },

  disc(pen, x, y, r, fill, colour = Conditions.INK, width = 1.2) {
    pen.beginPath();
    pen.arc(x, y, r, 0, 2 * Math.PI);
    if (fill) Object.assign(pen, { fillStyle: fill }).fill();
    if (colour) Object.assign(pen, { strokeStyle: colour, lineWidth: width }).stroke();
  },

  // Paths in units of r, turned by an angle.
  turned: (x, y, r, angle, ...paths) => paths.map((path) => path.map(([along, across]) => [
    x + r * (along * Math.cos(angle) - across * Math.sin(angle)), y + r * (along * Math.sin(angle) + across * Math.cos(angle))])),

  // A bus beyond a limit points the way in which it is.
  breach(pen, x, y, r, high) {
    const corners = [[1.6, 0], [-1, 1.45], [-1, -1.45], [1.6, 0]];
    this.stroke(pen, "#fff", r / 2.5, ...this.turned(x, y, r, high ? -Math.PI / 2 : Math.PI / 2, corners));
    Object.assign(pen, { fillStyle: high ? Conditions.HIGH : Conditions.LOW }).fill();
  },

  arrow(pen, x, y, r, angle, colour) {
    this.stroke(pen, colour, 1, ...this.turned(x, y, r, angle, [[0.7, 0], [-0.5, 0.55], [-0.5, -0.55], [0.7, 0]]));
    Object.assign(pen, { fillStyle: colour }).fill();
  },

  out(pen, x, y, r) {
    const cross = this.turned(x, y, r, 0, [[-1, -1], [1, 1]], [[-1, 1], [1, -1]]);
    this.stroke(pen, "#fff", r * 0.4 + 3, ...cross);
    this.stroke(pen, Conditions.INK, r * 0.4, ...cross);
  },

  generator(pen, x, y, r) {
    this.disc(pen, x, y, r, "#e4f3ea", "#25714c");
    const wave = Array.from({ length: 9 }, (_, k) => [(k - 4) * 0.15, -0.33 * Math.sin(k * Math.PI / 4)]);
    this.stroke(pen, "#25714c", 1.1, ...this.turned(x, y, r, 0, wave));
  },

  transformer(pen, x, y, r, angle, colour = Conditions.INK) {
    const [centres] = this.turned(x, y, r, angle, [[-0.5, 0], [0.5, 0]]);
    for (const fill of ["#fff", null]) centres.forEach((centre) => this.disc(pen, ...centre, r * 0.85, fill, colour));
  },

  tap(pen, x, y, r, angle) {
    this.transformer(pen, x, y, r, angle, Conditions.SELECTED);
    const [shaft] = this.turned(x, y, r, angle - 1.1, [[-1.6, 0], [1.5, 0]]);
    this.stroke(pen, Conditions.SELECTED, 1.3, shaft);
    this.arrow(pen, ...shaft[1], r * 0.6, angle - 1.1, Conditions.SELECTED);
  },

  shunt(pen, x, y, r, angle) {
    const plates = [[[-0.6, -1], [-0.6, 1]], [[0, -1], [0, 1]]], earth = [[[0, 0], [0.8, 0]], [[0.8, -0.45], [0.8, 0.45]]];
    this.stroke(pen, Conditions.SELECTED, Math.max(1.3, r / 4), ...this.turned(x, y, r, angle, ...plates, ...earth));
  },
};
