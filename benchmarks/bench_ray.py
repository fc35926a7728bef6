"""What Ray costs on a small grid, and what a second worker gains on a large one."""

import subprocess
import sys

import numpy as np

from benchmarks.harness import report, seconds
from benchmarks.running import command_cost

start_up = [sys.executable, "-c", "from rvsim_actors.session import connect; connect()"]
start_s = seconds(lambda: subprocess.run(start_up, check=True), 1, warm_up=False)
local_s, ray_s = (command_cost("replay", "--runtime", name)[0] for name in ("local", "ray"))
detail = f"{ray_s:.1f} s; local {local_s:.1f} s; start-up {start_s:.1f} s"
what = "`make demo` less Ray's start-up, over the local runtime"
report(what, (ray_s - start_s) / local_s, detail, at_most=2)

# The two take turns, so that a slow spell of the machine falls on both.
costs = np.array([command_cost("plan", "pegase1354", "--workers", n) for n in "121212"])
one_s, two_s, most_mb = np.median(costs[::2, 0]), np.median(costs[1::2, 0]), costs[:, 1].max()
what = "A `pegase1354` plan, whole command"
report(
    f"{what}: two workers, times faster than one",
    one_s / two_s,
    f"{two_s:.1f} s against {one_s:.1f} s",
    at_least=1.6,
)
report(
    f"{what}: the same, less Ray's start-up", (one_s - start_s) / (two_s - start_s), at_least=1.6
)
report(f"{what}: the largest process, GB", most_mb / 1e3, at_most=1)
