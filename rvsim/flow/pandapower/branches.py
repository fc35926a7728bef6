"""Branches as pandapower's lines and transformers, and as impedances where neither can hold them.

Ratios are given as rated voltages and tap positions, so that pandapower's own transformer model
turns them into admittances.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp

from rvsim.arrays import Bools, Complexes, Floats, Ints
from rvsim.flow.circuit import closed_branches, winding_ratios
from rvsim.grid.devices import Steps
from rvsim.grid.network import Network

_UNRATED_MVA = 1e6  # a line must have a rating


class BranchTables:
    """Adds a network's branches to `net`, whose buses have the labels `index`."""

    def __init__(self, net: Any, network: Network, index: Ints) -> None:
        self._net, self._system, self._base_mva = net, network.system, network.grid.base_mva
        ties = network.ties
        branches = replace(network.grid.branches, z_pu=ties.z_pu, z_back_pu=ties.z_back_pu)
        self._branches = branches
        self._ends = np.array([branches.from_bus, branches.to_bus])
        self._labels, self._kv = index[self._ends], net.bus.vn_kv.to_numpy()[self._ends]
        self._closed = closed_branches(network)
        pairs = zip(branches.name, network.grid.branch_labels, strict=True)
        self._names = np.array([name or label for name, label in pairs], object)

        transforms = branches.transformer | (branches.shift_deg != 0)
        transforms |= (branches.ratio != 1) | (branches.ratio_to != 1)
        transforms[[w.branch for tap in self._system.taps for w in tap.windings]] = True
        reciprocal = branches.z_pu == branches.z_back_pu
        even = (branches.y_from_pu == branches.y_to_pu) & (self._kv[0] == self._kv[1])
        line, trafo = reciprocal & ~transforms & even, reciprocal & transforms
        self._rating_mva = self._ratings_mva()
        masks = {"line": line, "trafo": trafo, "impedance": ~line & ~trafo}
        self._rows = {table: np.flatnonzero(mask) for table, mask in masks.items()}
        self._hv_end = (trafo & (self._kv[1] > self._kv[0])).astype(np.int64)
        self._add_lines(self._rows["line"])
        self._add_transformers(self._rows["trafo"])
        self._add_tap_changers()
        self._add_impedances(self._rows["impedance"])
        self._add_shunts()

    def _ratings_mva(self) -> Floats:
        """Return the one rating that pandapower has: that of the tighter end.

        It takes a winding's current at its rated voltage, which is that at the neutral tap.
        """
        system, branches = self._system, self._branches
        neutral = [t.steps.zero + t.steps.step * _neutral(t.steps) for t in system.taps]
        ratios = np.where(branches.rated_by_current, winding_ratios(system, np.array(neutral)), 1)
        return (branches.ratings_mva * ratios).min(axis=0)

    def _add_lines(self, rows: Ints) -> None:
        branches, kv = self._branches, self._kv[0, rows]
        base_ohm = kv**2 / self._base_mva
        z_ohm, y_siemens = branches.z_pu[rows] * base_ohm, 2 * branches.y_from_pu[rows] / base_ohm
        pp.create_lines_from_parameters(
            self._net,
            *self._labels[:, rows],
            length_km=1.0,
            r_ohm_per_km=z_ohm.real,
            x_ohm_per_km=z_ohm.imag,
            c_nf_per_km=1e9 * y_siemens.imag / (2 * np.pi * self._net.f_hz),
            g_us_per_km=1e6 * y_siemens.real,
            max_i_ka=np.minimum(self._rating_mva[rows], _UNRATED_MVA) / (np.sqrt(3) * kv),
            name=self._names[rows],
            in_service=self._closed[rows],
        )

    def _add_transformers(self, rows: Ints) -> None:
        branches, hv = self._branches, self._hv_end[rows]
        y_pu = np.array([branches.y_from_pu, branches.y_to_pu])
        z_pu, y_core_pu, hv_share, fits = _as_t(
            branches.z_pu[rows], y_pu[hv, rows], y_pu[1 - hv, rows]
        )
        rating_mva = self._rating_mva[rows]
        sn_mva = np.where(np.isfinite(rating_mva), rating_mva, self._base_mva)
        z_percent = 100 * z_pu * sn_mva / self._base_mva
        pp.create_transformers_from_parameters(
            self._net,
            self._labels[hv, rows],
            self._labels[1 - hv, rows],
            sn_mva=sn_mva,
            vn_hv_kv=self._kv[hv, rows],
            vn_lv_kv=self._kv[1 - hv, rows],
            vkr_percent=z_percent.real,
            vk_percent=np.copysign(np.abs(z_percent), z_percent.imag),
            pfe_kw=1e3 * y_core_pu.real * self._base_mva,
            i0_percent=100 * np.abs(y_core_pu) * self._base_mva / sn_mva,
            shift_degree=np.where(hv, -1, 1) * branches.shift_deg[rows] + 0.0,
            name=self._names[rows],
            in_service=self._closed[rows],
        )
        if (hv_share != 0.5 + 0.5j).any():
            self._net.trafo["leakage_resistance_ratio_hv"] = hv_share.real
            self._net.trafo["leakage_reactance_ratio_hv"] = hv_share.imag
        self._unfit = rows[~fits]  # a core cannot be capacitive

    def _add_shunts(self) -> None:
        """Put at the two ends what no branch can hold: such a core, and `outer_pu`."""
        branches = self._branches
        unfit = np.isin(np.arange(len(branches)), self._unfit)
        self._charged = charged = np.flatnonzero(unfit | branches.outer_pu.any(axis=0))
        self._charging_pu = (np.array([branches.y_from_pu, branches.y_to_pu]) * unfit)[:, charged]
        self._charging_rows = pp.create_shunts(
            self._net,
            self._labels[:, charged].ravel(),
            q_mvar=0.0,
            name=[f"charging of {name}" for name in self._names[charged]] * 2,
            in_service=np.tile(self._closed[charged], 2),
        )

    def _add_tap_changers(self) -> None:
        """A ratio that is not linear in the position, as at a star point, gets no tap columns."""
        row_of = {branch: row for row, branch in enumerate(self._rows["trafo"].tolist())}
        rows, columns, links = [], [], []
        for k, tap in enumerate(self._system.taps):
            steps, neutral = tap.steps, _neutral(tap.steps)
            neutral_value = steps.zero + steps.step * neutral
            for winding in tap.windings:
                if winding.exponent == 1 and winding.branch in row_of:
                    end = int(winding.side == "to")
                    side = "hv" if end == self._hv_end[winding.branch] else "lv"
                    percent = 100 * steps.step / neutral_value
                    rows.append(row_of[winding.branch])
                    columns.append((side, "Ratio", steps.first, steps.last, neutral, percent, 0.0))
                    links.append((k, end, winding.branch, neutral))
        names = ("side", "changer_type", "min", "max", "neutral", "step_percent", "step_degree")
        for name, values in zip(names, zip(*columns, strict=True), strict=False):
            self._net.trafo.loc[rows, f"tap_{name}"] = values
        self.tap_rows, self.tap_links = rows, np.array(links, np.int64).reshape(-1, 4).T

    def _add_impedances(self, rows: Ints) -> None:
        if len(rows):
            pp.create_impedances(
                self._net,
                *self._labels[:, rows],
                rft_pu=0.0,
                xft_pu=1.0,
                sn_mva=self._base_mva,
                name=self._names[rows],
                in_service=self._closed[rows],
            )

    def set(self, setting: Floats) -> None:
        system, trafo = self._system, self._net.trafo
        ratios = winding_ratios(system, setting)
        if len(self._rows["impedance"]):
            self._set_impedances(ratios)
        charging_pu = self._charging_pu / ratios[:, self._charged] ** 2
        charging_pu += self._branches.outer_pu[:, self._charged]
        self._charging_mva = self._base_mva * charging_pu.ravel()
        if len(self._charged):
            self._net.shunt.loc[self._charging_rows, "p_mw"] = self._charging_mva.real
            self._net.shunt.loc[self._charging_rows, "q_mvar"] = -self._charging_mva.imag

        tap, end, branch, neutral = self.tap_links
        # Uneven steps give fractional positions, on the straight line between their ends.
        above_first = (setting[tap] - system.values(system.first)[tap]) / system.step[tap]
        trafo.loc[self.tap_rows, "tap_pos"] = np.round(system.first[tap] + above_first, 10)
        steps_away = system.first[tap] + above_first - neutral
        ratios[end, branch] *= 1 - steps_away * system.step[tap] / setting[tap]  # at neutral
        rated_kv, rows = np.round(self._kv * ratios, 12), self._rows["trafo"]
        trafo["vn_hv_kv"] = rated_kv[self._hv_end[rows], rows]
        trafo["vn_lv_kv"] = rated_kv[1 - self._hv_end[rows], rows]

    def _set_impedances(self, ratios: Floats) -> None:
        """Set the `impedance` elements: two impedances and two shunts can be any two-port."""
        branches, rows = self._branches, self._rows["impedance"]
        near, far = ratios[:, rows]
        turn = np.exp(1j * np.deg2rad(branches.shift_deg[rows]))
        for way, z_pu, y_pu, ratio, phase in (
            ("ft", branches.z_pu[rows], branches.y_from_pu[rows], near, turn.conj()),
            ("tf", branches.z_back_pu[rows], branches.y_to_pu[rows], far, turn),
        ):
            series_pu = 1 / z_pu
            through = near * far * phase
            shunt_pu = y_pu / ratio**2 + series_pu * (1 / ratio**2 - 1 / through)
            table = self._net.impedance
            table[f"r{way}_pu"], table[f"x{way}_pu"] = (z_pu * through).real, (z_pu * through).imag
            table[f"g{way[0]}_pu"], table[f"b{way[0]}_pu"] = shunt_pu.real, shunt_pu.imag

    def flows_mva(self, by_table: dict[str, Complexes], vm_pu: Floats) -> Complexes:
        """Return the flow into each end of each branch, given those of each table's elements."""
        flows = np.zeros(self._ends.shape, complex)
        for table, (first_mva, second_mva) in by_table.items():
            rows = self._rows[table]
            flows[self._hv_end[rows], rows] = first_mva
            flows[1 - self._hv_end[rows], rows] = second_mva
        charged, drawn_mva = self._charged, self._charging_mva.reshape(2, -1).conj()
        flows[:, charged] += drawn_mva * vm_pu[self._ends[:, charged]] ** 2 * self._closed[charged]
        return flows


