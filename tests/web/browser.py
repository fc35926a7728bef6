"""Chromium on the control room's page, worked by real key presses and clicks."""

import json

from tests.report.chromium import Chromium

# Keeps the diagram that was last painted, and when each painting ended.
_WATCH = """window.painted = [];
document.addEventListener("painted", ({ detail }) => {
  window.shown = detail;
  window.paintings = (window.paintings ?? 0) + 1;
  if (painted.length < 100) painted.push(performance.now());
});"""
_KEYS = {"Enter": 13, "Tab": 9, "Escape": 27, "ArrowDown": 40, "ArrowRight": 39}


class Browser(Chromium):
    failed_requests_expected = False

    def __enter__(self):
        super().__enter__().call("Page.addScriptToEvaluateOnNewDocument", source=_WATCH)
        self.call("Emulation.setFocusEmulationEnabled", enabled=True)
        self.resize(1280, 800)
        return self

    def _watch(self, event, details):
        if event == "Network.requestWillBeSent" and details["request"]["url"].startswith(self._url):
            return
        if not (
            self.failed_requests_expected and details.get("entry", {}).get("source") == "network"
        ):
            super()._watch(event, details)

    def visit(self, url, until="window.shown"):
        self.leave()
        self._url = url.rpartition("/")[0] + "/"
        self.call("Page.navigate", url=url)
        self.wait_for(f"location.href.startsWith({self._url!r}) && {until}")

    def leave(self):
        self.call("Page.navigate", url="about:blank")
        self.wait_for("location.href == 'about:blank'")
        self.faults = [fault for fault in self.faults if "about:blank" not in fault]

    def reload(self):
        self.value("window.shown = null")
        self.value("window.stale = true")
        self.call("Page.reload")
        self.wait_for("!window.stale && window.shown")

    def text(self, selector):
        return self.value(f"document.querySelector({selector!r}).textContent")

    def sees(self, selector, words):
        found = f"document.querySelector({json.dumps(selector)})"
        self.wait_for(
            f"{found}?.checkVisibility() && {found}.textContent.includes({json.dumps(words)})"
        )

    def buttons(self):
        shown = "[...document.querySelectorAll('button')].filter((b) => b.checkVisibility())"
        return self.value(f"{shown}.map((button) => button.textContent)")

    def press(self, *keys):
        for key in keys:
            text = "\r" if key == "Enter" else "" if key in _KEYS else key
            common = {"key": key, "windowsVirtualKeyCode": _KEYS.get(key, 0)}
            self.call("Input.dispatchKeyEvent", type="keyDown", text=text, **common)
            self.call("Input.dispatchKeyEvent", type="keyUp", **common)

    def use(self, words):
        """Tab to the button or box with these words, and press Enter on a button."""
        named = "(document.activeElement.ariaLabel ?? document.activeElement.textContent)"
        for _ in range(200):
            if self.value(
                f"{named}.includes({json.dumps(words)})"
                " && document.activeElement.matches('button, input')"
            ):
                if self.value("document.activeElement.matches('button')"):
                    self.press("Enter")
                return
            self.press("Tab")
        raise AssertionError(f"the keyboard does not reach {words!r}")

    def find(self, words, title):
        self.value("document.activeElement.blur()")
        self.press("/", *words, "Enter")
        self.sees("#inspector h2", title)

    def confirm(self):
        self.wait_for("document.activeElement.textContent == 'Confirm'")
        self.press("Enter")
        self.sees("#outcome", "Done")

    def click_on(self, label):
        """Click where the diagram has this element."""
        x, y = self.value(f"""{{ const k = shown.elements.findIndex((e) => e.label == {label!r});
            const box = shown.canvas.getBoundingClientRect();
            [box.x + shown.scene.x[k], box.y + shown.scene.y[k]] }}""")
        for action in ("Pressed", "Released"):
            self.mouse(action, x, y, button="left", clickCount=1)

    def drawn(self, label, array="value"):
        """Return the script for what the diagram shows of an element."""
        return f"shown.state.{array}[shown.elements.findIndex((e) => e.label == {label!r})]"
