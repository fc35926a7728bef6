import socket

from tests.commands import rvsim


def test_a_cluster_that_is_not_there_is_a_clear_error(tmp_path):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unheard.getsockname()[1]}"
        done = rvsim("plan", "ieee9", "--address", address, cwd=tmp_path, status=1)
    assert f"{address}: no Ray cluster can be reached" in done.stderr
    assert "HOST:PORT" in rvsim("plan", "ieee9", "--address", "head", cwd=tmp_path, status=2).stderr
    assert list(tmp_path.iterdir()) == []
