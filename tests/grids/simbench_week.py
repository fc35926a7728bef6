"""A SimBench grid replayed on its own profiles and tap changers, and checked by `verify`."""

import json

from rvsim import api


def replay_and_verify(folder, code, **options):
    """The run's summary, and the text of its schedule."""
    (folder / "grid.toml").write_text(
        f'[grid]\nsource = "simbench:{code}"\n[budget]\nper_day = 4\n'
    )
    api.replay(folder / "grid.toml", runtime="local", out=(run := folder / "run"), **options)
    checked = api.verify(run, runtime="local")
    assert checked["agrees"], checked["findings"]
    return json.loads((run / "summary.json").read_text()), (run / "schedule.csv").read_text()
