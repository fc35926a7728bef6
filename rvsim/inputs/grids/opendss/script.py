"""Turns a feeder's files into one script that only builds a circuit in memory.

OpenDSS never sees the user's text. Each command is taken apart, checked against the vocabulary and
written again in full, with the numbers of any file that it names in the name's place.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rvsim.arrays import Floats
from rvsim.errors import nearest, refuse
from rvsim.inputs.grids.common import LIMIT_MB, Findings
from rvsim.inputs.grids.opendss import vocabulary as known
from rvsim.inputs.grids.opendss.files import Files, ScriptFault
from rvsim.inputs.grids.opendss.syntax import Parameter, commands, completed, parameters

_DEEPEST = 30
_SHAPE_VALUES = {"loadshape": "mult", "tshape": "temp", "priceshape": "price"}
_SHAPE_FILES = ("csvfile", "sngfile", "dblfile", "pqcsvfile")
_INTERVALS = ("interval", "minterval", "sinterval")
_VARIABLE = re.compile(r"(?<![^\s,|])@[^\s,|.]*")
# What is left of a value must not be read as a file's name, a variable or another command.
_UNSAFE = re.compile(r"=|(?<![^\s,|\"'(\[{])@|[\x00-\x08\x0a-\x1f]")


class Script:
    """A feeder's checked commands, each with the file and the line that it came from."""

    def __init__(self, path: Path, findings: Findings, root: Path | None = None) -> None:
        self.files, self._findings = Files(path.parent, root), findings
        self._words, self._size = known.vocabulary(), 0
        self.lines: list[tuple[str, Path, int]] = []
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.yearly = False
        self._variables: dict[str, str] = {}
        self._defined: dict[str, dict[str, str]] = {}  # each element's sizes and intervals
        self._active, self._open = "", list[tuple[Path, int]]()
        self._include(path)
        if "vsource.source" not in self._defined:
            cause = "it defines no circuit; name the master file, the one with `New Circuit`"
            raise refuse(path, "", cause)
        while self.lines[-1][0] == "solve":  # the reader solves it anyway
            self.lines.pop()

    def _include(self, path: Path) -> None:
        if len(self._open) >= _DEEPEST:
            raise ScriptFault("the files redirect to one another in a circle")
        self.files.folder = Path(os.path.abspath(path)).parent
        for number, given in commands(self.files.text(path)):
            self._open.append((path, number))
            try:
                self._command([self._substituted(one) for one in given[1:]], given[0])
            except ScriptFault as fault:
                raise refuse(path, f"line {number}", str(fault)) from None
            self._open.pop()

    def _substituted(self, given: Parameter) -> Parameter:
        def value(match: re.Match[str]) -> str:
            if (name := match[0].lower()) not in self._variables:
                raise ScriptFault(f"the variable {match[0]} has no value")
            return self._variables[name]

        if "@" not in given.value:
            return given
        text = _VARIABLE.sub(value, given.value)
        self._count(text)
        return given._replace(
            value=text, quote=given.quote or "[" * bool(re.search(r"[\s,]", text))
        )

    def _count(self, text: str) -> None:
        self._size += len(text)
        if self._size > LIMIT_MB * 1e6:
            raise ScriptFault(f"with its files and variables, the script exceeds {LIMIT_MB} MB")

    def _write(self, command: str, *given: Parameter) -> None:
        for one in given:
            # Written again, it must still be the one parameter that was checked.
            if _UNSAFE.search(one.value) or (one.quote and parameters(one.written()) != [one]):
                raise ScriptFault(f"{one.written()[:60]!r} is no plain value")
        self.lines.append((" ".join([command, *(one.written() for one in given)]), *self._open[-1]))
        self._count(self.lines[-1][0])

    def _command(self, given: list[Parameter], first: Parameter) -> None:
        if first.name:  # as in `Transformer.Reg1.Taps=[1 1.05]`
            element, _, name = first.name.rpartition(".")
            first = self._substituted(first)._replace(name=name)
            self._element("edit", element or self._active, [first, *given])
            return
        command, subject = (
            completed(first.value, self._words.commands),
            given[0].value if given else "",
        )
        match command:
            case "new" | "edit" | "batchedit":
                self._element(command, subject, given[1:])
            case "more" | "m" | "~":
                self._element("edit", self._active, given)
            case "select":
                self._active = self._named(subject)
            case "redirect" | "compile":
                folder, path = self.files.folder, self.files.needed(subject, ".dss")
                self._include(path)
                self.files.folder = folder if command == "redirect" else path.parent
            case "cd":
                self._change_folder(subject)
            case "set" | "solve":
                self._options(given)
                if command == "solve" and self._defined:
                    self._write("solve")
            case "clear" | "clearall":
                self.lines = [one for one in self.lines if "set defaultbasefreq" in one[0][:19]]
                self._defined, self._active = {}, ""
            case "var":
                self._variables |= {one.name: one.value for one in given if one.name}
            case "buscoords" | "latlongcoords":
                self._read_coordinates(subject, command == "latlongcoords")
            case "setbusxy":
                self._place([one.value for one in given], False)
            case None:
                hint = nearest(first.value.lower()[:40], self._words.commands)
                raise ScriptFault(f"{first.value[:40]!r} is no OpenDSS command; {hint}")
            case _ if command in known.PASSED_COMMANDS:
                if subject.partition(".")[0].lower() not in known.IDLE_CLASSES:
                    self._write(command, *(one._replace(name=_word(one.name)) for one in given))
            case _ if command not in known.IDLE_COMMANDS:
                raise ScriptFault(
                    f"rvsim does not run `{command}`; take it out, or run the script in OpenDSS "
                    "and name the master file that `Save Circuit` writes"
                )

    def _change_folder(self, name: str) -> None:
        if (found := self.files.find(name)) and found.is_dir():
            self.files.folder = found

    def _options(self, given: list[Parameter]) -> None:
        """Keep the options that shape the circuit. rvsim has its own clock, solver and outputs."""
        for one in (one for one in given if one.name):
            if (name := completed(one.name, self._words.options)) is None:
                self._findings.notice(one.name[:40], "an unknown option, which is left out")
            elif name in known.PASSED_OPTIONS:
                self._write("set", one._replace(name=name))
            elif name == "datapath":
                self._change_folder(one.value)
            elif name == "mode":
                self.yearly |= one.value.lower().startswith("y")
            elif name in ("year", "defaultdaily", "defaultyearly") and one.value != "0":
                self._findings.notice(f"set {name}", "left out; [load] can scale the loads")

    def _named(self, element: str) -> str:
        kind, dot, name = element.lower().partition(".")
        if not dot:
            kind, name = self._active.partition(".")[0], kind
        if kind != "circuit" and kind not in self._words.properties:
            hint = nearest(kind[:40], self._words.properties)
            raise ScriptFault(f"{element[:60]!r} is of no OpenDSS class; {hint}")
        if not name or '"' in name:
            raise ScriptFault(f"{element[:60]!r} is no element's name, such as Line.L1")
        return f"{kind}.{name}"

    def _element(self, command: str, element: str, given: list[Parameter]) -> None:
        element = self._named(element)
        if (kind := element.partition(".")[0]) == "circuit":
            if command == "new":
                self._write("new", Parameter("", element, '"'))
                self._write("set maxiterations=300 maxcontroliter=100")
            command, kind, element = "edit", "vsource", "vsource.source"
        self._active = element
        if kind in known.IDLE_CLASSES:
            return
        if kind not in known.PASSED_CLASSES:
            raise ScriptFault(f"rvsim has no model of a {kind}; take it out")
        if command == "new" and (element in self._defined or element == "loadshape.default"):
            command = "edit"
        sizes = self._defined.setdefault(element, {})
        checked = list(self._properties(kind, given, sizes))
        self._write(command, Parameter("", element, '"'), *checked)

    def _properties(
        self, kind: str, given: list[Parameter], sizes: dict[str, str]
    ) -> Iterator[Parameter]:
        names, place = self._words.properties[kind], -1
        for one in given:
            name = completed(one.name, names) if one.name else "".join(names[place + 1 : place + 2])
            if not name:
                word = (one.name or one.value)[:40]
                raise ScriptFault(f"a {kind} has no property {word!r}; {nearest(word, names)}")
            place, one = names.index(name), one._replace(name=name)
            if name in known.LARGEST or name in _INTERVALS:
                sizes["interval" if name in _INTERVALS else name] = one.value
            if name in known.LARGEST and not 0 <= _number(one.value) <= known.LARGEST[name]:
                raise ScriptFault(f"{name} is a number up to {known.LARGEST[name]:,}")
            if name in known.IDLE_PROPERTIES or not one.value.strip():
                continue
            if name in _SHAPE_FILES:
                yield from self._shape_file(kind, one, sizes)
            elif name == "action" and kind in _SHAPE_VALUES:  # its others write files
                yield from [Parameter(name, "normalize")] * one.value.lower().startswith("n")
            elif (kind, name) not in self._words.harmless:
                raise ScriptFault(f"rvsim does not take {name}, which may load a library")
            elif "=" in one.value:
                yield from self._arrays([name], self._array_file(one.value), kind, sizes)
            else:
                yield one

    def _array_file(self, text: str) -> Floats:
        """Read a value such as `(file=day.csv, col=2, header=yes)`."""
        given = parameters(text)
        kinds = ("file", "sngfile", "dblfile")
        if not given or not given[0].name or not (kind := completed(given[0].name, kinds)):
            raise ScriptFault(f"{text[:60]!r} is neither a list of numbers nor file=NAME")
        options = {
            completed(one.name, ("column", "header")): one.value for one in given if one.name
        }
        if not 1 <= (column := _number(options.get("column", "1"))) <= 1e6:
            raise ScriptFault("a file's column is a number from 1")
        header = options.get("header", "n").lower().startswith(("y", "t"))
        return self.files.table(kind, given[0].value, [int(column) - 1], header)

    def _shape_file(self, kind: str, one: Parameter, sizes: dict[str, str]) -> Iterator[Parameter]:
        if kind in _SHAPE_VALUES:
            names = ["hour"] * (_number(sizes.get("interval", "1")) == 0) + [_SHAPE_VALUES[kind]]
            names += ["qmult"] * (one.name == "pqcsvfile")
        else:
            names = ["xarray", "yarray"] if kind == "xycurve" else ["year", "mult"]
        table = self.files.table(one.name, one.value, list(range(len(names))))
        return self._arrays(names, table, kind, sizes)

    def _arrays(
        self, names: list[str], table: Floats, kind: str, sizes: dict[str, str]
    ) -> Iterator[Parameter]:
        if not table.size or not np.isfinite(table).all():
            raise ScriptFault(
                f"the file for {names[-1]} is empty, or has values that are no numbers"
            )
        if "npts" in self._words.properties[kind]:  # a shorter file lowers it
            count = min(table.shape[1], int(_number(sizes.get("npts", "0"))) or table.shape[1])
            table, sizes["npts"] = table[:, :count], str(count)
            yield Parameter("npts", str(count))
        for name, column in zip(names, table, strict=True):
            yield Parameter(name, " ".join(map(repr, column.tolist())), "[")

    def _read_coordinates(self, name: str, latitude_first: bool) -> None:
        if (path := self.files.find(name)) is None:
            self._findings.notice(name, "no such file, so the buses have no coordinates")
        for row in self.files.rows(path) if path else ():
            self._place(row, latitude_first)

    def _place(self, row: list[str], latitude_first: bool) -> None:
        if len(row) >= 3 and np.isfinite([x := _number(row[1]), y := _number(row[2])]).all():
            self.coordinates[row[0].lower()] = (y, x) if latitude_first else (x, y)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def _word(name: str) -> str:
    return name if name.isalnum() else ""
