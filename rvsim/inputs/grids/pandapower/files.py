"""Read pandapower's JSON and Excel files as plain tables.

pandapower's own readers import the modules and build the objects that a file names. This reader
takes only numbers and text from a file.
"""

import io
import json
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from rvsim.errors import refuse
from rvsim.inputs.files import check_zip, read_bytes, read_text
from rvsim.inputs.grids.common import LIMIT_MB

_TABLES = """bus line trafo trafo3w impedance switch load motor ext_grid gen sgen storage
asymmetric_load asymmetric_sgen dcline shunt ward xward svc ssc tcsc vsc vsc_stacked vsc_bipolar
b2b_vsc bi_vsc line_dc load_dc source_dc controller trafo_characteristic_table
shunt_characteristic_table q_capability_curve_table"""
_KEPT_AS_SAVED = ("controller", "bus_geodata", "res_bus")
_PROFILES = ("load", "powerplants", "renewables", "storage")
_SCALARS = ("version", "format_version", "f_hz", "sn_mva", "sn_kva")
_FIRST_FORMAT_READ_AS_IS = (3, 2)
_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError)


def read_json(path: Path) -> dict[str, Any]:
    place = ""
    try:
        saved = json.loads(read_text(path, LIMIT_MB))
        if isinstance(saved, dict) and saved.get("_class") == "pandapowerNet":
            saved = _opened(saved["_object"])
        if not isinstance(saved, dict) or "bus" not in saved:
            raise refuse(path, "", "this is no pandapower network; save it with to_json")
        saved |= saved.get("parameters", {}).get("parameter", {})  # as before version 2
        net = {name: _scalar(saved[name]) for name in _SCALARS if name in saved}
        net["user_pf_options"] = {
            k: _scalar(v) for k, v in saved.get("user_pf_options", {}).items()
        }
        for place in _TABLES.split():
            if saved.get(place):
                net[place] = _frame(saved[place])
        with suppress(*_MALFORMED):  # it is only drawn
            net["bus_geodata"] = _frame(saved["bus_geodata"])
        with suppress(*_MALFORMED):  # it is only compared with
            net["res_bus"] = _frame(saved["res_bus"])
        if isinstance(profiles := saved.get(place := "profiles"), dict):  # SimBench's
            net[place] = {k: _frame(profiles[k]) for k in _PROFILES if profiles.get(k)}
    except json.JSONDecodeError as error:
        place = place or f"line {error.lineno}, column {error.colno}"
        raise refuse(path, place, f"this is not JSON ({error.msg}); save it again") from None
    except _MALFORMED:
        raise refuse(path, place, "this is not as pandapower's to_json writes it") from None
    return _up_to_date(path, net)


def _opened(value: Any) -> Any:
    return json.loads(value) if isinstance(value, str) else value


def _scalar(value: Any) -> Any:
    """Unwrap a saved NumPy number. Any other object counts as an empty cell."""
    if isinstance(value, dict) and value.get("_module") == "numpy":
        value = value.get("_object")
    return None if isinstance(value, dict | list) else value


def _frame(saved: Any) -> pd.DataFrame:
    saved = _opened(saved)
    if "_class" in saved:
        if saved["_class"] not in ("DataFrame", "GeoDataFrame"):
            raise TypeError
        saved = _opened(saved["_object"])
    if "features" in saved:
        rows = {feature["id"]: feature["properties"] for feature in saved["features"]}
        frame = pd.DataFrame.from_dict(rows, orient="index")
    elif "data" in saved:
        frame = pd.DataFrame(saved["data"], saved["index"], saved["columns"])
    else:
        frame = pd.DataFrame(saved)
    frame.index = pd.to_numeric(frame.index)
    if "data" not in saved:  # keys were sorted as text
        frame = frame.sort_index()
    for column in frame.columns[frame.dtypes == "object"]:
        if column != "object":  # a controller, whose settings are picked out later
            frame[column] = frame[column].map(_scalar)
    return frame


def read_excel(path: Path) -> dict[str, Any]:
    data = read_bytes(path, LIMIT_MB)
    check_zip(path, LIMIT_MB)
    wanted = {*_TABLES.split(), "parameters", "user_pf_options", "bus_geodata", "res_bus"}
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            pd.ExcelFile(io.BytesIO(data), "openpyxl") as book,
        ):
            net: dict[str, Any] = {
                name: _sheet(book, name) for name in book.sheet_names if name in wanted
            }
    except Exception as error:  # openpyxl fails in many ways on a damaged workbook
        raise refuse(path, "", f"the workbook cannot be read ({error}); save it again") from None
    if "bus" not in net:
        raise refuse(path, "", "this is no pandapower network: it has no sheet named bus")
    parameters = net.pop("parameters", pd.DataFrame())
    given = dict(parameters["parameter"]) if "parameter" in parameters else _first_row(parameters)
    net |= {name: given[name] for name in _SCALARS if name in given}
    net["user_pf_options"] = _first_row(net.get("user_pf_options", pd.DataFrame()))
    return _up_to_date(path, net)


def _sheet(book: pd.ExcelFile, name: str) -> pd.DataFrame:
    """Read one sheet. Only an empty cell counts as missing, since a bus may be named NA."""
    sheet = book.parse(
        name, index_col=0, dtype={"name": object}, keep_default_na=False, na_values=[""]
    )
    return sheet.dropna(how="all").rename(columns=lambda title: str(title).strip())


def _first_row(sheet: pd.DataFrame) -> dict[str, Any]:
    return dict(sheet.iloc[0]) if len(sheet) else {}


def _up_to_date(path: Path, tables: dict[str, Any]) -> dict[str, Any]:
    """Upgrade an older file's plain tables with pandapower's `convert_format`."""
    stated = [tables[key] for key in ("version", "format_version") if key in tables]
    versions = [tuple(map(int, re.findall(r"\d{1,9}", str(text))[:3])) for text in stated]
    in_kw = any("p_kw" in tables.get(name, ()) for name in ("load", "gen", "sgen"))
    version = min(filter(None, versions), default=(1, 0) if in_kw else _FIRST_FORMAT_READ_AS_IS)
    if version >= _FIRST_FORMAT_READ_AS_IS:
        return tables
    from pandapower import convert_format, create_empty_network

    net = create_empty_network(add_stdtypes=False)
    if version < (2,):  # the conversion looks for kW even in tables that the file left out
        for table in ("gen", "sgen"):
            net[table] = net[table].rename(columns={"p_mw": "p_kw", "q_mvar": "q_kvar"})
    for name, table in tables.items():
        if not isinstance(table, pd.DataFrame):
            net[name] = table
        elif len(table) and name not in _KEPT_AS_SAVED:
            net[name] = table.drop(columns="geo", errors="ignore").assign(geo=None)
    net.version = net.format_version = ".".join(map(str, version))
    try:
        with warnings.catch_warnings(action="ignore"):
            convert_format(net)
    except _MALFORMED as error:
        cause = f"pandapower cannot bring this file of version {net.version} up to date ({error})"
        raise refuse(path, "", cause) from None
    net.bus["geo"] = tables.get("bus", {}).get("geo")
    return {**net, **{name: tables.get(name) for name in _KEPT_AS_SAVED}}
