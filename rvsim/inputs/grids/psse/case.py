"""What the parts of the RAW converter share: the records, the parts so far, and bus look-up."""

import math

from rvsim.grid.devices import Regulator
from rvsim.inputs.grids.common import Findings
from rvsim.inputs.grids.parts import Branch, Generator, GridParts
from rvsim.inputs.grids.psse.records import RawFile, Record


class RawCase:
    """A RAW file during its conversion: its records, and the parts made of them so far."""

    def __init__(self, raw: RawFile, findings: Findings) -> None:
        self.raw, self.findings = raw, findings
        self.parts = GridParts(raw.base_mva, findings)
        self.section_of: dict[int, int] = {}  # the file's bus, by each split-off section's number

    def file_number(self, number: int) -> int:
        """Return the number that the file gives a bus, or the bus that a section is part of."""
        return self.section_of.get(number, number)

    def bus(self, record: Record, field: str = "I") -> int:
        """The index of the bus that a field names. A minus sign only marks the metered end."""
        if (number := abs(record[field])) not in self.parts.index:
            self.findings.fault(record.place, f"{field} is the unknown bus {number}")
        return self.parts.index.get(number, 0)

    def isolated(self, *numbers: int) -> bool:
        """Whether any of these buses is out of service."""
        known = (self.parts.index[abs(n)] for n in numbers if abs(n) in self.parts.index)
        return not all(self.parts.buses[bus].in_service for bus in known)

    def regulator(
        self, number: int, low_pu: float, high_pu: float, place: str, line_pu: complex = 0j
    ) -> Regulator | None:
        """Return a relay that keeps bus `number` in this band, if the bus and band are valid."""
        low_pu, high_pu = sorted((low_pu, high_pu))
        if abs(number) not in self.parts.index or self.isolated(number) or not 0 < high_pu < 2:
            self.findings.notice(place, "its controlled bus or its band is not valid, and not used")
            return None
        return Regulator(self.parts.index[abs(number)], low_pu, high_pu, line_pu.real, line_pu.imag)

    def regulate(self, unit: Generator, record: Record, field: str) -> None:
        """Let a unit hold the bus that a field names, with the share RMPCT. 0 is its own bus."""
        unit.share = record.get("RMPCT", 100.0)
        if abs(record[field]) in self.parts.index:
            unit.regulated_bus = self.bus(record, field) if record[field] else None
        elif record[field]:
            self.findings.notice(record.place, f"{field} is no bus, so the unit holds its own")

    def add_branch(self, branch: Branch, record: Record, place: str) -> None:
        """Add a line, switch or winding with the rating that `record` gives."""
        branch.rating_mva = record["RATE"] if record["RATE"] > 0 else math.inf
        kind = "transformer" if branch.transformer else "branch"
        branch.rated_by_current = self.raw.rated_by_current[kind]
        ends = (self.parts.buses[branch.from_bus], self.parts.buses[branch.to_bus])
        closed = branch.in_service and all(end.in_service for end in ends)
        if closed and math.isnan(abs(branch.z_pu)):
            self.findings.fault(place, "its reactance X is missing, and has no default")
        if math.isnan(abs(branch.z_pu)):
            branch.z_pu = branch.z_back_pu = 1j
        self.parts.branches.append(branch)
