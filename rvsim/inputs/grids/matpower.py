"""MATPOWER's bus, gen and branch tables as a grid, with the meaning that `runpf` gives them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.grid.model import Branches, Buses, Generators, Grid, Loads

BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV, ZONE, VMAX, VMIN = range(13)
GEN_BUS, PG, QG, QMAX, QMIN, VG, MBASE, GEN_STATUS, PMAX, PMIN = range(10)
F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, TAP, SHIFT, BR_STATUS = range(11)


def from_case(case: dict[str, Any], name: str) -> Grid:
    bus, gen, br = case["bus"], case["gen"], case["branch"]
    number = bus[:, BUS_I].astype(np.int64)
    order = np.argsort(number)

    def at(column: Floats) -> Ints:
        return order[np.searchsorted(number[order], column)]

    gbus, on = at(gen[:, GEN_BUS]), gen[:, GEN_STATUS] > 0
    kind = bus[gbus, BUS_TYPE]
    loaded = np.flatnonzero((bus[:, PD] != 0) | (bus[:, QD] != 0))
    z = br[:, BR_R] + 1j * br[:, BR_X]
    return Grid(
        name, float(case["baseMVA"]),
        Buses(number, ("",) * len(bus), bus[:, BUS_TYPE] != 4, np.zeros(len(bus), bool),
              bus[:, BUS_AREA].astype(np.int64), bus[:, BASE_KV], bus[:, VMIN], bus[:, VMAX],
              bus[:, GS] + 1j * bus[:, BS], bus[:, VM], bus[:, VA]),
        Branches(("",) * len(br), at(br[:, F_BUS]), at(br[:, T_BUS]), br[:, BR_STATUS] > 0,
                 br[:, TAP] != 0, z, z, 0.5j * br[:, BR_B], 0.5j * br[:, BR_B],
                 np.where(br[:, TAP] == 0, 1, br[:, TAP]), np.ones(len(br)), br[:, SHIFT],
                 np.where(br[:, RATE_A] > 0, br[:, RATE_A], np.inf), np.zeros(len(br), bool)),
        Generators(("",) * len(gen), gbus, on, kind == 3, (kind == 2) | (kind == 3), gen[:, PG],
                   gen[:, QG], gen[:, VG], gen[:, PMIN], gen[:, PMAX], gen[:, QMIN], gen[:, QMAX],
                   gen[:, MBASE], np.full(len(gen), 1.8)),
        Loads(("",) * len(loaded), loaded, np.ones(len(loaded), bool),
              bus[loaded, PD] + 1j * bus[loaded, QD], np.zeros(len(loaded), complex),
              np.zeros(len(loaded), complex)),
    )
