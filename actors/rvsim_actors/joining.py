"""Joining somebody's Ray cluster. It starts no head, and uses the caller's home and token."""

import logging
import os


def join(address: str, loopback_environment: dict[str, str]) -> None:
    if address.rpartition(":")[0] in ("localhost", "127.0.0.1"):
        os.environ.update(loopback_environment)
    import ray

    ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
