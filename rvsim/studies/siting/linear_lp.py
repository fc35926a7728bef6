"""`rvsim site --method linear-lp`: compensation that serves several operating modes at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rvsim.arrays import Bools
from rvsim.flow.limits import VM_TOLERANCE_PU
from rvsim.flow.result import violations, vm_range_pu
from rvsim.grid.injections import at_factor
from rvsim.methods.linear_lp.diagnostics import subsystem_tables
from rvsim.methods.linear_lp.iterate import LpObjective
from rvsim.methods.linear_lp.settings import ObjectiveName
from rvsim.scenario.modes import Mode
from rvsim.scenario.siting import SitingTable
from rvsim.scheduling import diagnostics
from rvsim.scheduling.protocol import Context
from rvsim.studies.siting.design import STAGES, Sizer
from rvsim.studies.siting.operation import ModeOperator, Operation
from rvsim.text import listed

_NAMED = 3
_FITNESS = {
    "compensation": "minus the cost",
    "loss": "minus the modes' mean loss in MW",
    "both": "minus the modes' mean loss in MW, less mw_per_mvar for each Mvar's worth of the cost",
}


def size_compensation(
    context: Context, table: SitingTable, progress: Callable[[int, int], None]
) -> dict[str, Any]:
    """Size the banks and return the content of siting.json, with each mode checked in AC."""
    operator = ModeOperator(context, table)
    objective: ObjectiveName = context.settings.objective or "compensation"
    goal = (
        None
        if objective == "compensation"
        else LpObjective.of(objective, context.settings.mw_per_mvar)
    )
    sizer, starts = Sizer(operator, table), map(operator.untouched, table.modes or [Mode()])
    try:
        design = sizer.design(list(starts), goal, lambda done: progress(done, STAGES))
    finally:
        operator.solver.coordinator.close()
    numbers = [table.number_of(context.system.grid, bus) for bus in operator.buses]
    built = np.flatnonzero(design.mvar)
    modes = [_checked(operator, operation, design.mvar > 0) for operation in design.operations]
    unreachable = [mode["name"] for mode in modes if not mode["within_limits"]]
    too_costly = [
        modes[k]["name"] for k in sorted(design.unaffordable) if not modes[k]["within_limits"]
    ]
    result = {
        "sites": [{"bus": numbers[k], "mvar": float(design.mvar[k])} for k in built],
        "cost": sizer.cost(design.mvar),
        "fitness": sizer.fitness(design, goal),
        "fitness_means": _FITNESS[objective],
        "objective": objective,
        "investment": table.investment,
        "unreachable": unreachable,
        "modes": modes,
        "tables": [_table(modes), *subsystem_tables(operator.solver)],
        "notices": [
            f"mode {name!r} is unreachable" for name in unreachable if name not in too_costly
        ]
        + [
            f"mode {name!r} is unreachable with an investment of {table.investment:g}"
            for name in too_costly
        ],
    }
    if not len(built):
        result["reason"] = (
            "no affordable plan brings another mode within its limits"
            if unreachable
            else "every mode is within its limits without compensation"
        )
    return result


def _checked(operator: ModeOperator, operation: Operation, built: Bools) -> dict[str, Any]:
    system, mode, point = operator.system, operation.mode, operation.outcome.point
    engine = operator.solver.coordinator.solvers.flow(mode.outages(system.grid))
    injections = at_factor(system.grid, mode.load_factor)
    flow = engine.solve(injections, operation.setting, point.start if point else None)
    broken = [str(violation) for violation in violations(engine.network, flow)]
    if not flow.converged:
        broken.insert(0, flow.reason)
    elif not broken and point is not None and point.worst_pu > VM_TOLERANCE_PU:
        broken.append("the slack's output is outside its limits")
    figures = (flow.loss_mw, *vm_range_pu(engine.network, flow))
    unbuilt = {bank.id for bank, on in zip(system.banks[::-1], built[::-1], strict=False) if not on}
    return {
        "name": mode.label,
        "within_limits": not broken,
        "violations": broken,
        **{
            key: figure if flow.converged else None
            for key, figure in zip(("loss_mw", "vm_min", "vm_max"), figures, strict=True)
        },
        "mvar": float(operation.mvar.sum()),
        "setting": {
            name: float(value)
            for name, value in zip(system.ids, operation.setting, strict=True)
            if name not in unbuilt and not np.isnan(value)
        },
    }


def _table(modes: list[dict[str, Any]]) -> dict[str, Any]:
    rows = []
    for mode in modes:
        broken = mode["violations"]
        verdict = f"unreachable: {listed(broken, _NAMED)}" if broken else "within limits"
        figures = (mode[key] for key in ("mvar", "loss_mw", "vm_min", "vm_max"))
        rows.append([mode["name"], *(x and round(x, 4) for x in figures), verdict])
    columns = ["Mode", "Mvar in use", "Loss (MW)", "Lowest (pu)", "Highest (pu)", "AC check"]
    return diagnostics.table("Operating modes", columns, rows)
