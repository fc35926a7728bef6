"""A network in the terms of the compiled Newton solver, which every kind of power flow shares.

lightsim2grid's Newton analyses its matrix again at every call from Python, and so at every change
of reactive limits. Ours keeps one pattern for a grid, and switches limits inside the kernel.
"""

from functools import lru_cache
from typing import NamedTuple, get_type_hints

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import breadth_first_order

from rvsim.arrays import Complexes, Floats, Ints, real_sum_by
from rvsim.flow.solved_state import limits_in_file
from rvsim.flow.ties import TieGroups
from rvsim.grid.injections import Injections
from rvsim.grid.model import Grid
from rvsim.grid.network import Network, ybus_pattern
from rvsim.numerics.block_lu import BlockPattern
from rvsim.numerics.direct import direct
from rvsim.numerics.newton import DIVERGED, Options
from rvsim.numerics.power_balance import PQ, PV, REFERENCE, SHARING, Equations, Iterate
from rvsim.numerics.power_flow import Cases, Circuit, Results, solve_cases
from rvsim.numerics.shared_slack import COLUMNS, Sharers
from rvsim.numerics.switching import PROGRESS, ROUNDS, Memory

# Newton can land on the lower half of the PV curve. Such a result is no operating point.
LOWEST_VM_PU = 0.3
# From a warm start, plants switch before Newton has converged, for this many rounds.
EARLY_ROUNDS = 6
_FACTORISATIONS = 20
_ROUNDING = 4e-15  # of a bus's admittances, in its mismatch
_BUSES_A_CALL = 300_000  # Python handles Ctrl-C between calls
_NO_INTS = np.zeros(0, np.int64)
_NO_SHARERS = Sharers(_NO_INTS, _NO_INTS, _NO_INTS, np.zeros(0))
_NO_ROOM = np.zeros((0, 2))


class Inputs(NamedTuple):
    """An operating point, as in `Iterate`."""

    load_pu: Complexes
    set_point_pu: Floats
    capability_pu: Floats
    narrowing_pu: Floats  # `moved_pu`, from capability curves
    room_pu: Floats


class _Jacobian:
    """The Jacobian's pattern, which every network of a grid shares: buses first, then groups."""

    def __init__(self, grid: Grid) -> None:
        units, branches, size = grid.generators, grid.branches, len(grid.buses)
        plant, target = (
            b[units.in_service & units.regulates] for b in (units.bus, grid.regulated_bus)
        )
        self.targets: Ints = np.unique(target[plant != target])
        plant, target = (b[np.isin(target, self.targets)] for b in (plant, target))
        nodes, group = size + np.arange(len(self.targets)), np.searchsorted(self.targets, target)
        f = np.concatenate([branches.from_bus, plant, self.targets])
        t = np.concatenate([branches.to_bus, size + group, nodes])
        # A group's pivot is dV_target/d(level), which needs a path of eliminated buses.
        late = [
            (size + k, _paths(grid, bus, plant[group == k])) for k, bus in enumerate(self.targets)
        ]
        self.pattern = BlockPattern(size + len(nodes), f, t, late)
        ybus = ybus_pattern(grid)
        self.block = self.pattern.block(ybus.rows, ybus.columns).astype(np.uint32)
        self.target_block = self.pattern.block(nodes, self.targets)
        self.group, self.share_block = np.zeros((2, size), np.int64)
        self.group[plant], self.share_block[plant] = group, self.pattern.block(plant, size + group)


def _paths(grid: Grid, target: int, plants: Ints) -> Ints:
    """Return the buses on the shortest paths from `plants` to `target`."""
    branches, size = grid.branches, len(grid.buses)
    ends = branches.from_bus[branches.in_service], branches.to_bus[branches.in_service]
    graph = coo_matrix((np.ones(len(ends[0])), ends), (size, size))
    before, found = breadth_first_order(graph, target, directed=False)[1], [target]
    for bus in plants:
        while bus >= 0:
            found.append(bus)
            bus = before[bus]
    return np.array(found)


_jacobian_of = lru_cache(4)(_Jacobian)


