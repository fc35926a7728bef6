"""Secure days against days without security. `... bench_secure_plans NAME` times one scenario."""

import resource
import sys

from benchmarks.harness import report
from benchmarks.running import loop_seconds
from rvsim.inputs.scenario import scenario_tables, study_from

MOST_TIMES = {"ieee118": 5, "pegase1354": 20}

warm = scenario_tables("ieee14") | {"load": {"factors": [1.0]}, "security": {"outages": "all"}}
loop_seconds(study_from(warm), "replay")
for name in sys.argv[1:] or MOST_TIMES:
    tables = scenario_tables(name)
    plain_s, plain_mwh = loop_seconds(study_from(tables), "replay")
    secure_s, mwh = loop_seconds(study_from(tables | {"security": {"outages": "all"}}), "replay")
    detail = f"{secure_s:.1f} s against {plain_s:.1f} s; {mwh:,.1f} MWh against {plain_mwh:,.1f}"
    what = f"A secure day of `{name}`, all outages"
    report(f"{what}: times a day without", secure_s / plain_s, detail, at_most=MOST_TIMES[name])
    report(f"{what}: GB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, at_most=2)
