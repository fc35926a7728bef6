"""Running HiGHS in a process that may also use it for linear programs of its own."""

from typing import Any

import highspy


def optimised(highs: Any) -> bool:
    """Run HiGHS, and return whether it found an optimum.

    HiGHS keeps the thread pool of its first run, and refuses to run with another thread count.
    So we use the caller's pool if there is one, and leave none of our own behind.
    """
    highs.setOptionValue("threads", 1)
    status = highs.run()
    if status == highspy.HighsStatus.kError:
        highs.setOptionValue("threads", 0)  # accepts any
        status = highs.run()
    else:
        highs.resetGlobalScheduler(False)
    optimal = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return optimal and status != highspy.HighsStatus.kError
