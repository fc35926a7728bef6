"""Run the installed command as a user would."""

import subprocess
import sys
import time
from pathlib import Path

import psutil

RVSIM = str(Path(sys.executable).with_name("rvsim"))


def rvsim(*words, cwd=None, status=0, env=None):
    done = subprocess.run(
        [RVSIM, *map(str, words)], cwd=cwd, env=env, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def still_running(processes, seconds):
    alive = processes
    for _ in range(10 * seconds + 1):
        alive = [p for p in alive if p.is_running() and p.status() != psutil.STATUS_ZOMBIE]
        if not alive:
            break
        time.sleep(0.1)
    return alive
