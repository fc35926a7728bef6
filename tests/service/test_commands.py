import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

from rvsim_api import pb
from tests.service.serving import (
    DEVICES,
    PER_DAY,
    down,
    reasons,
    rejected,
    scenario,
    table,
    to,
    until,
    up,
    value,
    values,
)


def test_set_raise_and_lower(server):
    a = server.new()
    (tap,) = a.points("tap:4-7")
    start = value(a, "position:tap:4-7")
    assert tap.device.zero_value + start * tap.device.step_value == pytest.approx(1.0)
    assert a.operate(up("tap:4-7", 2), to("shunt:9", 15), to("vm:2", 1.04)).charged == 2
    assert value(a, "tap:4-7") == pytest.approx(1.05)
    assert value(a, "voltage:2") == pytest.approx(1.04)
    a.operate(down("tap:4-7"))
    assert value(a, "tap:4-7") == pytest.approx(1.025)
    assert a.operate(pb.Command(control="tap:4-7", set_position=int(start))).accepted
    assert values(a.read("tap:4-7", "budget:tap:4-7")) == pytest.approx(
        {"tap:4-7": 1.0, "budget:tap:4-7": 0}
    )
    again = a.operate(to("tap:4-7", 1.0))
    assert again.accepted and again.charged == 0


def test_a_refused_batch_changes_nothing_and_says_why(server):
    a = server.new()
    for _ in range(PER_DAY):
        assert a.operate(up("tap:4-7")).accepted
    assert a.operate(up("shunt:14"), minute=10).accepted
    a.inject_fault(pb.Fault(kind=pb.FAULT_KIND_STUCK_DEVICE, target="tap:5-6"))
    before = a.read()
    for command, reason in [
        (down("tap:4-7"), "BUDGET_SPENT"),
        (up("shunt:14"), "TOO_SOON"),
        (down("shunt:14", 2**32 - 1), "OUT_OF_RANGE"),
        (to("shunt:14", 7), "OUT_OF_RANGE"),
        (to("vm:2", 1.7e308), "OUT_OF_RANGE"),
        (up("tap:5-6"), "STUCK"),
    ]:
        receipt = a.operate(up("shunt:9"), command, minute=29)
        assert not receipt.accepted and reasons(receipt) == [reason]
        assert receipt.refusals[0].control == command.control
    stale = a.operate(up("shunt:9"), expected_revision=before.revision - 1)
    assert reasons(stale) == ["STALE_REVISION"]
    assert a.read() == before
    assert a.operate(up("shunt:14"), minute=30, expected_revision=before.revision).accepted


def test_the_same_id_moves_a_device_once(server):
    a = server.new()
    first = a.operate(up("shunt:9"), command_id="1")
    refused = a.operate(up("shunt:9", 9), command_id="2")
    a.step()
    for earlier, command, name in ((first, up("shunt:9"), "1"), (refused, up("shunt:9", 9), "2")):
        earlier.repeated = True
        assert server.beside(a, "a").operate(command, command_id=name) == earlier
    assert value(a, "shunt:9") == 5
    with rejected("ALREADY_EXISTS"):
        a.operate(down("shunt:9"), command_id="1")
    assert not server.beside(a).operate(up("shunt:9"), command_id="1").repeated


def test_select_before_operate(server):
    a = server.new()
    b = server.beside(a)
    assert reasons(a.operate(up("shunt:9"), selected=True)) == ["NOT_SELECTED"]
    assert reasons(a.select(down("shunt:9"))) == ["OUT_OF_RANGE"]
    assert a.select(up("shunt:9"), seconds=600).accepted
    assert value(a, "shunt:9") == 0
    for attempt in (b.select(up("shunt:9")), b.operate(up("shunt:9")), b.lease("shunt:9")):
        assert reasons(attempt) == ["NOT_YOURS"]
    assert reasons(a.operate(up("shunt:9", 2), selected=True)) == ["NOT_SELECTED"]
    assert a.operate(up("shunt:9"), selected=True).accepted
    assert reasons(a.operate(up("shunt:9"), selected=True)) == ["NOT_SELECTED"]

    a.select(up("shunt:9"), seconds=600)
    a.select()
    assert b.select(up("shunt:9"), seconds=0.05).accepted
    until(lambda: a.lease("shunt:9").controls)
    a.lease()
    assert reasons(b.operate(up("shunt:9"), selected=True)) == ["NOT_SELECTED"]


def test_exactly_one_of_two_racers_gets_the_last_move(server):
    a = server.new(scenario([1.0]), days=20)
    racers, start = (a, server.beside(a)), Barrier(2)

    def race(client):
        start.wait()
        return client.operate(up("tap:4-7") if client is a else down("tap:4-7"))

    with ThreadPoolExecutor(2) as pool:
        for _ in range(19):
            assert a.operate(to("tap:4-7", 0.95)).charged + a.operate(to("tap:4-7", 1)).charged == 2
            receipts = list(pool.map(race, racers))
            assert sorted(map(reasons, receipts)) == [[], ["BUDGET_SPENT"]]
            assert value(a, "tap:4-7") == pytest.approx(1.025 if receipts[0].accepted else 0.975)
            a.step()


@pytest.mark.parametrize("count", ["operations", "steps"])
def test_random_commands_retries_and_reconnects_never_overspend(server, count):
    """Moves are counted from the positions that a subscriber sees, not from the ledger."""
    owner = server.new(scenario(count=count), days=4)
    stream, answers = owner.subscribe("position:*"), {}
    positions = values(next(stream).snapshot)

    def act(seed):
        rng, client, sent = random.Random(seed), server.beside(owner, f"c{seed}"), []
        while True:
            for _ in range(rng.randrange(6)):
                if rng.random() < 0.15:
                    client.close()
                    client = server.beside(owner, client.controller)
                if not sent or rng.random() < 0.6:
                    chosen = rng.sample(DEVICES, rng.randint(1, 2))
                    batch = [rng.choice([up, down])(d, rng.randint(1, 2)) for d in chosen]
                    sent.append((str(len(sent)), batch, rng.uniform(0, 59)))
                name, batch, minute = sent[-1] if rng.random() < 0.7 else rng.choice(sent)
                receipt = client.operate(*batch, command_id=name, minute=minute)
                assert receipt.repeated == ((seed, name) in answers)
                receipt.repeated = False
                assert answers.setdefault((seed, name), receipt) == receipt
            if client.step("loss").finished:
                return

    for seed in range(3):
        server.beside(owner, f"c{seed}").register()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(act, range(3)))

    spent = Counter()
    for item in stream:
        for point, position in values(item.changes).items():
            size, positions[point] = abs(position - positions[point]), position
            spent[item.changes.time[:10], point] += size if count == "steps" else 1
    assert max(spent.values()) == PER_DAY
    assert spent.total() == sum(receipt.charged for receipt in answers.values())
    assert spent.total() == sum(int(h["actions"]) for h in table(owner.results()["hours.csv"]))
    assert any("BUDGET_SPENT" in reasons(receipt) for receipt in answers.values())
