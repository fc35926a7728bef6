"""A true grid that differs from its file, faulty sensors, and feedback from measurements."""

import pickle

import numpy as np
import pytest
from pypower.api import case14, ppoption, runpf

from rvsim import api
from rvsim.loop.runtime import LocalRuntime
from rvsim.methods.registry import OPTIMISERS
from rvsim.plant.points import Points
from rvsim.plant.sensors import Sensors
from rvsim.plant.truth import Timeline, true_system
from rvsim.runs.run import load_loop, play
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunOptions
from rvsim.store.store import Store
from tests.limits import WIDE_SLACK
from tests.studies import rows, run, small_study

ERRORS = {"impedance": 0.05, "load_p": 0.05, "load_q": 0.1, "set_point_pu": 0.005}
BIAS = {"kind": "sensor_bias", "points": "voltage:*", "offset": -0.02, "step": 0}
FAULTS = [
    {"kind": "sensor_noise", "points": "voltage:*", "deviation": 0.002, "step": 0},
    {"kind": "telemetry_loss", "points": "*", "chance": 0.3, "step": 0},
    {"kind": "telemetry_delay", "points": "voltage:1*", "delay_hours": 2, "step": 1},
]


def spec_of(study, **options):
    return make_spec(study, "replay", RunOptions(**options))


def test_the_plant_is_the_files_grid_with_the_drawn_errors(tmp_path):
    study = small_study(model_error=ERRORS, taps=[], shunts=[], load={"factors": [1.0]})
    summary, (hour,) = run(tmp_path, study, method="fixed", seed=3)
    true, case = true_system(study, spec_of(study, seed=3)).grid, case14()
    case["branch"][:, 2], case["branch"][:, 3] = true.branches.z_pu.real, true.branches.z_pu.imag
    load_mva = hour.moment.injections.load_mva[0]
    case["bus"][:, 2], case["bus"][:, 3] = load_mva.real, load_mva.imag
    limited = np.abs(abs(hour.v_pu[true.generators.bus]) - true.generators.vm_pu) > 1e-9
    case["gen"][:, 5] = np.where(
        limited, abs(hour.v_pu[true.generators.bus]), true.generators.vm_pu
    )
    solved, _ = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert summary["loss_mwh"] == pytest.approx(solved["branch"][:, [13, 15]].sum(), rel=1e-6)
    assert load_mva.real.sum() == pytest.approx(259) and abs(load_mva.real[2] - 94.2) > 0.01
    assert abs(abs(hour.v_pu[0]) - 1.06) > 1e-4
    ordered = {row["device"]: float(row["value"]) for row in rows(tmp_path / "schedule.csv")}
    assert ordered["vm:1"] == 1.06


def test_the_errors_have_the_stated_deviations_and_the_loads_drift():
    study = small_study(model_error=ERRORS)
    grid, specs = study.system.grid, [spec_of(study, seed=seed) for seed in range(60)]
    grids = [true_system(study, spec).grid for spec in specs]
    x_shares = [true.branches.z_pu.imag / grid.branches.z_pu.imag for true in grids]
    assert np.std(x_shares) == pytest.approx(0.05, rel=0.1)
    offsets_pu = [true.generators.vm_pu - grid.generators.vm_pu for true in grids]
    assert np.std(offsets_pu) == pytest.approx(0.005, rel=0.15)
    flat = small_study(model_error=ERRORS, load={"factors": [1.0]})
    timeline = Timeline(flat, spec_of(flat))
    mvar = np.array([timeline.at((), k, 0).injections.load_mva[0, 8:].imag for k in range(600)])
    shares = mvar / [16.6, 5.8, 1.8, 1.6, 5.8, 5.0] - 1
    assert shares.std() == pytest.approx(0.1, rel=0.2)
    assert np.corrcoef(shares[1:].ravel(), shares[:-1].ravel())[0, 1] > 0.8


def test_no_method_can_reach_the_true_grid(tmp_path):
    study, given = small_study(model_error=ERRORS), []

    class Curious:
        def __init__(self, context):
            flow = context.pool.map(lambda solvers, _: solvers.system, [0])[0]
            given.extend([context.system, flow, context.settings])

        def plan(self, request):
            given.append(request)
            return api.Plan(np.array([request.setting]))

    run(tmp_path, study, method="Curious", own=Curious)
    true, seen = true_system(study, spec_of(study)).grid, pickle.dumps((given, study.known()))
    assert study.system.grid.branches.z_pu[0].tobytes() in seen
    assert not any(x_pu.tobytes() in seen for x_pu in true.branches.z_pu.imag)
    assert true.generators.vm_pu[0].tobytes() not in pickle.dumps(given[:4])  # before measuring
    assert study.known().model_error.impedance == 0


