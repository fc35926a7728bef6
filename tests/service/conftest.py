import pytest

from tests.service.serving import Server


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """Shared. Each test plays a run of its own."""
    folder = tmp_path_factory.mktemp("server")
    with Server(folder, "s.toml", "--max-runs", 500, "--max-rate", 10**6, "--metrics", 0) as shared:
        yield shared
