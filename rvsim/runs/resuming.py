"""Whether a stored run is of a given scenario, even if an earlier version read that scenario."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from rvsim import codec
from rvsim.scenario.study import Origin, Study
from rvsim.store.store import Store, unpacked

_NOT_PLAYED = (
    "name",
    "notices",
    "origin",
    "system.grid.name",
    "system.grid.notices",
    "system.grid.coordinates",
    "system.objective.assumed",
)
_MOST_NAMED = 4

# The releases that stored no digest, with their scenarios' keys. Any other key is a later edit.
_FIRST_KEYS = {
    "grid": "source vm_pu active_power branch_limits branch_rating",
    "taps": "branches ratio ganged per_day min_interval_minutes",
    "shunts": "buses mvar per_day min_interval_minutes",
    "budget": "per_day count cyclic min_interval_minutes",
    "forecast": "kind error vm_margin_pu adaptive_margin",
    "generators": "vm_pu p_min_mw p_max_mw q_min_mvar q_max_mvar rating_mva xs_pu power_factor"
    " q_control",
    "events": "kind step hours branch generator bus device points factor deviation offset chance"
    " delay_hours",
    "load": "file column forecast_column where peak factors series time_column date_order stamps"
    " step_minutes timezone decimal encoding sheet max_gap_hours",
}
_SECOND_KEYS = {
    "taps": "move_price",
    "shunts": "move_price",
    "forecast": "pv_error wind_error",
    "generators": "regulated_bus q_share enforce_q_limits",
    "events": "minute minutes delay_seconds",
    "controls": "hold release vm_ramp_pu",
    "limits": "base_kv buses vm_pu",
    "boundary": "q_mvar",
    "objective": "loss_per_mwh move load_per_mwh voltage_target_pu voltage_per_pu2"
    " curtailment_per_mwh",
    "compensators": "kind buses mvar vm_pu",
    "time": "tick_minutes",
    "inverters": "generators rating_mva oversize mode power_factor curve",
}
# What those releases read otherwise: how its old value stands to the new, and the key that sets it.
_READ_OTHERWISE: dict[str, tuple[Callable[[Any, Any], Any], str]] = {
    "system.grid.buses.vm_min_pu": (np.less_equal, "grid.vm_pu"),
    "system.grid.buses.vm_max_pu": (np.greater_equal, "grid.vm_pu"),
    # A rating that holds at the to end alone was taken for both ends.
    "system.grid.branches.rating_mva": (lambda old, new: (old >= new) | np.isinf(new), ""),
    "system.grid.branches.rated_by_current": (np.less_equal, "grid.branch_rating"),
    "system.objective.loss_per_mwh": (lambda old, _: old == 0, "objective.loss_per_mwh"),
    "forecast.vm_margin_pu": (lambda old, _: old == 0.005, "forecast.vm_margin_pu"),
    "forecast.margin_deviations": (lambda old, _: old is None, "forecast.vm_margin_pu"),
}
_LIMITS_READ_ALIKE = (".m", ".mat", ".raw")


@dataclass(frozen=True)
class Match:
    """How a stored run's study stands to the one that is asked for."""

    study: Study | None  # the stored one, to go on with; None if the scenario has changed
    differences: str = ""  # the fields that differ, for a message
    notice: str = ""  # what the user must be told on going on


def match(store: Store, asked: Study) -> Match:
    """Compare exactly. Only a difference that is due to rvsim's version lets a run go on.

    The digest of the scenario and its files proves that. A store without one cannot, so there the
    difference must be one that its release is known to make.
    """
    stored = store.study
    asked_as_stored = codec.decode(codec.encode(asked), Study)
    written = unpacked(store.packed("study") or b"", dict[str, Any])
    found = list(_differences(stored, asked_as_stored, written, ""))
    names = list(dict.fromkeys(d.path.removeprefix("system.") for d in found))
    named = ", ".join(names[:_MOST_NAMED]) + ", ..." * (len(names) > _MOST_NAMED)
    # Runs that are added to a comparison get the digest, and so need no judgement next time.
    adopted = replace(stored, origin=asked.origin)
    if not found:
        return Match(adopted)
    if stored.origin.digest:
        same = stored.origin.digest == asked.origin.digest
        doubt = ""
    else:
        tables = [_FIRST_KEYS, _SECOND_KEYS] if "tick_minutes" in written else [_FIRST_KEYS]
        same = _has_only(asked.origin, tables) and all(d.is_of_version(asked.origin) for d in found)
        doubt = " If you have changed the scenario or its files since, start a new run"
    notice = (
        f"{store.folder} was begun by an earlier rvsim, and goes on with the scenario as that one"
        f" read it. Today's reading differs in {named}.{doubt}"
    )
    return Match(adopted, named, notice) if same else Match(None, named)


@dataclass(frozen=True)
class _Difference:
    path: str
    old: Any
    new: Any
    unwritten: bool = False  # the release that wrote the store had no such field

    def is_of_version(self, origin: Origin) -> bool:
        if self.unwritten or self.path not in _READ_OTHERWISE:
            return self.unwritten
        explains, key = _READ_OTHERWISE[self.path]
        alike = any(file.lower().endswith(_LIMITS_READ_ALIKE) for file in origin.files)
        if key in origin.keys or (alike and self.path.startswith("system.grid")):
            return False
        return np.shape(self.old) == np.shape(self.new) and bool(
            np.all(explains(self.old, self.new))
        )


def _differences(old: Any, new: Any, written: Any, path: str) -> Iterator[_Difference]:
    """Yield the innermost fields that differ. `written` is `old` as the store holds it."""
    if path in _NOT_PLAYED or codec.encode(old) == codec.encode(new):
        return
    if is_dataclass(old) and type(old) is type(new):
        for field in fields(old):
            pair = getattr(old, field.name), getattr(new, field.name)
            inner = f"{path}.{field.name}".lstrip(".")
            for found in _differences(*pair, written.get(field.name, {}), inner):
                yield found if field.name in written else replace(found, unwritten=True)
    elif isinstance(old, tuple) and isinstance(new, tuple) and len(old) == len(new):
        for parts in zip(old, new, written or [{}] * len(old), strict=True):
            yield from _differences(*parts, path)
    elif isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        for key in old:
            yield from _differences(old[key], new[key], written.get(key, {}), path)
    elif not _equal_numbers(old, new):
        yield _Difference(path, old, new)


def _equal_numbers(old: Any, new: Any) -> bool:
    """Equal numbers may differ in their bytes, as 0.0 and -0.0 do."""
    numbers = all(isinstance(value, float | np.ndarray) for value in (old, new))
    return numbers and np.array_equal(old, new, equal_nan=True)


def _has_only(origin: Origin, tables: list[dict[str, str]]) -> bool:
    known = {name for keys in tables for name in keys} | {
        f"{name}.{key}" for keys in tables for name in keys for key in keys[name].split()
    }
    # These two are stored as they were written, and so are compared exactly.
    return all(key in known or key.startswith(("method", "siting")) for key in origin.keys)
