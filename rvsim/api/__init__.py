"""The public Python API: the names in `__all__`. All other modules are internal and may change."""

from rvsim.api.grids import contingencies, flow, margin, profile
from rvsim.api.results import Run
from rvsim.api.running import compare, plan, replay, resume, site
from rvsim.errors import InputError, RvsimError
from rvsim.scheduling.protocol import Context, Plan, Request

__all__ = [
    "Context",
    "InputError",
    "Plan",
    "Request",
    "Run",
    "RvsimError",
    "compare",
    "contingencies",
    "flow",
    "margin",
    "plan",
    "profile",
    "replay",
    "resume",
    "site",
]
