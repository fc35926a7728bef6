// The story so far: the closed hours as charts, the journal, and who holds which lease.

import { Chart } from "./chart.js";
import { $, showList, textRow } from "./lists.js";
import { amount, clock, counted, entryWords } from "./words.js";

const [loss, cost, band] = [0, 0, 0].map(() => new Chart());
$("story").append(loss.node, cost.node, band.node);

// The limit on one side, if all buses have the same.
function sharedLimit(grid, side) {
  const limits = new Set(grid.byKind.voltage.map((point) => point[side]));
  return limits.size === 1 ? [...limits].filter((pu) => pu > 0 && pu < 2) : [];
}

export function showHours({ latest, loss_mwh, cost: total, violation_hours, failed_hours }, grid, currency) {
  const column = (name) => latest.map((hour) => hour[name] ?? NaN), last = latest.at(-1);
  const shared = {
    x: [...column("step"), last?.step + 1], ends: last && [clock(latest[0].time), clock(last.time, 60)],
    empty: last ? "No hour had a solution" : "No hour has closed yet",
    marks: [...latest.keys()].filter((k) => latest[k].status !== "HOUR_STATUS_OK"),
  };
  const unsolved = failed_hours ? `, ${failed_hours} h unsolved` : "";
  cost.node.hidden = last?.cost == null;
  loss.show({ ...shared, title: "Loss, MW", remark: last ? `${amount(loss_mwh)} MWh${unsolved}` : "", lines: [column("loss_mw")] });
  cost.show({ ...shared, title: currency ? `Cost, ${currency}/h` : "Cost per hour", remark: `${amount(total)} in all`, lines: [column("cost")] });
  band.show({
    ...shared, title: "Voltage, pu", remark: last ? counted(violation_hours, "violation hour") : "",
    lines: [column("vm_max_pu"), column("vm_min_pu")], limits: [...sharedLimit(grid, "low"), ...sharedLimit(grid, "high")],
  });
}

export function showJournal(entries, grid) {
  showList($("journal"), entries.toReversed().map((entry) => ({
    key: entry.number, text: entryWords(entry, grid), tone: entry.refusals.length ? "bad" : "",
    note: `${clock(entry.time, entry.minute)} · ${entry.by}`,
  })), textRow);
}

export function showControllers({ controllers }) {
  const MOST = 6;
  showList($("controllers"), controllers.map(({ name, registered, stepped, leased }) => ({
    key: name, text: `${name} · ${!registered ? "not registered" : stepped ? "done with the hour" : "registered"}`,
    note: leased.length ? `Leases ${leased.slice(0, MOST).join(", ")}${leased.length > MOST ? ` and ${leased.length - MOST} more` : ""}` : "No lease",
  })), textRow);
}
