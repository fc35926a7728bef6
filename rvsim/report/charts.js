// Draws the charts that charts.py describes. An hourly chart counts steps along x, so that days of
// any length draw alike; its ticks tell the time, and all of them zoom together.
"use strict";

const COLOURS = ["#1f5fa8", "#e08214", "#2a9168", "#8a56ac", "#3fa7c9", "#8c6239", "#d0589a", "#6b7480"];
const RED = "#b3261e";
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const CONFIG = { responsive: true, displaylogo: false, showTips: false, doubleClick: "reset",
                 modeBarButtons: [["toImage", "resetScale2d"]] };

const embedded = (element) => element && JSON.parse(element.textContent);
const HOURS = embedded(document.getElementById("hours")) ?? { times: [] };
const WHOLE = [-0.5, HOURS.times.length - 0.5];
const LONG = HOURS.times.length > 7 * 24 + 1;  // then each chart gets the page's whole width
const HOVER_TIMES = Object.fromEntries(HOURS.times.map((time, step) =>
  [step, `${time.slice(0, 10)} ${time.slice(11, 16)} ${time.slice(19)} (step ${step})`]));
let shownHours = WHOLE;

// Plotly reads tags and links in its labels.
const literal = (value) => typeof value !== "string" ? value
  : value.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function timeAxis(plot) {
  const { times } = HOURS, room = Math.max(2, Math.floor(plot.clientWidth / 68));
  const startsDay = (step) => !step || times[step].slice(0, 10) !== times[step - 1].slice(0, 10);
  const steps = [...times.keys()].filter((step) => step >= shownHours[0] && step <= shownHours[1]);
  const every = (hours) => steps.filter((step) => times[step].slice(11, 13) % hours === 0);
  const days = steps.filter(startsDay);
  const tickvals = [1, 2, 3, 6, 12].map(every).find((ticks) => ticks.length <= room)
    ?? days.filter((_, k) => k % Math.ceil(days.length / room) === 0);
  const ticktext = tickvals.map((step) => !startsDay(step) ? times[step].slice(11, 16)
    : `${Number(times[step].slice(8, 10))} ${MONTHS[times[step].slice(5, 7) - 1]}`);
  return { range: [...shownHours], tickvals, ticktext };
}

function zoom(change) {
  if (change["xaxis.tickvals"] || !Object.keys(change).some((key) => /^xaxis\.(auto)?range/.test(key))) return;
  const [from, to] = [change["xaxis.range[0]"], change["xaxis.range[1]"]];
  const reset = from === undefined || to === undefined;
  zoomAll(reset ? WHOLE : [Math.max(from, WHOLE[0]), Math.min(to, WHOLE[1])]);
}

function zoomAll(hours) {
  shownHours = hours;
  document.querySelectorAll(".hourly").forEach(showHours);
  document.dispatchEvent(new Event("zoomed"));
}

function showHours(plot) {
  const axis = Object.entries(timeAxis(plot)).map(([key, value]) => [`xaxis.${key}`, value]);
  return Plotly.relayout(plot, Object.fromEntries(axis));
}

// Hour k is drawn from k - 0.5 to k + 0.5, and a tick at the middle of its part of that.
const tickPlace = (k, ticks) => (k + 0.5) / ticks - 0.5;

function trace({ name, x, y, style, ticks = 1 }, colour, small) {
  const base = { name: literal(name), x: x ? x.map(literal) : y.map((_, k) => tickPlace(k, ticks)), y: y.map(literal) };
  if (ticks > 1) base.text = y.map((_, k) => `from minute ${k % ticks * 60 / ticks}`);
  if (style === "bar") return { ...base, type: "bar", marker: { color: colour, line: { width: 0 } } };
  if (style === "cap") {
    return { ...base, mode: "markers", marker: { symbol: "line-ew", size: 11, line: { color: RED, width: 2 } } };
  }
  if (style === "limit") {
    const line = { color: RED, width: 1.2, dash: "dash" };
    return { ...base, x: [...WHOLE], y: [y[0], y[0]], mode: "lines", line, hoverinfo: "skip" };
  }
  const line = { color: colour, width: y.length > 400 ? 1 : 1.8 };
  if (style === "guide") Object.assign(line, { color: COLOURS[1], dash: y.length > 400 ? "solid" : "dot" });
  if (style === "stairs") Object.assign(line, { color: COLOURS[0], shape: "hvh" });
  // A point between two gaps has no line to show it.
  const alone = y.map((value, k) => value !== null && (y[k - 1] ?? y[k + 1] ?? null) === null);
  const dots = style === "line" && !small && y.length <= 50;
  if (!dots && !alone.includes(true)) return { ...base, mode: "lines", line };
  const marker = { size: alone.map((is) => is ? 7 : dots ? 4 : 0), opacity: 1, line: { width: 0 } };
  return { ...base, mode: "lines+markers", line, marker };
}

