"""The public Python API: the names in `__all__`. All other modules are internal and may change.

Each command but the servers is the function of the same name, and each option is a keyword.
"""

from rvsim.api.bounds import bound
from rvsim.api.capacity import hosting
from rvsim.api.files import export, init, profile, report, verify
from rvsim.api.results import Run
from rvsim.api.running import compare, plan, replay, rerun, resume
from rvsim.api.studies import contingencies, flow, margin, site
from rvsim.errors import InputError, RvsimError
from rvsim.scheduling.protocol import Context, Plan, Request

__all__ = [
    "Context",
    "InputError",
    "Plan",
    "Request",
    "Run",
    "RvsimError",
    "bound",
    "compare",
    "contingencies",
    "export",
    "flow",
    "hosting",
    "init",
    "margin",
    "plan",
    "profile",
    "replay",
    "report",
    "rerun",
    "resume",
    "site",
    "verify",
]
