"""Solve an hour's reported breaches again with another engine, and a sample of other outages."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from rvsim.arrays import stream
from rvsim.flow.engines import EngineName
from rvsim.flow.limits import VM_TOLERANCE_PU
from rvsim.flow.outages import checker_after, takes_effect, try_outages
from rvsim.flow.result import FlowStart, quantities
from rvsim.loop.records import HourRecord
from rvsim.plant.security import KINDS, UNSOLVED, Breach, breaches_of, trial_of
from rvsim.results.export.point import stored_start
from rvsim.results.verify.states import TimedHour
from rvsim.scenario.security import Security
from rvsim.scheduling.pool import SolverCache

_AGREEMENT = 1e-5  # in per unit, or of a rating
_OTHERS = 2  # an hour
_LEAST_BREACHES, _BUS_BREACHES = 10, 25_000  # an hour; of more, the worst and a sample are solved


@dataclass
class OutageCheck:
    """What the checking engine found of one hour's outages."""

    causes: list[str] = field(default_factory=list)
    solved: int = 0
    breaches_left: int = 0  # reported, but not solved again


@dataclass(frozen=True)
class OutageChecker:
    """Checks hours against a scenario's `[security]`. The seed draws the samples."""

    security: Security
    engine: EngineName
    seed: int

    def check(self, solvers: SolverCache, timed: TimedHour) -> OutageCheck:
        (hour, states), random = timed, stream(self.seed, "verify", timed[0].step)
        if hour.security is None:
            return OutageCheck(["the hour has no count of its outages"])
        by_minute, breaches = dict(states or [(0.0, hour)]), hour.security.worst_by_outage()
        most = max(_LEAST_BREACHES, _BUS_BREACHES // len(hour.v_pu))
        rest = random.permutation(breaches[most // 2 :])[: most - most // 2]  # type: ignore[arg-type]
        cases = [(one.outage, one.minute) for one in (*breaches[: most // 2], *rest)]
        check = OutageCheck(breaches_left=len(breaches) - len(cases))
        others = sorted(set(range(len(self.security.labels))) - {one.outage for one in breaches})
        for outage in random.permutation(others)[:_OTHERS].tolist():
            cases.append((outage, float(random.choice(list(by_minute)))))
        for outage, minute in cases:
            state = by_minute.get(minute) or hour  # an hour of one state may list it with a minute
            stored = {one.kind: one for one in hour.security.breaches if one.outage == outage}
            causes = self._differences(solvers, state, minute, outage, stored)
            at = f" at minute {minute:g}" * bool(states)
            check.causes += [f"after {self.security.labels[outage]}{at}, {one}" for one in causes]
        check.solved = len(cases)
        return check

    def _differences(
        self,
        solvers: SolverCache,
        state: HourRecord,
        minute: float,
        outage: int,
        stored: dict[str, Breach],
    ) -> list[str]:
        security, moment, out = self.security, state.moment, self.security.outages[outage]
        before = solvers.flow(moment.outages).network
        if (start := stored_start(before, state)) is None:
            return [] if UNSOLVED in stored else ["it is booked as secure, in a state that failed"]
        if not takes_effect(before, out):
            reported = any(one.minute == minute for one in stored.values())
            return ["a breach is booked, though it is out already"] * reported
        engine = solvers.engine(self.engine, moment.outages | out)
        trial = replace(trial_of(security, moment, state.setting, start), outages=(out,))

        def starts() -> Iterator[FlowStart | None]:
            yield start
            # A power flow can have several solutions, and the stored one need only be one of them.
            own = try_outages(solvers, replace(trial, near_pu=None, keep_states=True))
            yield from filter(None, [own.results[0].state])

        for one in starts():
            flow = engine.solve(moment.injections, state.setting, one)
            broken = checker_after(engine.network, trial).violations(
                quantities(engine.network, flow)
            )
            found = {one.kind: one for one in breaches_of(outage, flow.converged, broken)}
            causes = [
                f"the run has {stored.get(kind, f'no breach of {kind}')}; {self.engine} finds "
                + str(found.get(kind, "none" if flow.converged else "no solution"))
                for kind in KINDS
                if not _agree(stored.get(kind), found.get(kind), minute)
            ]
            if not causes:
                break
        return causes[:1]


def _agree(stored: Breach | None, found: Breach | None, minute: float) -> bool:
    """Return whether the breach that is found in the state of a minute fits its hour's worst."""

    def size(one: Breach | None) -> float:
        return VM_TOLERANCE_PU if one is None else 1.0 if one.kind == UNSOLVED else abs(one.amount)

    over = size(found) - size(stored)
    return (abs(over) if stored and stored.minute == minute else over) <= _AGREEMENT
