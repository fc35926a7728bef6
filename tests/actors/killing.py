"""Replay on Ray while each actor, and a worker, is killed at a seeded moment."""

import json
import os
import signal
import sys
import threading
from pathlib import Path

import numpy as np

from rvsim.runs.run import play
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunOptions
from rvsim.store.store import Store
from rvsim_actors.runtime import open_runtime
from tests.studies import small_study

study, rng = small_study(), np.random.default_rng(4)
spec = make_spec(study, "replay", RunOptions(method="three-stage", days=int(sys.argv[2])))
victim_at = dict(zip(rng.choice(range(2, 20), 5, replace=False).tolist(), range(5), strict=True))

with (
    open_runtime("ray", workers=2) as runtime,
    Store.create(Path(sys.argv[1]), study, spec) as store,
):

    def strike(done, _total):
        if done in victim_at:
            (worker,) = runtime.pool(study.system)._send(lambda *_: os.getpid(), [0])
            pid = [*(actor.pid for actor in runtime.actors), worker][victim_at[done]]
            threading.Timer(0.05 * rng.random(), os.kill, (pid, signal.SIGKILL)).start()

    play(store, runtime, strike)
    restarts = {actor.role: actor.restarts for actor in runtime.actors}
    (store.folder / "restarts.json").write_text(json.dumps(restarts))
