// The report's network diagram, with a slider for the hour. network.py says how it is packed.
"use strict";

(async function drawNetwork() {
  const section = document.getElementById("network");
  if (!section) return;
  const { elements, frames, unit_mw, rated } = JSON.parse(new TextDecoder().decode(await inflated(embedded(section.querySelector("script")))));
  const [buses, branches, devices] = [({ kind }) => kind === "bus", Conditions.isBranch, Conditions.isDevice]
    .map((wanted) => [...elements.keys()].filter((k) => wanted(elements[k])));
  const slider = h("input", { type: "range", min: 0, max: frames.length - 1, value: 0, autocomplete: "off", oninput: show });
  const [when, chosen, sheet] = [h("output"), h("p", { class: "note", role: "status" }), h("div")];
  section.append(h("label", {}, "Hour", slider, when), sheet, chosen);
  const diagram = new Diagram(sheet, elements, { rated, shy: true, onSelect: describe });

  function describe() {
    chosen.textContent = diagram.selected < 0 ? "Select or find anything for its values. Once the diagram has the focus, the wheel zooms."
      : diagram.describe(diagram.selected);
  }

  function show() {
    const frame = frames[slider.value], [value, flow] = [0, 0].map(() => new Float64Array(elements.length).fill(NaN));
    const fill = (target, places, numbers, unit, zero = 0) => places.forEach((k, row) => { target[k] = zero + unit * (numbers[row] ?? NaN); });
    fill(value, buses, frame.voltages, 1e-5, 1);
    fill(value, branches, frame.loadings, 0.01);
    fill(value, devices, frame.positions, 1);
    fill(flow, branches, frame.flows, unit_mw);
    const out = elements.map(() => false);
    for (const k of frame.out) out[k] = true;
    diagram.show({ value, flow, out });
    const broken = elements.filter((element, k) => Conditions.breach(element, value[k])).length;
    when.textContent = `${HOVER_TIMES[frame.step]}: ${frame.failed ? "no solution" : `${broken || "nothing"} beyond a limit`}`;
    slider.setAttribute("aria-valuetext", when.textContent);
    describe();
  }
  show();
})();
