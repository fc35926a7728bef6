"""The IEEE feeders among the outside samples, in the folder that RVSIM_SAMPLES names."""

import os
import tempfile
from contextlib import chdir
from pathlib import Path

from rvsim import api

_MASTERS = {
    "IEEE 13": "13Bus/IEEE13Nodeckt.dss",
    "IEEE 123": "123Bus/IEEE123Master.dss",
    "IEEE 8500": "8500-Node/Master.dss",
}


def master(name):
    return Path(os.environ["RVSIM_SAMPLES"], "feeders", _MASTERS[name]).resolve()


def from_init(name):
    """Return the text of the scenario that `rvsim init` writes."""
    path = master(name)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        return Path(api.init(path)["file"]).read_text()
