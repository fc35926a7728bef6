"""Run the installed command as a user would."""

import subprocess
import sys
from pathlib import Path

RVSIM = str(Path(sys.executable).with_name("rvsim"))


def rvsim(*words, cwd=None, status=0, env=None):
    done = subprocess.run(
        [RVSIM, *map(str, words)], cwd=cwd, env=env, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done
