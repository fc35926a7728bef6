"""How closely `recorded` reproduces the solutions that a history's snapshots hold."""

from dataclasses import dataclass, replace

import numpy as np

from rvsim.loop.loop import Loop
from rvsim.loop.runtime import LocalRuntime, host_components
from rvsim.methods.registry import RECORDED
from rvsim.scenario.options import RunSpec
from rvsim.scenario.study import Study


@dataclass
class Reproduction:
    """The differences over the hours whose snapshots have a solution."""

    hours: int = 0
    failed_hours: int = 0  # in which the replay has none
    vm_pu: float = 0.0  # the largest
    bus: int = 0  # and where and when it is
    time: str = ""
    loss_mw: float = 0.0  # the largest in an hour
    loss_mwh: float = 0.0  # the replay's total
    recorded_mwh: float = 0.0  # and the snapshots', from their voltages


def reproduction(study: Study, spec: RunSpec) -> Reproduction | None:
    """Play a run's hours as recorded, with no event. Return None if no snapshot has a solution."""
    if study.record is None or (solutions := study.record.solutions) is None:
        return None
    study, found = replace(study, events=()), Reproduction()
    spec = replace(spec, method=RECORDED, kind="replay", engine="klu", stability=False)
    loop = Loop(study, spec, host_components(LocalRuntime(), study, spec, counting=False))
    while not loop.finished:
        hour = loop.play_hour()
        vm_pu, loss_mw = (
            table[spec.first_hour + hour.step] for table in (solutions.vm_pu, solutions.loss_mw)
        )
        if np.isnan(vm_pu).all():
            continue
        found.hours += 1
        if hour.status == "failed":
            found.failed_hours += 1
            continue
        apart_pu = np.nan_to_num(np.abs(np.nan_to_num(np.abs(hour.v_pu)) - vm_pu))
        if apart_pu.max() >= found.vm_pu:
            found.vm_pu, found.time = float(apart_pu.max()), hour.time
            found.bus = int(study.system.grid.buses.number[apart_pu.argmax()])
        if np.isfinite(loss_mw):
            found.loss_mw = max(found.loss_mw, abs(hour.loss_mw - float(loss_mw)))
            found.loss_mwh += hour.loss_mw
            found.recorded_mwh += float(loss_mw)
    return found if found.hours else None
