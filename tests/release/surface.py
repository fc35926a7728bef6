"""The public surface and the stored fields, as lines of text that can be held against a release.

A line that starts with `needs` is something that a caller must give. Any other is something that
is offered. At a release, `python -m tests.release.surface` records the lines in `released/`.
"""

import csv
import inspect
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Literal, get_args, get_origin

import msgspec.inspect as types
import pandas as pd
import typer
from typer.testing import CliRunner

import rvsim_api
from rvsim import api
from rvsim.inputs.profiles import LoadTable
from rvsim.inputs.scenario import tables
from rvsim.loop import records
from rvsim.methods.registry import METHODS, settings_class
from rvsim.scenario.siting import SitingTable
from rvsim.scenario.study import Study
from rvsim_services.cli import _app
from rvsim_services.server.run import ServedState
from tests.studies import SMALL_TOML

RELEASED = Path(__file__).parent / "released"
SCENARIO_TABLES = {
    "grid": tables.GridTable,
    "taps": tables.TapsTable,
    "shunts": tables.ShuntsTable,
    "budget": tables.BudgetTable,
    "forecast": tables.ForecastTable,
    "generators": tables.GeneratorsTable,
    "events": tables.EventTable,
    "load": LoadTable,
    "siting": SitingTable,
}
STORED = {
    "study": Study,
    "spec": records.RunSpec,
    "state": records.State,
    "planned": records.Planned,
    "hours": records.HourRecord,
    "journal": records.Entry,
    "served": ServedState,
}


def _arguments(name, function):
    yield name
    for place, given in enumerate(inspect.signature(function).parameters.values()):
        if given.kind is given.VAR_KEYWORD:  # the keys of [load], which `outputs` passes
            continue
        argument = f"{name}({'*' if given.kind is given.VAR_POSITIONAL else given.name})"
        yield argument
        if given.kind is not given.KEYWORD_ONLY:
            yield f"{argument} at {place}"
        if given.default is not given.empty:
            yield f"{argument} default {given.default!r}"
        elif given.kind is not given.VAR_POSITIONAL:
            yield f"needs {argument}"


def python():
    """The names and arguments of `rvsim.api` and `rvsim_api`."""
    for module in (api, rvsim_api):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path
            if not callable(thing):
                continue
            yield from _arguments(path, thing) if thing is not api.RvsimError else ()
            for member in dir(thing) if inspect.isclass(thing) else ():
                if not member.startswith("_") and not hasattr(Exception, member):
                    found = getattr(thing, member)
                    label = f"{path}.{member}"
                    yield from _arguments(label, found) if inspect.isfunction(found) else [label]


def commands():
    """Each command with its arguments, flags, choices and defaults."""
    for name, command in typer.main.get_command(_app()).commands.items():
        yield name
        places = iter(range(len(command.params)))
        for given in command.params:
            flag, kind = given.param_type_name == "option", given.type_descriptor.annotation
            choices = get_args(kind) if get_origin(kind) is Literal else ()
            for word in [*given.opts, *given.secondary_opts] if flag else [f"#{next(places)}"]:
                yield f"{name}({word})"
                yield from (f"{name}({word}) takes {c}" for c in choices)
                if given.required:
                    yield f"needs {name}({word})"
                elif given.default not in (None, ""):
                    yield f"{name}({word}) default {given.default!r}"


def _keys(path, schema, definitions):
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    yield path
    words = schema.get("enum", [schema["const"]] if "const" in schema else [])
    yield from (f"{path} takes {word}" for word in words)
    if "type" in schema:
        yield f"{path} takes a {schema['type']}"
    for part in [*schema.get("anyOf", ()), *filter(None, [schema.get("items")])]:
        yield from _keys(path, part, definitions)
    for key, part in schema.get("properties", {}).items():
        yield from _keys(f"{path}({key})", part, definitions)
    yield from (f"needs {path}({key})" for key in schema.get("required", ()))


def scenario():
    """Each table's keys, with the types and words that they take."""
    methods = {f"method.{name}": settings_class(name) for name in METHODS}
    for name, model in (SCENARIO_TABLES | methods).items():
        schema = model.model_json_schema()
        yield from _keys(name, schema, schema.get("$defs", {}))


