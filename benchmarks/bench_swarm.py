"""int-pso: scoring against `runpp`, a plan against `runopp`, a second worker, a large day."""

import numpy as np

from benchmarks.harness import report, seconds
from benchmarks.peers import runopp_seconds, runpp_seconds
from benchmarks.running import command_cost, loop_seconds
from rvsim.inputs.scenario import load_study
from rvsim_actors.runtime import open_runtime
from tests.int_pso.days import request, scorer_at

# A first swarm, all of whose particles are new: half near the relaxed solution, half anywhere.
for name, case in (("ieee14", "case14"), ("ieee118", "case118")):
    study, rng = load_study(name), np.random.default_rng(0)
    system, factors = study.system, study.profile.actual[:, 0].tolist()
    scorer, horizon = scorer_at(study, request(study), system.positions(system.initial))
    middle = system.positions(np.mean([s.setting for s in horizon.solve(horizon.free)], axis=0))
    near = middle + rng.integers(-1, 2, (50, len(middle)))
    anywhere = rng.integers(system.first, system.last + 1, near.shape)
    rows = np.clip(np.vstack([near, anywhere]), system.first, system.last)
    taken = seconds(lambda s=scorer, rows=rows: s.score([(range(24), rows)]), 1, warm_up=False)
    ours, theirs = scorer.flows / 24 / taken, 1 / 24 / runpp_seconds(case, factors[::2], 1)
    what = f"Day-long particles of `{name}` scored a second, over a `runpp` loop"
    report(what, ours / theirs, f"{ours:.0f} against {theirs:.1f}", at_least=50)

study = load_study("ieee14")
ours, _ = loop_seconds(study, "plan", "int-pso")
theirs = runopp_seconds("case14", study.profile.actual[:, 0].tolist())
what = "An `int-pso` plan of `ieee14` at 100 × 100, over 24 × `runopp`"
report(what, ours / theirs, f"{ours:.1f} s against {theirs:.1f} s", at_most=3)

runs = []
for workers, name in ((2, "ieee9"), (1, "ieee118"), (2, "ieee118")):  # the first starts the workers
    with open_runtime("ray", workers=workers) as runtime:
        runs.append(loop_seconds(load_study(name), "plan", "int-pso", runtime, variant="paper"))
_, (one_s, one_mwh), (two_s, two_mwh) = runs
if one_mwh != two_mwh:
    raise SystemExit(f"one worker gave {one_mwh} MWh, and two gave {two_mwh}")
what = "An `int-pso` plan of `ieee118`, `paper`: two workers, times faster than one"
report(what, one_s / two_s, f"{two_s:.1f} s against {one_s:.1f} s; the same loss", at_least=1.5)

day = ("replay", "pegase1354", "--runtime", "local", "--method")
default_s = command_cost(*day, "three-stage")[0]
for method in ("int-pso", "benders-reserve"):
    taken_s = command_cost(*day, method)[0]
    what = f"A day of `pegase1354` under `{method}`, over `three-stage`'s, as whole commands"
    report(what, taken_s / default_s, f"{taken_s:.1f} s against {default_s:.1f} s", at_most=3)
