"""Turns a frame into the observation that methods and relays get: what the points say of it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rvsim.grid.injections import Injections
from rvsim.grid.model import Outages
from rvsim.plant.interface import Frame
from rvsim.plant.points import Points
from rvsim.plant.sensors import Quality, Sample
from rvsim.scenario.events import Event, stuck_at
from rvsim.scenario.observation import Observation
from rvsim.scenario.study import Study


def observed(
    study: Study, frame: Frame, deviation: Injections | None, events: Sequence[Event]
) -> Observation:
    """Return what sound sensors tell of a frame."""
    stuck = stuck_at(study.system, events, frame.step, frame.minute)
    return Observation(frame.moment, frame.orders, frame.reading.flow, deviation, stuck)


def as_measured(sound: Observation, frame: Frame, points: Points, sample: Sample) -> Observation:
    """Return the observation with the values that faulty sensors sent.

    An invalid value is NaN, and an invalid status is "in service". A load that is not up to date
    is taken to follow the profile.
    """
    values = np.where(sample.quality == Quality.INVALID, np.nan, sample.values)
    true, read = points.columns(frame), points.columns(frame, values)
    fresh = points.columns(frame, np.where(sample.quality == Quality.NOT_TOPICAL, np.nan, values))
    flow = replace(
        sound.flow,
        v_pu=read["voltage"] * np.exp(1j * np.radians(np.nan_to_num(read["angle"]))),
        gen_p_mw=read["gen_p"],
        gen_q_mvar=read["gen_q"],
        s_from_mva=read["from_p"] + 1j * read["from_q"],
        s_to_mva=read["to_p"] + 1j * read["to_q"],
        loss_mw=float(read["loss"][0]),
        unserved_mw=float(read["unserved"][0]),
    )
    injections = sound.moment.injections
    deviation = sound.deviation or injections.plus(injections, -1.0)
    error_mva = np.zeros_like(injections.load_mva)
    error_mva[0] = fresh["load_p"] - true["load_p"] + 1j * (fresh["load_q"] - true["load_q"])
    error_mva = np.where(np.isnan(error_mva[0]), -deviation.load_mva, error_mva)
    error = Injections(error_mva, *np.zeros((2, len(injections.gen_p_mw))))
    branches, units = (np.flatnonzero(read[name] == 0).tolist() for name in ("closed", "running"))
    outages = Outages(frozenset(branches), frozenset(units))
    return replace(
        sound,
        moment=replace(sound.moment, injections=injections.plus(error), outages=outages),
        flow=flow,
        deviation=deviation.plus(error) if error_mva.any() else sound.deviation,
        stale=np.isnan(fresh["voltage"]),
    )
