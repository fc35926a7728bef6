"""The run that a server starts with: a new one, or the one that its folder holds."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from rvsim.errors import refuse
from rvsim.inputs.scenario import load_study
from rvsim.loop.records import RunSpec
from rvsim.runs.resuming import same_study
from rvsim.runs.run import new_folder
from rvsim.runs.spec import make_spec
from rvsim.scenario.study import Study
from rvsim.store.store import STORE, Store
from rvsim_services.server.clock import Pacing
from rvsim_services.server.run import SERVED, ServedState
from rvsim_services.server.runs import reopened

_DEFAULT = "ieee118"


def first_store(
    scenario: str | None,
    out: Path | None,
    overwrite: bool,
    spec_for: Callable[[Study], RunSpec],
    pacing: Pacing,
) -> Store:
    """Create the run, or resume the stored one if the options match it or are all left out."""
    if out is None or overwrite or not (out / STORE).exists():
        study = load_study(scenario or _DEFAULT)
        spec = spec_for(study)
        return Store.create(out or new_folder(study.name, "served"), study, spec, overwrite)
    with ExitStack() as undo:
        store = undo.enter_context(reopened(out))
        study = store.study if scenario is None else load_study(scenario)
        asked = (spec_for(study), pacing)
        stored = (store.spec, (store.get(SERVED, ServedState) or ServedState(pacing)).pacing)
        bare = scenario is None and asked == (make_spec(study, "serve", "fixed"), Pacing())
        if not (bare or (asked == stored and same_study(store.study, study))):
            cause = "it holds a run of another scenario or with other settings. Go on with that by"
            more = f"`rvsim serve --out {out}`, name another folder, or replace it with --overwrite"
            raise refuse(out, "--out", f"{cause} {more}")
        undo.pop_all()
    return store
