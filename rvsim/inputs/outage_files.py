"""Read a PSS/E contingency description file (`.con`): named outages of one or more elements."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from rvsim.errors import Fault, InputError, nearest, refuse
from rvsim.grid.model import Grid, Outages, bus_numbers, numbered
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.inputs.files import read_text

_LIMIT_MB, _MOST_FAULTS = 20, 20
_QUOTES = str.maketrans("‘’“”", "''\"\"")
# A quote closes a word only before a space, so that a name may hold an apostrophe.
_WORD = re.compile(r"""'.*?'(?=\s|/|$)|".*?"(?=\s|/|$)|\S+""")
_COMMENT = re.compile(r"\s*([/!#@]|COM\b|$)", re.IGNORECASE)
# Statements are matched with a tab between their words, and without their quotes.
_OPEN, _ANY = "(?:OPEN|TRIP|DISCONNECT|REMOVE)\t", "([^\t]*)"
_BUS, _CIRCUIT = f"(?:BUS\t)?{_ANY}", f"(?:\t(?:CIRCUITS?|CKT)\t{_ANY})?"
_BRANCH = re.compile(
    f"{_OPEN}(?:BRANCH|LINE|THREEWINDING)\t(?:FROM|AT)\t{_BUS}\tTO\t{_BUS}(?:\tTO\t{_BUS})?{_CIRCUIT}"
)
_UNIT = re.compile(f"{_OPEN}(?:MACHINE|UNIT)\t{_ANY}\t(?:FROM|AT)\t{_BUS}")
_WHOLE_BUS = re.compile(f"{_OPEN}BUS\t{_ANY}")
_AT_BUS = re.compile(f"{_OPEN}(?:LOAD|SHUNT|SWSHUNT)\t(?:[^\t]*\t)?(?:FROM|AT)\t{_BUS}")


class _Unknown(Exception):
    """A statement that cannot be carried out on this grid."""


@dataclass
class _Contingency:
    line: int
    name: str
    statements: list[tuple[int, list[str]]] = field(default_factory=list)


def read_outage_file(path: Path, system: System) -> dict[str, Outages]:
    """Return a file's outages by name. A name that comes again gets `:2`."""
    elements, faults, seen = _Elements(system.grid), list[Fault](), dict[str, int]()
    listed: dict[str, Outages] = {}
    for case in _contingencies(path):
        out = Outages()
        # Loads and shunts come last: they may go only with a bus that the others cut off.
        for line, words in sorted(case.statements, key=lambda one: bool(_matches(_AT_BUS, one[1]))):
            try:
                out |= elements.taken_out(words, system, out)
            except _Unknown as error:
                faults.append(Fault(str(path), f"line {line}", str(error)))
        if len(faults) >= _MOST_FAULTS:
            break
        listed[numbered(case.name, seen)] = out
    if faults:
        raise InputError(*faults)
    if not listed:
        raise refuse(path, "", "it has no CONTINGENCY; name a PSS/E contingency description file")
    return listed


def _statements(path: Path) -> Iterator[tuple[int, list[str]]]:
    for line, text in enumerate(read_text(path, _LIMIT_MB).translate(_QUOTES).split("\n"), 1):
        words = []
        for word in () if _COMMENT.match(text) else _WORD.findall(text):
            if word[0] in "/!#":
                break
            quoted = len(word) > 1 and word[0] == word[-1] and word[0] in "'\""
            words.append(" ".join(word[1:-1].split()) if quoted else word)
        if words:
            yield line, words


def _contingencies(path: Path) -> Iterator[_Contingency]:
    case = None
    for line, words in _statements(path):
        first = words[0].upper()
        if case and first == "CONTINGENCY":
            break
        if case and first == "END":
            yield case
            case = None
        elif case:
            case.statements.append((line, words))
        elif first == "CONTINGENCY":
            case = _Contingency(line, " ".join(words[1:]) or f"line {line}")
        elif first in ("SINGLE", "DOUBLE", "BUSDOUBLE", "PARALLEL", "SKIP"):
            cause = 'subsystems are not read; drop this, and set outages = "branches" or "all"'
            raise refuse(path, f"line {line}", cause)
        elif first not in ("END", "BUSNUMBERS", "BUSNAMES"):
            raise refuse(path, f"line {line}", f"{words[0][:40]!r} stands outside a CONTINGENCY")
    if case:
        raise refuse(path, f"line {case.line}", f"contingency {case.name!r} has no END")