// One outline for each stretch of hours, since Plotly would fill across a gap.
function band([{ y: top, ticks = 1 }, { y: bottom }]) {
  const x = [], y = [];
  for (let start = 0, end = 0; end <= top.length; end++) {
    if ((top[end] ?? null) !== null) continue;
    for (let k = start; k < end; k++) { x.push(tickPlace(k, ticks)); y.push(top[k]); }
    for (let k = end - 1; k >= start; k--) { x.push(tickPlace(k, ticks)); y.push(bottom[k]); }
    x.push(null); y.push(null);
    start = end + 1;
  }
  return { x, y, mode: "none", fill: "toself", fillcolor: "rgba(31,95,168,.13)", hoverinfo: "skip", showlegend: false };
}

function shading() {
  const kinds = [["violation", HOURS.violation, "rgba(179,38,30,.08)"], ["no solution", HOURS.failed, "rgba(28,36,48,.20)"]];
  return kinds.filter(([, steps]) => steps.length).map(([name, steps, colour]) => {
    const marked = new Set(steps), x = [], y = [];
    for (const step of steps) {
      if (!marked.has(step - 1)) { x.push(step - 0.5, step - 0.5); y.push(0, 1); }
      if (!marked.has(step + 1)) { x.push(step + 0.5, step + 0.5, null); y.push(1, 0, null); }
    }
    return { name, x, y, yaxis: "y2", mode: "none", fill: "toself", fillcolor: colour, hoverinfo: "skip" };
  });
}

function traces(series, small) {
  const edges = series.filter(({ style }) => style === "edge");
  const drawn = series.map((one, k) => {
    const made = trace(one, COLOURS[k % COLOURS.length], small);
    if (one.style === "edge" && k) made.line.color = COLOURS[4];
    if (one.style === "line" && k >= COLOURS.length) made.line.dash = "dash";
    if (one.style === "limit") Object.assign(made, { legendgroup: "limit", showlegend: series[k - 1].style !== "limit" });
    return made;
  });
  return edges.length ? [band(edges), ...drawn] : drawn;
}

// Steps, stages and counts have no halves.
function wholeTicks(values) {
  const known = values.filter((value) => value !== null);
  const few = known.every((value) => Number.isInteger(value) && Math.abs(value - known[0]) <= 5);
  return few ? { dtick: 1 } : {};
}

