"""A sweep aligns its results, reports failures, and resumes from its store."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import joblib
import numpy as np
import pytest
import xarray as xr

import hierarchy as hy
import submodels as sm
from studies.models import cellular

GRID = {"crews": [1, 2], "count": [1, 2, 3]}


def make_study(pause=0.0):
    def study(crews, count):
        time.sleep(pause)
        plant = hy.Plant([hy.Component("m", mttf=10, mttr=2, count=count)], crews=crews)
        return hy.compose(plant, lambda up: {"throughput": up["m"]}).evaluate([count, 8])

    return study


def test_results_of_different_shapes_are_aligned():
    study = make_study()
    result = hy.sweep(study, GRID)
    assert result.reward_mean.dims == ("crews", "count", "time")
    assert result.time.values.tolist() == [1, 2, 3, 8]
    point = (
        result.sel(crews=2, count=2)
        .dropna("time", subset=["reward_mean"])
        .isel(configuration=[0, 1, 2])
    )
    for name, values in study(2, 2).items():
        assert point[name].values == pytest.approx(values.values.astype(float))
        assert point[name].units == values.units
    assert result.sel(count=1).time_share.isel(configuration=3).isnull().all()


def test_labelled_values_listed_points_and_clashing_names():
    def study(policy, mttf, time):
        machine = hy.RewardModel([[-1 / mttf, 1 / mttf], [1, -1]], {"throughput": [policy(1), 0]})
        return machine.evaluate(time)

    result = hy.sweep(
        study, {"policy": {"as is": abs, "twice": lambda x: 2 * x}, "mttf": [1, 3], "time": 4}
    )
    assert result.steady_rate.sel(policy="twice", mttf=3).item() == pytest.approx(1.5)
    assert result.result_mttf.values[0, :, 0] == pytest.approx([1, 3])
    listed = hy.sweep(lambda a, b: a * 10, [{"a": 1, "b": "x"}, {"b": None, "a": 2}])
    assert listed.b.values.tolist() == ["x", "None"]
    np.testing.assert_equal(listed.value.values, [[10, np.nan], [np.nan, 20]])


def test_points_share_their_submodels(monkeypatch):
    solves, solve = [], sm.CellNetwork.solve
    monkeypatch.setattr(sm.CellNetwork, "solve", lambda self: solves.append(1) or solve(self))
    for total in (15, 30):  # The second sweep reuses nothing from the first.
        result = hy.sweep(
            lambda crews: hy.compose(cellular.plant(crews), cellular.network).n_submodels,
            {"crews": range(4)},
        )
        assert (len(solves), result.value.values.tolist()) == (total, [15] * 4)


@pytest.mark.slow
@pytest.mark.parametrize("cached", [False, True])
def test_workers_share_submodels_and_do_not_oversubscribe(cached, tmp_path):
    from dataclasses import dataclass

    @dataclass(frozen=True)
    class Logged:
        units: int

        def solve(self):
            with (tmp_path / "log").open("a") as log:
                print(self.units, file=log)
            time.sleep(0.3)
            return {"throughput": self.units, "pid": os.getpid()}

    def study(mttf):
        from hierarchy.base.threads import threads

        plant = hy.Plant([hy.Component("m", mttf=mttf, mttr=1, count=4)])
        cache = tmp_path / "cache" if cached else None
        model = hy.compose(plant, lambda up: Logged(up["m"]), n_jobs=2, cache=cache)
        return {
            "threads": threads(),
            "own": float((model.configurations().pid == os.getpid()).all()),
        }

    result = hy.sweep(study, {"mttf": range(1, 9)}, n_jobs=joblib.cpu_count())
    assert len((tmp_path / "log").read_text().split()) <= (5 if cached else 5 * joblib.cpu_count())
    assert (result.threads == 1).all()
    assert cached or result.own.all()


def test_errors_are_raised_or_recorded(tmp_path):
    with pytest.raises(ZeroDivisionError, match="{'x': 0}"):
        hy.sweep(lambda x: 1 / x, {"x": [1, 0]})
    result = hy.sweep(lambda x: 1 / x, {"x": [2, 0]}, on_error="record", store=tmp_path)
    np.testing.assert_equal(result.value.values, [0.5, np.nan])
    assert result.failed.values.tolist() == [False, True]
    assert result.error_message.values.tolist() == ["", "ZeroDivisionError: division by zero"]
    assert hy.open_sweep(tmp_path).x.values.tolist() == [2]


def test_a_store_computes_only_what_is_missing_or_damaged(tmp_path):
    calls = []

    def study(x):
        calls.append(x)
        return {"square": x * x}

    hy.sweep(study, {"x": [1, 2]}, store=tmp_path)
    assert hy.sweep(study, {"x": [3, 2.0, 1]}, store=tmp_path).square.values.tolist() == [9, 4, 1]
    assert calls == [1, 2, 3]
    entry = next(tmp_path.glob("*.nc"))
    entry.write_bytes(entry.read_bytes()[:-1] + b"?")
    with pytest.raises(hy.ModelError, match="damaged"):
        hy.open_sweep(tmp_path)
    with pytest.warns(UserWarning, match="damaged"):
        assert hy.sweep(study, {"x": [1, 2, 3]}, store=tmp_path).square.values.tolist() == [1, 4, 9]
    assert len(calls) == 4


def test_a_store_of_another_study_or_format_is_refused(tmp_path):
    hy.sweep(make_study(), GRID, store=tmp_path)
    with pytest.raises(hy.ModelError, match="another study.*study_id="):
        hy.sweep(make_study(1e-9), GRID, store=tmp_path)
    manifest = json.loads((tmp_path / "sweep.json").read_text())
    adopted = hy.sweep(lambda **_: 1 / 0, GRID, store=tmp_path, study_id=manifest["study_id"])
    xr.testing.assert_identical(adopted, hy.sweep(make_study(), GRID))
    (tmp_path / "sweep.json").write_text(json.dumps(manifest | {"format_version": 2}))
    with pytest.raises(hy.ModelError, match="format version 2"):
        hy.open_sweep(tmp_path)
    (tmp_path / "sweep.json").unlink()
    with pytest.raises(hy.ModelError, match="no readable sweep.json"):
        hy.sweep(make_study(), GRID, store=tmp_path)


def test_a_store_of_format_1_still_opens(tmp_path):
    store = shutil.copytree(Path(__file__).with_name("store-format-1"), tmp_path / "store")
    assert hy.open_sweep(store).steady_rate.values[::-1, 0] == pytest.approx([1 / 2, 1 / 1.25])
    resumed = hy.sweep(
        lambda **_: 1 / 0, {"rate": [0.25, 1], "shift": "früh"}, store=store, study_id="fixture"
    )
    assert resumed.steady_rate.values[::-1, 0] == pytest.approx([1 / 2, 1 / 1.25])


SCRIPT = """
import sys, time, hierarchy as hy
def study(mttf):
    time.sleep(0.1)
    plant = hy.Plant([hy.Component("m", mttf=mttf, mttr=2, count=2)], crews=1)
    print("computed", flush=True)
    return hy.compose(plant, lambda up: {"throughput": up["m"]}).evaluate([1, 8], amount=9)
