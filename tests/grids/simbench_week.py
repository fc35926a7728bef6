"""A SimBench grid replayed on its own profiles and tap changers, and checked by `verify`."""

import json

from tests.commands import rvsim


def replay_and_verify(folder, code, *options):
    """The run's summary, and the text of its schedule."""
    (folder / "grid.toml").write_text(
        f'[grid]\nsource = "simbench:{code}"\n[budget]\nper_day = 4\n'
    )
    rvsim("replay", "grid.toml", "--runtime", "local", "--out", "run", *options, cwd=folder)
    rvsim("verify", "run", cwd=folder)
    run = folder / "run"
    return json.loads((run / "summary.json").read_text()), (run / "schedule.csv").read_text()
