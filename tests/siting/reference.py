"""Second opinions: PYPOWER on its own copies of the cases, and the paper's plans."""

import warnings
from copy import deepcopy

import numpy as np
from pypower import api
from pypower.idx_brch import BR_B, BR_STATUS, PF, PT, QF, QT, TAP
from pypower.idx_bus import BS, BUS_TYPE, NONE, PD, PQ, PV, VM, VMAX, VMIN
from pypower.idx_gen import GEN_STATUS, PG, PMAX, PMIN, QG, QMAX, QMIN, VG
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from rvsim.inputs.scenario import scenario_tables, study_from
from rvsim.methods.registry import settings_of
from rvsim.scenario.siting import SitingTable
from rvsim.scheduling.pool import LocalPool
from rvsim.scheduling.protocol import Context
from rvsim.studies.siting.search import SitingSearch

PAPER_PLANS = {
    40: {1: 16.07, 9: 6.47, 13: 9.9},
    60: {1: 13.03, 3: 41.5, 5: 48.9},
    80: {1: 14.95, 3: 40.16, 4: 4.98, 5: 40.52, 14: 4.35},
    100: {1: 16.73, 2: 14.5, 3: 24.17, 4: 18.68, 5: 27.53, 6: 4.53, 14: 3.23},
}
# Five candidates with six sizes each, or none, and money for four sites at most.
SMALL = {
    "siting": {"candidates": [3, 5, 9, 13, 14], "max_mvar": 18, "investment": 45},
    "step_mvar": 3,
}
_QUIET = api.ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10, PF_MAX_IT=20)


def planner(seed=0, variant="refined", siting=None, **settings):
    tables = scenario_tables("ieee14-siting") | {"method": {"elite-ga": settings}}
    tables["siting"] |= siting or {}
    study = study_from(tables)
    checked, system = settings_of(study, "elite-ga"), study.system
    context = Context(system, LocalPool(system), checked, variant, seed)
    return SitingSearch(context, SitingTable.model_validate(study.siting))


def by_bus(plan, size=14):
    return np.array([[plan.get(bus + 1, 0.0) for bus in range(size)]], float)


def solve(name, out=None, plan=None, q_limits=True):
    """The solved case with branch `out` open, or None. A bus that is cut off has type NONE."""
    case = getattr(api, name)()
    bus, gen, branch = (case[table].astype(float) for table in ("bus", "gen", "branch"))
    case |= {"bus": bus, "gen": gen, "branch": branch}
    at = gen[:, 0].astype(int) - 1
    for number, mvar in (plan or {}).items():
        gen[at == number - 1, QMAX] += mvar
        bus[number - 1, BS] += 0 if number - 1 in at else mvar
    if out is not None:
        branch[out, BR_STATUS] = 0
    ends = branch[branch[:, BR_STATUS] > 0, :2].astype(int).T - 1
    links = coo_matrix((np.ones(ends.shape[1]), ends), (len(bus), len(bus)))
    island = connected_components(links, directed=False)[1]
    dead = island != island[bus[:, BUS_TYPE] == 3]
    bus[dead, BUS_TYPE], gen[dead[at], GEN_STATUS] = NONE, 0
    movable, side = (bus[at, BUS_TYPE] == PV) & q_limits, np.zeros(len(gen))
    for _ in range(30):
        trial = deepcopy(case)
        trial["bus"][at[side != 0], BUS_TYPE] = PQ
        trial["gen"][:, QG] = np.where(side > 0, gen[:, QMAX], gen[:, QMIN])
        with warnings.catch_warnings(action="ignore"):
            solved, converged = api.runpf(trial, _QUIET)
        if not converged:
            return None
        q_mvar, off_pu = solved["gen"][:, QG], solved["bus"][at, VM] - gen[:, VG]
        beyond = (q_mvar > gen[:, QMAX] + 1e-6) * 1.0 - (q_mvar < gen[:, QMIN] - 1e-6)
        wanted = movable * np.where(side == 0, beyond, side * (side * off_pu <= 1e-8))
        if (wanted == side).all():
            solved["gen"][side != 0, QG] = trial["gen"][side != 0, QG]
            return solved
        side = wanted
    return None


def voltages(solved):
    return np.where(solved["bus"][:, BUS_TYPE] == NONE, np.nan, solved["bus"][:, VM])


def paper_figures(solved):
    """Mp + Mq + Mv by eqs. 4 to 6, the active and reactive loss, and the generation."""
    bus, branch = solved["bus"], solved["branch"][solved["branch"][:, BR_STATUS] > 0]
    gen = solved["gen"][solved["gen"][:, GEN_STATUS] > 0]
    loads = bus[~np.isin(bus[:, 0], gen[:, 0]) & (bus[:, BUS_TYPE] != NONE)]
    active = (gen[:, PMAX] - gen[:, PG]) / (gen[:, PMAX] - gen[:, PMIN])
    reactive = (gen[:, QMAX] - gen[:, QG]) / (gen[:, QMAX] - gen[:, QMIN])
    vm, high, low = loads[:, [VM, VMAX, VMIN]].T
    voltage = (vm - high) * (vm - low) / ((1 - high) * (1 - low))
    margin = active.clip(-1, 1).mean() + reactive.clip(-1, 1).mean() + voltage.mean()
    near, far = bus[branch[:, :2].astype(int).T - 1, VM]
    near /= np.where(branch[:, TAP] == 0, 1, branch[:, TAP])
    charging = solved["baseMVA"] * branch[:, BR_B] @ (near**2 + far**2) / 2
    losses = branch[:, [PF, PT]].sum(), branch[:, [QF, QT]].sum() + charging
    return margin, *losses, gen[:, PG].sum()


def betweenness(name):
    """Eq. 3 pair by pair, on PYPOWER's dense distribution factors."""
    case = api.ext2int(getattr(api, name)())
    bus, gen = case["bus"], case["gen"]
    slack = int(np.flatnonzero(bus[:, BUS_TYPE] == 3)[0])
    factors = api.makePTDF(case["baseMVA"], bus, case["branch"], slack)
    given = np.bincount(gen[:, 0].astype(int), gen[:, PG], len(bus))
    given[slack] += bus[:, PD].sum() - given.sum()
    pairs = [(i, j) for i in np.flatnonzero(given) for j in np.flatnonzero(bus[:, PD])]
    return abs(
        sum(np.sqrt(given[i] * bus[j, PD]) * (factors[:, i] - factors[:, j]) for i, j in pairs)
    )
