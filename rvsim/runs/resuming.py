"""Whether a stored run is of a given scenario, even if an earlier version read that scenario."""

from dataclasses import MISSING, fields, is_dataclass, replace
from typing import Any

from rvsim import codec
from rvsim.scenario.study import Study


def same_study(stored: Study, study: Study) -> bool:
    """Notices do not count, nor does what the grid readers have learned to read since."""
    stored = _as_read_then(stored, stored)  # msgspec leaves defaults unset; rebuilding sets them
    old, new = stored.system, study.system
    grid = replace(_as_read_then(new.grid, old.grid), notices=old.grid.notices)
    taps, banks = _as_read_then(new.taps, old.taps), _as_read_then(new.banks, old.banks)
    system = replace(new, grid=grid, taps=taps, banks=banks)
    forecast = _as_read_then(study.forecast, stored.forecast)
    study = replace(study, system=system, forecast=forecast, notices=stored.notices)
    return codec.same(stored, study)


def _as_read_then(new: Any, old: Any) -> Any:
    """`new` with every field that is empty by default reset where `old` has it empty."""
    if isinstance(new, tuple) and isinstance(old, tuple) and len(new) == len(old):
        return tuple(map(_as_read_then, new, old))
    if not is_dataclass(new) or isinstance(new, type) or type(new) is not type(old):
        return new
    changes = {}
    for field in fields(new):
        value = getattr(old, field.name)
        optional = field.default is not MISSING or field.default_factory is not MISSING
        unread = optional and (value is None or (hasattr(value, "__len__") and not len(value)))
        changes[field.name] = value if unread else _as_read_then(getattr(new, field.name), value)
    return replace(new, **changes)
