"""`[[siting.modes]]`: the operating modes that a plan of compensation must serve."""

from pydantic import Field

from rvsim.errors import nearest
from rvsim.grid.model import Grid, Outages
from rvsim.grid.system import System
from rvsim.scenario.settings import Table


class Mode(Table):
    """An operating mode: a load level and the outages that go with it."""

    name: str = ""
    load_factor: float = Field(default=1.0, gt=0, le=1000)
    branch_outages: list[str] = Field(default_factory=list)
    generator_outages: list[int | str] = Field(default_factory=list)

    @property
    def label(self) -> str:
        out = [*self.branch_outages, *(f"generator {unit}" for unit in self.generator_outages)]
        return self.name or ", ".join([f"load {self.load_factor:g}", *(f"{x} out" for x in out)])

    def outages(self, grid: Grid) -> Outages:
        return grid.outages(self.branch_outages, map(str, self.generator_outages))

    def faults(self, system: System) -> list[tuple[str, str]]:
        grid = system.grid
        return [
            (f"{noun}_outages", f"there is no {noun} {label!r}; {nearest(label, known)}")
            for noun, listed, known in (
                ("branch", self.branch_outages, tuple(grid.branches_named)),
                ("generator", self.generator_outages, grid.generator_labels),
            )
            for label in map(str, listed)
            if label not in known
        ]
