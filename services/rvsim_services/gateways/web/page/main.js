// Starts the page and keeps it up to date. It asks for the next view only when it has painted the
// last, so a slow or hidden tab simply skips frames.

import { Unauthorised, read, token } from "./connection.js";
import { Grid } from "./grid.js";
import { Header, hasEnded } from "./header.js";
import { Inspector } from "./inspector.js";
import { $, setText } from "./lists.js";
import { showAlarms, showDevices, showTotals } from "./overview.js";
import { showControllers, showHours, showJournal } from "./story.js";
import { capital } from "./words.js";

const RETRY_MILLISECONDS = 500;
let grid, diagram, view = {}, online = false;
const select = (k) => diagram.select(k, true);
const [header, inspector] = [new Header(), new Inspector(select)];
const mayOperate = () => view.may_operate && !hasEnded(view.run);
const anchor = ({ kind, label }) => `#${kind}/${encodeURIComponent(label)}`;

function inspect(k, focus) {
  history.replaceState(null, "", k < 0 ? location.pathname : anchor(grid.elements[k]));
  inspector.open(grid, k, mayOperate());
  inspector.show(view, online);
  inspector.refresh();
  showDevices(grid, select, k);
  if (focus) inspector.heading.focus();
}

// The address keeps the selection, and the tab keeps the zoom, so that a reload loses neither.
function drawGrid() {
  const key = `zoom ${view.run.scenario} ${grid.elements.length}`, zoom = JSON.parse(sessionStorage.getItem(key));
  const onMove = ({ x, y, scale, fitted }) => sessionStorage.setItem(key, JSON.stringify(fitted ? null : [x, y, scale]));
  for (const list of document.querySelectorAll(".list")) list.replaceChildren();
  document.body.classList.remove("loading");
  diagram = new Diagram($("diagram"), grid.elements, { rated: Boolean(grid.byKind.loading), onSelect: inspect, onMove });
  if (zoom) diagram.viewport.moveTo(...zoom);
  else diagram.viewport.fit();
  diagram.select(grid.elements.findIndex((element) => anchor(element) === location.hash));
}

function showOutage(words) {
  online = !words;
  document.body.classList.toggle("offline", !online);
  $("banner").hidden = online;
  setText($("banner"), words && `⚠ ${capital(words)}. The values are not live. This page reconnects by itself.`);
  if (!diagram) return;
  header.show(view, online);
  inspector.show(view, online);
}

function show(news) {
  Object.assign(view, news);
  if (!view.frame || !view.run) return;
  const fresh = diagram ? news : view;
  if (fresh.frame) grid.take(view.frame);
  if (!diagram) drawGrid();
  if (inspector.mayOperate !== mayOperate()) inspect(diagram.selected);
  if (fresh.frame) {
    diagram.show(grid.state);
    inspector.refresh();
    showTotals(grid);
    showDevices(grid, select, diagram.selected);
  }
  if (fresh.frame || fresh.hours) showAlarms(grid, view.hours, select);
  if (fresh.hours) showHours(view.hours, grid, view.run.currency);
  if (fresh.journal) showJournal(view.journal, grid);
  if (fresh.run) showControllers(view.run);
  showOutage(view.outage);
}

function signIn() {
  const form = $("sign-in");
  [form.hidden, diagram, view] = [false, null, {}];
  document.body.classList.add("loading");
  showOutage("");
  setText(form.querySelector("p"), token.get() ? "That token is not valid." : "");
  form.elements.token.focus();
  return new Promise((resolve) => {
    form.onsubmit = (event) => {
      event.preventDefault();
      token.set(form.elements.token.value);
      form.reset();
      form.hidden = true;
      resolve();
    };
  });
}

// Returns what has changed. A gateway that has started anew may have another grid.
async function nextView() {
  const news = await read("view", { after: view.version ?? 0, edition: grid?.edition ?? "" });
  if (news.edition === grid?.edition) return news;
  [grid, diagram, view] = [new Grid(await read("grid", {}, 120)), null, {}];
  return news.edition === grid.edition ? news : {};
}

document.addEventListener("keydown", (event) => {
  if (!diagram) return;
  if (event.key === "/" && !event.target.matches("input")) {
    event.preventDefault();
    document.querySelector(".finder input").focus();
  } else if (event.key === "Escape" && !event.target.matches("[type=search]")) {
    if (inspector.confirmation.offered) inspector.confirmation.cancel();
    else select(-1);
  }
});

for (;;) {
  const news = await nextView().catch(async (error) => {
    if (error instanceof Unauthorised) return signIn();
    showOutage("the server does not answer");
    await new Promise((resolve) => setTimeout(resolve, RETRY_MILLISECONDS));
  });
  if (news) show(news);
  await new Promise(requestAnimationFrame);
}
