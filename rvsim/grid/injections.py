"""The loads and the scheduled generation of one moment."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rvsim.arrays import Complexes, Floats
from rvsim.grid.model import Grid


@dataclass(frozen=True, eq=False)
class Injections:
    """The load by bus and the scheduled generation by unit."""

    load_mva: Complexes  # (3, buses): constant power, current and impedance, at 1 pu
    gen_p_mw: Floats  # by generator
    gen_q_mvar: Floats  # by generator; used by those that do not regulate a voltage
    # A feeder's scheduled demand by load, since loads that share a node may be wired differently.
    by_load_mva: Complexes | None = None

    def plus(self, other: "Injections", weight: float = 1.0) -> "Injections":
        return Injections(
            self.load_mva + weight * other.load_mva,
            self.gen_p_mw + weight * other.gen_p_mw,
            self.gen_q_mvar + weight * other.gen_q_mvar,
            self.by_load_mva,
        )

    def drift(self, other: "Injections") -> float:
        """Return the summed change at every bus and generator, over their summed size."""
        pairs = (
            (self.load_mva, other.load_mva),
            (self.gen_p_mw, other.gen_p_mw),
            (self.gen_q_mvar, other.gen_q_mvar),
        )
        moved = sum(float(np.abs(a - b).sum()) for a, b in pairs)
        return moved / max(sum(float(np.abs(a).sum()) for a, _ in pairs), 1e-12)


def scaled(
    grid: Grid,
    load_p: float | Floats = 1.0,
    load_q: float | Floats = 1.0,
    generation: float | Floats = 1.0,
) -> Injections:
    """Return the file's loads and generation times factors: one for all, or one for each."""
    s_mva, units = grid.loads.s_mva, grid.generators
    load_mva = load_by_bus(grid, s_mva.real * load_p, s_mva.imag * load_q)
    return Injections(load_mva, units.p_mw * generation, units.q_mvar * generation)


def load_by_bus(grid: Grid, p_mw: Floats, q_mvar: Floats) -> Complexes:
    """Return `Injections.load_mva` for this demand of each load, or one for each row of demands."""
    loads, size = grid.loads, len(grid.buses)
    p_mw, q_mvar = p_mw * loads.in_service, q_mvar * loads.in_service
    load_mva = np.zeros((*p_mw.shape[:-1], 3, size), complex)
    bins = load_mva.size // 3
    places = (loads.bus + np.arange(0, bins, size)[:, None]).ravel()

    def put(power: int, p_mw: Floats, q_mvar: Floats) -> None:
        by_bus = load_mva[..., power, :]
        by_bus.real = np.bincount(places, p_mw.ravel(), bins).reshape(by_bus.shape)
        by_bus.imag = np.bincount(places, q_mvar.ravel(), bins).reshape(by_bus.shape)

    put(0, p_mw, q_mvar)
    for power, share in ((1, loads.current_share), (2, loads.impedance_share)):
        if np.count_nonzero(share):
            put(power, p_mw * share.real, q_mvar * share.imag)
            load_mva[..., 0, :] -= load_mva[..., power, :]
    return load_mva


_as_in_file = lru_cache(4)(scaled)


def at_factor(grid: Grid, factor: float = 1.0) -> Injections:
    """Return the file's loads and scheduled generation, all times one factor."""
    file = _as_in_file(grid)
    return Injections(factor * file.load_mva, factor * file.gen_p_mw, factor * file.gen_q_mvar)
