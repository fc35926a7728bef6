"""What Ray costs against the local runtime, and what a second worker gains on a large grid."""

import numpy as np

from benchmarks.harness import report
from benchmarks.running import command_cost


def seconds(*words: str) -> float:
    return command_cost(*words)[0]


# One hour of six buses needs every actor and does next to no work.
tiny = ("replay", "ward-hale", "--runtime")
seconds(*tiny, "local")  # compiles the kernels, if need be
start_s = float(np.median([seconds(*tiny, "ray") - seconds(*tiny, "local") for _ in range(3)]))
for scenario, method, days in (
    ("ieee118", "three-stage", 7),
    ("ieee14", "three-stage", 28),
    ("ieee118", "local", 112),
):
    words = ("replay", scenario, "--method", method, "--days", str(days), "--runtime")
    local_s, ray_s = (seconds(*words, name) for name in ("local", "ray"))
    what = f"{days} days of `{scenario}` under `{method}`: Ray less its start-up, over local"
    detail = f"{ray_s:.1f} s; local {local_s:.1f} s; start-up {start_s:.1f} s"
    report(what, (ray_s - start_s) / local_s, detail, at_most=1.25)

# The two take turns, so that a slow spell of the machine falls on both.
costs = np.array([command_cost("plan", "pegase1354", "--workers", n) for n in "1212"])
one_s, two_s, most_mb = np.mean(costs[::2, 0]), np.mean(costs[1::2, 0]), costs[:, 1].max()
what = "A `pegase1354` plan, whole command"
detail = f"{two_s:.1f} s against {one_s:.1f} s"
report(f"{what}: two workers, times faster than one", one_s / two_s, detail)
report(f"{what}: the same, less Ray's start-up", (one_s - start_s) / (two_s - start_s))
report(f"{what}: the largest process, GB", most_mb / 1e3, at_most=1)
