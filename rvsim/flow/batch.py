"""Hundreds of power flows on one network at once, for searches over device positions.

It is the polar Newton method (Tinney and Hart, 1967) with the plant's two-way reactive limits. With
M_ij = V_i conj(Y_ij V_j) and S_i = Σ_j M_ij:

    ∂S_i/∂θ_j = j (δ_ij S_i − M_ij)        ∂S_i/∂ln|V_j| = δ_ij S_i + M_ij

Unlike `PowerFlow` it tries one start only, so it gives up on some cases near collapse.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from rvsim.arrays import Bools, Complexes, Floats, Ints
from rvsim.flow.blocks import Adder, BlockSolver
from rvsim.flow.newton import PINNED
from rvsim.flow.result import FlowStart
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network
from rvsim.grid.ties import LARGEST_ERROR_PU

_TOLERANCE_PU = 1e-8
_SANE_VM_PU = (0.3, 3.0)
# Units switch together as soon as the mismatch is small. That can cycle, so then they go singly.
_SWITCH_BELOW_PU, _ITERATIONS_TOGETHER, _ITERATIONS = 0.1, 12, 24
_HEAP_BYTES = 30_000_000


@dataclass(frozen=True, eq=False)
class Base:
    """An hour with its continuous controls, and a solution near those that will be asked for."""

    injections: Injections
    setting: Floats
    start: FlowStart


@dataclass(frozen=True, eq=False)
class Flows:
    """The last axis runs over the cases. One with no solution is NaN throughout."""

    vm_pu: Floats  # by bus; meaningless where it is not supplied
    loading: Floats  # by rated branch, as `result.loading`
    loss_mw: Floats
    series_mvar: Floats  # I²X, without the lines' charging
    output_mva: Complexes  # by bus: its regulating units' Mvar, and at a slack their MW too


@dataclass(eq=False)
class _Open:
    """The cases still being solved, along the last axis."""

    case: Ints
    y_pu: Complexes  # by entry of the admittance matrix
    q_max_pu: Floats
    given_pu: Complexes  # dispatch less constant-power load
    zip_pu: Complexes  # constant-current and constant-impedance load, at the buses with any
    set_point_pu: Floats
    vm_pu: Floats
    va_rad: Floats
    at_limit: Ints

    def only(self, kept: Bools) -> "_Open":
        return _Open(*(getattr(self, f.name).compress(kept, axis=-1) for f in fields(self)))


class BatchFlow:
    def __init__(self, network: Network) -> None:
        self.network, branches = network, network.grid.branches
        self._live = np.flatnonzero(network.live_branches)
        self._from, self._to = branches.from_bus[self._live], branches.to_bus[self._live]
        f, t, buses = self._from.tolist(), self._to.tolist(), list(range(network.size))
        self._solver = BlockSolver(network.size, zip(f, t, strict=True))
        places = zip(f + f + t + t + buses, f + t + f + t + buses, strict=True)
        self._to_entries = Adder(self._solver.slot[place] for place in places)
        self._to_buses = Adder(self._solver.rows)
        self._fixed = ~network.live[:, None]
        self._fixed[network.slack] = True
        self._q_min_pu = network.q_min_mvar[:, None] / network.grid.base_mva
        self._q_max_pu = network.q_max_mvar[:, None] / network.grid.base_mva
        ends = ((branches.y_from_pu, network.ties.z_pu), (branches.y_to_pu, network.ties.z_back_pu))
        shunt_z = np.array([y_pu[self._live] * z_pu[self._live] for y_pu, z_pu in ends])
        self._shunt_share = (shunt_z / (1 + shunt_z))[:, :, None]  # of y_ff and y_tt
        # Once it has freed a block this large, glibc stops returning each temporary to the kernel.
        np.empty(_HEAP_BYTES, np.uint8)
        largest_pu = np.abs(network.unit_branch_pu).max(initial=0.0)
        self._tolerance_pu = max(_TOLERANCE_PU, 1e-14 * largest_pu)

    def solve(
        self,
        bases: Sequence[Base],
        base_of: Ints,
        positions: Ints,
        opened: Ints | None = None,
        added_mvar: Floats | None = None,
    ) -> Flows:
        """Case k is `bases[base_of[k]]` with its devices at `positions[k]`.

        Branch `opened[k]` is out too, unless that is -1; it must cut no bus off. `added_mvar[k]` is
        by bus: a susceptance, or where units hold the voltage, a rise in their most Mvar.
        """
        network = self.network
        branch_pu, shunt_pu = self._admittances(network.system.values(positions).T)
        q_max_pu = np.repeat(self._q_max_pu, len(base_of), axis=1)
        if opened is not None:
            branch_pu *= self._live[:, None] != opened
        if added_mvar is not None:
            added_pu, regulated = added_mvar.T / network.grid.base_mva, network.regulated[:, None]
            q_max_pu += added_pu * regulated
            shunt_pu += 1j * added_pu * ~regulated
        y_pu = self._to_entries.sums(np.concatenate([*branch_pu, shunt_pu]))
        zip_buses = np.flatnonzero(np.any([b.injections.load_mva[1:] for b in bases], axis=(0, 1)))
        columns = zip(*(self._column(base, zip_buses) for base in bases), strict=True)
        spread = (np.stack(column, axis=-1).take(base_of, axis=-1) for column in columns)
        with np.errstate(all="ignore"):  # a case that diverges ends as NaN
            cases = _Open(np.arange(len(base_of)), y_pu, q_max_pu, *spread)
            v_pu, output_pu = self._newton(cases, zip_buses)
            return self._flows(branch_pu, v_pu, output_pu)

    def _admittances(self, values: Floats) -> tuple[Complexes, Complexes]:
        network, tap = self.network, self.network.branch_tap[self._live]
        cases, tapped = values.shape[1], np.flatnonzero(tap >= 0)
        branch_pu = np.repeat(network.unit_branch_pu[:, self._live, None], cases, axis=2)
        power = network.tap_power[:, self._live[tapped], None]
        branch_pu[:, tapped] *= values[tap[tapped]] ** power
        shunt_pu = np.repeat(network.fixed_shunt_pu[:, None], cases, axis=1)
        banks_pu = network.bank_pu_per_mvar[:, None] * values[network.system.part["shunt"]]
        np.add.at(shunt_pu, network.bank_bus, banks_pu)
        return branch_pu, shunt_pu

    def _column(self, base: Base, zip_buses: Ints) -> tuple[np.ndarray, ...]:
        """A base as the fields of `_Open` from `given_pu` on."""
        network, system, base_mva = self.network, self.network.system, self.network.grid.base_mva
        p_mw, q_mvar = network.dispatch(base.injections, base.setting)
        p_mw[network.grid.generators.slack & network.regulating] = 0.0
        load_pu = base.injections.load_mva / base_mva
        given_pu = (network.by_bus(p_mw) + 1j * network.by_bus(q_mvar)) / base_mva - load_pu[0]
        set_point_pu = np.ones(network.size)
        set_point_pu[system.vm_buses] = base.setting[system.part["vm"]]
        v_pu = np.where(network.live, base.start.v_pu, 1)
        at_limit = base.start.at_limit * network.pv
        vm_pu = np.where(network.regulated & (at_limit == 0), set_point_pu, np.abs(v_pu))
        return given_pu, load_pu[1:, zip_buses], set_point_pu, vm_pu, np.angle(v_pu), at_limit

    def _newton(self, cases: _Open, zip_buses: Ints) -> tuple[Complexes, Complexes]:
        """By bus and case: the voltage, and the regulating units' output."""
        solved_v_pu, solved_output_pu = np.full((2, *cases.vm_pu.shape), np.nan + 0j)
        rows, columns = self._solver.rows, self._solver.columns
        for iteration in range(_ITERATIONS):
            v_pu = cases.vm_pu * np.exp(1j * cases.va_rad)
            terms = v_pu[rows] * (cases.y_pu * v_pu[columns]).conj()
            s_pu = self._to_buses.sums(terms)
            output_pu = s_pu - cases.given_pu
            current_pu = cases.zip_pu[0] * cases.vm_pu[zip_buses]
            impedance_pu = cases.zip_pu[1] * cases.vm_pu[zip_buses] ** 2
            output_pu[zip_buses] += current_pu + impedance_pu
            error_pu = np.abs(self._wanted(cases, output_pu)).max(axis=(0, 1))
            switched = self._switch(cases, output_pu.imag, error_pu, iteration)
            sane = ((cases.vm_pu > _SANE_VM_PU[0]) & (cases.vm_pu < _SANE_VM_PU[1])).all(axis=0)
            done = sane & ~switched & (error_pu < self._tolerance_pu)
            solved_v_pu[:, cases.case[done]] = v_pu[:, done]
            solved_output_pu[:, cases.case[done]] = output_pu[:, done]
            going = sane & ~done
            if not going.any():
                break
            by_vm_pu = s_pu.copy()
            by_vm_pu[zip_buses] += current_pu + 2 * impedance_pu
            parts = [terms, s_pu, by_vm_pu, output_pu]
            if not going.all():
                cases, parts = cases.only(going), [part.compress(going, axis=-1) for part in parts]
            self._step(cases, *parts)
        return solved_v_pu, solved_output_pu

    def _holding(self, cases: _Open) -> Bools:
        return self.network.pv[:, None] & (cases.at_limit == 0)

    def _wanted(self, cases: _Open, output_pu: Complexes) -> Floats:
        """(buses, 2, cases): the change in P and Q that would balance each bus."""
        at_limit = cases.at_limit
        held_pu = np.where(at_limit > 0, cases.q_max_pu, np.where(at_limit < 0, self._q_min_pu, 0))
        q_pu = np.where(self._fixed | self._holding(cases), 0, held_pu - output_pu.imag)
        return np.stack([np.where(self._fixed, 0, -output_pu.real), q_pu], axis=1)

    def _switch(self, cases: _Open, q_pu: Floats, error_pu: Floats, iteration: int) -> Bools:
        """Put units on and off their limits, as the plant does. Return where any switched."""
        holding = self._holding(cases)
        over = holding & (q_pu > cases.q_max_pu + _TOLERANCE_PU)
        under = holding & (q_pu < self._q_min_pu - _TOLERANCE_PU)
        returning = cases.at_limit * (cases.vm_pu - cases.set_point_pu) > _TOLERANCE_PU
        wrong = (over | under | returning) & (error_pu < _SWITCH_BELOW_PU)
        if iteration == 0:  # the start's outputs say nothing of the new positions
            wrong &= error_pu < self._tolerance_pu
        elif iteration >= _ITERATIONS_TOGETHER:
            wrong &= wrong.cumsum(axis=0) == 1
        cases.at_limit[wrong] = over[wrong].astype(np.int64) - under[wrong]
        return np.asarray(wrong.any(axis=0))

    def _step(
        self,
        cases: _Open,
        terms: Complexes,
        s_pu: Complexes,
        by_vm_pu: Complexes,
        output_pu: Complexes,
    ) -> None:
        size, holding = self.network.size, self._holding(cases)
        blocks = np.zeros((len(self._solver.slot), 2, 2, len(cases.case)))
        entries, diagonal = blocks[: len(terms)], blocks[:size]
        entries[:, 0, 0] = entries[:, 1, 1] = terms.imag
        entries[:, 0, 1], entries[:, 1, 0] = terms.real, -terms.real
        diagonal[:, 0, 0] += PINNED * self._fixed - s_pu.imag
        diagonal[:, 0, 1] += by_vm_pu.real
        diagonal[:, 1, 0] += s_pu.real
        diagonal[:, 1, 1] += PINNED * (self._fixed | holding) + by_vm_pu.imag
        change = self._wanted(cases, output_pu)
        change[:, 1] += PINNED * holding * (cases.set_point_pu / cases.vm_pu - 1)
        self._solver.solve(blocks, change)
        cases.va_rad += change[:, 0]
        cases.vm_pu = np.where(holding, cases.set_point_pu, cases.vm_pu * (1 + change[:, 1]))

    def _flows(self, y_pu: Complexes, v_pu: Complexes, output_pu: Complexes) -> Flows:
        network, grid, vm_pu = self.network, self.network.grid, np.abs(v_pu)
        v_from, v_to = v_pu[self._from], v_pu[self._to]
        s_from_mva = grid.base_mva * v_from * (y_pu[0] * v_from + y_pu[1] * v_to).conj()
        s_to_mva = grid.base_mva * v_to * (y_pu[2] * v_from + y_pu[3] * v_to).conj()
        rated = network.rated[self._live]
        by_current = grid.branches.rated_by_current[network.rated, None]
        carried = [
            np.abs(s_mva[rated]) / np.where(by_current, vm_pu[bus[rated]], 1)
            for s_mva, bus in ((s_from_mva, self._from), (s_to_mva, self._to))
        ]
        loss_mw = (s_from_mva.real + s_to_mva.real).sum(axis=0)
        error_pu = network.ties.added_pu[self._live, None] * np.abs(s_from_mva) / grid.base_mva
        vm_pu[:, (error_pu > LARGEST_ERROR_PU).any(axis=0)] = np.nan
        charging_pu = (y_pu[::3] * self._shunt_share).imag * vm_pu[[self._from, self._to]] ** 2
        net_mvar = (s_from_mva.imag + s_to_mva.imag).sum(axis=0)
        return Flows(
            series_mvar=net_mvar + grid.base_mva * charging_pu.sum(axis=(0, 1)),
            output_mva=output_pu * grid.base_mva,
            vm_pu=vm_pu,
            loading=np.maximum(*carried) / grid.branches.rating_mva[network.rated, None],
            loss_mw=np.where(np.isnan(vm_pu[0]), np.nan, loss_mw),
        )