@lru_cache(16)
def _tables(network: Network) -> tuple[Circuit, Equations, TieGroups]:
    grid, size, inverters = network.grid, network.size, network.system.inverter_table
    branches, ybus, jacobian = grid.branches, ybus_pattern(grid), _jacobian_of(grid)
    ends, tied = np.array([branches.from_bus, branches.to_bus]), TieGroups(network)
    y_z = np.array(
        [branches.y_from_pu * network.ties.z_pu, branches.y_to_pu * network.ties.z_back_pu]
    )
    entry = ybus.entry.astype(np.uint32)
    circuit = Circuit(
        ends=ends.T.astype(np.uint32, order="C"),
        unit_branch_pu=network.unit_branch_pu.T.copy(),
        outer_pu=network.outer_pu.T.copy(),
        branch_tap=network.branch_tap,
        tap_power=network.tap_power.T.copy(),
        branch_entry=entry[:-size].reshape(4, -1).T.copy(),
        charging_share=(y_z / np.where(network.live_branches, 1 + y_z, 1)).T.copy(),
        shunt_pu=network.fixed_shunt_pu * network.live,
        shunt_entry=entry[-size:],
        bank_bus=network.bank_bus,
        bank_pu_per_mvar=network.bank_pu_per_mvar * network.live[network.bank_bus],
        tie_links=tied.links,
        branch_pu=np.zeros((0, 4), complex),
    )
    kind = np.where(network.sharing, SHARING, np.where(network.pv, PV, PQ))
    kind[network.infeed] = PV
    kind[~network.live] = kind[network.reference] = REFERENCE
    terms_mvar = network.q_limit_terms_mvar
    fixed_mvar = np.array([network.q_min_mvar, network.q_max_mvar]) - terms_mvar.sum(axis=1)
    limits_mvar = np.concatenate([fixed_mvar[:, None], terms_mvar], axis=1)
    sharers = _NO_SHARERS
    if balance := network.balance:
        island = np.append(balance.island, balance.island[jacobian.targets])
        sharers = Sharers(island, network.reference, balance.bus, balance.weight)
        limits_mvar[:, :, network.infeed] = 0.0
        limits_mvar[:, 0, network.infeed] = [[-np.inf], [np.inf]]
    own_pu = real_sum_by(ends.ravel(), np.abs(network.unit_branch_pu[::3]).ravel(), size)
    curved = inverters.q_of_v
    equations = Equations(
        starts=ybus.starts.astype(np.uint32),
        rows=ybus.rows.astype(np.uint32),
        block=jacobian.block,
        kind=kind,
        noise_pu=_ROUNDING * own_pu,
        q_limit_pu=limits_mvar.transpose(2, 0, 1).copy() / grid.base_mva,
        may_stay=limits_in_file(grid)[1],
        tie_root=tied.root,
        group=jacobian.group,
        share=network.q_share,
        share_block=jacobian.share_block,
        target=jacobian.targets,
        target_block=jacobian.target_block,
        curve_bus=grid.generators.bus[inverters.units[curved]],
        curve_first_pu=inverters.first[curved] / grid.base_mva,
        curve_knots_pu=inverters.knots[curved].copy(),
        curve_slopes=inverters.slopes[curved].copy() / grid.base_mva,
        sharers=sharers,
    )
    return circuit, equations, tied


