"""What a gateway can fail with, and why it refuses a command."""

import logging
from enum import IntEnum

_log = logging.getLogger(__name__)


class GatewayError(Exception):
    """The gateway cannot go on."""


class BadInput(GatewayError):
    """Faults in the point map or the options, each as (file, place, cause)."""

    def __init__(self, *faults: tuple[str, str, str]) -> None:
        super().__init__("\n".join(": ".join(filter(None, fault)) for fault in faults))
        self.faults = faults


class Reason(IntEnum):
    """The gateway's own reasons for a refusal. Codes below 100 are the service's RefusalReason."""

    READ_ONLY = 100
    NO_SERVER = 101
    RUN_ENDED = 102
    REAL_TIME = 103
    REJECTED = 104


class Refused(Exception):
    """A command that was not carried out."""

    def __init__(self, reason: int, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def log(event: str, level: int = logging.INFO, /, **fields: object) -> None:
    _log.log(level, event, extra={"fields": fields})
