"""The run that a server starts with: a new one, or the one that its folder holds."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from rvsim.errors import refuse
from rvsim.inputs.scenario import load_study
from rvsim.runs.resuming import match
from rvsim.runs.run import new_folder
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunOptions, RunSpec
from rvsim.scenario.study import Study
from rvsim.store.folder import STORE, check_free
from rvsim.store.store import Store
from rvsim_services.server import monitoring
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
        bare = scenario is None and asked == (make_spec(study, "serve", RunOptions()), Pacing())
        found = match(store, study)
        if not (bare or (asked == stored and found.study)):
            what = "with other settings"
            what = (
                what if found.study else f"of another scenario (it differs in {found.differences})"
            )
            cause = f"it holds a run {what}. Go on with that by `rvsim serve --out {out}`"
            raise refuse(
                out, "--out", f"{cause}, name another folder, or replace it with --overwrite"
            )
        if found.notice:
            with monitoring.json_logs():
                monitoring.log("notice", text=found.notice)
        check_free(out, True, study.origin.files)
        undo.pop_all()
    return store
