// The whole grid now: its totals, its alarms, and its devices with their budgets.

import { BLOCKED, GOOD, INVALID } from "./grid.js";
import { $, setText, showList, textRow } from "./lists.js";
import { amount, clock, counted, fixed, pointName, reading } from "./words.js";

const MOST_ALARMS = 60, MOST_PAST = 20, MOST_DEVICES = 100;
const SIGNS = { high: "▲", low: "▼", overload: "!" };

export function showTotals(grid) {
  const known = (kind) => (grid.byKind[kind] ?? []).map(({ value }) => value).filter(Number.isFinite);
  const extreme = (kind, pick) => known(kind).reduce((a, b) => pick(a, b), known(kind)[0]);
  const breaks = (...kinds) => grid.elements.some((element, k) => kinds.includes(Conditions.breach(element, grid.state.value[k])));
  const load = known("load_p").length ? `${amount(known("load_p").reduce((sum, mw) => sum + mw))} MW` : "–";
  const totals = [
    grid.byKind.load_p && { key: "Load", text: load },
    { key: "Voltage", text: `${fixed(extreme("voltage", Math.min), 3)} – ${fixed(extreme("voltage", Math.max), 3)} pu`, bad: breaks("high", "low") },
    grid.byKind.loading && { key: "Worst loading", text: `${fixed(extreme("loading", Math.max), 1)} %`, bad: breaks("overload") },
    ...grid.totals.filter(({ kind, value }) => kind !== "unserved" || value > 0).slice(0, 6)
      .map((point) => ({ key: pointName(point), text: reading(point), bad: isBeyond(point) })),
  ];
  showList($("totals"), totals.filter(Boolean), ({ key }) => {
    const value = h("dd"), tile = h("div", {}, h("dt", {}, key), value);
    tile.update = ({ text, bad }) => setText(value, bad ? `⚠ ${text}` : text, bad ? "bad" : "");
    return tile;
  });
}

const isBeyond = ({ kind, value, low, high }) => value < low || value > (kind === "unserved" ? 0 : high);

// An element's alarm, if it has one. The higher its `rank`, the higher it is listed.
function alarmOf(element, k, grid, solved) {
  const { value, out } = grid.state, breach = Conditions.breach(element, value[k]);
  if (out[k]) return element.in_service && { sign: "✕", tone: "", rank: Conditions.isBranch(element) ? 1e6 : 0.9 };
  if (breach) return { sign: SIGNS[breach], tone: breach, rank: breach === "overload" ? value[k] / 100 : Math.abs(Conditions.place(element, value[k])) };
  if (element.kind === "bus" && Number.isNaN(value[k]) && element.shown.length) return solved && { sign: "⊘", tone: "bad", rank: 1e5 };
  if (element.points.some(({ quality }) => quality === BLOCKED)) return { sign: "■", tone: "warn", rank: 0.95, note: "stuck" };
  return false;
}

export function showAlarms(grid, hours, select) {
  const solved = grid.byKind.voltage.some(({ quality }) => quality !== INVALID);
  const doubtful = grid.points.filter(({ quality }) => quality !== GOOD && quality !== INVALID && quality !== BLOCKED).length;
  const ofElements = grid.elements.map((element, k) => ({ k, ...alarmOf(element, k, grid, solved) }))
    .filter(({ sign }) => sign).sort((a, b) => b.rank - a.rank);
  const general = [
    !solved && { key: "collapse", text: "⚠ No bus has a voltage", note: "The power flow has no solution.", tone: "bad" },
    ...grid.totals.filter(isBeyond).map((point) => ({ key: point.id, text: `⚠ ${pointName(point)}`, note: reading(point), tone: "bad" })),
    doubtful && { key: "quality", text: `? ${counted(doubtful, "point")}`, note: "not topical or substituted", tone: "warn" },
  ].filter(Boolean);
  const listed = ofElements.slice(0, MOST_ALARMS).map(({ k, sign, tone, note }) => ({
    key: k, tone, choose: () => select(k), text: `${sign} ${Conditions.title(grid.elements[k])}`,
    note: note ?? Conditions.words(grid.elements[k], k, grid.state),
  }));
  const more = ofElements.length > MOST_ALARMS ? [{ key: "more", text: `and ${ofElements.length - MOST_ALARMS} lesser ones`, tone: "past" }] : [];
  const past = hours.latest.filter(({ note }) => note).slice(-MOST_PAST).reverse()
    .map(({ step, time, note }) => ({ key: `hour ${step}`, text: `Earlier: ${clock(time)}`, note, tone: "past" }));
  setText($("alarm-count"), `${general.length + ofElements.length || "none"} now`);
  showList($("alarms"), [...general, ...listed, ...more, ...past], textRow);
}

export function showDevices(grid, select, selected) {
  const all = grid.elements.flatMap((element, k) => Conditions.isDevice(element) ? [{ key: k, element, budget: grid.of(element, "budget")[0] }] : []);
  const spent = ({ budget }) => budget.high - budget.value;
  const items = all.length <= MOST_DEVICES ? all
    : [...all.sort((a, b) => spent(b) - spent(a)).slice(0, MOST_DEVICES), { key: "more", text: `The busiest ${MOST_DEVICES} of ${all.length}. Find the others by name.`, tone: "past" }];
  showList($("devices"), items, (item) => {
    if (!item.element) return textRow(item);
    const { key, element, budget } = item, [position, left, bar] = [h("span"), h("span"), h("progress", { max: budget.high || 1, "aria-hidden": "true" })];
    const button = h("button", { type: "button", title: element.name, onclick: () => select(key) }, h("b", {}, element.label), position, bar, left);
    return Object.assign(h("li", {}, button), { update() {
      setText(position, reading(element.shown[0]));
      setText(left, budget.value ? `${budget.value}/${budget.high}` : "spent", budget.value ? "" : "warn");
      [bar.value, button.ariaCurrent] = [budget.value || 0, key === selected];
    } });
  });
}
