// The controls' courses, a page of them at a time. controls.py says how they are packed.
"use strict";

const PER_PAGE = LONG ? 6 : 12;

async function inflated(packed) {
  const deflated = new Blob([Uint8Array.from(atob(packed), (letter) => letter.charCodeAt(0))]);
  const stream = deflated.stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function unpacked(packed, width) {
  const bytes = await inflated(packed);
  const bits = new Uint32Array(bytes.length / 4), values = new Float32Array(bits.buffer);
  for (let row = 0; row < bits.length; row += width) {
    for (let k = 0; k < width; k++) {
      let change = 0;
      for (let rank = 0; rank < 4; rank++) change |= bytes[4 * row + rank * width + k] << (8 * rank);
      bits[row + k] = (change << 6) ^ (row ? bits[row - width + k] : 0);
    }
  }
  return (column) => Array.from({ length: values.length / width }, (_, hour) => {
    const value = values[hour * width + column];
    return Number.isFinite(value) ? Number(value.toPrecision(5)) : null;
  });
}

// At least a step high, so that a device at rest does not magnify its ideal's noise.
function span(series, step) {
  const known = series.flatMap(({ y }) => y).filter((value) => value !== null);
  const [low, high] = [Math.min, Math.max].map((pick) => known.reduce((a, b) => pick(a, b), known[0]));
  const pad = Math.max(0.08 * (high - low), (step ?? 0.002) / 2);
  return [low - pad, high + pad];
}

function card(control) {
  const [figure, caption, id, remark, plot] = ["figure", "figcaption", "b", "span", "div"]
    .map((name) => document.createElement(name));
  id.textContent = control.id;
  caption.title = remark.textContent = [control.remark, control.name].filter(Boolean).join(" · ");
  plot.className = "plot";
  caption.append(id, " ", remark);
  figure.append(caption, plot);
  return figure;
}

function chooseDay(select) {
  const dates = HOURS.times.map((time) => time.slice(0, 10)), days = [...new Set(dates)];
  const hoursOf = (date) => [dates.indexOf(date) - 0.5, dates.lastIndexOf(date) + 0.5];
  select.append(...days.map((date) => new Option(date)));
  select.hidden = days.length < 2;
  select.onchange = () => zoomAll(select.selectedIndex ? hoursOf(select.value) : WHOLE);
  document.addEventListener("zoomed", () => {
    select.selectedIndex = 1 + days.findIndex((date) => String(hoursOf(date)) === String(shownHours));
  });
}

async function showControls({ controls, devices }) {
  const course = await unpacked(document.getElementById("packed").textContent, controls.length + devices);
  const [find, order, day, previous, next, status] = document.getElementById("chooser").children;
  const cards = document.getElementById("courses");
  controls.forEach((control, column) => { control.column = column; });
  chooseDay(day);
  let first = 0;

  function seriesOf({ column }) {
    const ideal = column < devices ? course(controls.length + column) : [];
    const guide = ideal.some((value) => value !== null) ? [{ name: "ideal", y: ideal, style: "guide" }] : [];
    return [...guide, { name: "set", y: course(column), style: "stairs" }];
  }

  function show(from) {
    const wanted = find.value.trim().toLowerCase();
    const exact = controls.filter(({ id }) => id.toLowerCase() === wanted);
    const found = exact.length ? exact
      : controls.filter(({ id, name }) => `${id} ${name}`.toLowerCase().includes(wanted));
    if (order.selectedIndex === 0) found.sort((a, b) => b.moves - a.moves);
    const page = found.slice(first = from, from + PER_PAGE), series = page.map(seriesOf);
    cards.querySelectorAll(".plot").forEach((plot) => Plotly.purge(plot));
    cards.replaceChildren(...page.map(card));
    page.forEach(({ unit, step }, k) => draw(cards.children[k].lastChild,
      { series: series[k], y_label: unit, y_range: span(series[k], step), small: true }));
    previous.disabled = first === 0;
    next.disabled = first + PER_PAGE >= found.length;
    status.textContent = !page.length ? "No control matches." : `${first + 1}–${first + page.length} of ${found.length}`;
    if (series.some((lines) => lines.length > 1)) status.append(". Blue: as set. Orange: the ideal, with no steps and no budget.");
  }

  find.oninput = order.onchange = () => show(0);
  previous.onclick = () => show(first - PER_PAGE);
  next.onclick = () => show(first + PER_PAGE);
  show(0);
}

if (document.getElementById("controls")) showControls(embedded(document.getElementById("controls")));
