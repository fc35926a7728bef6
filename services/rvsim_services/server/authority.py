"""Control authority: registrations, leases and selections. Times are seconds of the run's clock."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from rvsim.arrays import Bools
from rvsim.loop.ledger import Refusal
from rvsim_api.v1 import rvsim_pb2 as pb
from rvsim_services.server.rejections import exhausted

_MOST_CONTROLLERS = 64


@dataclass(frozen=True)
class Lease:
    controls: frozenset[int]
    seconds: float


@dataclass
class Roster:
    """The registrations and leases that survive a restart. Their time-outs then start afresh."""

    registered: set[str] = field(default_factory=set)
    leases: dict[str, Lease] = field(default_factory=dict)
    lapsed: set[int] = field(default_factory=set)  # controls of lapsed leases, left to the fallback


@dataclass(frozen=True)
class _Selection:
    commands: dict[int, pb.Command]
    ends: float


class Authority:
    def __init__(self, ids: Sequence[str], roster: Roster, now: float) -> None:
        self._ids, self.roster = ids, roster
        self.stepped: set[str] = set()
        self._due_since = dict.fromkeys(roster.registered, now)
        self._last_seen = dict.fromkeys(roster.leases, now)
        self._selections: dict[str, _Selection] = {}

    def _admit(self, name: str) -> None:
        present = {*self.roster.registered, *self.roster.leases, *self._selections}
        if name not in present and len(present) >= _MOST_CONTROLLERS:
            raise exhausted(f"a run may have {_MOST_CONTROLLERS} controllers at once")

    def register(self, name: str, now: float) -> bool:
        """Register a controller, and return whether it was not registered before."""
        if name in self.roster.registered:
            return False
        self._admit(name)
        self.roster.registered.add(name)
        self._due_since[name] = now
        return True

    def unregister(self, name: str) -> None:
        self.roster.registered.discard(name)
        self.stepped.discard(name)
        self._due_since.pop(name, None)
        self._selections.pop(name, None)

    def new_hour(self, now: float) -> None:
        self.stepped.clear()
        self._due_since = dict.fromkeys(self.roster.registered, now)

    def awaited(self) -> dict[str, float]:
        """Return the controllers that have not called Step, and since when each is awaited."""
        return {name: since for name, since in self._due_since.items() if name not in self.stepped}

    def renew(self, name: str, now: float) -> None:
        if name in self._last_seen:
            self._last_seen[name] = now

    def lease(self, name: str, lease: Lease, now: float) -> None:
        self._admit(name)
        self.roster.leases[name], self._last_seen[name] = lease, now
        self.roster.lapsed -= lease.controls

    def release(self, name: str, lapsed: bool = False) -> bool:
        """End a controller's lease, and return whether it had one."""
        if (lease := self.roster.leases.pop(name, None)) is None:
            return False
        del self._last_seen[name]
        if lapsed:
            self.roster.lapsed |= lease.controls
        return True

    def lease_ends(self) -> dict[str, float]:
        return {name: at + self.roster.leases[name].seconds for name, at in self._last_seen.items()}

    def leased(self, but: str = "") -> Bools:
        leases = (lease for name, lease in self.roster.leases.items() if name != but)
        return self._mask(k for lease in leases for k in lease.controls)

    def lapsed(self) -> Bools:
        return self._mask(self.roster.lapsed)

    def _mask(self, controls: Iterable[int]) -> Bools:
        mask = np.zeros(len(self._ids), bool)
        mask[list(controls)] = True
        return mask

    def select(self, name: str, commands: dict[int, pb.Command], ends: float = math.inf) -> None:
        self._selections.pop(name, None)
        if commands:
            self._admit(name)
            self._selections[name] = _Selection(commands, ends)

    def _live_selections(self, now: float) -> dict[str, _Selection]:
        self._selections = {name: s for name, s in self._selections.items() if s.ends > now}
        return self._selections

    def not_yours(self, name: str, controls: Iterable[int], now: float) -> list[Refusal]:
        wanted = set(controls)
        claims = [
            (who, "selected", set(s.commands)) for who, s in self._live_selections(now).items()
        ]
        claims += [(who, "leased", set(held.controls)) for who, held in self.roster.leases.items()]
        taken = {
            k: f"{who} has {how} it"
            for who, how, theirs in claims
            if who != name
            for k in wanted & theirs
        }
        return [Refusal(self._ids[k], "not_yours", taken[k]) for k in sorted(taken)]

    def use_selection(
        self, name: str, commands: dict[int, pb.Command], now: float
    ) -> list[Refusal]:
        """Consume the commands' selection, or return refusals and leave it in place."""
        selection = self._live_selections(now).get(name, _Selection({}, now))
        cause = "this command is not selected, or its selection has timed out or been used"
        wrong = [k for k, command in commands.items() if selection.commands.get(k) != command]
        if not wrong:
            rest = {k: c for k, c in selection.commands.items() if k not in commands}
            self.select(name, rest, selection.ends)
        return [Refusal(self._ids[k], "not_selected", cause) for k in wrong]

    def controllers(self) -> list[pb.Controller]:
        roster, nothing = self.roster, Lease(frozenset(), 0)
        return [
            pb.Controller(
                name=name,
                registered=name in roster.registered,
                stepped=name in self.stepped,
                leased=[self._ids[k] for k in sorted(roster.leases.get(name, nothing).controls)],
            )
            for name in sorted({*roster.registered, *roster.leases})
        ]
