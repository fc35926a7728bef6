"""How closely a history is reproduced, in words."""

from rvsim.report.journal import clock
from rvsim.report.markup import counted
from rvsim.results.reproduction import Reproduction

_CLOSE_PU, _CLOSE_SHARE = 1e-3, 5e-3  # well inside the usual voltage margin, and any saving


def reproduction_sentence(found: Reproduction | None) -> str:
    if found is None:
        return ""
    failed = f" It has no solution in {counted(found.failed_hours, 'hour')} that they have one in."
    if found.failed_hours == found.hours:
        return "The replay of what was done has no solution, though the snapshots have."
    share = abs(found.loss_mwh / found.recorded_mwh - 1) if found.recorded_mwh else 0.0
    close = found.vm_pu <= _CLOSE_PU and share <= _CLOSE_SHARE and not found.failed_hours
    words = (
        f"The replay of what was done {'matches' if close else 'differs from'} the snapshots’ own "
        f"solutions in {counted(found.hours, 'hour')}: voltages are within {found.vm_pu:.1g} pu "
        f"(bus {found.bus}, {clock(found.time)})"
    )
    if found.recorded_mwh:
        words += f", and the loss within {found.loss_mw:.2g} MW in any hour"
        words += f" and {100 * share:.2g} % in all"
    advice = " Read the notes on the input before you trust a saving of that size."
    return words + "." + failed * bool(found.failed_hours) + advice * (not close)
