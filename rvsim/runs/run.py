"""Playing a stored run to its end."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from rvsim import feedback
from rvsim.control.controller import OptimiserClass
from rvsim.errors import RvsimError, option, refuse
from rvsim.feedback import Progress, no_progress
from rvsim.loop.loop import Loop
from rvsim.loop.records import Planned, Recorder, State
from rvsim.loop.runtime import Runtime, host_components
from rvsim.methods.registry import NAMES, traits
from rvsim.results.tables import write_results
from rvsim.store.gathering import GatheringRecorder
from rvsim.store.store import Store


def load_loop(
    store: Store,
    runtime: Runtime,
    own: OptimiserClass | None = None,
    recorder: Recorder | None = None,
) -> Loop:
    """Return the loop in the state that the store holds, or at its start if the store is new."""
    study, spec = store.study, store.spec
    state, in_force = store.get("state", State), store.get("planned", Planned)
    return Loop(
        study, spec, host_components(runtime, study, spec, own), recorder or store, state, in_force
    )


def play(
    store: Store,
    runtime: Runtime,
    progress: Progress = no_progress,
    own: OptimiserClass | None = None,
) -> dict[str, Any]:
    """Play the remaining hours and return the summary.

    The result files are written whatever stops the run.
    """
    gathered, quick = GatheringRecorder(store), own is None and traits(store.spec.method).baseline
    try:
        loop = load_loop(store, runtime, own, gathered if quick else None)
        while True:
            progress(loop.state.step, store.spec.steps)
            if loop.finished:
                break
            loop.play_hour()
        gathered.flush()
        return write_results(store)
    except BaseException as error:
        if isinstance(error, KeyboardInterrupt):  # a long run's files take some seconds
            feedback.notice("stopping, and writing out the finished hours")
        for finish in (gathered.flush, partial(write_results, store, hurried=True)):
            with suppress(OSError, RvsimError):  # the first error is the one to report
                finish()
        raise


def new_folder(*words: str) -> Path:
    """Return an unused folder name under `runs/`."""
    stem = "-".join("".join(c if c.isalnum() else "-" for c in Path(word).stem) for word in words)
    folder, number = Path("runs", stem), 1
    while folder.exists():
        number += 1
        folder = Path("runs", f"{stem}-{number}")
    return folder


def is_finished(store: Store) -> bool:
    state = store.get("state", State)
    return state is not None and state.step >= store.spec.steps


def name_of(own: OptimiserClass) -> str:
    return getattr(own, "__name__", type(own).__name__)


def check_resumable(store: Store, own: OptimiserClass | None = None) -> None:
    """Refuse a run that `play` would finish differently from how it was begun."""
    if store.spec.kind == "serve":
        cause = f"this run was served; go on with `rvsim serve --out {store.folder}`"
        raise refuse(store.folder, "", cause)
    check_class(store, own)


def check_class(store: Store, own: OptimiserClass | None) -> None:
    """Refuse to go on without the run's own optimiser. A store only names it, and imports none."""
    if own is not None and (not callable(own) or name_of(own) != store.spec.method):
        raise refuse(store.folder, "method", f"this run was begun with {store.spec.method!r}")
    if store.spec.method not in NAMES and own is None:
        name = store.spec.method
        cause = f"this run needs its optimiser class; give {option('method', f'MODULE:{name}')}"
        in_python = f", or call rvsim.api.resume(folder, method={name})"
        raise refuse(store.folder, "", cause + in_python * (store.spec.kind != "serve"))
