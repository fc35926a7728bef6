// Select and confirm: nothing reaches the grid on one click.

import { order } from "./connection.js";
import { setText } from "./lists.js";
import { refusalWords } from "./words.js";

export class Confirmation {
  constructor() {
    [this.words, this.left, this.outcome] = [h("b"), h("small"), h("p", { id: "outcome", role: "status" })];
    // A key that is held down must not confirm what it has just selected.
    const onkeydown = (event) => { if (event.repeat) event.preventDefault(); };
    this.button = h("button", { type: "button", class: "primary", onclick: () => this.confirm(), onkeydown }, "Confirm");
    const cancel = h("button", { type: "button", onclick: () => this.cancel() }, "Cancel");
    this.box = h("div", { id: "confirmation", role: "group", hidden: true }, this.words, h("div", { class: "row" }, this.button, cancel, this.left));
    this.node = h("div", {}, this.box, this.outcome);
  }

  // Offers to send an order. With `command`, the server first checks it and reserves its control.
  async offer(words, send, command) {
    const released = this.cancel(), offer = this.offered = { words, send, command, origin: document.activeElement };
    await released;
    const { refusals = [], seconds } = command ? await order("select", { commands: [command] }) : {};
    if (this.offered !== offer) return;
    if (refusals.length) return this.close().tell(words, refusals);
    setText(this.words, `${words}?`);
    this.box.ariaLabel = this.words.textContent;
    const ends = performance.now() + 1000 * seconds, tick = () => {
      const left = Math.ceil((ends - performance.now()) / 1000);
      if (left <= 0) setText(this.close().outcome, "The selection timed out. Nothing was sent.", "bad");
      else setText(this.left, command ? `Selected for ${left} s` : "");
    };
    this.timer = setInterval(tick, 500);
    tick();
    this.box.hidden = false;
    this.button.focus();
  }

  async confirm() {
    const { words, send } = this.offered;
    setText(this.close().outcome, "Sending…", "");
    this.tell(words, (await send()).refusals);
  }

  async cancel() {
    const command = this.offered?.command;
    setText(this.close().outcome, "", "");
    if (command) await order("select", { cancel_controls: [command.control] });
  }

  close() {
    clearInterval(this.timer);
    if (this.box.contains(document.activeElement)) this.offered?.origin.focus();
    [this.offered, this.box.hidden] = [null, true];
    return this;
  }

  tell(words, refusals) {
    if (refusals.length) setText(this.outcome, `✕ Refused. ${refusals.map(refusalWords).join("; ")}.`, "bad");
    else setText(this.outcome, `✓ Done: ${words}.`, "");
    this.outcome.scrollIntoView({ block: "nearest" });
  }
}