def _neutral(steps: Steps) -> int:
    return int(np.clip(round((1 - steps.zero) / steps.step), steps.first, steps.last))


def _as_t(
    z_pu: Complexes, y_hv_pu: Complexes, y_lv_pu: Complexes
) -> tuple[Complexes, Complexes, Complexes, Bools]:
    """Convert pi sections to T: impedance, core, hv shares of r and x, and where a T exists."""
    core_pu = y_hv_pu + y_lv_pu + z_pu * y_hv_pu * y_lv_pu
    with np.errstate(divide="ignore", invalid="ignore"):
        hv_pu, total_pu = z_pu * y_lv_pu / core_pu, z_pu * (y_hv_pu + y_lv_pu) / core_pu
        r_share, x_share = hv_pu.real / total_pu.real, hv_pu.imag / total_pu.imag
        share = np.where(y_hv_pu == y_lv_pu, 0.5 + 0.5j, r_share + 1j * x_share)
    inductive = core_pu.imag <= 1e-12 * np.abs(core_pu)
    t = inductive & (core_pu != 0) & np.isfinite(share) & (z_pu * y_hv_pu * y_lv_pu != 0)
    bare = (y_hv_pu == 0) & (y_lv_pu == 0)
    return (
        np.where(t, total_pu, z_pu),
        np.where(t, core_pu, 0),
        np.where(t, share, 0.5 + 0.5j),
        t | bare,
    )
