"""The control room in headless Chromium, with the server and the gateway on the same host."""

import sys
import tempfile
import time
from importlib.resources import files
from pathlib import Path

import numpy as np
import psutil

from benchmarks.harness import report
from rvsim_api import Client, pb
from tests.service.serving import Server, until
from tests.web.browser import Browser
from tests.web.room import WebGateway

COMMANDS, HOURS, FRAMES = (10, 6, 2500) if "short" in sys.argv else (60, 16, 10_000)
SETTLE_SECONDS = 0.5  # for the browser to finish loading or leaving
WARM_FRAMES = 1000  # until the trends are full
# Resolves to the milliseconds from a click on Confirm until the diagram has painted the new value.
COMMAND = """new Promise(async (done) => {
  const form = document.querySelector("#inspector form");
  const box = document.getElementById("confirmation");
  form.querySelector("input").value = %f;
  form.requestSubmit();
  while (box.hidden) await new Promise(requestAnimationFrame);
  const before = shown.state.value[shown.selected], start = performance.now();
  document.addEventListener("painted", function look() {
    if (shown.state.value[shown.selected] === before) return;
    document.removeEventListener("painted", look);
    done(performance.now() - start);
  });
  box.querySelector("button").click();
})"""
HOURS_PAINTED = """window.hours = new Set();
document.addEventListener("painted", () => hours.add(hour.textContent))"""


def latency(browser: Browser) -> None:
    browser.find("10", "Bus 10")
    taken_ms = [browser.value(COMMAND % (1.03 + 0.01 * (k % 2))) for k in range(COMMANDS)]
    what = "IEEE 118: from Confirm to the painted voltage, ms, 95th percentile"
    report(what, np.percentile(taken_ms, 95), f"median {np.median(taken_ms):.0f} ms", at_most=200)


def command_seconds(run: Client) -> list[float]:
    taken = []
    for k in range(30):
        start = time.perf_counter()
        assert run.operate(pb.Command(control="vm:10", set_value=1.03 + 1e-3 * (k % 20))).accepted
        taken.append(time.perf_counter() - start)
    return taken


def memory(browser: Browser, server: Server, folder: Path) -> None:
    """Play IEEE 118 in ticks of a minute, each a frame, and let the page show every hour."""
    toml = (files("rvsim") / "inputs/builtin/ieee118.toml").read_text()
    run = server.new(f"{toml}\n[time]\ntick_minutes = 1", days=9)

    def megabytes(frames: int) -> np.ndarray:
        last = run.run().revision + frames
        while (frame := run.step("loss").frame).revision < last:
            browser.sees("#hour", f"Hour {frame.step + 1} of")
        browser.call("HeapProfiler.collectGarbage")
        heap = browser.call("Runtime.getHeapUsage")["usedSize"]
        return np.array([psutil.Process(page.process.pid).memory_info().rss, heap]) / 1e6

    with WebGateway(server.address, run.run_id, folder) as page:
        browser.visit(page.url)
        browser.find("10", "Bus 10")
        browser.call("Network.disable")  # or DevTools would keep every answer
        before, painted = megabytes(WARM_FRAMES), browser.value("paintings")
        after, painted = megabytes(FRAMES), browser.value("paintings") - painted
        browser.leave()
    for name, first, last in zip(("gateway", "page's heap"), before, after, strict=True):
        detail = f"{first:.1f} to {last:.1f} MB; the page painted {painted:,} times"
        report(f"Growth of the {name} over {FRAMES:,} frames, MB", last - first, detail, at_most=2)


def stalled_tab(browser: Browser, run: Client, page: WebGateway) -> None:
    """A tab whose script stands still, as a hidden one's does, and no tab at all, by turns."""
    stalled, alone = list[float](), list[float]()
    for _ in range(6):
        browser.visit(page.url)
        browser.call("Debugger.enable")
        browser.call("Debugger.pause")
        time.sleep(SETTLE_SECONDS)
        stalled += command_seconds(run)
        browser.call("Debugger.disable")
        browser.leave()
        time.sleep(SETTLE_SECONDS)
        alone += command_seconds(run)
    what = "A command's median time with a stalled tab, times that with none"
    report(what, np.median(stalled) / np.median(alone), at_most=1.2)


def large_grid(browser: Browser, server: Server, folder: Path) -> None:
    run = server.client()
    run.create_run("pegase1354", settings=pb.RunSettings(speed=3600, days=2), paused=True)
    with WebGateway(server.address, run.run_id, folder) as page:
        browser.visit(page.url)
        report("PEGASE 1354: first paint, s", browser.value("painted[0]") / 1e3, at_most=3)
        browser.value(HOURS_PAINTED)
        run.resume()
        until(lambda: run.run().step > HOURS)
        status, painted = run.pause(), browser.value("[...hours]")
        missed = sum(f"Hour {step + 1} of 48" not in painted for step in range(1, HOURS))
        detail = f"of {HOURS - 1}; {status.overruns} overruns"
        report("PEGASE 1354: frames not painted at one a second", missed, detail, at_most=0)
        browser.leave()


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
        Server(Path(scratch), "ieee118") as served,
        Browser(Path(scratch, "profile")) as chromium,
    ):
        large_grid(chromium, served, Path(scratch))
        with WebGateway(served.address, "", Path(scratch)) as gateway:
            chromium.visit(gateway.url)
            latency(chromium)
            stalled_tab(chromium, served.client(), gateway)
        memory(chromium, served, Path(scratch))
