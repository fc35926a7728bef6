// Numbers, points, refusals and journal entries in words.

const POINTS = {
  tap: "Ratio", shunt: "Size at 1 pu", vm: "Voltage set point", p: "MW set point", q: "Mvar set point",
  position: "Position", budget: "Budget left today", voltage: "Voltage", angle: "Angle", load_p: "Active load",
  load_q: "Reactive load", from_p: "P in at first bus", from_q: "Q in at first bus", to_p: "P in at second bus",
  to_q: "Q in at second bus", loading: "Loading", closed: "Status", gen_p: "Active output", gen_q: "Reactive output",
  running: "Status", available_p: "Available", reserve: "Reactive reserve", unserved: "Unserved",
};
const REASONS = {
  BUDGET_SPENT: "The budget for today is spent", TOO_SOON: "It is too soon after its last move",
  OUT_OF_RANGE: "That is out of range", NOT_SELECTED: "The selection no longer holds", NOT_YOURS: "Another controller has it",
  STALE_REVISION: "The grid has changed meanwhile", STUCK: "The device is stuck", TOO_LATE: "Its time has passed",
  TOO_EARLY: "Its time has not come",
};
const UNITS = { percent: " %", degrees: "°", ratio: "", operations: "", steps: "", "": "" };
const FORMATS = [0, 1, 2, 3, 4].map((digits) => new Intl.NumberFormat("en", { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" }));

export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
export const fixed = (value, digits) => Number.isFinite(value) ? FORMATS[digits].format(value).replace("-", "−") : "–";
export const amount = (value) => fixed(value, [1000, 100, 10, 0.1, 0].findIndex((least) => Math.abs(value) >= least));
export const unitOf = ({ unit }) => UNITS[unit] ?? ` ${unit}`;
export const pointName = ({ kind, id }) => POINTS[kind] ?? capital(id.replaceAll("_", " "));
const enumWords = (name, prefix) => name.slice(prefix.length).toLowerCase().replaceAll("_", " ");

export function reading(point, value = point.value) {
  if (!Number.isFinite(value)) return "–";
  if (point.kind === "closed" || point.kind === "running") return value ? "in service" : "out";
  if (point.kind === "position") return Conditions.signed(value);
  if (point.kind === "budget") return `${value} of ${point.high}`;
  const digits = { pu: 4, ratio: 4, percent: 1, degrees: 2 }[point.unit] ?? (Number.isInteger(value) ? 0 : null);
  return (digits === null ? amount(value) : fixed(value, digits)) + unitOf(point);
}

// A minute of an hour, on the run's own clock.
export function clock(time, minute = 0) {
  return new Date(Date.parse(`${time.slice(0, 10)}T${time.slice(11, 16)}Z`) + 60000 * minute).toISOString().slice(0, 16).replace("T", " ");
}

export function refusalWords({ reason = "", detail }) {
  const why = REASONS[reason.replace("REFUSAL_REASON_", "")];
  return why ? `${why}: ${detail}` : capital(detail);
}

function faultWords({ kind, target, amount: size, hours, step }, now) {
  const what = kind === "FAULT_KIND_LOAD_STEP" ? `load × ${+size.toFixed(4)} ${target ? `at bus ${target}` : "everywhere"}`
    : `${enumWords(kind, "FAULT_KIND_")} ${target}`;
  return `${capital(what)}${step > now ? ` from hour ${step + 1}` : ""}${hours ? ` for ${counted(hours, "hour")}` : ""}`;
}

export function entryWords({ commands, injections, faults, refusals, left_out, step }, grid) {
  const MOST = 3;
  const items = [
    ...refusals.map((refusal) => `✕ Refused ${refusal.control || "the batch"}. ${refusalWords(refusal)}`),
    ...faults.map((fault) => faultWords(fault, step)),
    ...commands.map(({ control, set_value }) => `${control} → ${set_value === undefined ? "its schedule" : reading(grid.byId.get(control), set_value)}`),
    ...injections.map(({ bus, node, quantity, value }) => `bus ${node || bus} ${enumWords(quantity, "QUANTITY_")} → ${value === undefined ? "its profile" : amount(value)}`),
  ];
  const more = items.slice(MOST).length + left_out;
  return items.slice(0, MOST).join(", ") + (more ? ` and ${more} more` : "");
}
