import pytest

from tests.service.serving import Server


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """Shared. Each test plays a run of its own."""
    with Server(tmp_path_factory.mktemp("server"), "s.toml", "--max-runs", 100) as shared:
        yield shared
