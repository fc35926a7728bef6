"""Reading `.dss` scripts: the same circuit as OpenDSS reads, and nothing else done."""

import os

import numpy as np
import pytest

from rvsim import api
from rvsim.errors import InputError
from rvsim.inputs.grids import read_grid
from rvsim.inputs.scenario import load_study, study_from
from tests.feeders.feeders import (
    BASES,
    CIRCUIT,
    PV,
    TIGHT,
    VOLT_VAR,
    loss_mw,
    opendss,
    scenario,
    voltages,
    written,
)

FROZEN = "Set ControlMode=off\n"
NO_RELAYS = "BatchEdit RegControl..* enabled=no\nDisable CapControl.Bank\n"
VOLT_WATT = f"""\
New XYCurve.VW npts=4 xarray=[0.5 0.96 1.02 1.5] yarray=[1 1 0 0]
New InvControl.VW mode=VOLTWATT voltwatt_curve=VW deltap_factor=0.3 {TIGHT}
"""


@pytest.mark.parametrize(
    "more",
    [
        "",
        FROZEN + "Transformer.RegA.Taps=[1 1.0333]\nSet LoadMult=0.6\nLoad.GA.status=fixed\n",
        "Open Line.Spur 1\n",
        "New Generator.Hydro bus1=Mill kv=12.47 kw=400 pf=-0.95\n",
        "New Storage.Cell bus1=Mill kv=12.47 kwrated=200 kva=200 kwhrated=900 state=discharging\n",
        "New Capacitor.Star bus1=Mill kv=12.47 cuf=4\nNew Capacitor.Delta conn=delta\n"
        "~ bus1=Mill kv=12.47 cuf=2\n",
        PV + "~ pf=-0.95\n",
        PV + "~ kvar=-200\n",
        NO_RELAYS + PV + VOLT_VAR,
        NO_RELAYS
        + PV
        + "~ kvarmax=700 kvarmaxabs=700\n"
        + VOLT_VAR
        + "~ refreactivepower=varmax\n",
        NO_RELAYS + PV + VOLT_WATT,
    ],
)
def test_flow_gives_what_opendss_gives(tmp_path, more):
    found, dss = api.flow(str(path := written(tmp_path, more))), opendss(path)
    assert found.attrs["loss_mw"] == pytest.approx(loss_mw(dss), rel=1e-4)
    assert found.vm_pu.fillna(0).to_dict() == pytest.approx(voltages(dss), abs=2e-5)


def test_unbalance_is_the_largest_ratio_of_opendss_sequence_voltages(tmp_path):
    dss, ratios = opendss(path := written(tmp_path)), []
    for bus in ("sub", "mill", "out", "green"):
        dss.Circuit.SetActiveBus(bus)
        _, positive, negative = dss.Bus.SeqVoltages()
        ratios.append(100 * negative / positive)
    assert api.flow(str(path)).attrs["unbalance_percent"] == pytest.approx(max(ratios), rel=1e-5)


def test_devices_and_limits(tmp_path):
    by_farads = "New Capacitor.C bus1=Mill kv=10 cuf=10\n"
    system = study_from(scenario(written(tmp_path, PV + by_farads))).system
    assert system.ids == ("tap:rega", "tap:regb", "tap:regc", "shunt:bank", "shunt:c", "vm:source")
    assert system.banks[1].steps.values[1] == pytest.approx(120 * np.pi * 10e-6 * 10**2)
    assert system.banks[0].steps.values.tolist() == [0, 0.3, 0.75]
    assert (system.first[0], system.last[0], system.step[0]) == (-16, 16, 0.00625)
    limited = {*system.grid.buses.number[system.grid.limited].tolist()}
    assert limited == {f"{b}.{k}" for b in ("mill", "green") for k in "123"} | {"barn.1", "barn.2"}
    assert system.inverters[0].rating_mva == 1.7


def test_files_saved_on_windows_read_like_clean_ones(tmp_path):
    head, tail = CIRCUIT.split("New Load.Mill")
    (tmp_path / "Parts").mkdir()
    (tmp_path / "Parts/LOADS one.DSS").write_text(f"New Load.Mill{tail}", "utf-16", newline="\r\n")
    (tmp_path / "Parts/Rest.dss").write_text('Redirect "loads ONE.dss" ! Straße\n', "cp1252")
    (tmp_path / "Parts/day.csv").write_text("hour,load\n1,0.5\n2,1.0\n3,0.75\n")
    (tmp_path / "Parts/pairs.sng").write_bytes(np.array([0.25, 0.5], "<f4").tobytes())
    master = (
        f"{head}redirect .\\parts\\rest.DSS\n/* Load.GA.kw=1\n*/\n{BASES}var @n=2\n"
        "new loadshape.day npts=24 mult=(file=C:\\Users\\Ann\\PARTS\\day.csv col=2 header=yes)\n"
        "new loadshape.two npts=@n sngfile=parts\\pairs.sng\n"
        "Load.GA.daily=day // by the hour\nLoad.GB.daily=two\nsolve\nShow Voltages\n"
    )
    (tmp_path / "Master.DSS").write_text(master, "utf-8-sig", newline="\r\n")
    clean = api.flow(str(written(tmp_path)))
    assert api.flow(str(tmp_path / "Master.DSS")).equals(clean)
    profile = study_from(scenario(tmp_path / "Master.DSS")).profile
    assert profile.actual[:4, :2].T.tolist() == [[0.5, 1, 0.75, 0.5], [0.25, 0.5, 0.25, 0.5]]


