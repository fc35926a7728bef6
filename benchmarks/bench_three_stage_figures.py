"""`three-stage`'s losses, against the most that each may be."""

from benchmarks.harness import report
from benchmarks.running import loop_seconds
from rvsim.inputs.scenario import load_study

MOST_MWH = {"ieee30-free": 21.37, "ieee30": 298.83, "ieee30-tight": 319.2}
MOST_MWH |= {"ieee118": 1977.33, "pegase1354": 25243}

for name, most_mwh in MOST_MWH.items():
    paper, refined = (
        loop_seconds(load_study(name), "plan", variant=v)[1] for v in ("paper", "refined")
    )
    detail = f"{refined:.3f}; `paper` {paper:.3f}"
    report(f"A `refined` plan of `{name}`, MWh", refined, detail, at_most=most_mwh)
