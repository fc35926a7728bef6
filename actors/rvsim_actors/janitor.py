"""Cleans up after our own Ray, however rvsim ends: `python -m rvsim_actors.janitor FOLDER`.

After SIGKILL, Ray's agents would stay for minutes, and its folder for ever. The janitor reads
process ids until its input closes, then ends those processes and removes the folder.
"""

import shutil
import sys
import time
from contextlib import suppress

import psutil

if __name__ == "__main__":
    known = []
    for line in filter(str.strip, sys.stdin):
        with suppress(psutil.NoSuchProcess):
            known.append(psutil.Process(int(line)))  # psutil tells it from a later one with its id
    for process in known:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    deadline = time.monotonic() + 5  # so that none of them outlives the command
    for process in known:
        with suppress(psutil.NoSuchProcess):
            while process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                time.sleep(0.005)
    shutil.rmtree(sys.argv[1], ignore_errors=True)
