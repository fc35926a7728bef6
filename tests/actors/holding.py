"""`python holding.py HOURS WORDS...` is `rvsim WORDS...`, held still once a run has stored HOURS.

So a test's signal finds the run unfinished, however fast the machine is. Each line on standard
input lets it go on for two more hours.
"""

import sys

from rvsim.store.store import Store
from rvsim_services.cli import main

hours, write = int(sys.argv.pop(1)), Store.write


def write_and_hold(store, changes):
    global hours
    write(store, changes)
    if changes.hours and changes.hours[-1][0] + 1 >= hours:
        print("held", flush=True)
        sys.stdin.readline()
        hours = changes.hours[-1][0] + 3


Store.write = write_and_hold
main()
