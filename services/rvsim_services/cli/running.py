"""What `replay`, `plan` and `resume` share: play a run and tell its result."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import typer

from rvsim.loop.records import RunSpec
from rvsim.loop.runtime import Runtime
from rvsim.loop.study import Study
from rvsim.runs.run import new_folder, play
from rvsim.runs.store import Store, check_free
from rvsim_actors.runtime import open_runtime
from rvsim_services.cli.output import notify, progress, say, warn

_SHOWN_TROUBLES = 5


@dataclass(frozen=True)
class Where:
    runtime: str
    address: str | None
    workers: int | None


def start(study: Study, spec: RunSpec, out: Path | None, overwrite: bool, where: Where) -> None:
    folder = out or new_folder(study.name, spec.method)
    check_free(folder, overwrite)
    notify(study.notices)
    with (
        open_runtime(where.runtime, where.address, where.workers) as runtime,
        Store.create(folder, study, spec, overwrite) as store,
    ):
        finish(store, runtime)


def finish(store: Store, runtime: Runtime) -> None:
    try:
        with progress(f"{store.study.name}, {store.spec.method}") as advance:
            summary = play(store, runtime, advance)
    except KeyboardInterrupt:
        warn(f"stopped; the finished hours are kept. To go on: rvsim resume {store.folder}")
        raise typer.Exit(1) from None
    tell(summary, store.folder)


def tell(summary: dict[str, Any], folder: Path) -> None:
    notify(summary["method_notes"][:_SHOWN_TROUBLES])
    say("{scenario}: {steps} h under {method}, in {seconds:.1f} s".format(**summary))
    loss = f"{summary['loss_mwh']:,.3f} MWh"
    if failed := summary["failed_hours"]:
        loss += f", without {failed} h that had no solution"
    elif relaxed_mwh := summary.get("relaxed_mwh"):
        gap = summary["loss_mwh"] / relaxed_mwh - 1
        loss += f", {100 * gap:+.3f} % on the relaxed {relaxed_mwh:,.3f}"
    say(f"  loss             {loss}")
    say(f"  violation hours  {summary['violation_hours']}")
    say(f"  device moves     {summary['actions']}")
    if summary["unserved_mwh"]:
        say(f"  unserved         {summary['unserved_mwh']:,.3f} MWh")
    if summary["refusals"]:
        say(f"  refused          {summary['refusals']} commands")
    if summary["optimiser_failures"]:
        say(f"  failed plans     {summary['optimiser_failures']}")
    if "least_load_margin" in summary:
        say(f"  least margin     {summary['least_load_margin']:.4f}")
    for trouble in summary["troubles"][:_SHOWN_TROUBLES]:
        say(f"  step {trouble['step']}, {trouble['time'][:16]}: {trouble['note']}")
    if len(summary["troubles"]) > _SHOWN_TROUBLES:
        say("  the other hours are in hours.csv")
    say(f"  results          {folder}")
