"""The networks that come with pandapower."""

import inspect
import random
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rvsim.errors import nearest, refuse


def builders() -> dict[str, Callable[[], Any]]:
    """The functions of `pandapower.networks` itself that need no argument."""
    import pandapower.networks

    return {
        name: function
        for name, function in vars(pandapower.networks).items()
        if inspect.isfunction(function)
        and function.__module__.startswith("pandapower.networks.")
        and not name.startswith("_")
        and all(
            parameter.default is not parameter.empty or parameter.kind is parameter.VAR_KEYWORD
            for parameter in inspect.signature(function).parameters.values()
        )
    }


def named_net(name: str) -> Any:
    known = builders()
    build = known.get(name) or known.get(f"create_{name}")
    if build is None:
        raise refuse(f"pandapower:{name}", "", f"there is no such network; {nearest(name, known)}")
    with warnings.catch_warnings(action="ignore"), _same_draws():
        return build()


@contextmanager
def _same_draws() -> Iterator[None]:
    """The Kerber networks draw their cables from `random`; a name must mean one grid."""
    state = random.getstate()
    random.seed(0)
    try:
        yield
    finally:
        random.setstate(state)
