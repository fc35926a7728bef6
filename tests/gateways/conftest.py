import pytest

from tests.gateways.gateway import Gateway
from tests.service.serving import Server, scenario


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """Shared. Each test plays a run of its own."""
    with Server(tmp_path_factory.mktemp("server"), "s.toml", "--max-runs", 100) as shared:
        yield shared


@pytest.fixture(scope="module")
def served(server, request, tmp_path_factory):
    """A run and a gateway in the module's PROTOCOL, for tests that leave the time alone."""
    run, folder = server.new(), tmp_path_factory.mktemp("gateway")
    with Gateway(request.module.PROTOCOL, server.address, run.run_id, folder) as gateway:
        yield run, gateway


@pytest.fixture
def ticking(server, request, tmp_path):
    run = server.new(scenario(more="[time]\ntick_minutes = 15"))
    with Gateway(request.module.PROTOCOL, server.address, run.run_id, tmp_path) as gateway:
        yield run, gateway