def _fields(path, kind):
    yield path
    if isinstance(kind, types.DataclassType | types.StructType):
        for field in kind.fields:
            yield from _fields(f"{path}({field.encode_name})", field.type)
            if field.required:
                yield f"needs {path}({field.encode_name})"
    yield from (f"{path} takes {word}" for word in getattr(kind, "values", ()))
    parts = [getattr(kind, name) for name in ("item_type", "value_type") if hasattr(kind, name)]
    for part in (*parts, *getattr(kind, "types", ()), *getattr(kind, "item_types", ())):
        yield from _fields(path, part)


def stored():
    """Every field of the store, also those that no stored run in the tests has filled."""
    for name, kind in STORED.items():
        yield from _fields(name, types.type_info(kind))


def _json_keys(path, value):
    yield path
    for key, part in value.items() if isinstance(value, dict) else ():
        # Keys that are bus numbers are data, and the tables and charts are the report's.
        if not str(key).isdigit() and key not in ("tables", "charts", "story"):
            yield from _json_keys(f"{path}({key})", part)
    for part in value if isinstance(value, list) else ():
        yield from _json_keys(path, part)


def _frame(name, table: pd.DataFrame):
    yield f"{name} index {table.index.name}"
    yield from (f"{name}({column})" for column in table.columns)
    yield from _json_keys(f"{name}.attrs", table.attrs)


def _files(name, folder):
    for file in folder.iterdir():
        path = f"{name}/{file.name}"
        if file.suffix == ".csv":
            header = next(csv.reader(file.read_text("utf-8").splitlines()))
            yield from (f"{path}({column}) at {place}" for place, column in enumerate(header))
        elif file.suffix == ".json" and file.name != "story.json":
            yield from _json_keys(path, json.loads(file.read_text("utf-8")))
        elif not file.name.startswith("."):
            yield path


def outputs():
    """The files, columns and keys that small runs of every kind give."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, local = Path(scratch), {"runtime": "local"}
        toml, load = folder / "s.toml", folder / "load.csv"
        small = "[method.elite-ga]\npopulation = 4\ngenerations = 1\noutages = 2"
        toml.write_text(f"{SMALL_TOML}\n[siting]\ncandidates = [9, 14]\n{small}")
        hours = (f"2024-01-01 {hour:02}:00,{50 + hour}\n" for hour in range(24))
        load.write_text("time,load\n" + "".join(hours))

        run = api.plan(toml, variant="paper", stability=True, out=folder / "plan", **local)
        yield from _json_keys("Run.summary", run.summary)
        yield from _frame("Run.hours", run.hours)
        yield from _frame("Run.schedule", run.schedule)
        compared = api.compare(toml, ["fixed", "local"], out=folder / "compare", **local)
        yield from _frame("compare", compared)
        yield from _frame("site", api.site(toml, variant="paper", out=folder / "site", **local))
        for name in ("plan", "compare", "site"):
            yield from _files(name, folder / name)
        yield from _frame("profile", api.profile(load, column="load", max_gap_hours=2))
        grids = dict.fromkeys(("flow", "margin", "contingencies"), "matpower:case14")
        for name, grid in grids.items():
            yield from _frame(name, getattr(api, name)(grid))
        for name, source in (grids | {"profile": str(load)}).items():
            printed = CliRunner().invoke(_app(), [name, source, "--json"], catch_exceptions=False)
            yield from _json_keys(f"{name} --json", json.loads(printed.stdout))


PARTS = (python, commands, scenario, stored, outputs)


def broken(released, today):
    """The released lines that are gone, and what is newly needed of something released."""
    gone = {line for line in released - today if not line.startswith("needs ")}
    needed = {line for line in today - released if line.startswith("needs ")}
    return sorted(gone | {line for line in needed if line[6:].rpartition("(")[0] in released})


if __name__ == "__main__":
    commit = subprocess.check_output(["git", "rev-parse", "--short=7", "HEAD"], text=True).strip()
    release = RELEASED / commit
    release.mkdir(parents=True)
    for part in PARTS:
        (release / f"{part.__name__}.txt").write_text("\n".join(sorted(set(part()))) + "\n")
    sys.stdout.write(f"recorded in {release}\n")
