"""Build a `Study` from a scenario's tables. A fault in one table never hides those in another."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rvsim.errors import nearest
from rvsim.grid.model import Grid
from rvsim.grid.objective import Objective
from rvsim.grid.system import System
from rvsim.inputs.grids import read_grid
from rvsim.inputs.history.statuses import running_grid, statuses_of
from rvsim.inputs.scenario import overrides
from rvsim.inputs.scenario.banks import banks
from rvsim.inputs.scenario.controls import with_controls
from rvsim.inputs.scenario.devices import DeviceRules, check_range
from rvsim.inputs.scenario.events import event
from rvsim.inputs.scenario.faults import Faults, Model
from rvsim.inputs.scenario.feeder import suits_feeder
from rvsim.inputs.scenario.forecast import forecast_settings
from rvsim.inputs.scenario.inverters import check_inverters, with_inverters
from rvsim.inputs.scenario.limits import check_band, check_limits, with_bus_limits
from rvsim.inputs.scenario.lines import Key
from rvsim.inputs.scenario.locked import unlocked, with_unlocked
from rvsim.inputs.scenario.objective import with_objective
from rvsim.inputs.scenario.operation import (
    first_snapshot,
    operation_of,
    with_record,
    with_recorded_devices,
)
from rvsim.inputs.scenario.origin import origin_of
from rvsim.inputs.scenario.participation import with_participation
from rvsim.inputs.scenario.paths import inside, with_paths
from rvsim.inputs.scenario.regulation import check_compensators, with_compensators, with_regulation
from rvsim.inputs.scenario.reserve import reserve_share
from rvsim.inputs.scenario.security import security_of
from rvsim.inputs.scenario.tables import (
    BoundaryTable,
    BudgetTable,
    CompensatorsTable,
    ControlsTable,
    EventTable,
    ForecastTable,
    GeneratorsTable,
    GridTable,
    InvertersTable,
    LimitsTable,
    ModelErrorTable,
    ObjectiveTable,
    SecurityTable,
    ShuntsTable,
    TapsTable,
    TimeTable,
    misplaced_key_hint,
)
from rvsim.inputs.scenario.taps import tap_changers
from rvsim.methods.registry import METHODS, settings_class
from rvsim.scenario.settings import Table
from rvsim.scenario.study import TICK_MINUTES, Budget, ModelError, Study

_TABLES = (
    *("grid", "taps", "shunts", "budget", "load", "history", "forecast"),
    *("limits", "boundary", "objective", "inverters", "compensators", "time"),
    *("generators", "controls", "siting", "events", "method", "model_error", "security"),
)


def assemble(
    raw: dict[str, Any],
    faults: Faults,
    folder: Path,
    name: str,
    *,
    grid: Grid | None = None,
    net: Mapping[str, Any] | None = None,
    confined: bool = False,
) -> Study:
    def allowed(key: Key, path: str) -> str:
        if confined and not inside(folder, path):
            faults.add(key, "an uploaded scenario reads only the files sent with it; name one")
        elif "\0" in path or not path.strip():
            faults.add(key, "this is no file name; give a path relative to the scenario file")
        return path

    raw, given_grid = with_paths(raw, folder, allowed), grid
    for unknown in [table for table in raw if table not in _TABLES]:
        hint = misplaced_key_hint(unknown) or nearest(unknown, _TABLES)
        faults.add(
            (unknown,),
            f"unknown {'table' if isinstance(raw[unknown], dict | list) else 'key'}; {hint}",
        )
    grid_table = _table(GridTable, raw, "grid", faults)
    if grid_table.source is None and not faults.within("grid", "source"):
        grid_table = grid_table.model_copy(update={"source": first_snapshot(raw, folder, faults)})
    source = grid_table.source if grid is None else net
    if grid is None:
        grid = _grid(grid_table, folder, faults, confined)
    if grid is not None and not suits_feeder(grid, raw, faults):
        grid = None
    budget = _table(BudgetTable, raw, "budget", faults)
    controls = _table(ControlsTable, raw, "controls", faults)
    if grid is not None:
        grid = unlocked(grid, controls.release, faults)
    compensators = _table_array(CompensatorsTable, raw, "compensators", faults)
    for key, compensator in compensators.items():
        check_compensators(compensator, key, faults)
    if grid is not None:
        grid = with_compensators(grid, compensators, faults)
    operation = operation_of(grid, source, raw, folder, faults)
    grid = running_grid(operation) if operation else grid
    system, recording = _system(grid, grid_table, budget, raw, faults), None
    profile = operation.profile if operation else None
    faults.notices += operation.notices if operation else ()
    if system is not None and operation is not None and operation.is_history:
        system, recording = with_recorded_devices(
            system, operation, DeviceRules(budget), raw, faults
        )
    if system is not None and profile is not None and system.free_power:
        system = replace(system, p_units=overrides.dispatchable(system, profile, faults))
    objective = _table(ObjectiveTable, raw, "objective", faults)
    if system is not None and profile is not None and "objective" in raw:
        system = with_objective(system, objective, profile, faults)
    if system is not None:
        system = with_controls(system, controls, faults)
    forecast = forecast_settings(
        _table(ForecastTable, raw, "forecast", faults), grid, profile, faults
    )
    listed = _table_array(EventTable, raw, "events", faults)
    events = [event(system, table, key, faults) for key, table in listed.items()]
    time = _table(TimeTable, raw, "time", faults)
    tick_minutes = (
        operation.step_minutes if operation and not time.model_fields_set else time.tick_minutes
    )
    if tick_minutes not in TICK_MINUTES:
        choices = ", ".join(map(str, TICK_MINUTES))
        cause = f"{tick_minutes} does not divide the hour; choose one of {choices}"
        faults.add(("time", "tick_minutes"), cause)
    model_error = ModelError(**_table(ModelErrorTable, raw, "model_error", faults).model_dump())
    reserve = None
    if system is not None and not faults.within("generators"):
        generators = _table(GeneratorsTable, raw, "generators", faults)
        reserve = reserve_share(system.grid, generators, faults)
    security = None
    if "security" in raw:
        table = _table(SecurityTable, raw, "security", faults)
        security = security_of(system, table, folder, faults)
    _check_methods(system, raw, faults)
    faults.raise_any()
    assert system is not None and profile is not None and operation is not None
    record = None
    if recording is not None:
        system, record = with_record(system, recording, tick_minutes, faults)
    return Study(
        name,
        system,
        _budget(system, budget),
        profile if tick_minutes < 60 else replace(profile, within_hour=None),
        forecast,
        tuple(filter(None, events)),
        raw.get("method", {}),
        raw.get("siting"),
        (*system.grid.notices, *faults.notices),
        tick_minutes,
        origin=origin_of(raw, folder, faults.file, given_grid, profile, system.grid.feeder),
        schedule=statuses_of(system.grid, operation.units_on, operation.branches_on, tick_minutes),
        forced_outages=statuses_of(system.grid, {}, operation.branches_unharmed, tick_minutes),
        record=record,
        q_reserve_share=reserve,
        model_error=model_error if "model_error" in raw else None,
        security=security,
    )


def _table(model: type[Model], raw: dict[str, Any], name: str, faults: Faults) -> Model:
    return faults.table(model, raw.get(name, {}), name) or model()


def _table_array(
    model: type[Model], raw: dict[str, Any], name: str, faults: Faults
) -> dict[Key, Model]:
    entries = raw.get(name, [])
    if not isinstance(entries, list):
        faults.add((name,), f"write [[{name}]], in double brackets: there may be several")
        return {}
    tables = {(name, k): faults.table(model, entry, name, k) for k, entry in enumerate(entries)}
    return {key: table for key, table in tables.items() if table is not None}


def _grid(table: GridTable, folder: Path, faults: Faults, confined: bool) -> Grid | None:
    faults.require(table, ("grid",), source='a grid file, or a name such as "matpower:case14"')
    if table.source is not None and not faults.within("grid", "source"):
        with faults.reading("grid", "source"):
            return read_grid(table.source, folder, confined)
    return None


def _system(
    grid: Grid | None, table: GridTable, budget: BudgetTable, raw: dict[str, Any], faults: Faults
) -> System | None:
    check_band(table.vm_pu, ("grid", "vm_pu"), "[0.95, 1.05]", faults)
    boundary = _table(BoundaryTable, raw, "boundary", faults)
    check_band(boundary.q_mvar, ("boundary", "q_mvar"), "[-10, 10]", faults)
    limits = _table_array(LimitsTable, raw, "limits", faults)
    for key, band in limits.items():
        check_limits(band, key, faults)
    inverter_tables = _table_array(InvertersTable, raw, "inverters", faults)
    for key, inverter in inverter_tables.items():
        check_inverters(inverter, key, faults)
    generators = _table(GeneratorsTable, raw, "generators", faults)
    taps = _table_array(TapsTable, raw, "taps", faults)
    shunts = _table_array(ShuntsTable, raw, "shunts", faults)
    for key, tap in taps.items():
        faults.require(tap, key, branches='a list such as ["6-9"], or "all"')
        if tap.ratio is not None:
            check_range(tap.ratio, (*key, "ratio"), faults)
    for key, shunt in shunts.items():
        faults.require(shunt, key, buses="a list of bus numbers")
        if shunt.mvar is not None:
            check_range(shunt.mvar, (*key, "mvar"), faults)
    for key, device in (*taps.items(), *shunts.items()):
        if device.move_price is not None and "objective" not in raw:
            cause = "moves are weighed against the other prices; add [objective] with loss_per_mwh"
            faults.add((*key, "move_price"), cause)
    if grid is None:
        return None
    grid = with_bus_limits(overrides.with_limits(grid, table), limits, faults)
    grid = with_regulation(grid, generators, faults)
    grid, inverters = with_inverters(grid, inverter_tables, faults)
    grid, rules = overrides.with_generators(grid, generators, faults), DeviceRules(budget)
    system = System(
        grid,
        tap_changers(grid, taps if "taps" in raw else None, rules, faults),
        banks(grid, shunts if "shunts" in raw else None, rules, faults),
        q_units=overrides.reactive_controls(grid, generators, faults),
        free_power=table.active_power == "free",
        branch_limits=table.branch_limits,
        objective=Objective(move_prices=rules.move_prices) if "objective" in raw else None,
        inverters=inverters,
        infeed_q_mvar=boundary.q_mvar,
        slack_range_scored=True,
    )
    return with_unlocked(with_participation(system, table, generators, faults), rules)


def _budget(system: System, table: BudgetTable) -> Budget:
    per_day = [device.per_day for device in system.devices]
    minutes = [device.min_interval_minutes for device in system.devices]
    return Budget(np.array(per_day, np.int64), np.array(minutes, float), table.count, table.cyclic)


def _check_methods(system: System | None, raw: dict[str, Any], faults: Faults) -> None:
    methods = raw.get("method", {})
    if not isinstance(methods, dict):
        faults.add(("method",), "settings go under [method.NAME]; --method chooses the method")
        methods = {}
    for name, settings in methods.items():
        if name in METHODS:
            _check_method_table(system, settings_class(name), settings, ("method", name), faults)
        else:
            faults.add(("method", name), f"unknown method; {nearest(name, METHODS)}")
    if "siting" in raw:
        from rvsim.scenario.siting import SitingTable

        _check_method_table(system, SitingTable, raw["siting"], ("siting",), faults)


def _check_method_table(
    system: System | None, model: type[Table], raw: Any, key: Key, faults: Faults
) -> None:
    """Validate a method's table, and check it against the grid if it has a `faults` method."""
    table = faults.table(model, raw, *key)
    if system is not None and (check := getattr(table, "faults", None)):
        for inner, cause in check(system):
            faults.add((*key, inner) if inner else key, cause)
