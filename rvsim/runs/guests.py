"""Stored runs that a comparison ranks beside its own (`--with`). They are only ever read."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path
from typing import Any

from rvsim import codec, feedback
from rvsim.errors import Fault, InputError, option
from rvsim.results.commands import changed_from_outside, run_name
from rvsim.results.summary import summarise
from rvsim.runs.resuming import match
from rvsim.runs.run import is_finished
from rvsim.scenario.options import RunSpec
from rvsim.scenario.study import Study
from rvsim.store.store import Store
from rvsim.version import VERSION


@dataclass(frozen=True)
class Guest:
    """A stored run of the comparison's scenario, span and seed."""

    name: str  # of its row
    method: str  # what it is called; runs of other seeds may share that
    folder: Path
    summary: dict[str, Any]


def checked_guests(
    folders: Sequence[Path], study: Study, specs: Sequence[RunSpec], taken: Collection[str]
) -> list[Guest]:
    """Return the runs, or refuse with all that differs. `taken` are the names of the other rows."""
    seeds = sorted({spec.seed for spec in specs})
    used = {(name, seed) for name in (*taken, *(s.method for s in specs)) for seed in seeds}
    guests, faults = list[Guest](), list[Fault]()
    for place, folder in enumerate(folders):
        with Store.read(folder) as store:
            causes = list(_differences(store, study, specs[0], seeds))
            if any(map(folder.samefile, folders[:place])):
                causes = ["it is given twice"]
            faults += [Fault(str(folder), option("with_"), cause) for cause in causes]
            if faults:
                continue
            summary, seed = summarise(store), store.spec.seed
        name, where = run_name(summary), folder.resolve().name
        names = chain([name, f"{name} ({where})"], (f"{name} ({where}, {k})" for k in count(2)))
        name = next(one for one in names if (one, seed) not in used)
        used.add((name, seed))
        guests.append(Guest(name + f"-seed{seed}" * (len(seeds) > 1), name, folder, summary))
    if faults:
        raise InputError(*faults)
    return guests


def _differences(store: Store, study: Study, spec: RunSpec, seeds: list[int]) -> Iterator[str]:
    stored, found = store.spec, match(store, study)
    # `--budgets` changes a study and leaves its digest, so that is no proof of equal budgets.
    same_budget = codec.encode(store.study.budget) == codec.encode(study.budget)
    if found.study and found.differences and same_budget and store.version != VERSION:
        feedback.notice(
            f"{store.folder} was played by another version of rvsim, whose reading of the scenario"
            f" differs in {found.differences}. It keeps the score that it had"
        )
    elif found.differences:
        yield f"it is a run of another scenario: it differs in {found.differences}"
    theirs, ours = _span(store.study, stored), _span(study, spec)
    if theirs != ours:
        options = f"{option('start')} and {option('days')}"
        yield f"it has another span: {theirs}, where the comparison has {ours}; see {options}"
    if stored.seed not in seeds:
        wanted = f"{seeds[0]}" + f" to {seeds[-1]}" * (len(seeds) > 1)
        yield f"it has another seed: {stored.seed}, where the comparison has {wanted}"
    if stored.kind == "plan":
        yield "it is an open-loop plan, which knew its load and events beforehand"
    if not is_finished(store):
        yield f"it is unfinished: {sum(1 for _ in store.hours())} of {stored.steps} hours closed"
    if change := changed_from_outside(store):
        yield f"its scenario was changed from outside: {change}"


def _span(study: Study, spec: RunSpec) -> str:
    return f"{spec.steps} hours from {study.profile.time(spec.first_hour)}"


def check_apart(guests: Sequence[Guest], out: Path, names: Collection[str]) -> None:
    """Refuse a comparison that would write into a stored run's folder."""
    written = [out.resolve(), *((out / name).resolve() for name in names)]
    for guest in guests:
        if any(place.is_relative_to(guest.folder.resolve()) for place in written):
            cause = f"the comparison would write into it; name another {option('out')}"
            raise InputError(Fault(str(guest.folder), option("with_"), cause))