def test_reading_writes_nothing_and_stays_in_its_folder(tmp_path, monkeypatch):
    (tmp_path / "model").mkdir()
    monkeypatch.chdir(tmp_path)
    outputs = (
        "New Monitor.M Line.Head action=save\nNew EnergyMeter.E Line.Head\nRegControl.CA.deb=yes\n"
        "New Loadshape.S npts=2 mult=[1 2] action=dblsave\nSet DemandInterval=yes Recorder=yes\n"
        "Set TraceControl=yes Log=yes DataPath=out\nCD ..\n"
    )
    path = written(tmp_path / "model", outputs)
    path.write_text(path.read_text() + "Solve mode=daily\nExp voltages\nSave circuit\nDump\nPlot\n")
    before = sorted(tmp_path.rglob("*"))
    assert api.flow(str(path)).attrs["converged"]
    assert sorted(tmp_path.rglob("*")) == before
    assert os.getcwd() == str(tmp_path)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("DOScmd echo", "does not run `doscmd`"),
        ("Distribute kw=10", "does not run `distribute`"),
        ("New Generator.G bus1=Mill UserM=model.dll", "does not take usermodel"),
        ("New CapControl.C eventlog=no model.dll", "does not take usermodel"),
        ("New Storage.S bus1=Mill DynaDLL=model.dll", "does not take dynadll"),
        ("New UPFC.U", "no model of a upfc"),
        ("New Lod.L", "did you mean 'load'"),
        ("New Load.L kilowatts=3", "no property 'kilowatts'"),
        ("New Load.L kw=@lastfile", "has no value"),
        ("New Loadshape.S npts=2000000000", "npts is a number up to"),
        ("New Line.L bus1=Mill bus2=X linecode=none_such", "OpenDSS says"),
        ("Redirect absent.dss", "no file 'absent.dss'"),
        ("Redirect village.dss", "in a circle"),
    ],
)
def test_a_bad_command_is_refused_with_its_line(tmp_path, line, cause):
    with pytest.raises(InputError, match=cause) as raised:
        read_grid(str(written(tmp_path, f"{line}\n")))
    (fault,) = raised.value.faults
    assert fault.file.endswith("village.dss")
    assert fault.place == f"line {len(CIRCUIT.splitlines()) + 1}"


@pytest.mark.parametrize(
    "line",
    [
        "Redirect ../other.dss",
        "Redirect link.dss",
        "BusCoords ..\\other.dss",
        "New Loadshape.S npts=1 mult=(file=../other.dss)",
        "New Loadshape.S npts=1 csvfile={other}",
        "CD ..",
    ],
)
def test_an_upload_reads_only_its_own_files(tmp_path, line):
    (folder := tmp_path / "upload").mkdir()
    (other := tmp_path / "other.dss").write_text("1\n")
    (folder / "link.dss").symlink_to(other)
    written(folder, line.format(other=other) + "\n")
    (folder / "s.toml").write_text('[grid]\nsource = "village.dss"\n')
    with pytest.raises(InputError, match=r"only the files sent with it|there is no file"):
        load_study(folder / "s.toml", confined=True)


@pytest.mark.parametrize(
    "tables",
    [
        {"grid": {"slack": "shared"}},
        {"grid": {"active_power": "free"}},
        {"shunts": [{"buses": ["mill"], "mvar": {"min": 0, "max": 1, "step": 1}}]},
        {"compensators": [{"buses": [1], "mvar": [-1, 1]}]},
        {"siting": {}},
        {"method": {"local": {"target_pu": 1.0}}},
    ],
)
def test_a_scenario_is_refused_what_a_feeder_cannot_do(tmp_path, tables):
    with pytest.raises(InputError, match=r"unbalanced feeder|in the \.dss file"):
        study_from(scenario(written(tmp_path), **tables))


def test_a_scenario_names_buses_nodes_and_devices(tmp_path):
    tables = {
        "limits": [{"buses": ["Green", "barn.1"], "vm_pu": [0.9, 1.1]}],
        "shunts": [{"buses": ["bank"], "per_day": 1}],
        "taps": [{"branches": ["rega"], "per_day": 9}],
    }
    study = study_from(scenario(written(tmp_path), **tables))
    buses = study.system.grid.buses
    wide = buses.number[(buses.vm_max_pu == 1.1) & ~buses.auxiliary]
    assert wide.tolist() == ["green.1", "green.2", "green.3", "barn.1"]
    assert study.budget.per_day.tolist() == [9, 1]
