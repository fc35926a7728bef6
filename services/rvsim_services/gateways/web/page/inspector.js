// The selected element, or else the whole grid: its values, their quality and trend, and its controls.

import { Chart } from "./chart.js";
import { Confirmation } from "./confirmation.js";
import { read } from "./connection.js";
import { disturbForm, operateForm } from "./controls.js";
import { GOOD, QUALITIES } from "./grid.js";
import { $, setText } from "./lists.js";
import { capital, pointName, reading, unitOf } from "./words.js";

const MOST_NEIGHBOURS = 40;

export class Inspector {
  constructor(select) {
    Object.assign(this, { select, chart: new Chart(), confirmation: new Confirmation() });
  }

  // Builds the panel for element k, or with -1 for the whole grid.
  open(grid, k, mayOperate) {
    const element = grid.elements[k], { confirmation } = this;
    // A device or a generator is judged by the voltage that it makes.
    const near = element?.at.length && !Conditions.isBranch(element) ? grid.buses(element).flatMap((bus) => bus.shown) : [];
    const points = element ? [...new Set([...element.shown, ...element.points, ...near])] : grid.totals;
    Object.assign(this, { grid, k, mayOperate, trended: points[0], condition: h("p", { id: "condition" }), lease: h("p", { class: "warn" }) });
    this.rows = points.map((point) => {
      const twin = near.includes(point) || points.some((other) => other !== point && other.kind === point.kind && point.owner >= 0);
      const onclick = () => { this.trended = point; this.refresh(); };
      const button = h("button", { type: "button", title: `Show the trend of ${point.id}`, onclick }, twin ? point.id : pointName(point));
      return { point, button, value: h("td", { "data-point": point.id }), quality: h("td") };
    });
    confirmation.cancel();
    const operate = mayOperate ? points.filter(({ control }) => control).flatMap((point) => operateForm(point, element, confirmation)) : [];
    const disturb = mayOperate && disturbForm(element, confirmation);
    this.forms = h("fieldset", {}, operate.length > 0 && [h("h3", {}, "Operate"), ...operate], disturb && [h("h3", {}, "Disturb"), disturb]);
    this.heading = h("h2", { tabindex: -1 }, element ? Conditions.title(element) : "The whole grid",
      element && h("button", { type: "button", title: "Back to the whole grid (Esc)", onclick: () => this.select(-1) }, "Close"));
    const facts = element ? [element.name, element.base_kv > 0 && `${element.base_kv} kV`] : ["Click anything, or press / to find it."];
    $("inspector").replaceChildren(h("div", {},
      this.heading, h("small", {}, facts.filter(Boolean).join(" · ")), this.condition, this.lease,
      h("table", {}, this.rows.map(({ button, value, quality }) => h("tr", {}, h("th", { scope: "row" }, button), value, quality))),
      mayOperate && [this.forms, confirmation.node], points.length > 0 && this.chart.node, element && this.neighbours(element)));
  }

  neighbours({ kind, at, attached }) {
    const beyond = kind === "tap" ? at.flatMap((branch) => this.grid.elements[branch].at) : [];
    const chips = [...new Set([...at, ...beyond, ...attached])].slice(0, MOST_NEIGHBOURS)
      .map((k) => h("button", { type: "button", onclick: () => this.select(k) }, Conditions.title(this.grid.elements[k])));
    return [h("h3", {}, "Connected to"), h("div", { class: "row chips" }, chips)];
  }

  show({ run }, online) {
    const element = this.grid.elements[this.k];
    this.forms.disabled = !online;
    for (const { point, quality } of this.rows) {
      setText(quality, online ? QUALITIES[point.quality] : "not live", online && point.quality === GOOD ? "" : "warn");
    }
    if (!online && this.confirmation.offered) this.confirmation.close();
    if (!element || element.kind === "junction") return;
    const breach = Conditions.breach(element, this.grid.state.value[this.k]);
    setText(this.condition, capital(Conditions.words(element, this.k, this.grid.state)), breach);
    const holder = run.controllers.find(({ leased }) => element.points.some(({ id }) => leased.includes(id)));
    setText(this.lease, holder ? `Leased by ${holder.name}` : "");
  }

  // Shows the present values, and fetches the trend unless one is on its way.
  async refresh() {
    for (const { point, button, value } of this.rows) {
      setText(value, reading(point));
      button.ariaPressed = point === this.trended;
    }
    this.stale = true;
    if (this.fetching) return;
    for (this.fetching = true; this.stale && this.trended;) {
      const point = this.trended;
      this.stale = false;
      const trend = await read("trend", { point: point.id }).catch(() => null);  // the banner tells of that
      if (trend?.hours.length && point === this.trended) this.showTrend(point, trend);
    }
    this.fetching = false;
  }

  showTrend(point, { hours, times, values }) {
    const limited = point.kind === "voltage" || point.kind === "loading", span = hours.at(-1) - hours[0];
    // Until time has passed, the changes stand side by side.
    const x = span ? [...hours, hours.at(-1) + span / 20] : [...hours.keys(), hours.length];
    this.chart.show({
      title: "Trend", remark: `${point.id}${unitOf(point) && `,${unitOf(point)}`}`, x, lines: [values], ends: [times[0], times.at(-1)],
      limits: limited ? [point.low, point.high].filter((limit) => limit > 0) : [], empty: "No valid value",
    });
  }
}