async function draw(plot, { series, x_label = "", y_label, y_range, small = false }) {
  const hourly = !series[0].x, data = traces(series, small);
  const axis = (label) => ({
    title: { text: literal(label), standoff: 8 }, automargin: true, gridcolor: "#eceff3", zeroline: false,
    exponentformat: "none", hoverformat: ".7~g",
  });
  const xaxis = { ...axis(x_label), showline: true, linecolor: "#c3cad3" };
  const yaxis = { ...axis(y_label), fixedrange: hourly };
  if (y_range) Object.assign(yaxis, { range: y_range, hoverformat: ".5~g", nticks: 6 });
  if (series.some(({ style }) => style === "bar")) Object.assign(yaxis, wholeTicks([0, ...series.flatMap(({ y }) => y)]));
  if (hourly) {
    Object.assign(xaxis, timeAxis(plot), { range: [...WHOLE], tickangle: 0, hoverformat: "d", labelalias: HOVER_TIMES });
    if (!small) data.push(...shading());
  } else {
    const xs = series.flatMap(({ x }) => x), named = xs.some((x) => typeof x === "string");
    Object.assign(xaxis, named ? { type: "category", showgrid: false, tickfont: { size: 11 } } : wholeTicks(xs));
  }
  await Plotly.newPlot(plot, data, {
    xaxis, yaxis, yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
    font: { family: getComputedStyle(plot).fontFamily, size: small ? 11 : 12, color: "#3d4754" },
    margin: { l: small ? 52 : 60, r: 12, t: small ? 6 : 26, b: 24 },
    showlegend: !small && data.length > 1, barmode: hourly ? "stack" : "group",
    legend: { orientation: "h", traceorder: "normal", x: 0, y: 1, yanchor: "bottom", bgcolor: "rgba(0,0,0,0)" },
    hovermode: hourly || xaxis.type ? "x unified" : "closest", hoverlabel: { namelength: 60 },
  }, { ...CONFIG, displayModeBar: small ? false : "hover" });
  if (hourly) await followZoom(plot);
}

// Within its limits a bus goes from pale blue through white to amber; beyond them it is dark.
async function drawMap(plot, { buses, middle_pu, half_pu, hours, permille }) {
  const at = (z) => (z + 1500) / 3000;
  const colorscale = [[-1500, "#1b0f4d"], [-1001, "#3d2a9e"], [-1000, "#7fb2e0"], [0, "#f7f7f4"], [1000, "#f0b661"],
                      [1001, RED], [1500, "#5c0d09"]].map(([z, colour]) => [at(z), colour]);
  const pu = (row, z) => (middle_pu[row] + half_pu[row] * z / 1000).toFixed(3);
  const text = permille.map((cells, row) => cells.map((z) =>
    `bus ${buses[row]}: ${z === null ? "no voltage" : `${pu(row, z)} pu`}, limits ${pu(row, -1000)} to ${pu(row, 1000)}`));
  const colorbar = { tickvals: [-1000, 0, 1000], ticktext: ["lower limit", "middle", "upper limit"], thickness: 12, outlinewidth: 0 };
  const map = { type: "heatmap", z: permille, x0: (hours - 1) / 2, dx: hours, y: buses.map(String), text,
                zmin: -1500, zmax: 1500, colorscale, colorbar, hovertemplate: "%{x}<br>%{text}<extra></extra>" };
  plot.style.height = `${Math.min(420, 130 + 12 * buses.length)}px`;
  await Plotly.newPlot(plot, [map], {
    xaxis: { ...timeAxis(plot), range: [...WHOLE], tickangle: 0, hoverformat: "d", labelalias: HOVER_TIMES, showgrid: false, zeroline: false },
    yaxis: { type: "category", autorange: "reversed", title: { text: "bus" }, automargin: true, fixedrange: true, showgrid: false },
    font: { family: getComputedStyle(plot).fontFamily, size: 12, color: "#3d4754" },
    margin: { l: 60, r: 12, t: 8, b: 24 }, plot_bgcolor: "#c9cdd3",
  }, { ...CONFIG, displayModeBar: "hover" });
  await followZoom(plot);
}

async function followZoom(plot) {
  plot.classList.add("hourly");
  if (shownHours !== WHOLE) await showHours(plot);
  plot.on("plotly_relayout", zoom);
}

async function drawFigures(within) {
  for (const script of within.querySelectorAll("figure > script")) {
    const plot = script.previousElementSibling;
    if (!plot.offsetParent || plot.data) continue;
    const described = embedded(script);
    await (described.map ? drawMap(plot, described.map) : draw(plot, described));
  }
}

for (const choice of document.querySelectorAll(".choice")) {
  const select = choice.querySelector("select");
  select.autocomplete = "off";
  select.onchange = () => {
    choice.querySelectorAll(":scope > div").forEach((panel, k) => { panel.hidden = k !== select.selectedIndex; });
    drawFigures(choice);
  };
}
document.body.classList.toggle("long", LONG);
drawFigures(document);
