"""Three-stage: a plan against `runopp`, a closed-loop day against a plan, and a long run."""

from benchmarks.harness import report, seconds
from benchmarks.peers import runopp_seconds
from benchmarks.running import command_cost, loop_seconds
from rvsim.inputs.scenario import load_study

for name, case, target in (("ieee30", "case_ieee30", 15), ("ieee118", "case118", 8)):
    study = load_study(name)
    ours = seconds(lambda study=study: loop_seconds(study, "plan", variant="paper"))
    theirs = runopp_seconds(case, study.profile.actual[:, 0].tolist())
    what = f"A `paper` plan of `{name}`, times faster than 24 × `runopp`"
    report(what, theirs / ours, f"{ours:.2f} s against {theirs:.1f} s", at_least=target)
    for variant in ("paper", "refined"):
        plan, day = (loop_seconds(study, kind, variant=variant)[0] for kind in ("plan", "replay"))
        what = f"A closed-loop day of `{name}`, `{variant}`, over one plan"
        report(what, day / plan, f"{day:.1f} s against {plan:.2f} s", at_most=5)

words = ("replay", "ieee30", "--variant", "paper", "--runtime", "local", "--days")
(week_s, week_mb), (long_s, long_mb) = command_cost(*words, "7"), command_cost(*words, "70")
what = "70 days of `ieee30`, `paper`, over 7 days"
report(f"{what}: time", long_s / week_s, f"{long_s:.1f} s against {week_s:.1f} s", at_most=11)
report(f"{what}: memory", long_mb / week_mb, f"{long_mb:.0f} against {week_mb:.0f} MB", at_most=1.2)
