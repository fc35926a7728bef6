import pytest

from tests.history.cases import snapshots
from tests.history.test_snapshots import HOURS, operated
from tests.service.serving import to, value

TOML = '[grid]\nsource = "matpower:case14"\n[history]\nsnapshots = "2024*.m"\n'


def test_a_served_run_plays_the_record_but_for_what_is_leased(server, tmp_path):
    expected = snapshots(tmp_path, HOURS[:4], operated)
    files = {path.name: path.read_bytes() for path in (tmp_path / "day").iterdir()}
    a = server.new(TOML, files, method="recorded")
    assert [a.step().closed.loss_mw for _ in range(2)] == pytest.approx(expected[:2])
    a.lease("vm:2")
    a.operate(to("vm:2", 1.03))
    a.step()
    assert (value(a, "vm:2"), value(a, "tap:4-7")) == pytest.approx((1.03, 0.988))
