"""int-pso's losses over several seeds, beside three-stage's. Arguments: the scenarios, or all."""

import sys
import tempfile
from pathlib import Path

from benchmarks.harness import report
from rvsim.inputs.scenario import load_study
from tests.studies import run

SEEDS = {"ieee9": 10, "ieee14": 3, "ieee30": 3, "ieee57": 3, "ieee118": 3}
MOST_MWH = {
    ("ieee9", "paper"): 68.66,
    ("ieee9", "refined"): 68.385,
    ("ieee14", "refined"): 229.801 * 1.0005,
}


def planned(name: str, method: str, **options) -> tuple[dict, dict]:
    """The plant's summary of a plan, and its story."""
    with tempfile.TemporaryDirectory() as folder:
        summary, hours = run(Path(folder), load_study(name), "plan", method, **options)
    return summary, hours[0].story


def span(values: list[float]) -> str:
    return f"{min(values):.4f} to {max(values):.4f} MWh"


for name in sys.argv[1:] or SEEDS:
    runs = [planned(name, "int-pso", seed=seed) for seed in range(SEEDS[name])]
    # A refined plan passes through the paper's, which ends with its last correction.
    papers = [[s for s in story["stages"] if s["stage"] == "correction"][-1] for _, story in runs]
    refined = [summary for summary, _ in runs]
    for variant, found in (("paper", papers), ("refined", refined)):
        rival, _ = planned(name, "three-stage", variant=variant)
        losses_mwh, relaxed_mwh = [each["loss_mwh"] for each in found], rival["relaxed_mwh"]
        most_mwh = MOST_MWH.get((name, variant))
        report(
            f"`{name}`, `int-pso`, `{variant}`: worst of {len(runs)} seeds, % over relaxed",
            100 * (max(losses_mwh) / relaxed_mwh - 1),
            f"{span(losses_mwh)}; three-stage {rival['loss_mwh']:.4f}; relaxed {relaxed_mwh:.4f}",
            at_most=most_mwh and 100 * (most_mwh / relaxed_mwh - 1),
        )
    faults = sum(summary["violation_hours"] + summary["refusals"] for summary in refined)
    faults += sum(stage["infeasible_hours"] for stage in papers)
    report(f"`{name}`, `int-pso`: violation hours and refused moves", faults, at_most=0)