class Newton:
    """The solver of one network, with work arrays of its own. Not for two threads at once."""

    def __init__(self, network: Network) -> None:
        network.grid.require_balanced("Newton's method")
        self.network, size = network, network.size
        circuit, self.equations, self.tied = _tables(network)
        self._circuit = circuit._replace(branch_pu=np.empty_like(circuit.unit_branch_pu))
        self.pattern = _jacobian_of(network.grid).pattern
        nodes, entries = self.pattern.size, len(self.equations.rows)
        sharers = self.equations.sharers
        self.variables = 3 * size + nodes + 1  # the length of a point
        self.iterate = Iterate(
            y_pu=np.empty(entries, complex),
            load_pu=np.empty((3, size), complex),
            growth_pu=np.zeros((3, size), complex),
            set_point_pu=np.ones(size),
            moved_pu=np.zeros((size, 2)),
            capability_pu=np.empty(len(self.equations.curve_bus)),
            room_pu=np.empty((len(sharers.bus), 2)),
            z=np.zeros(self.variables),
            at_limit=np.zeros(size, np.int64),
            v_pu=np.empty(size, complex),
            net_pu=np.empty(size, complex),
            s_pu=np.empty(size, complex),
            slope_pu=np.empty(size, complex),
            by_angle=np.empty(entries, complex),
            by_magnitude=np.empty(entries, complex),
            unknown=np.empty(2 * nodes, np.int64),
            blocks=np.empty((len(self.pattern.rows), 4)),
            sides=np.zeros((3 if network.balance else 2, 2 * nodes)),
            islands=np.zeros((len(sharers.reference), COLUMNS)),
        )
        self._solve_cases = solve_cases
        self._no_narrowing_pu = np.zeros((size, 2))
        self._memory = Memory(
            np.zeros(1, PROGRESS),
            *np.empty((2, self.variables)),
            *(np.empty(n, np.int64) for n in (size, size, size, nodes - size, size, ROUNDS)),
        )
        self._reference_rad = np.deg2rad(network.grid.buses.va_start_deg[network.reference])
        self._dead = np.flatnonzero(~network.live)

    def inputs(
        self, injections: Injections, setting: Floats, p_mw: Floats, q_mvar: Floats
    ) -> Inputs:
        """Return an operating point, given the units' `Network.dispatch`."""
        network, system, base_mva = self.network, self.network.system, self.network.grid.base_mva
        load_pu = np.multiply(injections.load_mva, 1 / base_mva, dtype=complex, order="C")
        np.subtract.at(load_pu[0], network.grid.generators.bus, (p_mw + 1j * q_mvar) / base_mva)
        set_point_pu, capability_mvar = np.ones(network.size), np.zeros(0)
        set_point_pu[system.vm_buses] = setting[system.part["vm"]]
        if len(self._dead):
            load_pu[:, self._dead], set_point_pu[self._dead] = 0, 1
        if system.inverters:
            capability_mvar = network.curve_capability_mvar(p_mw, setting)[
                system.inverter_table.q_of_v
            ]
        room_pu = _NO_ROOM
        if network.balance:
            room_pu = np.divide(network.balance.room_mw(p_mw).T, base_mva, order="C")
        narrowing_pu = self.narrowing_pu(p_mw)
        return Inputs(load_pu, set_point_pu, capability_mvar / base_mva, narrowing_pu, room_pu)

    def narrowing_pu(self, p_mw: Floats) -> Floats:
        """Return `Inputs.narrowing_pu` with the units at these MW."""
        if not len(self.network.grid.capability.units):
            return self._no_narrowing_pu
        return np.divide(self.network.narrowing_mvar(p_mw).T, self.network.grid.base_mva, order="C")

    def point(self, v_pu: Complexes) -> Floats:
        """Return the point z with these voltages, and the references at their angles."""
        z, size = np.zeros(self.variables), self.network.size
        z[:size], z[size : 2 * size] = np.arctan2(v_pu.imag, v_pu.real), np.abs(v_pu)
        z[self.network.reference] = self._reference_rad
        if len(self._dead):
            z[self._dead], z[size + self._dead] = 0, 1
        return z

    def options(self, tolerance_pu: float, q_limits: bool, warm: bool) -> Options:
        """Return the options of a plain power flow."""
        margin, early = self.variables - 1, EARLY_ROUNDS * warm
        return Options(
            tolerance_pu,
            LOWEST_VM_PU,
            _FACTORISATIONS,
            margin,
            bool(q_limits),
            early,
            True,
            False,
            True,
        )

    def solve_one(
        self, inputs: Inputs, setting: Floats, z: Floats, at_limit: Ints, options: Options
    ) -> Results:
        """Solve one case. Its last point stays in `iterate`."""
        values = setting[None, self.network.system.part["devices"]].astype(float)
        load, set_point, capability, narrowing, room = inputs
        point = (
            load[None],
            set_point[None],
            capability[None],
            narrowing[None],
            room[None],
            z[None],
            at_limit[None],
        )
        return self.solve(Cases(*point, _FIRST, values, _NO_BRANCH, NOTHING_ADDED), options)

    def solve(self, cases: Cases, options: Options) -> Results:
        cases = Cases._make(map(np.ascontiguousarray, cases, _CASE_DTYPES))  # for `direct`
        count, size, it = len(cases.point), self.network.size, self.iterate
        results = Results(
            np.empty(count, np.int64),
            np.empty((count, size), complex),
            np.empty((count, size), complex),
            np.empty((count, size), np.int64),
            np.empty((count, 2, len(self._circuit.ends)), complex),
            np.empty(count, complex),
        )
        tables = self._circuit, self.equations, self.pattern.elimination, it, self._memory
        case, resume = 0, False
        while case < count:
            stop = min(count, case + 1 + _BUSES_A_CALL // size)
            case = self._solve_cases(*tables, options, cases, results, case, stop, resume)
            if self._solve_cases is solve_cases:
                self._solve_cases = direct(solve_cases)
            resume = case < stop and self.pattern.pivoting_solve(it.blocks, it.sides)
            if case < stop and not resume:
                results.status[case], case = DIVERGED, case + 1
        return results


_DTYPES: dict[object, type] = {Complexes: np.complex128, Floats: np.float64, Ints: np.int64}
_CASE_DTYPES = [_DTYPES[kind] for kind in get_type_hints(Cases).values()]
_FIRST, _NO_BRANCH, NOTHING_ADDED = np.array([0]), np.array([-1]), np.zeros((0, 0))
