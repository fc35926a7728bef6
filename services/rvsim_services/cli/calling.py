"""The one way from a command to its work."""

from importlib import import_module
from typing import Any


def call_api(name: str, arguments: dict[str, Any], **more: Any) -> Any:
    """Call the function `name` of `rvsim.api` with a command's arguments, but for `--json`.

    The API loads only now, so that `--help` stays instant.
    """
    keywords = {key: value for key, value in arguments.items() if key != "json"}
    return getattr(import_module("rvsim.api"), name)(**keywords, **more)
