"""Joining somebody's Ray cluster. It starts no head, and uses the caller's home and token."""

import ipaddress
import logging
import os
import socket
from collections.abc import Callable

from rvsim.errors import RvsimError, refuse

_CONNECT_SECONDS = 3
_CHECK_SECONDS = 120
# Left to itself, Ray tries a wrong address for minutes.
_IMPATIENT = {
    "RAY_NUM_REDIS_GET_RETRIES": "1",
    "RAY_py_gcs_connect_timeout_s": "4",
    "RAY_gcs_rpc_server_connect_timeout_s": "2",
}


def join(address: str, loopback_environment: dict[str, str]) -> None:
    if _reach(address).is_loopback:
        os.environ.update(loopback_environment)
    for name, value in _IMPATIENT.items():
        os.environ.setdefault(name, value)
    import ray
    from ray._private.services import find_node_ids

    if not find_node_ids():
        cause = "rvsim must run on one of the cluster's nodes, and none runs on this machine"
        raise RvsimError(f"{address}: {cause}; first `ray start --address={address} --num-cpus=0`")
    try:
        ray.init(address=address, logging_level=logging.CRITICAL, log_to_driver=False)
    except (ConnectionError, RuntimeError, ray.exceptions.RayError) as error:
        cause = " ".join(str(error.__cause__ or error).split())
        if "Failed to connect to GCS" in cause:  # the rest of it is a traceback
            cause = "what listens there does not answer as a Ray head"
        raise RvsimError(f"{address}: cannot join this Ray cluster: {cause}") from error
    try:
        _check_versions(address)
    except RvsimError:
        ray.shutdown()
        raise


def _reach(address: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise refuse("", "--address", f"write the head's HOST:PORT, as head:6379, not {address!r}")
    try:
        with socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS) as link:
            return ipaddress.ip_address(link.getpeername()[0])
    except (OSError, UnicodeError) as error:
        raise RvsimError(f"{address}: no Ray cluster can be reached there ({error})") from error


def _version_teller() -> Callable[[], str]:
    """A nested function is sent whole, so it also runs where rvsim is missing or different."""

    def version() -> str:
        import hashlib
        from importlib import metadata, util
        from pathlib import Path

        digest = hashlib.sha256()
        for package in ("rvsim", "rvsim_actors"):
            if (spec := util.find_spec(package)) is None or spec.origin is None:
                return "no rvsim"
            for file in sorted(Path(spec.origin).parent.rglob("*.py")):
                digest.update(file.read_bytes())
        return f"rvsim {metadata.version('rvsim')} (source {digest.hexdigest()[:8]})"

    return version


def _check_versions(address: str) -> None:
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    if ray.cluster_resources().get("CPU", 0) < 1:
        raise RvsimError(f"{address}: the cluster has no CPU for workers; start a worker node")
    version = _version_teller()
    task, nodes = ray.remote(num_cpus=0)(version), [n for n in ray.nodes() if n["Alive"]]
    # Soft, so that a node that has just died is passed over.
    places = (NodeAffinitySchedulingStrategy(node["NodeID"], soft=True) for node in nodes)
    asked = [task.options(scheduling_strategy=place).remote() for place in places]
    try:
        found = ray.get(asked, timeout=_CHECK_SECONDS)
    except ray.exceptions.RayError as error:
        raise RvsimError(f"{address}: the cluster runs no task: {error}") from error
    ours = version()
    for node, theirs in zip(nodes, found, strict=True):
        if theirs != ours:
            cause = f"node {node['NodeManagerAddress']} has {theirs}, and this is {ours}"
            raise RvsimError(f"{address}: {cause}; install the same version on every node")
