"""Joining somebody's Ray cluster. It starts no head, and uses the caller's home and token."""

import ipaddress
import logging
import socket
from collections.abc import Callable

from rvsim.errors import RvsimError, option, refuse
from rvsim_actors import private_ray

_CONNECT_SECONDS = 3
_CHECK_SECONDS = 120


def join(address: str) -> None:
    """Connect to the cluster, and check that every node has this version of rvsim."""
    import ray

    if not private_ray.has_local_node():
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


def present_address() -> str:
    """Return the head's address of the cluster that this process is connected to."""
    import ray

    return ray.get_runtime_context().gcs_address


def is_present_cluster(address: str) -> bool:
    """Return whether `address` names the head that this process is connected to."""
    import ray

    asked, present = reach(address), present_address()
    if int(address.rpartition(":")[2]) != int(present.rpartition(":")[2]):
        return False
    head = reach(present)
    head_is_here = head.is_loopback or str(head) == ray.util.get_node_ip_address()
    return asked == head or (asked.is_loopback and head_is_here)


def reach(address: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    """Return the IP address that answers at HOST:PORT, or raise if nothing does."""
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise refuse(
            "", option("address"), f"write the head's HOST:PORT, as head:6379, not {address!r}"
        )
    try:
        with socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS) as link:
            return ipaddress.ip_address(link.getpeername()[0])
    except (OSError, UnicodeError) as error:
        raise RvsimError(f"{address}: no Ray cluster can be reached there ({error})") from error


def _version_probe() -> Callable[[], str]:
    """Return a nested function, which Ray sends whole, so that it runs even without rvsim."""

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
    version = _version_probe()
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
