// The clock, the run's state, who the hour is waiting for, and the buttons that pause and step.

import { order } from "./connection.js";
import { $, setText } from "./lists.js";
import { clock, counted, refusalWords } from "./words.js";

const STATES = { WAITING: "◷ Waiting", RUNNING: "▶ Running", PAUSED: "❚❚ Paused", FINISHED: "✓ Finished", STOPPED: "■ Stopped" };
export const stateOf = (run) => run.state.replace("RUN_STATE_", "");
export const hasEnded = (run) => ["FINISHED", "STOPPED"].includes(stateOf(run));

function waitingWords(run) {
  const state = stateOf(run), late = run.overruns ? `; ${counted(run.overruns, "overrun")}` : "";
  if (hasEnded(run)) return `${counted(run.step, "hour")} played`;
  if (state === "PAUSED") return run.error ? `It paused itself: ${run.error}` : "The clock stands; commands still work";
  if (run.settings.speed) {
    return state === "WAITING" ? "Waiting for the first plan" : run.stepping ? "It pauses at the next hour" : `${run.settings.speed} times real time${late}`;
  }
  const awaited = run.controllers.filter(({ registered, stepped }) => registered && !stepped).map(({ name }) => name);
  if (run.stepping && awaited.every((name) => name === run.controller)) return "Opening the next hour";
  return awaited.length ? `The hour is waiting for ${awaited.join(", ")}`
    : state === "WAITING" ? "The hour is waiting for a step, or for a controller" : "Opening the next hour";
}

export class Header {
  constructor() {
    // The buttons stay enabled, since one that is disabled loses the keyboard's focus.
    const button = (id, onclick) => h("button", { id, type: "button", onclick: (event) => event.target.ariaDisabled === "true" || onclick() });
    this.pause = button("pause", () => this.send(stateOf(this.view.run) === "PAUSED" ? "resume" : "pause"));
    this.step = button("step", () => this.send("step", { step: this.view.frame.step }));
    this.step.append("Step one hour");
    this.step.className = "primary";
  }

  async send(name, fields) {
    const [refusal] = (await order(name, fields)).refusals;
    if (refusal) setText($("waiting"), `Refused. ${refusalWords(refusal)}`);
  }

  show(view, online) {
    const { run, frame, may_operate } = this.view = view, paused = stateOf(run) === "PAUSED", realTime = run.settings.speed > 0;
    const subject = run.scenario === "scenario" ? run.grid : run.scenario;  // that is `rvsim init`'s name for any
    document.title = `${subject} · rvsim control room`;
    setText(document.querySelector("h1"), subject);
    setText($("facts"), `${run.settings.method} · ${realTime ? "real time" : "lock-step"} · ${run.id}`);
    setText($("clock"), clock(frame.time, run.step === frame.step ? Math.max(run.minute - frame.minute, 0) : 0));
    setText($("hour"), `Hour ${frame.step + 1} of ${run.steps}`);
    setText($("state"), online ? STATES[stateOf(run)] : "✕ No connection");
    setText($("waiting"), online ? waitingWords(run) : "These are the last values that came");
    Object.assign($("report"), { href: view.report, hidden: !hasEnded(run) || !online });

    const wanted = hasEnded(run) ? [] : may_operate ? [this.pause, this.step] : ["Read-only"], shown = `${hasEnded(run)} ${may_operate}`;
    if (shown !== this.shown) $("time-controls").replaceChildren(...wanted);
    this.shown = shown;
    setText(this.pause, paused ? "Resume" : "Pause");
    this.pause.ariaDisabled = !online;
    this.step.ariaDisabled = !online || run.stepping || (paused && !realTime);
  }
}
