"""Requests that end with a status other than OK, and the checks that several calls share."""

from grpc import StatusCode

from rvsim.methods.registry import NAMES

_NAME_LENGTH = 64


class Rejected(Exception):
    """An error that ends a call with a gRPC status other than OK."""

    def __init__(self, code: StatusCode, detail: str) -> None:
        super().__init__(detail)
        self.code = code


def invalid(detail: str) -> Rejected:
    return Rejected(StatusCode.INVALID_ARGUMENT, detail)


def not_found(detail: str) -> Rejected:
    return Rejected(StatusCode.NOT_FOUND, detail)


def exhausted(detail: str) -> Rejected:
    return Rejected(StatusCode.RESOURCE_EXHAUSTED, detail)


def failed_precondition(detail: str) -> Rejected:
    return Rejected(StatusCode.FAILED_PRECONDITION, detail)


def unavailable(detail: str) -> Rejected:
    return Rejected(StatusCode.UNAVAILABLE, detail)


def quoted(text: str) -> str:
    """Quote a client's text, shortened for an error message."""
    return repr(text[:80])


def within(field: str, value: float, low: float, high: float) -> float:
    if not low <= value <= high:
        raise invalid(f"{field} is from {low:g} to {high:g}, not {value:.15g}")
    return value


def minute_of_hour(field: str, minute: float) -> float:
    if not 0 <= minute < 60:
        raise invalid(f"{field} is from 0 to under 60, not {minute:.15g}")
    return minute


def controller_name(name: str) -> str:
    """Check a name. The journal tells controllers from methods by it, and appends "/" and an id."""
    if not 0 < len(name) <= _NAME_LENGTH or not name.isprintable() or "/" in name:
        cause = f"a name of your choice: 1 to {_NAME_LENGTH} printable characters and no slash"
        raise invalid(f"controller is {cause}, not {quoted(name)}")
    if name in NAMES:
        raise invalid(f"controller: {name!r} is a method's name; choose another")
    return name
