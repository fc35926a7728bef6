// The report's network diagram, with a slider for the hour. network.py says how it is packed.
"use strict";

(async function drawNetwork() {
  const section = document.getElementById("network");
  if (!section) return;
  const packed = await inflated(embedded(section.querySelector("script")));
  const { elements, buses, branches, devices, low_pu, high_pu, frames, unit_mw, rated } = JSON.parse(new TextDecoder().decode(packed));
  const slider = h("input", { type: "range", min: 0, max: frames.length - 1, value: 0, autocomplete: "off", oninput: show });
  const [when, chosen, sheet] = [h("output"), h("p", { class: "note", role: "status" }), h("div")];
  section.append(h("label", {}, "Hour", slider, when), sheet, chosen);
  const diagram = new Diagram(sheet, elements, { rated, shy: true, onSelect: describe });

  function describe() {
    chosen.textContent = diagram.selected < 0 ? "Select or find anything for its values. Once the diagram has the focus, the wheel zooms."
      : diagram.describe(diagram.selected);
  }

  function show() {
    const frame = frames[slider.value], out = new Set(frame.out);
    for (const element of elements) Object.assign(element, { shown: [], flows: [] });
    buses.forEach((k, row) => elements[k].shown.push(
      { value: 1 + 1e-5 * (frame.voltages[row] ?? NaN), low: low_pu[row] ?? undefined, high: high_pu[row] ?? undefined }));
    branches.forEach((k, row) => {
      elements[k].shown.push({ value: 0.01 * (frame.loadings[row] ?? NaN) });
      elements[k].flows.push({ value: unit_mw * (frame.flows[row] ?? NaN) });
    });
    devices.forEach((k, row) => elements[k].shown.push({ value: frame.positions[row] }));
    diagram.show(Conditions.state(elements, (_, k) => out.has(k)));
    const broken = elements.filter((element, k) => Conditions.breach(element, diagram.state.value[k])).length;
    when.textContent = `${HOVER_TIMES[frame.step]}: ${frame.failed ? "no solution" : `${broken || "nothing"} beyond a limit`}`;
    slider.setAttribute("aria-valuetext", when.textContent);
    describe();
  }
  show();
})();