result = hy.sweep(study, {"mttf": range(1, 13)}, store=sys.argv[1], n_jobs=int(sys.argv[2]))
result.to_netcdf(sys.argv[1] + ".nc")
"""


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_result(tmp_path):
    def command(name, n_jobs):
        return [sys.executable, "-c", SCRIPT, tmp_path / name, str(n_jobs)]

    process = subprocess.Popen(
        command("killed", 2), start_new_session=True, stdout=subprocess.DEVNULL
    )
    while len(list(tmp_path.glob("killed/*.json"))) < 4 and process.poll() is None:
        time.sleep(0.01)
    os.killpg(process.pid, signal.SIGKILL)
    assert process.wait() == -signal.SIGKILL
    finished = len(list(tmp_path.glob("killed/*.json"))) - 1
    resumed = subprocess.run(command("killed", 1), capture_output=True, text=True, check=True)
    assert 0 < resumed.stdout.count("computed") == 12 - finished < 12
    subprocess.run(command("whole", 1), capture_output=True, check=True)
    xr.testing.assert_identical(
        *(xr.load_dataset(tmp_path / f"{n}.nc") for n in ("killed", "whole"))
    )


@pytest.mark.slow
def test_serial_parallel_and_dask_runs_agree_though_a_worker_dies(tmp_path):
    from dask.distributed import Client, LocalCluster

    serial = hy.sweep(make_study(), GRID)
    xr.testing.assert_identical(hy.sweep(make_study(), GRID, n_jobs=2), serial)
    study, note = make_study(0.2), tmp_path / "killed"

    def fragile(crews, count):
        if (crews, count) == (2, 2) and not note.exists():
            note.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return study(crews, count)

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, **options)
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        model = hy.compose(cellular.plant(1), cellular.network)
        xr.testing.assert_identical(hy.sweep(fragile, GRID, store=tmp_path / "store"), serial)
    assert int(note.read_text()) != os.getpid()
    assert model.configurations().identical(
        hy.compose(cellular.plant(1), cellular.network).configurations()
    )


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        ({"x": []}, "empty"),
        ({"x": [1, 1.0]}, "twice"),
        ({"x": [lambda: 1]}, "no name"),
        ([{"x": 1}, {"y": 1}], "just the parameters"),
        ({"x": [threading.Lock()]}, "no name"),
    ],
)
def test_the_error_for_a_bad_grid_names_the_cause(grid, words):
    with pytest.raises(hy.ModelError, match=words):
        hy.sweep(lambda x: 1, grid)
