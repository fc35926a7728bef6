"""A server's runs and their folders: the first is in `--out`, and `run-N` in `--out/run-N`."""

import logging
import re
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from rvsim.control.controller import OptimiserClass
from rvsim.errors import RvsimError, refuse
from rvsim.loop.runtime import LocalRuntime, Runtime
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunOptions, RunSpec
from rvsim.scenario.study import Study
from rvsim.store.folder import STORE
from rvsim.store.store import Store
from rvsim_api.v1 import rvsim_pb2 as pb
from rvsim_services.server import monitoring, requests
from rvsim_services.server.clock import HOUR_TIMEOUTS_SECONDS, SPEEDS, TIMEOUTS_SECONDS, Pacing
from rvsim_services.server.jobs import JobThread
from rvsim_services.server.rejections import exhausted, not_found, quoted, within
from rvsim_services.server.run import SERVED, ServedRun, ServedState
from rvsim_services.server.uploads import requested_study

FIRST = "run-1"
_KEPT_ENDED = 32
_MOST_DAYS = 3660


class Runs:
    """Runs are added and closed by one thread at a time: `creator`, while the server is up."""

    def __init__(self, folder: Path, runtime: Callable[[], Runtime], most: int) -> None:
        self._folder, self._runtime, self._most = folder, runtime, most
        self._runs: dict[str, ServedRun] = {}
        self._number = 1
        self.creator = JobThread("creator").start()

    def all(self) -> list[ServedRun]:
        return list(self._runs.values())

    def get(self, name: str) -> ServedRun:
        if (run := self._runs.get(name or FIRST)) is None:
            raise not_found(f"there is no run {quoted(name)}; ListRuns gives their ids")
        return run

    def add(
        self, name: str, store: Store, new: ServedState, own: OptimiserClass | None = None
    ) -> ServedRun:
        """Serve a store and take ownership of it. `new` applies unless it was served before."""
        with ExitStack() as undo:
            undo.enter_context(store).keep_commands()
            if (served := store.get(SERVED, ServedState)) is None:
                store.put(SERVED, new)
            ended = served is not None and served.ended
            runtime = LocalRuntime() if ended else undo.enter_context(closing(self._runtime()))
            run = self._runs[name] = ServedRun(name, store, served or new, runtime, own)
            undo.pop_all()
        if not ended:
            fields = {"scenario": run.loop.study.name, "method": run.loop.spec.method}
            run.log("run taken up" if served else "run created", out=store.folder, **fields)
            monitoring.RESTARTS.labels("run").inc(served is not None)
        over = [old for old in self.all() if old.served.ended and old.id != FIRST]
        for old in over[:-_KEPT_ENDED]:
            self._runs.pop(old.id).close()
        return run

    def resume_others(self) -> None:
        """Resume the runs that CreateRun made on an earlier server. Log and skip damaged ones."""
        names = (path.parent.name for path in self._folder.glob(f"run-*/{STORE}"))
        found = filter(None, (re.fullmatch(r"run-([2-9]|[1-9][0-9]+)", name) for name in names))
        for name in sorted((match[0] for match in found), key=lambda name: int(name[4:])):
            try:
                self.add(name, reopened(self._folder / name), ServedState())
            except RvsimError as error:
                monitoring.log("run left out", logging.ERROR, run=name, error=str(error))

    def create(self, request: pb.CreateRunRequest) -> ServedRun:
        if sum(not run.served.ended for run in self.all()) >= self._most:
            raise exhausted(f"this server plays {self._most} runs at once; stop one first")
        pacing, study = _pacing(request.settings), requested_study(request)
        spec = _spec(study, request.settings)
        self._number += 1
        while (self._folder / (name := f"run-{self._number}")).exists():
            self._number += 1
        store = Store.create(self._folder / name, study, spec)
        return self.add(name, store, ServedState(pacing, paused=request.paused))

    def halt(self) -> None:
        """Stop all clocks, and fail the waiting calls and streams with UNAVAILABLE."""
        self.creator.close()
        for run in self.all():
            run.jobs.close()
            run.feed.end(finished=run.served.ended)

    def close(self) -> bool:
        """Write every run's results. Return whether all planning has stopped too."""
        self.halt()
        self.creator.join()
        runs = self.all()
        with ExitStack() as ending:
            for run in runs:
                ending.callback(run.close)
        return all(helper.join(0.5) for run in runs for helper in run.helpers)


def reopened(folder: Path) -> Store:
    with ExitStack() as undo:
        store = undo.enter_context(Store.reopen(folder))
        if store.spec.kind != "serve":
            cause = f"it holds a {store.spec.kind}; name another folder, or use --overwrite"
            raise refuse(folder, "--out", cause)
        undo.pop_all()
    return store


def _pacing(settings: pb.RunSettings) -> Pacing:
    timeout_seconds = settings.step_timeout_seconds or Pacing.step_timeout_seconds
    return Pacing(
        settings.speed and within("speed", settings.speed, *SPEEDS),
        within("step_timeout_seconds", timeout_seconds, *TIMEOUTS_SECONDS),
        requests.enum_name(pb.Fallback, settings.fallback or pb.FALLBACK_METHOD, "fallback"),
        settings.hour_timeout_seconds
        and within("hour_timeout_seconds", settings.hour_timeout_seconds, *HOUR_TIMEOUTS_SECONDS),
    )


def _spec(study: Study, settings: pb.RunSettings) -> RunSpec:
    """Check the options that a request sets. Those that it leaves out have their defaults."""
    given = {f.name: v[:80] if isinstance(v, str) else v for f, v in settings.ListFields()}
    options = RunOptions.among(given)
    requests.method(options.method)
    within("days", options.days, 1, _MOST_DAYS)
    return make_spec(study, "serve", options)
