// The key to the diagram, in the diagram's own symbols.
"use strict";

function diagramLegend(elements, rated) {
  const picture = (width, paint) => {
    const canvas = h("canvas", { width: 2 * width, height: 36, "aria-hidden": "true" }), pen = canvas.getContext("2d");
    canvas.style.width = `${width}px`;
    pen.scale(2, 2);
    paint(pen);
    return canvas;
  };
  const entry = (words, paint, width = 20) => h("span", {}, picture(width, paint), words);
  const line = (colour, width) => (pen) => Symbols.stroke(pen, colour, width, [[1, 9], [19, 9]]);
  const band = (pen) => [0, 0.5, 1, 1.5, 2].forEach((pu, k) => Symbols.disc(pen, 6 + 11 * k, 9, 4.5, Conditions.busColour({}, pu), "#2b3644", 0.8));
  const equipment = { generator: "unit", tap: "tap", shunt: "bank" };
  return h("div", { class: "key" },
    entry("too low", (pen) => Symbols.breach(pen, 10, 7, 5, false)),
    entry("within limits", band, 57),
    entry("too high", (pen) => Symbols.breach(pen, 10, 11, 5, true)),
    rated ? Conditions.LOADINGS.map(([, colour, words], k) => entry(words, line(colour, 1.5 + k))) : entry("wider: more MW", line("#8d99a8", 3)),
    entry("out", (pen) => Symbols.out(pen, 10, 9, 4.5)),
    Object.entries(equipment).filter(([kind]) => elements.some((element) => element.kind === kind))
      .map(([kind, words]) => entry(words, (pen) => Symbols[kind](pen, 10, 9, kind === "tap" ? 4.5 : 6, 0))));
}
