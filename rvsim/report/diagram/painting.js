// Paints one state of the network: branches, then equipment, then buses, then labels.
"use strict";

function paintNetwork(pen, scene, state, selected) {
  const { elements, x, y, angle, size, symbol } = scene, { value, flow, out } = state;
  const each = (wanted, paint) => elements.forEach((element, k) => { if (wanted(element, k)) paint(element, k); });
  const mostFlow = flow.reduce((most, mw) => Math.abs(mw) > most ? Math.abs(mw) : most, 1e-9);
  Object.assign(pen, { lineCap: "round", lineJoin: "round" });

  if (selected >= 0) {
    if (Conditions.isBranch(elements[selected])) Symbols.stroke(pen, "#0b6bcb40", size + 8, scene.path(selected));
    else Symbols.disc(pen, x[selected], y[selected], size + 9, "#0b6bcb26", Conditions.SELECTED, 2);
  }
  each(Conditions.isBranch, (branch, k) => {
    const level = Conditions.loadingClass(value[k]), path = scene.path(k);
    const colour = Number.isNaN(flow[k]) ? Conditions.DEAD : Conditions.LOADINGS[level][1];
    const width = (0.5 + size / 9) * (0.8 + 1.7 * Math.sqrt(Math.abs(flow[k] || 0) / mostFlow)) + 0.7 * level;
    pen.setLineDash(out[k] ? [3, 5] : []);
    Symbols.stroke(pen, out[k] ? "#5c6674" : colour, out[k] ? 1.3 : width, path);
    pen.setLineDash([]);
    if (out[k] || !scene.detailed || !scene.inView(k)) return;
    const long = Math.hypot(path[0][0] - x[k], path[0][1] - y[k]) > 22;
    if (branch.kind === "transformer" && !scene.taps.has(k)) Symbols.transformer(pen, x[k], y[k], symbol, angle[k], "#4a5665");
    if (branch.kind === "line" && long && Math.abs(flow[k]) > mostFlow / 1000) {
      Symbols.arrow(pen, x[k], y[k], 2.5 + 1.3 * width, angle[k] + (flow[k] < 0 ? Math.PI : 0), colour);
    }
  });
  // What the file has out of service is no news. What has gone out since shows from any distance.
  const tripped = (element, k) => out[k] && element.in_service;
  each((element, k) => element.at.length && !Conditions.isBranch(element) && scene.inView(k)
    && (scene.hasSymbol(k) || tripped(element, k)), ({ kind, at }, k) => {
    if (kind === "tap") return at.forEach((branch) => Symbols.tap(pen, x[branch], y[branch], symbol, angle[branch]));
    const [[stem]] = Symbols.turned(x[k], y[k], symbol, angle[k], [[-0.6, 0]]);
    pen.globalAlpha = out[k] ? 0.35 : 1;
    Symbols.stroke(pen, kind === "shunt" ? Conditions.SELECTED : "#25714c", 1.1, [[x[at[0]], y[at[0]]], stem]);
    Symbols[kind](pen, x[k], y[k], symbol, angle[k]);
    pen.globalAlpha = 1;
  });
  const isBus = ({ kind }, k) => kind === "bus" && scene.inView(k), breach = (bus, k) => Conditions.breach(bus, value[k]);
  each((bus, k) => isBus(bus, k) && !breach(bus, k), (bus, k) => {
    Symbols.disc(pen, x[k], y[k], size, Conditions.busColour(bus, value[k]), "#2b3644", 0.3 + size / 8);
    if (Number.isNaN(value[k])) Symbols.stroke(pen, "#2b3644", 1, ...Symbols.turned(x[k], y[k], size, -0.8, [[-1, 0], [1, 0]]));
  });
  each((bus, k) => isBus(bus, k) && breach(bus, k), (bus, k) => Symbols.breach(pen, x[k], y[k], Math.max(size, 3.6), breach(bus, k) === "high"));
  each(tripped, (_, k) => Symbols.out(pen, x[k], y[k], Math.max(symbol * 0.9, 5)));
  paintLabels(pen, scene, state, selected);
}
