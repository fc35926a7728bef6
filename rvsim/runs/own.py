"""A user's optimiser, named as `MODULE:CLASS`. Only a caller's own arguments may name one."""

import os
import sys
from importlib import import_module, invalidate_caches
from pathlib import Path

from rvsim.control.controller import OptimiserClass
from rvsim.errors import nearest, option, refuse
from rvsim.scheduling.protocol import Context, Optimiser


class NamedOptimiser:
    """Stands for the class, and imports it in whichever process builds the optimiser.

    A class is pickled by its module's name, which a worker could not find in the caller's folder.
    """

    def __init__(self, text: str) -> None:
        self._text, self._folder = text, os.getcwd()
        self._module, _, self.__name__ = text.rpartition(":")
        if self._module.endswith(".py"):
            file = Path(self._module).resolve()
            self._folder, self._module = str(file.parent), file.stem
        self._load()

    def __call__(self, context: Context) -> Optimiser:
        return self._load()(context)

    def _load(self) -> OptimiserClass:
        def refused(cause: str) -> Exception:
            return refuse("", f"{option('method')} {self._text}", cause)

        if not self._module or not self.__name__.isidentifier():
            raise refused("write MODULE:CLASS, as in my_rules:Banks or rules/banks.py:Banks")
        sys.path.insert(0, self._folder)
        invalidate_caches()
        try:
            module = import_module(self._module)
        except Exception as error:
            cause = f"{self._module} cannot be imported from {self._folder} or Python's path"
            raise refused(f"{cause} ({type(error).__name__}: {error})") from error
        finally:  # the folder stays for the module's later imports, but hides no library
            sys.path.remove(self._folder)
            sys.path += [self._folder] * (self._folder not in sys.path)
        classes = [name for name, one in vars(module).items() if _is_optimiser(one)]
        if self.__name__ not in classes:
            cause = f"{getattr(module, '__file__', self._module)} has no such class with a `plan`"
            raise refused(cause + f"; {nearest(self.__name__, classes)}" * bool(classes))
        return getattr(module, self.__name__)


def _is_optimiser(value: object) -> bool:
    return isinstance(value, type) and callable(getattr(value, "plan", None))


def resolved(method: str | OptimiserClass) -> str | OptimiserClass:
    """Return the class that `MODULE:CLASS` names, and any other method as it is."""
    return NamedOptimiser(method) if isinstance(method, str) and ":" in method else method
