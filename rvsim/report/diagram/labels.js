// Labels the diagram. The most urgent come first, and one that finds no room is left out.
"use strict";

function paintLabels(pen, scene, { value, out }, selected) {
  const CELL = 4, MOST_URGENT = 30, { elements, x, y, size, scale } = scene;
  const columns = Math.ceil(scene.width / CELL), used = new Uint8Array(columns * Math.ceil(scene.height / CELL));
  const cells = (left, top, width, height) => {
    const found = [];
    for (let row = Math.round(top / CELL); row < Math.round((top + height) / CELL); row++) {
      for (let column = Math.round(left / CELL); column < Math.round((left + width) / CELL); column++) found.push(row * columns + column);
    }
    return found;
  };
  const shown = [...elements.keys()].filter((k) => scene.inView(k, 0)), labelsAll = scene.detailed || (scene.fewBuses && scale >= 18);
  for (const k of labelsAll ? shown.filter((k) => scene.hasSymbol(k)) : []) {
    for (const cell of cells(x[k] - size, y[k] - size, 2 * size, 2 * size)) used[cell] = 1;
  }

  function write(k, lines, colour, bold) {
    const points = scale > 80 ? 12 : 11, height = lines.length * (points + 1);
    pen.font = `${bold ? 700 : 500} ${points}px system-ui, "Segoe UI", Helvetica, Arial, sans-serif`;
    const width = Math.max(...lines.map((line) => pen.measureText(line).width)), gap = size + 4;
    const { kind, at } = elements[k], crosswise = kind === "tap" || Conditions.isBranch(elements[k]);
    const first = scene.angle[kind === "tap" ? at[0] : k] + (crosswise ? Math.PI / 2 : 0);
    for (const turn of [0, 0.8, -0.8, Math.PI, 1.6, -1.6, 2.4, -2.4]) {
      const [cos, sin] = [Math.cos(first + turn), Math.sin(first + turn)], edge = Math.max(Math.abs(cos), Math.abs(sin));
      const left = x[k] + cos * gap + (cos / edge - 1) * width / 2, top = y[k] + sin * gap + (sin / edge - 1) * height / 2;
      const room = cells(left, top, width, height);
      if (left < 0 || left + width > scene.width || room.some((cell) => used[cell] !== 0)) continue;
      for (const cell of cells(left - 5, top - 1, width + 10, height + 2)) used[cell] = 1;
      Object.assign(pen, { fillStyle: colour, strokeStyle: "#fbfcfd", lineWidth: 3, textAlign: "center", textBaseline: "top" });
      for (const paint of ["strokeText", "fillText"]) lines.forEach((line, row) => pen[paint](line, left + width / 2, top + 1 + row * (points + 1)));
      return;
    }
  }

  function label(k, urgent) {
    const element = elements[k], known = !Number.isNaN(value[k]), breach = Conditions.breach(element, value[k]);
    const colour = breach === "low" ? Conditions.LOW : breach ? Conditions.HIGH : Conditions.INK;
    if (out[k]) {
      if (urgent) write(k, [`${element.label} out`], Conditions.INK, true);
    } else if (element.kind === "bus") {
      const name = scale > 110 && element.name !== element.label ? element.name.replace(/\s+/g, " ").slice(0, 20) : "";
      const voltage = known && (scale > 80 || (urgent && scale > 50)) ? [value[k].toFixed(3)] : [];
      write(k, [name.split(" ").includes(element.label) ? name : `${element.label} ${name}`.trim(), ...voltage], colour, urgent);
    } else if (Conditions.isDevice(element)) {
      if (known && scale > 45) write(k, [Conditions.signed(value[k])], Conditions.SELECTED, true);
    } else if (known && (urgent || scale > 110)) write(k, [`${breach ? "! " : ""}${value[k].toFixed(0)} %`], urgent && !breach ? "#8a4b00" : colour, urgent);
  }

  // Above 0 for an outage, a breach, or a branch near its rating.
  const urgency = (k) => k === selected ? 1e9 : out[k] ? 1e6 * elements[k].in_service
    : Conditions.isBranch(elements[k]) ? value[k] / Conditions.LOADINGS[1][0] - 1
    : Conditions.breach(elements[k], value[k]) ? Math.abs(Conditions.place(elements[k], value[k])) - 0.75 : 0;
  const urgent = shown.filter((k) => urgency(k) > 0).sort((a, b) => urgency(b) - urgency(a));
  urgent.slice(0, labelsAll ? Infinity : MOST_URGENT).forEach((k) => label(k, true));
  if (labelsAll) shown.filter((k) => !(urgency(k) > 0)).forEach((k) => label(k, false));
}