def _matches(pattern: re.Pattern[str], words: list[str]) -> re.Match[str] | None:
    return pattern.fullmatch("\t".join(words).upper())


class _Elements:
    """A grid's elements as PSS/E names them: by their buses, and a circuit or machine id.

    In a grid of another format, the ids count parallel elements from 1 in the file's order.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._branches = defaultdict[tuple[int, ...], dict[str, list[int]]](dict)
        self._units = defaultdict[int, dict[str, list[int]]](dict)
        self._at_bus = defaultdict[int, set[int]](set)
        wholes = defaultdict[str, list[int]](list)
        for k, (site, label) in enumerate(zip(grid.branch_ends, grid.outage_labels, strict=True)):
            wholes[label].append(k)
            for number in bus_numbers(site.rpartition("/")[2]):
                self._at_bus[number].add(k)
        for legs in wholes.values():
            parallel = self._branches[tuple(sorted(bus_numbers(grid.branch_ends[legs[0]])))]
            name = grid.sites.circuits.get(legs[0], str(len(parallel) + 1))
            parallel.setdefault(name, []).extend(legs)
        for k, site in enumerate(grid.generator_sites):
            for number in bus_numbers(site):
                here = self._units[number]
                here.setdefault(grid.sites.machines.get(k, str(len(here) + 1)), []).append(k)

    def taken_out(self, words: list[str], system: System, earlier: Outages) -> Outages:
        """Return what a statement takes out, after the `earlier` ones of its contingency."""
        if found := _matches(_BRANCH, words):
            *ends, circuit = found.groups()
            numbers = [self._bus(end) for end in ends if end is not None]
            what = f"branch {'-'.join(map(str, numbers))}"
            parallel = self._branches[tuple(sorted(numbers))]
            return Outages(branches=_with_id(parallel, circuit or "1", what, "circuit"))
        if found := _matches(_UNIT, words):
            number = self._bus(found[2])
            what = f"generator at bus {number}"
            return Outages(generators=_with_id(self._units[number], found[1] or "1", what, "id"))
        if found := _matches(_WHOLE_BUS, words):
            number = self._bus(found[1])
            units = (k for some in self._units[number].values() for k in some)
            return Outages(frozenset(self._at_bus[number]), frozenset(units))
        if found := _matches(_AT_BUS, words):
            if not Network(system, earlier).live[self._grid.bus_index[self._bus(found[1])]]:
                return Outages()
            raise _Unknown("a load or a shunt can go out only with its bus; drop this line")
        known = (
            "OPEN BRANCH FROM BUS 6 TO BUS 9 CKT 1, REMOVE UNIT 1 FROM BUS 2 or DISCONNECT BUS 7"
        )
        raise _Unknown(f"{' '.join(words)[:80]!r} is not understood; write {known}")

    def _bus(self, word: str) -> int:
        """Return the number of a bus that is given by its number, or by its name and its kV."""
        if re.fullmatch(r"[0-9]{1,18}", word):
            if int(word) not in self._grid.bus_index:
                raise _Unknown(self._grid.unknown_bus_message(int(word)))
            return int(word)
        found = [number for number, _ in self._named.get(word, ())]
        for cut in range(len(word) - 1, max(len(word) - 9, 0), -1):  # a long name touches its kV
            if re.fullmatch(r"[0-9]+\.?[0-9]*", word[cut:]):
                named = self._named.get(word[:cut].strip(), ())
                found += [number for number, kv in named if abs(kv - float(word[cut:])) < 0.01]
        if len(found := sorted(set(found))) == 1:
            return found[0]
        if found:
            raise _Unknown(f"buses {found[0]} and {found[1]} are both {word!r}; give the number")
        raise _Unknown(f"there is no bus {word[:40]!r}; {nearest(word[:40], self._named)}")

    @cached_property
    def _named(self) -> dict[str, list[tuple[int, float]]]:
        buses, named = self._grid.buses, dict[str, list[tuple[int, float]]]()
        for k in sorted(set(self._grid.bus_index.values())):
            if name := " ".join(buses.name[k].upper().split()):
                named.setdefault(name, []).append((int(buses.number[k]), float(buses.base_kv[k])))
        return named


def _with_id(elements: dict[str, list[int]], name: str, what: str, noun: str) -> frozenset[int]:
    if not elements:
        raise _Unknown(f"there is no {what}")
    if name not in elements:
        raise _Unknown(f"no {what} has the {noun} {name[:20]!r}; known: {', '.join(elements)}")
    return frozenset(elements[name])
