"""A circuit in an OpenDSS engine of its own."""

import ctypes
import sys
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from rvsim.arrays import Complexes, Floats
from rvsim.errors import refuse

_KEEP_ADMITTANCES = 2  # the setter flag `AvoidFullRecalc`
# The library never frees an engine, so those of circuits that are gone are used again.
_idle: list[Any] = []


def library() -> Any:
    """Return OpenDSSDirect.py's main instance. It is slow to import, and optional."""
    if sys.platform == "linux" and "dss_python_backend" not in sys.modules:
        _pin_environment()
    try:
        from opendssdirect import dss
    except ImportError:
        cause = "an OpenDSS feeder needs an extra package: pip install 'rvsim[opendss]'"
        raise refuse("", "", cause) from None
    dss.Basic.AllowChangeDir(False)  # else a new engine returns to the folder of the import
    return dss


def _pin_environment() -> None:
    """Move the C library's list of environment variables to memory that is never freed.

    OpenDSS keeps the address that it finds on loading, and reads it on each new thread's first
    call. Setting a new variable may free the usual list, and that call would then crash.
    """
    libc = ctypes.CDLL(None)
    libc.calloc.restype = ctypes.c_void_p
    environ = ctypes.c_void_p.in_dll(libc, "environ")
    entries, count = ctypes.cast(environ, ctypes.POINTER(ctypes.c_void_p)), 0
    while entries[count]:
        count += 1
    size = ctypes.sizeof(ctypes.c_void_p)
    environ.value = ctypes.memmove(libc.calloc(count + 1, size), environ, count * size)


class Circuit:
    """An empty engine, `dss`, with the calls that its interface lacks or is slow at."""

    def __init__(self) -> None:
        try:
            self.dss = _idle.pop()
        except IndexError:
            self.dss = library().NewContext()
        self.error: type[Exception] = self.dss.DSSException
        weakref.finalize(self, _release, self.dss).atexit = False
        self.run("clear\nset defaultbasefrequency=60")

    def run(self, commands: str) -> None:
        self.dss.Text.Commands(commands)

    def settle(self) -> bool:
        """Solve with the file's own controls. Return False if they do not come to rest."""
        try:
            self.run("solve")
        except self.error as error:
            if error.args[0] != 485:  # "Max Control Iterations Exceeded"
                raise
            return False
        return True

    def enabled(self, kind: str) -> Iterator[str]:
        """Make each enabled element of a class the active one, and yield its name."""
        dss = self.dss
        dss.Circuit.SetActiveClass(kind)
        for name in dss.ActiveClass.AllNames():
            if dss.Circuit.SetActiveElement(f"{kind}.{name}") >= 0 and dss.CktElement.Enabled():
                yield name.lower()

    def text(self, element: str, name: str) -> str:
        """Return a property of any element, in lower case."""
        self.dss.Text.Command(f'? "{element}.{name}"')
        return str(self.dss.Text.Result()).lower()

    def numbers(self, element: str, name: str) -> Floats:
        return np.array(self.text(element, name).strip("[]").replace(",", " ").split(), float)

    def number(self, element: str, name: str) -> float:
        return float(self.text(element, name))

    def closed_steps(self, capacitor: str) -> int:
        states = self.numbers(capacitor, "states")
        self.dss.Circuit.SetActiveElement(capacitor)
        return 0 if self.dss.CktElement.IsOpen(1, 0) else int(states.sum())

    def volts(self) -> Complexes:
        """Return a view of the solver's own voltages, good until its next call. 0 is the ground."""
        size = 16 * (self.dss.Circuit.NumNodes() + 1)
        return np.frombuffer(self.dss.dss_ffi.buffer(self.dss.YMatrix.VVector(), size), complex)

    def conductor_kva(self) -> Complexes:
        """Return the power into each conductor of each line, transformer and shunt."""
        ffi, lib = self.dss.dss_ffi, self.dss.dss_lib
        values, sizes = ffi.new("double**"), ffi.new("int32_t[4]")
        lib.PDElements_Get_AllPowers(values, sizes)  # its wrapper would make a list
        kva = np.frombuffer(ffi.buffer(values[0], 16 * (sizes[0] // 2)), complex).copy()
        lib.DSS_Dispose_PDouble(values)
        return kva

    def set_loads(self, kva: Complexes) -> None:
        """Set every load. The admittance matrix keeps the loads that it was built with."""
        ffi, lib = self.dss.dss_ffi, self.dss.dss_lib
        loads, sizes = ffi.new("void***"), ffi.new("int32_t[4]")
        lib.Batch_CreateByClassS(loads, sizes, b"Load")
        if sizes[0] != len(kva):
            raise ValueError(f"the circuit has {sizes[0]} loads, not {len(kva)}")
        lib.Batch_BeginEdit(loads[0], len(kva))
        for name, part in ((b"kW", kva.real), (b"kvar", kva.imag)):
            values = ffi.from_buffer("double[]", part.copy())
            lib.Batch_SetFloat64ArrayS(loads[0], len(kva), name, values, _KEEP_ADMITTANCES)
        lib.Batch_EndEdit(loads[0], len(kva), 2)
        lib.Batch_Dispose(loads[0])
        self.dss.YMatrix.LoadsNeedUpdating(True)


def _release(dss: Any) -> None:
    dss.Basic.ClearAll()
    _idle.append(dss)
