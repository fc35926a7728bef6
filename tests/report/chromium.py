"""Headless Chromium, driven over its DevTools pipe, so that it opens no port."""

import base64
import fcntl
import json
import os
import select
import shutil
import signal
import time

FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--hide-scrollbars"),
    "--remote-debugging-pipe",
]
PATIENCE_SECONDS = 180


class Chromium:
    """`faults` gathers script errors, dialogs, and requests for anything but the page."""

    def __init__(self, profile):
        program = shutil.which("chromium") or shutil.which("chromium-browser")
        if not program:
            raise SystemExit("this check needs chromium on PATH")
        flags = [*FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
        (its_input, self._output), (self._input, its_output) = os.pipe(), os.pipe()
        # It reads descriptor 3 and writes 4, which these two might be.
        ends = [fcntl.fcntl(end, fcntl.F_DUPFD_CLOEXEC, 10) for end in (its_input, its_output)]
        actions = [(os.POSIX_SPAWN_DUP2, ends[0], 3), (os.POSIX_SPAWN_DUP2, ends[1], 4)]
        actions.append((os.POSIX_SPAWN_OPEN, 2, f"{profile}.log", os.O_WRONLY | os.O_CREAT, 0o600))
        self._pid = os.posix_spawn(
            program, [program, *flags], os.environ, file_actions=actions, setpgroup=0
        )
        for end in (*ends, its_input, its_output):
            os.close(end)
        self._scripts = []
        self._buffer, self._calls, self._session, self._url, self.faults = b"", 0, {}, "", []

    def __enter__(self):
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Runtime", "Log", "Network", "Page"):
            self.call(f"{domain}.enable")
        self.resize(1280, 1000)
        return self

    def __exit__(self, *_):
        os.killpg(self._pid, signal.SIGKILL)
        os.waitpid(self._pid, 0)

    def _receive(self):
        while b"\0" not in self._buffer:
            assert select.select([self._input], [], [], PATIENCE_SECONDS)[0], "Chromium hangs"
            more = os.read(self._input, 1 << 20)
            assert more, "Chromium has ended"
            self._buffer += more
        message, self._buffer = self._buffer.split(b"\0", 1)
        return json.loads(message)

    def _watch(self, event, details):
        assert event != "Page.javascriptDialogOpening", f"a script opened a dialog: {details}"
        if event == "Network.requestWillBeSent":
            url = details["request"]["url"]
            if url not in (self._url, *self._scripts) and not url.startswith(("data:", "blob:")):
                self.faults.append(f"a request for {url}")
        elif event == "Runtime.exceptionThrown" or "error" in (
            details.get("type"),
            details.get("entry", {}).get("level"),
        ):
            self.faults.append(json.dumps(details)[:1000])

    def call(self, method, **parameters):
        self._calls += 1
        message = {"id": self._calls, "method": method, "params": parameters, **self._session}
        os.write(self._output, json.dumps(message).encode() + b"\0")
        while (answer := self._receive()).get("id") != self._calls:
            self._watch(answer.get("method"), answer.get("params", {}))
        assert "error" not in answer, answer
        return answer["result"]

    def value(self, script):
        answer = self.call(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def wait_for(self, condition):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not self.value(f"Boolean({condition})"):
            assert not self.faults, self.faults
            assert time.monotonic() < deadline, f"never true: {condition}"
            time.sleep(0.2)

    def open(self, path, *scripts):
        self._scripts = [script.resolve().as_uri() for script in scripts]
        self._url = path.resolve().as_uri()
        self.call("Page.navigate", url=self._url)
        self.wait_for(f"location.href == {self._url!r} && document.readyState == 'complete'")

    def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def mouse(self, action, x, y, **more):
        self.call("Input.dispatchMouseEvent", type=f"mouse{action}", x=x, y=y, **more)

    def screenshot(self, path, height=None):
        width, whole = self.value("[innerWidth, document.documentElement.scrollHeight]")
        clip = {"x": 0, "y": 0, "width": width, "height": height or whole, "scale": 1}
        shot = self.call("Page.captureScreenshot", clip=clip, captureBeyondViewport=True)
        path.write_bytes(base64.b64decode(shot["data"]))
