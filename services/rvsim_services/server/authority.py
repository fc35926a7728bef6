"""Control authority: registrations, leases and selections. Times are seconds of the run's clock."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from rvsim.arrays import Bools
from rvsim.loop.ledger import Refusal
from rvsim_api.v1 import rvsim_pb2 as pb
from rvsim_services.server.rejections import exhausted

_MOST_CONTROLLERS = 64
_MOST_LAPSED_NAMES = 1024


@dataclass(frozen=True)
class Lease:
    """A controller's sole right to some controls, which ends unless it is renewed."""

    controls: frozenset[int]
    seconds: float


@dataclass
class Roster:
    """The registrations and leases that survive a restart. Their time-outs then start afresh."""

    registered: set[str] = field(default_factory=set)
    leases: dict[str, Lease] = field(default_factory=dict)
    lapsed: set[int] = field(default_factory=set)  # controls of lapsed leases, left to the fallback
    lapsed_names: list[str] = field(default_factory=list)  # their holders, until they lease again
    advancing: set[str] = field(default_factory=set)  # registered, and has called Advance


@dataclass(frozen=True)
class _Selection:
    controller: str
    command: pb.Command
    ends: float


class Authority:
    """The server's asyncio thread uses `calling`. All else runs in the run's job thread."""

    def __init__(self, ids: Sequence[str], roster: Roster, now: Callable[[], float]) -> None:
        self._ids, self.roster, self._now = ids, roster, now
        self._last_seen = dict.fromkeys((*roster.registered, *roster.leases), now())
        self._open_calls = Counter[str]()
        self._selections: dict[int, _Selection] = {}  # by control

    @contextmanager
    def calling(self, name: str) -> Iterator[None]:
        """Count a controller as alive from the arrival of its call until the answer."""
        self._open_calls[name] += 1
        try:
            yield
        finally:
            if (seen := self._last_seen.get(name)) is not None:
                self._last_seen[name] = max(seen, self._now())
            self._open_calls[name] -= 1
            if not self._open_calls[name]:
                del self._open_calls[name]

    def last_seen(self, name: str) -> float:
        return self._now() if name in self._open_calls else self._last_seen[name]

    def _admit(self, name: str) -> None:
        selecting = (selection.controller for selection in self._live_selections().values())
        present = {*self.roster.registered, *self.roster.leases, *selecting}
        if name not in present and len(present) >= _MOST_CONTROLLERS:
            raise exhausted(f"a run may have {_MOST_CONTROLLERS} controllers at once")
        for gone in set(self._last_seen) - present:
            del self._last_seen[gone]
        self._last_seen[name] = self._now()

    def register(self, name: str) -> bool:
        """Register a controller, and return whether it was not registered before."""
        if name in self.roster.registered:
            return False
        self._admit(name)
        self.roster.registered.add(name)
        return True

    def unregister(self, name: str) -> None:
        self.roster.registered.discard(name)
        self.roster.advancing.discard(name)
        self.deselect(name)

    def lease(self, name: str, lease: Lease) -> None:
        self._admit(name)
        self.release(name)
        self.roster.leases[name] = lease
        self.roster.lapsed -= lease.controls

    def release(self, name: str) -> None:
        """End a controller's lease at its own request."""
        self.roster.leases.pop(name, None)
        if self.has_lapsed(name):
            self.roster.lapsed_names.remove(name)

    def lapse(self, name: str) -> bool:
        """Pass a controller's controls to the fallback, and return whether it had a lease."""
        if (lease := self.roster.leases.pop(name, None)) is None:
            return False
        self.roster.lapsed |= lease.controls
        self.roster.lapsed_names = [*self.roster.lapsed_names, name][-_MOST_LAPSED_NAMES:]
        return True

    def has_lapsed(self, name: str) -> bool:
        return name in self.roster.lapsed_names

    def lease_ends(self) -> dict[str, float]:
        leases = self.roster.leases
        return {name: self.last_seen(name) + lease.seconds for name, lease in leases.items()}

    def leased(self, but: str = "") -> Bools:
        leases = (lease for name, lease in self.roster.leases.items() if name != but)
        return self._mask(k for lease in leases for k in lease.controls)

    def lapsed(self) -> Bools:
        return self._mask(self.roster.lapsed)

    def _mask(self, controls: Iterable[int]) -> Bools:
        mask = np.zeros(len(self._ids), bool)
        mask[list(controls)] = True
        return mask

    def select(self, name: str, commands: dict[int, pb.Command], seconds: float) -> None:
        self._admit(name)
        for k, command in commands.items():
            self._selections[k] = _Selection(name, command, self._now() + seconds)

    def deselect(self, name: str, controls: Iterable[int] | None = None) -> None:
        """Drop a controller's selections of these controls, or all of its selections."""
        for k in list(self._selections if controls is None else controls):
            if k in self._selections and self._selections[k].controller == name:
                del self._selections[k]

    def _live_selections(self) -> dict[int, _Selection]:
        now = self._now()
        self._selections = {k: s for k, s in self._selections.items() if s.ends > now}
        return self._selections

    def not_yours(self, name: str, controls: Iterable[int]) -> list[Refusal]:
        wanted, selections = set(controls), self._live_selections().items()
        claims = [(s.controller, "selected", frozenset([k])) for k, s in selections]
        claims += [(who, "leased", lease.controls) for who, lease in self.roster.leases.items()]
        taken = {
            k: f"{who} has {how} it"
            for who, how, theirs in claims
            if who != name
            for k in wanted & theirs
        }
        return [Refusal(self._ids[k], "not_yours", taken[k]) for k in sorted(taken)]

    def use_selections(self, name: str, commands: dict[int, pb.Command]) -> list[Refusal]:
        """Consume the commands' selections, or return refusals and leave them in place."""
        own = {k: s.command for k, s in self._live_selections().items() if s.controller == name}
        cause = "this command is not selected, or its selection has timed out or been used"
        wrong = [k for k, command in commands.items() if own.get(k) != command]
        if not wrong:
            self.deselect(name, commands)
        return [Refusal(self._ids[k], "not_selected", cause) for k in wrong]

    def leased_ids(self, name: str) -> list[str]:
        lease = self.roster.leases.get(name)
        return [self._ids[k] for k in sorted(lease.controls)] if lease else []
