// The forms that move a control, trip a branch or a unit, and step a load.

import { commandId, order } from "./connection.js";
import { counted, fixed, pointName, reading, unitOf } from "./words.js";

const button = (text, onclick) => h("button", { type: "button", onclick }, text);
const form = (submit, ...parts) => h("form", { class: "row", onsubmit(event) { event.preventDefault(); submit(); } }, parts);

export function operateForm(point, element, confirmation) {
  const offer = (words, action) => {
    const command = { control: point.id, ...action }, fields = { commands: [command], selected: true, command_id: commandId() };
    confirmation.offer(words, () => order("operate", fields), command);
  };
  if (point.device) {
    const { first_position: first, last_position: last, values } = point.device;
    const move = (verb, steps, action) => {
      const position = element.shown[0].value + steps, value = values[position - first];
      offer(`${verb} ${point.id}${value === undefined ? "" : ` to position ${Conditions.signed(position)} (${reading(point, value)})`}`, action);
    };
    return [h("div", { class: "row wide" }, button("▲ Raise", () => move("Raise", 1, { raise_steps: 1 })), button("▼ Lower", () => move("Lower", -1, { lower_steps: 1 })),
      h("small", {}, `Positions ${Conditions.signed(first)} to ${Conditions.signed(last)}`))];
  }
  const input = h("input", { type: "number", step: "any", required: true, "aria-label": `${pointName(point)} of ${point.id}`, placeholder: fixed(point.value, 3) });
  const range = [point.low, point.high].map((limit) => limit === undefined ? "no limit" : +limit.toFixed(4)).join(" to ");
  const set = () => offer(`Set ${point.id} to ${input.valueAsNumber}${unitOf(point)}`, { set_value: input.valueAsNumber });
  const release = point.kind !== "vm" && button("Follow schedule", () => offer(`Give ${point.id} back to its schedule`, { follow_schedule: true }));
  return [h("small", {}, `${pointName(point)}, ${range}${unitOf(point)}`), form(set, input, h("button", {}, "Set"), release)];
}

// For a branch, a generator, a bus, or with no element the whole grid. Otherwise there is none.
export function disturbForm(element, confirmation) {
  const lasting = h("select", { "aria-label": "For how long" }, [1, 2, 4, 8, 24].map((hours) => h("option", { value: hours }, `for ${counted(hours, "hour")}`)),
    h("option", { value: "" }, "to the end"));
  const offer = (words, fault) => {
    const fields = { fault: { ...fault, target: element?.label ?? "", hours: Number(lasting.value) || null }, command_id: commandId() };
    confirmation.offer(`${words} ${lasting.selectedOptions[0].text}`, () => order("fault", fields));
  };
  if (element?.status.length) {
    const kind = Conditions.isBranch(element) ? "FAULT_KIND_BRANCH_OUTAGE" : "FAULT_KIND_GENERATOR_OUTAGE";
    return form(() => offer(`Trip ${element.kind} ${element.label}`, { kind }), h("button", {}, "Trip"), lasting);
  }
  if (element && element.kind !== "bus") return null;
  const percent = h("input", { type: "number", step: "any", min: -100, value: 10, required: true, class: "narrow", "aria-label": "Change of load, in per cent" });
  const step = () => offer(`Change ${element ? `the load at bus ${element.label}` : "all load"} by ${percent.valueAsNumber > 0 ? "+" : ""}${percent.valueAsNumber} %`,
    { kind: "FAULT_KIND_LOAD_STEP", amount: 1 + percent.valueAsNumber / 100 });
  return form(step, h("button", {}, "Step load"), percent, "%", lasting);
}
