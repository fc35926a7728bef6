"""Print the table of results in docs/methods/README.md. Arguments: the methods, or all.

The real week needs the outside samples in RVSIM_SAMPLES.
"""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

from rvsim import api
from rvsim.inputs.scenario import scenario_tables
from rvsim.methods import registry

METHODS = sys.argv[1:] or [*registry.METHODS]
SCENARIOS = ("ieee14", "ieee30", "ieee30-free", "ieee30-tight", "ieee57", "ieee118", "pegase1354")
SLOW = ("int-pso", "benders-reserve", "elite-ga")  # left out of the last two rows


def cell(scenario: Any, method: str, days: int = 0) -> tuple[str, float | None]:
    """Return each variant's MWh and violation hours, and a plan's relaxed MWh."""
    if method in SLOW and (days or scenario == SCENARIOS[-1]):
        return "", None
    plans, texts = not registry.traits(method).baseline, []
    for variant in ("refined", "paper") if plans else ("refined",):
        with tempfile.TemporaryDirectory() as folder:
            options: dict[str, Any] = {"variant": variant, "out": folder, "runtime": "local"}
            if plans and not days:
                summary = api.plan(scenario, method, **options).summary
            else:
                summary = api.replay(scenario, method, days=days or 1, **options).summary
        hours = summary["violation_hours"]
        texts.append(f"{summary['loss_mwh']:.2f}" + (f" ({hours})" if hours else ""))
    return " / ".join(texts), summary.get("relaxed_mwh")


def row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


row("Scenario", "Relaxed", *(f"`{method}`" for method in METHODS))
row(*["---"] * (len(METHODS) + 2))
for name in SCENARIOS:
    texts, relaxed_mwh = zip(*(cell(name, method) for method in METHODS), strict=True)
    row(f"`{name}`", f"{relaxed_mwh[0]:.2f}" if relaxed_mwh[0] else "", *texts)

if "RVSIM_SAMPLES" not in os.environ:
    sys.exit("the real week needs RVSIM_SAMPLES, the folder with profiles/entsoe-week.csv")
load = {"file": str(Path(os.environ["RVSIM_SAMPLES"], "profiles/entsoe-week.csv").resolve())}
week = scenario_tables("ieee118") | {"load": load}
row("A real week", "", *(cell(week, method, days=7)[0] for method in METHODS))