@pytest.mark.parametrize("method", OPTIMISERS)
def test_feedback_finds_the_regulators_offsets_and_keeps_the_limits(tmp_path, method):
    def hours(feedback):
        errors = {"set_point_pu": 0.015, "feedback": feedback}
        study = small_study(model_error=errors, load={"factors": [0.7, 0.75, 0.8]}, **WIDE_SLACK)
        return run(tmp_path / str(feedback), study, method=method, variant="paper", seed=2)[1]

    assert [hour.status for hour in hours(True)[1:]] == ["ok", "ok"]
    assert api.Run(tmp_path / "True").verify() == []
    if method == "three-stage":
        assert all(hour.vm_max_pu > 1.0601 for hour in hours(False))


def test_a_plans_relaxed_loss_and_the_bound_are_of_the_true_grid(tmp_path):
    tables = {"grid": {"source": "matpower:case9"}, "load": {"factors": [1.0]}}
    wrong = tables | {"model_error": {"impedance": 0.2}}
    planned = [
        api.plan(one, "fixed", runtime="local", out=tmp_path / name).summary["relaxed_mwh"]
        for name, one in (("right", tables), ("wrong", wrong))
    ]
    bound = api.bound(wrong, runtime="local").attrs
    assert abs(planned[1] / planned[0] - 1) > 0.01
    assert bound["relaxed_mwh"] == pytest.approx(planned[1], rel=1e-6)
    assert bound["bound_mwh"] == pytest.approx(planned[1], rel=5e-3)


@pytest.mark.parametrize("method", ["local", "three-stage"])
def test_a_biased_sensor_misleads_relays_and_methods(tmp_path, method):
    sound, _ = run(tmp_path / "sound", small_study(), method=method)
    misled, _ = run(tmp_path / "misled", small_study(events=[BIAS]), method=method)
    assert abs(misled["loss_mwh"] - sound["loss_mwh"]) > 1e-3


def test_an_own_optimiser_reads_what_an_outside_controller_reads(tmp_path):
    study, read, sent = small_study(events=[BIAS, *FAULTS]), [], {}

    class Reader:
        def __init__(self, context):
            pass

        def plan(self, request):
            read.extend([request.last.vm_pu] if request.last else [])
            return api.Plan(np.array([request.setting]))

    points = Points(study, False)
    sensors, at = Sensors(study, points, 0), points.matching("voltage:*")
    spec = make_spec(study, "replay", RunOptions(method="Reader"), own_method=True)
    with Store.create(tmp_path, study, spec) as store:
        loop = load_loop(store, LocalRuntime(), Reader)
        loop.publish = lambda f: sent.update({f.step: sensors.sample(f, study.events, ())})
        while not loop.finished:
            loop.play_hour()
    assert len(read) == 5
    for step, vm_pu in enumerate(read):
        assert np.nan_to_num(vm_pu) == pytest.approx(sent[step].values[at], abs=1e-12)


@pytest.mark.parametrize("method", ["local", "three-stage", "benders-reserve"])
def test_a_run_with_faulty_sensors_resumes_as_it_would_have_gone_on(tmp_path, method):
    study = small_study(events=FAULTS, model_error=ERRORS, time={"tick_minutes": 30})
    whole, _ = run(tmp_path / "whole", study, method=method, variant="paper")
    spec = spec_of(study, method=method, variant="paper")
    with Store.create(tmp_path / "parts", study, spec) as store:
        for _ in range(4):
            load_loop(store, LocalRuntime()).play_hour()
        play(store, LocalRuntime())
    assert whole["optimiser_failures"] == 0
    assert rows(tmp_path / "parts/schedule.csv") == rows(tmp_path / "whole/schedule.csv")
    assert api.Run(tmp_path / "parts").verify() == []


def test_a_comparison_measures_each_seed_against_its_own_grid(tmp_path):
    tables = {"grid": {"source": "matpower:case9"}, "load": {"factors": [1.0]}}
    tables["model_error"] = {"impedance": 0.2}
    table = api.compare(tables, ["fixed"], seeds=2, runtime="local", out=tmp_path)
    for row in table.itertuples():
        relaxed_mwh = api.bound(tables, seed=row.seed, runtime="local").attrs["relaxed_mwh"]
        assert row.gap_percent == pytest.approx(100 * (row.loss_mwh / relaxed_mwh - 1), abs=1e-4)
