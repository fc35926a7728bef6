"""Weighing the price of a move against what the move saves.

A staircase is fitted to relaxed positions, so a price needs a rate of exchange: what an hour costs
for each step that a device stands from its relaxed position. Power flows measure that rate.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.result import Flow
from rvsim.grid.costs import usage, weighted_mw
from rvsim.grid.injections import Injections
from rvsim.grid.moment import Moment
from rvsim.grid.system import System
from rvsim.scheduling.allowance import Allowance
from rvsim.scheduling.batching import even_slices
from rvsim.scheduling.pool import Pool, SolverCache
from rvsim.scheduling.protocol import Request

_SAMPLED_HOURS, _BUS_FLOWS = 3, 100_000
_DEVICES_A_TASK = 32
_MOST_MEASURED_BUS_DEVICES = 2_000_000  # beyond this, a sample's median stands for the others
_SMALL_BUDGETS = 5
# A closed loop gets a new forecast every hour, and would act on whichever one favours a move. It
# also never pays for the move back that falls beyond its horizon.
_CLOSED_LOOP_HURDLE = 2.0
MANY_FITS_BUSES = 500  # up to here, an open-loop plan also tries `smaller_budgets`


def moves_priced(system: System) -> bool:
    return bool(system.weights.move_mwh.any())


def move_prices_mwh(system: System, request: Request) -> Floats:
    """Return what a unit of each device's budget must be expected to save."""
    return system.weights.move_mwh * hurdle(request)


def hurdle(request: Request) -> float:
    """Return how many times its price a move must be expected to save."""
    return _CLOSED_LOOP_HURDLE if request.rolling else 1.0


def moves_mwh(system: System, request: Request, schedule: Ints) -> float:
    """Return the price of a schedule's moves, in the solvers' MWh-equivalents."""
    if not moves_priced(system):
        return 0.0
    return float(request.allowance.charges(schedule).sum(axis=0) @ move_prices_mwh(system, request))


def objective_mw(system: System, hour: Moment, setting: Floats, flow: Flow) -> float:
    """Return the hourly objective of a solved power flow. By default, that is its loss."""
    if system.objective is None:
        return flow.loss_mw
    used = usage(system, hour.injections, setting, flow.vm_pu, flow.loss_mw, hour.outages)
    return float(weighted_mw(system, used))


def smaller_budgets(allowance: Allowance) -> Iterator[Allowance]:
    """Yield the allowance with every budget cut to 0, 1, 2 and so on, up to its own or to 4."""
    for most in range(min(int(allowance.per_day.max(initial=0)), _SMALL_BUDGETS)):
        remaining, per_day = np.minimum([allowance.remaining, allowance.per_day], most)
        yield replace(allowance, remaining=remaining, per_day=per_day)


def step_costs(pool: Pool, system: System, request: Request, relaxed: Floats) -> Floats | None:
    """Return each device's MW per step and per squared step away from the `relaxed` settings.

    They are central differences at fixed set points, (2, devices), averaged over a light, a middle
    and a heavy hour, and discounted in closed loop. The result is None if moves are free, or if no
    hour has a solution.
    """
    count, hours = len(system.devices), request.hours
    if not moves_priced(system):
        return None
    solved = np.flatnonzero(~np.isnan(relaxed[:, :count]).all(axis=1)).tolist()
    solved.sort(key=lambda k: hours[k].demand_mw)
    samples = np.clip(_BUS_FLOWS // (count * len(system.grid.buses)), 1, _SAMPLED_HOURS)
    chosen = [solved[(s.start + s.stop) // 2] for s in even_slices(len(solved), samples) if solved]
    if not chosen:
        return None
    settings = np.where(np.isnan(relaxed), request.setting, relaxed)
    stride = -(-count * len(system.grid.buses) // _MOST_MEASURED_BUS_DEVICES)
    kinds = [np.arange(count)[system.part[kind]] for kind in ("tap", "shunt")]
    measured = np.concatenate([devices[::stride] for devices in kinds])
    parts = [measured[s] for s in even_slices(len(measured), -(-len(measured) // _DEVICES_A_TASK))]
    found = pool.map(_differences, [(hours[k], settings[k], p) for k in chosen for p in parts])
    rates = np.empty((count, 2))
    rates[measured] = np.concatenate(found).reshape(len(chosen), -1, 2).mean(axis=0)
    for devices in kinds:
        if len(others := np.setdiff1d(devices, measured)):
            rates[others] = np.median(rates[devices[::stride]], axis=0)
    return rates.T / hurdle(request)


def _differences(solvers: SolverCache, task: tuple[Moment, Floats, Ints]) -> Floats:
    (hour, setting, devices), system = task, solvers.system
    engine = solvers.flow(hour.outages)
    centre = engine.solve(hour.injections, setting, q_limits=False)
    change_mw = np.empty((len(devices), 2))
    for row, device in enumerate(devices):
        for column, way in enumerate((-1, 1)):
            moved = setting.copy()
            moved[device] += way * system.step[device]
            flow = engine.solve(hour.injections, moved, centre.start, q_limits=False)
            change_mw[row, column] = objective_mw(system, hour, moved, flow)
    change_mw -= objective_mw(system, hour, setting, centre)
    # Where a step collapses the grid, the position matters more than any price.
    down, up = np.nan_to_num(change_mw, nan=abs(hour.demand_mw)).T
    return np.column_stack([np.abs(up - down), np.maximum(up + down, 0)]) / 2


def curtailment_mw(system: System, injections: Injections, setting: Floats) -> float:
    """Return the cost of curtailed generation, as the MW of loss that would cost the same."""
    withheld_mw = system.available_mw(injections)[system.p_units] - setting[system.part["p"]]
    return system.weights.curtailment * float(np.fmax(withheld_mw, 0) @ system.p_is_cap)
