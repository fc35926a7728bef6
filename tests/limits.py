"""Limits for tests, written apart from the table."""

import numpy as np


def vm_excess_pu(network, flow, margin_pu=0.0):
    """How far each bus is above (+) or below (-) its limits, narrowed by a margin."""
    buses = network.grid.buses
    inside = np.clip(flow.vm_pu, buses.vm_min_pu + margin_pu, buses.vm_max_pu - margin_pu)
    return np.where(network.watched, flow.vm_pu - inside, 0.0)


# IEEE 14's file gives its slack 0 to 10 Mvar, which the file's own setting breaks.
WIDE_SLACK = {"generators": {"q_min_mvar": {"1": -200}, "q_max_mvar": {"1": 200}}}
