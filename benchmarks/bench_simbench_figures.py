"""A week of a SimBench MV and HV grid on their own profiles and tap changers, each verified."""

import tempfile
from pathlib import Path

from benchmarks.harness import report
from tests.grids.simbench_week import replay_and_verify

# The first week holds the autumn clock change.
WEEKS = {"1-MV-rural--0-sw": "2016-10-24", "1-HV-mixed--0-sw": "2016-01-04"}


def main() -> None:
    for code, start in WEEKS.items():
        with tempfile.TemporaryDirectory() as folder:
            summary, _ = replay_and_verify(Path(folder), code, days=7, start=start)
        detail = (
            f"{summary['steps']} hours, {summary['loss_mwh']:.2f} MWh, {summary['actions']} moves, "
            f"{summary['violation_hours']} violation hours; verify passes"
        )
        report(f"SimBench {code}, a week: failed hours", summary["failed_hours"], detail, at_most=0)


if __name__ == "__main__":
    main()
