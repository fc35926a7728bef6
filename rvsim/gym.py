"""A Gymnasium environment on the same loop as every run. Importing this module registers it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

try:
    import gymnasium
    from gymnasium import spaces
except ImportError as error:
    raise ImportError("rvsim.gym needs Gymnasium: pip install 'rvsim[gym]'") from error

from rvsim.api.arguments import study_of
from rvsim.arrays import Bools, Ints
from rvsim.errors import InputError, RvsimError, nearest, refuse
from rvsim.loop.agent import Actions, Reward
from rvsim.loop.loop import Loop
from rvsim.loop.records import Change
from rvsim.loop.runtime import LocalRuntime, host_components
from rvsim.methods.registry import NAMES
from rvsim.plant.interface import Frame
from rvsim.plant.points import Points
from rvsim.plant.sensors import Sensors
from rvsim.results.commands import AGENT
from rvsim.runs.spec import MAX_SEED, make_spec
from rvsim.scenario.options import RunOptions, RunSpec
from rvsim.store.store import Store

__all__ = ["VoltVarEnv"]

_OBSERVED = ("voltage:*", "load_p:*", "load_q:*", "position:*", "budget:*", "vm:*")
_LARGEST = 1e9
_CACHE_BYTES = 32 * 2**20
Step = tuple[np.ndarray, float, bool, bool, dict[str, Any]]


class VoltVarEnv(gymnasium.Env):
    """An episode is `days` of a scenario, and a step is one tick. docs/gym.md has the details.

    Args:
        scenario: Anything that `rvsim.api.replay` takes.
        days: The length of an episode.
        start: The first day, as "2024-01-31". Default: drawn from the profile by each seed.
        controls: Patterns of the controls that the agent moves. Default: all that methods may.
        points: Patterns of the points that it observes.
        violation_price: The penalty for an hour just outside the limits, in the reward's unit.
        episode_share: Whether it observes the share of the episode that has passed. Default: if
            the episode has several days.
        name: What the agent is called in a recorded episode's results.
    """

    def __init__(
        self,
        scenario: Any = "ieee14",
        *,
        days: int = 1,
        start: str | None = None,
        controls: Sequence[str] | str | None = None,
        points: Sequence[str] | str | None = None,
        violation_price: float | None = None,
        episode_share: bool | None = None,
        name: str = "agent",
        render_mode: None = None,
    ) -> None:
        if not isinstance(name, str) or not name.strip() or not name.isprintable() or name in NAMES:
            raise refuse("", "name", f"it is a line of text and no method's name, not {name!r}")
        self._name = name
        study = self._study = study_of(scenario)
        system, self._days = study.system, _whole("days", days)
        self._specs: dict[str, RunSpec] = {}  # by start
        self._spec = self._spec_from(start)
        self._build_caches()
        self._starts = [start] if start or study.profile.repeats else list(self._possible_starts())
        self._reward = Reward(study, None if violation_price is None else float(violation_price))

        bounded = np.isfinite(system.low) & np.isfinite(system.high)
        moved = bounded & ~system.held
        if controls is not None:
            moved = self._matching("controls", controls, system.ids)
        if unbounded := np.flatnonzero(moved & ~bounded).tolist():
            cause = f"{system.ids[unbounded[0]]} has no limits; give it some under [generators]"
            raise refuse("", "controls", cause)
        if not moved.any():
            raise refuse(study.name, "controls", "there is nothing that the agent could move")
        self._actions = Actions(study, moved)
        self.device_ids = [system.ids[k] for k in self._actions.devices]
        self.set_point_ids = [system.ids[k] for k in self._actions.set_points]
        parts: dict[str, spaces.Space] = {}
        if self.device_ids:
            parts["positions"] = spaces.MultiDiscrete(self._actions.counts)
        if self.set_point_ids:
            parts["set_points"] = spaces.Box(-1, 1, (len(self.set_point_ids),), np.float32)
        self._parts = tuple(parts)
        self.action_space = spaces.Dict(parts) if len(parts) == 2 else parts[self._parts[0]]

        seen = np.any([self._points.matching(pattern) for pattern in _OBSERVED], axis=0)
        if points is not None:
            seen = self._matching("points", points, self._points.ids)
        self._observed: Ints = np.flatnonzero(seen)
        with_share = self._days > 1 if episode_share is None else episode_share
        self._clocks = ("episode_share", "time_of_day") if with_share else ("time_of_day",)
        self.observation_ids = [*(self._points.ids[k] for k in self._observed), *self._clocks]
        shape = (len(self.observation_ids),)
        self.observation_space = spaces.Box(-_LARGEST, _LARGEST, shape, np.float32)
        self._loop: Loop | None = None
        self._store: Store | None = None
        self._frames: list[Frame] = []
        self._played: list[Any] = []  # this episode's actions

    def _build_caches(self) -> None:
        self._points = Points(self._study, stability=False)
        self._components = host_components(
            LocalRuntime(), self._study, self._spec, cache_bytes=_CACHE_BYTES
        )

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the solvers and the recording. A copy plays the episode's actions again."""
        rebuilt = ("_points", "_components", "_sensors", "_loop", "_store")
        played = None if self._loop is None else self._played
        return vars(self) | dict.fromkeys(rebuilt) | {"_played": played}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _played=[])
        self._build_caches()
        if state["_played"] is not None:
            self._begin()
            for action in state["_played"]:
                self.step(action)

    def _matching(self, option: str, patterns: Sequence[str] | str, ids: Sequence[str]) -> Bools:
        mask = np.zeros(len(ids), bool)
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            if not (found := self._points.matching(pattern)[: len(ids)]).any():
                raise refuse("", option, f"nothing matches {pattern!r}; {nearest(pattern, ids)}")
            mask |= found
        return mask

    def _spec_from(self, start: str | None) -> RunSpec:
        if (key := repr(start)) not in self._specs:
            options = RunOptions(days=self._days, start=start)
            self._specs[key] = make_spec(self._study, "serve", options)
        return self._specs[key]

    def _possible_starts(self) -> Iterator[str]:
        """Yield the profile's days from which a whole episode can be played."""
        days = list(dict.fromkeys(time[:10] for time in self._study.profile.times))
        yield from days[: -self._days]
        try:  # the last day may be incomplete
            self._spec_from(days[-self._days])
        except InputError:
            return
        yield days[-self._days]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode. `options` may give its `start`, and a folder `out` to record it in."""
        super().reset(seed=None if seed is None else _whole("seed", seed))
        self.close()
        options = options or {}
        if unknown := options.keys() - {"start", "out", "overwrite"}:
            raise refuse(
                "", "options", f"there is no {min(unknown)!r}; use start, out or overwrite"
            )
        day = self._starts[self.np_random.integers(len(self._starts))]
        spec = self._spec_from(options.get("start", day))
        drawn = self.np_random.integers(MAX_SEED, endpoint=True)
        self._spec = replace(spec, seed=int(drawn if seed is None or seed > MAX_SEED else seed))
        if out := options.get("out"):
            self._store = Store.create(
                Path(out), self._study, self._spec, options.get("overwrite", False)
            )
            self._store.put(AGENT, self._name)
        return self._begin()

    def _begin(self) -> tuple[np.ndarray, dict[str, Any]]:
        self._sensors = Sensors(self._study, self._points, self._spec.seed)
        self._frames, self._played = [], []
        components = replace(self._components, grid=self._components.grid.for_span(self._spec))
        self._loop = loop = Loop(self._study, self._spec, components, self._store)
        loop.publish = self._on_frame
        loop.open_hour()
        return self._observe(loop)

    def _on_frame(self, frame: Frame) -> None:
        self._frames.append(frame)
        if self._study.events:  # late and lost updates depend on every frame
            self._sample = self._sensors.sample(frame, self._study.events, ())

    def step(self, action: Any) -> Step:
        """Send the action through the ledger, and let one tick pass."""
        if (loop := self._loop) is None or loop.finished:
            raise RvsimError("call reset() to start an episode")
        given = action if len(self._parts) == 2 else {self._parts[0]: action}
        before = loop.state.ledger
        commands = self._actions.commands(before, given.get("positions"), given.get("set_points"))
        copies = np.array(given.get("positions")), np.array(given.get("set_points"))
        self._played.append(self._as_action(*copies))
        end = loop.minute + self._study.tick_minutes
        self._frames = self._frames[-1:]
        refusals = loop.apply(Change(self._name, commands=commands)).refusals if commands else ()
        charged = loop.state.ledger.spent - before.spent
        orders = int(self._study.system.orders(before.setting, loop.state.ledger.setting).sum())
        loop.advance(end)
        figures = self._reward.figures(self._frames, end, charged, orders)
        if end >= 60:
            (loop.close_hour if self._store else loop.discard_hour)()
            if not loop.finished:
                loop.open_hour()
        observation, info = self._observe(loop)
        if loop.finished:
            self._finish()
        info |= figures | {"refusals": len(refusals), "set_point_orders": orders}
        return observation, -figures["cost"] - figures["penalty"], loop.finished, False, info

    def _observe(self, loop: Loop) -> tuple[np.ndarray, dict[str, Any]]:
        frame = self._frames[-1]
        sample = self._sample if self._study.events else self._sensors.sample(frame, (), ())
        observation = np.empty(len(self.observation_ids), np.float32)
        observation[: len(self._observed)] = np.minimum(
            np.maximum(sample.values[self._observed], -_LARGEST), _LARGEST
        )
        if "episode_share" in self._clocks:
            observation[-2] = (loop.state.step + loop.minute / 60) / self._spec.steps
        observation[-1] = (int(frame.time[11:13]) + frame.minute / 60) / 24
        self._allowed = self._actions.allowed(loop.state.ledger, loop.events, frame)
        mask = self._as_action(self._actions.by_device(self._allowed), None)
        quality = sample.quality[self._observed]
        return observation, {"time": frame.time, "quality": quality, "action_mask": mask}

    def _as_action(self, positions: Any, set_points: Any) -> Any:
        both = {"positions": positions, "set_points": set_points}
        return both if len(self._parts) == 2 else both[self._parts[0]]

    def action_masks(self) -> Bools:
        """Return whether the ledger would now accept each position of each device, in one row."""
        return self._allowed.copy()

    def present_action(self) -> Any:
        """Return the action that leaves the controls where they are, if they are within range."""
        system, frame = self._study.system, self._frames[-1]
        setting, p = self._points.values(frame)[: len(system.ids)], system.part["p"]
        caps_mw = np.fmin(frame.setting[p], system.high[p])  # NaN is no cap
        setting[p] = np.where(system.p_is_cap, caps_mw, setting[p])
        return self._as_action(*self._actions.encoded(setting))

    def _finish(self) -> None:
        if self._store is not None:
            from rvsim.report import write_outputs

            with self._store as store:
                self._store = None
                write_outputs(store)

    def close(self) -> None:
        """End the episode, and write its results if it is being recorded."""
        self._loop = None
        self._finish()


def _whole(name: str, number: Any) -> int:
    """Return Python's int for any integer. Gymnasium's seeding and `timedelta` refuse NumPy's."""
    if not isinstance(number, Integral):
        raise refuse("", name, f"it is a whole number, not {number!r}")
    return int(number)


gymnasium.register("rvsim/VoltVar-v0", entry_point="rvsim.gym:VoltVarEnv")
