"""Works the control room in headless Chromium: python -m tests.web.browser_check

Each figure on the page is set against what a gRPC client of the same run reads.
"""

import json
import tempfile
from pathlib import Path

import pandapower as pp
import pandapower.networks

from rvsim_api import pb
from tests.gateways.gateway import free_ports
from tests.service.serving import PER_DAY, Server, scenario, until, value
from tests.web.browser import Browser
from tests.web.room import WebGateway

HOSTILE = '<img src=x onerror="window.ran=1"></script>&amp;'
READ, OPERATE = "r" * 20, "o" * 20
CONTROLS = ("Raise", "Lower", "Set", "Trip", "Step", "Pause", "Confirm")


def sees_value(browser, run, point):
    browser.sees(f'[data-point="{point}"]', f"{value(run, point):.4f}")


def controls(browser):
    return [text for text in browser.buttons() if any(word in text.split() for word in CONTROLS)]


def move(browser, way):
    browser.use(way)
    browser.confirm()


def check_operating(browser, run):
    browser.find("tap:4-7", "tap:4-7")
    before_pu, picture = value(run, "voltage:7"), browser.value("shown.canvas.toDataURL()")
    browser.use("Raise")
    browser.sees("#confirmation", "Raise tap:4-7 to position 5 (1.0250)?")
    assert run.select(pb.Command(control="tap:4-7", raise_steps=1)).refusals, "it is reserved"
    browser.press("Escape")
    until(lambda: run.select(pb.Command(control="tap:4-7", raise_steps=1)).accepted)
    run.deselect()
    assert value(run, "tap:4-7") == 1
    move(browser, "Raise")
    after_pu = value(run, "voltage:7")
    assert after_pu < before_pu - 0.005
    sees_value(browser, run, "voltage:7")
    browser.wait_for(f"Math.abs({browser.drawn('7')} - {after_pu}) < 1e-6")
    browser.wait_for(f"shown.canvas.toDataURL() != {picture!r}")
    browser.sees("#journal", "tap:4-7 → 1.0250")
    browser.sees("#journal", "· web")

    for _ in range(PER_DAY - 1):
        move(browser, "Lower")
    browser.sees("#devices", "spent")
    browser.use("Raise")
    browser.sees("#outcome", "Refused. The budget for today is spent")
    assert value(run, "position:tap:4-7") == 3

    browser.find("generator 2", "Generator 2")
    browser.use("Voltage set point of vm:2")
    browser.press(*"1.031", "Enter")
    browser.confirm()
    assert value(run, "vm:2") == 1.031
    run.lease("shunt:9")
    browser.sees("#controllers", "Leases shunt:9")
    browser.find("shunt:9", "shunt:9")
    browser.use("Raise")
    browser.sees("#outcome", "Another controller has it: a has leased it")
    run.lease()


def check_disturbing(browser, run):
    browser.use("Fit")
    browser.wait_for("!shown.pending")
    browser.click_on("2-4")
    browser.sees("#inspector h2", "Line 2-4")
    move(browser, "Trip")
    assert value(run, "closed:2-4") == 0
    browser.sees("#alarms", "Line 2-4")
    browser.wait_for(browser.drawn("2-4", "out"))
    browser.find("generator 3", "Generator 3")
    move(browser, "Trip")
    assert value(run, "running:3") == 0

    browser.find("14", "Bus 14")
    before_mw = value(run, "load_p:14")
    move(browser, "Step load")
    assert abs(value(run, "load_p:14") / before_mw - 1.1) < 1e-9
    run.inject_fault(pb.Fault(kind=pb.FAULT_KIND_TELEMETRY_LOSS, target="angle:14", amount=1))
    browser.sees("#inspector table", "not topical")


def check_reloading(browser, run):
    browser.use("Zoom in")
    browser.value("shown.canvas.focus()")
    left = browser.value("shown.viewport.x")
    browser.press("ArrowRight")
    kept = "[shown.viewport.x, shown.viewport.scale, shown.selected]"
    browser.sees("#journal", "Telemetry loss")
    before, journal = browser.value(kept), browser.text("#journal")
    browser.reload()
    assert before[0] > left and browser.value(kept) == before
    assert browser.text("#journal") == journal
    sees_value(browser, run, "voltage:14")


def check_time(browser, run):
    browser.use("Pause")
    browser.sees("#state", "Paused")
    assert run.run().state == pb.RUN_STATE_PAUSED
    browser.use("Resume")
    run.register()
    browser.sees("#waiting", "The hour is waiting for a")
    browser.wait_for("step.ariaDisabled == 'false'")
    browser.use("Step one hour")
    browser.sees("#controllers", "web · done with the hour")
    run.step()
    browser.sees("#hour", "Hour 2 of 4")
    browser.wait_for(f"!{browser.drawn('2-4', 'out')}")
    run.unregister()


def check_restart(browser, server, address):
    """Kill the server, and start it again. Return the new one."""
    browser.sees("#journal", "Branch outage 2-4")
    server.kill()
    browser.sees("#banner", "The server does not answer")
    assert browser.value("getComputedStyle(document.querySelector('main')).filter") != "none"
    browser.sees("#inspector table", "not live")
    assert browser.value("document.querySelector('fieldset').disabled")
    again = Server(server.folder, "s.toml", *address)
    browser.wait_for("banner.hidden && !document.body.classList.contains('offline')")
    return again


