"""Build the example networks that come with pandapower."""

import inspect
import random
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rvsim.errors import nearest, refuse


def builders() -> dict[str, Callable[[], Any]]:
    """Return the functions of `pandapower.networks` that need no argument, by name."""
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
    with warnings.catch_warnings(action="ignore"), _fixed_seed():
        return build()


@contextmanager
def _fixed_seed() -> Iterator[None]:
    """Seed `random`, from which the Kerber networks draw cables, so that a name means one grid."""
    state = random.getstate()
    random.seed(0)
    try:
        yield
    finally:
        random.setstate(state)
