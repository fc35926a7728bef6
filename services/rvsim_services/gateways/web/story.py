"""The story so far: the latest hours and journal entries, and the totals of all hours."""

from collections import deque
from typing import Any

from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message

from rvsim_api import pb

_MOST_HOURS, _MOST_ENTRIES = 31 * 24, 100


def plain(message: Message) -> dict[str, Any]:
    """Return a message as JSON values, under the names of the .proto."""
    return MessageToDict(message, True, preserving_proto_field_name=True)


class Story:
    """What GetHistory has told so far."""

    def __init__(self) -> None:
        self.request = pb.GetHistoryRequest()  # for what is still missing
        self._hours = deque[dict[str, Any]](maxlen=_MOST_HOURS)
        self._entries = deque[dict[str, Any]](maxlen=_MOST_ENTRIES)
        self._totals = {"loss_mwh": 0.0, "cost": 0.0, "violation_hours": 0, "failed_hours": 0}

    def add(self, history: pb.GetHistoryResponse) -> None:
        for past in history.hours:
            hour, cost = past.hour, past.cost if past.HasField("cost") else None
            self._hours.append(plain(hour) | {"cost": cost})
            self._totals["loss_mwh"] += hour.loss_mw
            self._totals["cost"] += past.cost
            self._totals["violation_hours"] += hour.status != pb.HOUR_STATUS_OK
            self._totals["failed_hours"] += hour.status == pb.HOUR_STATUS_FAILED
            self.request.first_step = hour.step + 1
        for entry in history.entries:
            if entry.commands or entry.injections or entry.faults or entry.refusals:
                self._entries.append(plain(entry))
            self.request.after_entry = entry.number

    def parts(self) -> dict[str, Any]:
        hours = {"latest": list(self._hours), **self._totals}
        return {"hours": hours, "journal": list(self._entries)}
