"""The control room's gateway over HTTP. tests/web/browser_check.py works its page in Chromium."""

import os
import socket
import ssl
import subprocess

import psutil
import pytest
import trustme

from tests.commands import RVSIM
from tests.gateways.gateway import listening_hosts
from tests.service.serving import PER_DAY, Server, scenario, until, value
from tests.web.room import Page, WebGateway

READ, OPERATE = "r" * 20, "o" * 20
RAISE = {"commands": [{"control": "tap:4-7", "raise_steps": 1}]}
TRIP = {"fault": {"kind": "FAULT_KIND_BRANCH_OUTAGE", "target": "2-4"}}
ORDERS = {"select": RAISE, "operate": RAISE, "fault": TRIP, "pause": {}, "resume": {}, "step": {}}


@pytest.fixture(scope="module")
def room(server, tmp_path_factory):
    run = server.new(scenario(more="[objective]\nloss_per_mwh = 50"))
    with WebGateway(server.address, run.run_id, tmp_path_factory.mktemp("web")) as page:
        until(lambda: "run" in page.json("view"))
        yield run, page


def statuses(page, **headers):
    return {page.ask(f"api/{name}", fields, **headers)[0] for name, fields in ORDERS.items()}


def test_it_answers_only_on_loopback_under_its_own_name(room):
    _, page = room
    assert listening_hosts(page.process.pid) == {"127.0.0.1"}
    for path in ("", "api/grid", "api/view", "report.html", "main.js"):
        for host in ("other.example", "127.0.0.1.other.example:80", "", "[x"):
            assert page.ask(path, Host=host)[0] == 403
    status, _, headers = page.ask("", Host="localhost:8080")
    assert status == 200 and "default-src 'none'" in headers["Content-Security-Policy"]
    assert "frame-ancestors 'none'" in headers["Content-Security-Policy"]


def test_it_takes_orders_only_from_its_own_origin(room):
    run, page = room
    before = run.run()
    for origin in (None, "null", "http://other.example", "http://127.0.0.1:1"):
        assert statuses(page, Origin=origin) == {403}
    assert page.ask("api/view", Origin="http://other.example")[0] == 403
    assert page.ask("api/step")[0] == 405 and run.run() == before


def test_a_bad_request_is_refused_with_its_cause(room):
    _, page = room
    for body in (b"", b"[]", b"\xff", {"commands": 5}, {"commands": [{"raise_steps": -1}]}):
        assert page.ask("api/operate", body)[0] == 400
    assert page.ask("api/view?after=x")[0] == 400 and page.ask("api/trend?point=x")[0] == 404
    assert page.ask("diagram/../page.py")[0] == 404
    unknown = page.json("operate", {"commands": [{"control": "tap:1-1", "raise_steps": 1}]})
    assert "tap:1-1" in unknown["refusals"][0]["detail"]


def test_it_operates_steps_and_tells_the_story_without_holding_an_hour(room, server):
    run, page = room
    for _ in range(PER_DAY):
        assert not page.json("select", RAISE)["refusals"]
        assert not page.json("operate", RAISE | {"selected": True, "controller": "x"})["refusals"]
    assert page.json("select", RAISE)["refusals"][0]["reason"] == "REFUSAL_REASON_BUDGET_SPENT"
    until(lambda: page.value("voltage:7") == pytest.approx(value(run, "voltage:7"), abs=1e-6))
    assert page.json("trend?point=tap:4-7")["values"] == pytest.approx([1, 1.025, 1.05, 1.075])

    page.json("step", {"step": 0})
    until(lambda: run.run().step == 1 and not run.run().controllers)
    while not run.step().finished:
        pass
    view = until(lambda: (v := page.json("view"))["run"]["state"] == "RUN_STATE_FINISHED" and v)
    assert [entry["by"] for entry in view["journal"]] == ["web"] * PER_DAY
    assert len(view["hours"]["latest"]) == 4
    assert view["hours"]["cost"] == pytest.approx(50 * view["hours"]["loss_mwh"])
    _, report, headers = page.ask(view["report"])
    assert report == run.results("report.html")["report.html"]
    assert headers["Content-Security-Policy"].startswith("sandbox")


def test_a_server_with_tls_and_tokens_guards_its_page_alike_and_takes_it_along(tmp_path):
    authority, trusting = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trusting)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own")
    (tmp_path / "tokens").write_text(f"read {READ}\noperate {OPERATE}\n")
    access = ("--tls-cert", "own", "--tls-key", "own", "--tokens", "tokens")
    with Server(tmp_path, "s.toml", "--web", 0, "--host-name", "127.0.0.1", *access) as server:
        tokens = (None, "w" * 20, READ, OPERATE)
        nobody, wrong, reader, operator = (Page(server.page_url, t, trusting) for t in tokens)
        assert server.page_url.startswith("https://") and nobody.ask("")[0] == 200
        for page in (nobody, wrong):
            assert {page.ask(f"api/{path}")[0] for path in ("grid", "view", "trend")} == {401}
            assert statuses(page) == {401} and page.ask("report.html?key=x")[0] == 403
        assert not reader.json("view")["may_operate"] and statuses(reader) == {403}
        until(lambda: "run" in operator.json("view"))
        assert not operator.json("operate", RAISE)["refusals"]

        own_token, trust = os.environ | {"RVSIM_TOKEN": READ}, ("--ca", tmp_path / "ca.pem")
        with WebGateway(server.address, "", tmp_path, *trust, env=own_token) as watching:
            assert not watching.json("view")["may_operate"] and statuses(watching) == {403}
        children = psutil.Process(server.process.pid).children()
        server.kill()
        assert children
        until(lambda: not any(map(is_alive, children)))


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("command", [("gateway", "web", "--listen"), ("serve", "ieee9", "--web")])
def test_beyond_loopback_it_needs_tls_and_tokens(tmp_path, command):
    with socket.create_server(("127.0.0.1", 0)) as held:  # so that nothing could bind this port
        words = [RVSIM, *command, f"0.0.0.0:{held.getsockname()[1]}"]
        done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2 and f"{command[-1]}: 0.0.0.0" in done.stderr
    assert "--tls-cert, --tls-key and --tokens" in done.stderr and not list(tmp_path.iterdir())
