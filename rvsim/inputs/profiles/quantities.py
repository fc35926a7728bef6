"""Series of statuses, voltage set points and positions, which are no part of the load profile."""

from dataclasses import replace

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.inputs.history.operation import Operation, implausible, in_pu
from rvsim.inputs.history.statuses import by_part
from rvsim.inputs.profiles.followers import Followers
from rvsim.inputs.profiles.settings import SeriesTable
from rvsim.scenario.profile import Profile

_ROUNDING = 1e-6


def add_series(
    operation: Operation, followers: Followers, table: SeriesTable, parts: Ints, values: Floats
) -> str | None:
    """Give these parts the values, as (hours, parts of an hour). Return the fault, if any."""
    grid, times, operation.is_history = operation.grid, operation.profile.times, True
    loads, units, branches = np.split(
        parts, np.searchsorted(parts, [followers.first_unit, followers.first_branch])
    )

    def fault(wrong: np.ndarray, what: str) -> str:
        return f"{values[wrong][0]:g} at {times[wrong.any(axis=1).argmax()]} is no {what}"

    if table.quantity == "position":
        if doubled := [name for name in table.devices if name in operation.positions]:
            return f"{doubled[0]!r} follows an earlier series already"
        operation.positions |= dict.fromkeys(table.devices, values)
        operation.listed_devices |= set(() if table.each else table.devices)
    elif table.quantity == "status":
        if (wrong := np.abs(values - 0.5) > 0.5 + _ROUNDING).any():
            return fault(wrong, "status; write 1 for in service, and 0 for out")
        # Between two values is a filled gap.
        on = values >= 0.5
        operation.units_on |= dict.fromkeys((units - followers.first_unit).tolist(), on)
        operation.branches_on |= dict.fromkeys((branches - followers.first_branch).tolist(), on)
        if len(loads) and not on.all():
            operation.profile = _switched(operation.profile, loads, on.astype(float))
    else:
        for unit in (units - followers.first_unit).tolist():
            vm_pu = in_pu(values, grid.buses.base_kv[grid.regulated_bus[unit]])
            if (wrong := implausible(vm_pu)).any():
                return fault(
                    wrong, f"voltage for generator {grid.generator_labels[unit]}, in pu or kV"
                )
            if not grid.generators.regulates[unit]:
                label = grid.generator_labels[unit]
                operation.notices.append(
                    f"generator {label} holds no voltage, so it has no set point"
                )
            operation.set_points_pu[unit] = vm_pu.round(12)  # a mean's last digit is no order
    return None


def _switched(profile: Profile, loads: Ints, on: Floats) -> Profile:
    """Return the profile with these loads on their own series, which are 0 while they are off."""
    followed = np.array([profile.load_p_series, profile.load_q_series])
    old, index = np.unique(followed[:, loads], return_inverse=True)
    followed[:, loads] = profile.actual.shape[1] + index.reshape(2, -1)

    def extended(values: Floats, share: Floats) -> Floats:
        return np.concatenate([values, values[..., old] * share[..., None]], axis=-1)

    forecast, within, share = profile.forecast, profile.within_hour, on.mean(axis=1)
    return replace(
        profile,
        actual=extended(profile.actual, share),
        forecast=None if forecast is None else extended(forecast, share),
        within_hour=None if within is None else extended(within, by_part(on, within.shape[1])),
        load_p_series=followed[0],
        load_q_series=followed[1],
    )
