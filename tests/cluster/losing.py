"""Plan with `linear-lp` on a cluster, and kill a node once its subsystems' actors have answered.

Arguments: the cluster's address, the process id of that node's raylet, a scenario, a run's folder.
"""

import sys
from contextlib import suppress
from pathlib import Path

import psutil

from rvsim.inputs.scenario import load_study
from rvsim.loop.runtime import LocalRuntime
from rvsim.runs.run import play
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunOptions
from rvsim.store.store import Store
from rvsim_actors.runtime import open_runtime


def kill_node(raylet):
    for victim in [raylet, *raylet.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            victim.kill()


def main(address, raylet_pid, scenario, folder):
    study, raylet = load_study(scenario), psutil.Process(int(raylet_pid))
    with (
        open_runtime("ray", address) as runtime,
        Store.create(
            Path(folder), study, make_spec(study, "plan", RunOptions(method="linear-lp"))
        ) as store,
    ):
        from rvsim_actors.pool import RayGroup

        call, struck = RayGroup.call, []

        def call_and_strike(group, tasks):
            answers = call(group, tasks)
            if not struck:
                pids = {child.pid for child in raylet.children(recursive=True)}
                struck.append(sum(actor.pid in pids for actor in group._actors))
                kill_node(raylet)
            return answers

        # The optimiser stays in this process, where its calls can be watched.
        RayGroup.call, runtime.host = call_and_strike, LocalRuntime().host
        play(store, runtime)
    print(*struck)


if __name__ == "__main__":
    main(*sys.argv[1:])
