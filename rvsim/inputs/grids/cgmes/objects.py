"""CIM objects, with each value checked as it is used."""

import math
from collections import defaultdict

from rvsim.inputs.grids.common import Findings, computable

_ABSTRACT = ("Equipment", "ConductingEquipment", "ACDCTerminal", "Description", "Switch")
_LARGEST = 1e30


class CimObject:
    """`values` has each property under its short name: text, an id, or the name of a choice."""

    def __init__(self, model: "CimModel", id: str, kind: str) -> None:
        self._model, self.id, self.kind = model, id, kind
        self.values: dict[str, str] = {}
        self.document = 0  # of a terminal: the number of its EQ file

    def __str__(self) -> str:
        return f"{self.kind} {(self.name or self.id)!r}"

    @property
    def name(self) -> str:
        return self.text("name")

    def text(self, name: str) -> str:
        return self.values.get(name, "")

    def flag(self, name: str, default: bool | None = False) -> bool:
        """Return a boolean. With a default of None, a missing one is a fault."""
        text = self.text(name).lower()
        if not text and default is not None:
            return default
        if text not in ("true", "1", "false", "0"):
            self.fault(f"{name} must be true or false" if text else f"{name} is missing")
        return text in ("true", "1")

    def number(self, name: str, default: float | None = None) -> float:
        """Return a finite number, or 1 after a fault. Without a default, it must be given."""
        if name not in self.values and default is not None:
            return default
        try:
            value = float(self.text(name))
        except ValueError:
            value = math.nan
        if abs(value) < _LARGEST:
            return computable(value)
        self.fault(f"{name} must be a number" if self.text(name) else f"{name} is missing")
        return 1.0

    def bound(self, name: str, default: float) -> float:
        """Return an optional limit. Tools write an infinite or huge one for "no limit"."""
        try:
            unlimited = abs(float(self.text(name) or "inf")) >= _LARGEST
        except ValueError:
            unlimited = False
        return default if unlimited else self.number(name)

    def positive(self, name: str, default: float | None = None) -> float:
        if (value := self.number(name, default)) <= 0:
            self.fault(f"{name} must be above 0")
        return value if value > 0 else 1.0

    def find(self, name: str) -> "CimObject | None":
        """Return the object that a property refers to, if the model has it."""
        return self._model.objects.get(self.text(name))

    def link(self, name: str, needed: bool = False) -> "CimObject | None":
        """Return the object that a property refers to. One that the model lacks is a fault."""
        found = self.find(name)
        if found is None and self.text(name):
            advice = "; add the boundary set to the folder or zip" * (name == "BaseVoltage")
            self.fault(f"its {name} {self.text(name)!r} is in none of the files{advice}")
        elif found is None and needed:
            self.fault(f"{name} is missing")
        return found

    def referrers(self, name: str, *kinds: str) -> list["CimObject"]:
        """Return the objects of these kinds whose property `name` refers to this one."""
        return [found for kind in kinds for found in self._model.by_link(kind, name)[self.id]]

    def fault(self, cause: str) -> None:
        if self._model.strict:
            self._model.findings.fault(str(self), cause)

    def notice(self, what: str) -> None:
        self._model.findings.notice(str(self), what)


class CimModel:
    """All objects of a model, in the order of their first mention."""

    def __init__(self, findings: Findings) -> None:
        self.findings = findings
        self.objects: dict[str, CimObject] = {}
        self.strict = True  # False while equipment that is switched off is being read
        self._kinds: dict[str, list[CimObject]] = {}
        self._links: dict[tuple[str, str], dict[str, list[CimObject]]] = {}

    def add(self, id: str, kind: str, is_definition: bool) -> CimObject:
        found = self.objects.get(id) or self.objects.setdefault(id, CimObject(self, id, kind))
        if is_definition or (found.kind in _ABSTRACT and kind not in _ABSTRACT):
            found.kind = kind
        return found

    def all(self, *kinds: str) -> list[CimObject]:
        """Return the objects of these kinds. No object may be added afterwards."""
        if not self._kinds:
            for found in self.objects.values():
                self._kinds.setdefault(found.kind, []).append(found)
        return [found for kind in kinds for found in self._kinds.get(kind, ())]

    def by_link(self, kind: str, name: str) -> dict[str, list[CimObject]]:
        if (kind, name) not in self._links:
            links = self._links[kind, name] = defaultdict[str, list[CimObject]](list)
            for found in self.all(kind):
                links[found.text(name)].append(found)
        return self._links[kind, name]