def check_end(browser, run):
    for hour in (2, 3, 4):
        browser.sees("#hour", f"Hour {hour} of 4")
        browser.wait_for("step.ariaDisabled == 'false'")
        browser.use("Step one hour")
    browser.sees("#state", "Finished")
    summary = json.loads(run.results("summary.json")["summary.json"])
    browser.sees("#story", f"{summary['loss_mwh']:.2f} MWh")
    browser.sees("#story", f"{summary['cost']:,.0f} in all")
    assert not controls(browser)
    browser.sees("#report", "Open the report")
    browser.visit(browser.value("report.href"), "document.querySelector('#answer')")
    assert f"{summary['loss_mwh']:,.3f} MWh" in browser.text("#answer")


def check_a_day(browser, folder):
    (folder / "s.toml").write_text(scenario(more="[objective]\nloss_per_mwh = 50"))
    address = ("--listen", f"127.0.0.1:{free_ports(1)}", "--step-timeout", 1e5)
    with Server(folder, "s.toml", *address) as first, WebGateway(first.address, "", folder) as page:
        browser.visit(page.url)
        for check in (check_operating, check_disturbing, check_reloading, check_time):
            check(browser, first.client())
        with check_restart(browser, first, address) as second:
            check_end(browser, second.client())
        browser.leave()


def check_a_server_with_its_own_page(browser, folder):
    """In real time. The page goes away with the server, and comes back with another grid."""
    words = ("--web", free_ports(1), "--speed", 1)
    with Server(folder, "s.toml", *words) as first:
        browser.visit(first.page_url)
        browser.find("14", "Bus 14")
        browser.failed_requests_expected = True
        first.kill()
        browser.sees("#banner", "The server does not answer")
    with Server(folder, "ieee9", "--overwrite", *words, "--speed", 1800) as second:
        browser.sees("h1", "ieee9")
        browser.wait_for("banner.hidden && shown.elements.every((e) => e.label != '14')")
        browser.use("Pause")
        browser.sees("#state", "Paused")
        hour = second.client().run().step
        browser.use("Step one hour")
        until(lambda: (r := second.client().run()).step > hour and r.state == pb.RUN_STATE_PAUSED)
        browser.leave()


def check_guards(browser, folder):
    net = pandapower.networks.case9()
    net.bus.loc[4, "name"] = net.line["name"] = HOSTILE
    pp.to_json(net, folder / "net.json")
    (folder / "s.toml").write_text('[grid]\nsource = "net.json"\n[load]\nfactors = [1, 1]')
    (folder / "tokens").write_text(f"read {READ}\noperate {OPERATE}\n")
    post = "fetch('api/pause', {method: 'POST', body: '{}', headers: %s}).then((r) => r.status)"
    browser.failed_requests_expected = True
    with Server(folder, "s.toml") as server:
        server.client(HOSTILE.replace("/", "")).lease("vm:*", seconds=1e5)
        with WebGateway(server.address, "", folder, "--read-only") as page:
            browser.visit(page.url)
            browser.find("onerror", "Bus 4")
            browser.sees("#inspector", HOSTILE)
            browser.sees("#controllers", HOSTILE.replace("/", ""))
            assert not browser.value("Boolean(window.ran || document.querySelector('img'))")
            assert not controls(browser) and browser.value(post % "{}") == 403
        with WebGateway(server.address, "", folder, "--tokens", folder / "tokens") as page:
            browser.visit(page.url, "document.activeElement?.name == 'token'")
            browser.press(*"wrong", "Enter")
            browser.sees("#sign-in", "That token is not valid")
            browser.press(*READ, "Enter")
            browser.sees("#time-controls", "Read-only")
            header = json.dumps({"Authorization": f"Bearer {READ}"})
            assert not controls(browser) and browser.value(post % header) == 403

            browser.value(f"sessionStorage.setItem('token', '{OPERATE}')")
            browser.reload()
            assert "Pause" in controls(browser)
            # This gateway, without its policy, stands in for another site that posts to a second.
            browser.call("Page.setBypassCSP", enabled=True)
            browser.visit(f"{page.url}main.js", "document.readyState == 'complete'")
            with WebGateway(server.address, "", folder) as open_page:
                sent = "{method: 'POST', body: '{}', mode: 'no-cors'}"
                browser.value(f"fetch('{open_page.url}api/pause', {sent}).catch(() => 0)")
                assert browser.faults == [f"a request for {open_page.url}api/pause"]
            browser.faults.clear()
        assert server.client().run().state != pb.RUN_STATE_PAUSED


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
        Browser(Path(scratch, "profile")) as chromium,
    ):
        for one in (check_a_day, check_a_server_with_its_own_page, check_guards):
            (own := Path(scratch, one.__name__)).mkdir()
            one(chromium, own)
            assert not chromium.faults, chromium.faults
            print(f"{one.__name__}: passed", flush=True)
