"""The plant's count of `[security]`: every listed outage, tried on a true state."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.limits import LOADING, VOLTAGE, Violation
from rvsim.flow.outage_results import Trial
from rvsim.flow.result import FlowStart
from rvsim.grid.moment import Moment
from rvsim.scenario.security import Security
from rvsim.scheduling.outages import try_on
from rvsim.scheduling.pool import Pool

UNSOLVED = "unsolved"
KINDS = (UNSOLVED, VOLTAGE.kind, LOADING.kind)  # of breach, the most serious first


@dataclass(frozen=True)
class Breach:
    """An outage's largest violation of one kind, or that it has no solution."""

    outage: int  # its place in the scenario's list
    kind: str
    where: str = ""  # as in `Violation`
    amount: float = 0.0
    minute: float = 0.0  # at which the state began

    def __str__(self) -> str:
        if self.kind == UNSOLVED:
            return "no solution"
        return str(Violation(self.kind, self.where, self.amount))

    @property
    def severity(self) -> tuple[int, float]:
        return -KINDS.index(self.kind), abs(self.amount)


@dataclass(frozen=True)
class SecurityCount:
    """What the listed outages do to one state or, at their worst, to the states of an hour."""

    breaches: tuple[Breach, ...]
    load_cutting: int = 0  # how many of the outages cut load off
    most_cut_off_mw: float = 0.0

    @property
    def insecure(self) -> int:
        """How many outages have no solution or break a voltage limit."""
        return len({one.outage for one in self.breaches if one.kind != LOADING.kind})

    @property
    def overloading(self) -> int:
        return sum(one.kind == LOADING.kind for one in self.breaches)

    def worst_by_outage(self) -> list[Breach]:
        """Return each outage's worst breach, the most serious first."""
        worst: dict[int, Breach] = {}
        for one in sorted(self.breaches, key=lambda one: one.severity, reverse=True):
            worst.setdefault(one.outage, one)
        return list(worst.values())

    def following(self, earlier: "SecurityCount | None", minute: float) -> "SecurityCount":
        """Return the count of an hour in which this state began at `minute`, after `earlier`."""
        own = [replace(one, minute=minute) for one in self.breaches] if minute else self.breaches
        if earlier is None:
            return replace(self, breaches=tuple(own))
        return SecurityCount(
            _largest([*earlier.breaches, *own]),
            max(earlier.load_cutting, self.load_cutting),
            max(earlier.most_cut_off_mw, self.most_cut_off_mw),
        )


def _largest(breaches: Iterable[Breach]) -> tuple[Breach, ...]:
    largest: dict[tuple[int, str], Breach] = {}
    for one in breaches:
        if abs(one.amount) > abs(largest.setdefault(key := (one.outage, one.kind), one).amount):
            largest[key] = one
    return tuple(largest.values())


def breaches_of(
    outage: int, converged: bool, violations: Iterable[Violation]
) -> tuple[Breach, ...]:
    """Return the breaches in the power flow after an outage."""
    if not converged:
        return (Breach(outage, UNSOLVED),)
    worst: dict[str, Violation] = {}
    for one in violations:  # the worst of a kind comes first
        worst.setdefault(one.kind, one)
    return tuple(Breach(outage, one.kind, one.where, one.amount) for one in worst.values())


def trial_of(security: Security, moment: Moment, setting: Floats, start: FlowStart | None) -> Trial:
    limits = security.vm_pu, security.rating_percent
    return Trial(moment, setting, start, security.outages, *limits, 0.0, KINDS, keep_states=False)


def counted(
    pool: Pool, security: Security, moment: Moment, setting: Floats, start: FlowStart | None
) -> SecurityCount:
    """Try the outages on a state. One with no solution, and so no `start`, survives none."""
    if start is None:
        return SecurityCount(tuple(Breach(k, UNSOLVED) for k in range(len(security.outages))))
    findings = try_on(pool, trial_of(security, moment, setting, start))
    found = (breaches_of(k, one.converged, one.violations) for k, one in findings.results.items())
    return SecurityCount(
        tuple(breach for some in found for breach in some),
        int(np.count_nonzero(findings.cut_off_mw > 0)),
        float(findings.cut_off_mw.max(initial=0)),
    )
