"""`compose` deduplicates, dispatches and caches submodels, and reports their errors clearly."""

import os
import subprocess
import sys
import textwrap
import time
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr

import hierarchy as hy

PLANT = hy.Plant([hy.Component(name, mttf=10, mttr=2, count=2) for name in "ab"], crews=1)


@dataclass(frozen=True)
class Rate:
    """A submodel that reports which process solved it, and fails for a negative count."""

    units: int
    pause: float = 0.0

    def solve(self):
        time.sleep(self.pause)
        if self.units < 0:
            raise ZeroDivisionError("no such rate")
        return {"throughput": 3.0 * self.units, "pid": os.getpid()}


def test_configure_runs_once_per_up_and_equal_submodels_are_solved_once(capfd):
    seen = []

    def configure(up):
        seen.append((up["a"], up["b"]))
        return Rate(up["a"] + up["b"]) if up["a"] else None

    model = hy.compose(PLANT, configure)
    assert sorted(seen) == [(a, b) for a in range(3) for b in range(3)]
    assert model.n_states > 9
    assert model.n_submodels == 4
    table = model.configurations()
    assert (table.throughput == 3 * table.up.sum("component") * table.working).all()
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_a_small_job_starts_no_worker_and_a_long_one_does():
    def pids(pause):
        model = hy.compose(PLANT, lambda up: Rate(1 + 3 * up["a"] + up["b"], pause), n_jobs=2)
        return set(model.configurations().pid.values)

    assert pids(0) == {os.getpid()}
    assert len(pids(0.5)) > 1


def test_the_progress_bar_can_be_forced_on(capsys):
    hy.compose(PLANT, lambda up: Rate(up["a"]), progress=True)
    assert "submodels: 100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("configure", "message"),
    [
        (lambda up: {"throughput": up["aa"]}, "'a': 2, 'b': 2.*'aa'.*Did you mean 'a'"),
        (lambda up: {"throughput": 1 / up["b"]}, "'b': 0.*ZeroDivisionError"),
        (lambda up: Rate(up["a"] - 1), "Rate of configuration.*'a': 0.*no such rate"),
        (lambda up: Rate(up["a"] - 1, 0.5), "Rate of configuration.*'a': 0.*no such rate"),
        (lambda up: {"throughput": float("nan")}, "'throughput' is nan"),
        (lambda up: 20, "returned 20"),
        (lambda up: Rate([1]), "not hashable"),
    ],
)
def test_errors_name_the_configuration(configure, message):
    with pytest.raises(hy.ModelError, match=message):
        hy.compose(PLANT, configure, n_jobs=2)


def test_a_user_defined_structure_can_be_composed():
    class Staffing:
        def unfold(self, initial=None, measure=None):
            ups = [{"staff": 3}, {"staff": 1}]
            return hy.StructureChain([[-1, 1], [3, -3]], 0, np.array([0, 1]), ups)

    model = hy.compose(Staffing(), lambda up: Rate(up["staff"]))
    assert model.steady_state().steady_rate == pytest.approx(0.75 * 9 + 0.25 * 3)


def test_awkward_names_survive_netcdf(tmp_path):
    plant = hy.Plant([hy.Component("Fräse 1/2", mttf=9, mttr=1)], time_unit="hours")
    measures = {"throughput": 2, "queue.a/b": 1, "mean": 2, "mttf": 3}
    result = hy.compose(plant, lambda up: measures if up["Fräse 1/2"] else None).evaluate([0, 5])
    assert result.mttf == pytest.approx(9)
    assert result.time_share.sum("configuration").values == pytest.approx(1)
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result)


SCRIPT = """
import dataclasses, time, hierarchy as hy
SPEED = {speed}
def helper(units):
    return SPEED * units + {offset}
@dataclasses.dataclass(frozen=True)
class Mine:
    units: int
    def solve(self):
        print("solved", flush=True)
        time.sleep({pause})
        return {{"throughput": helper(self.units)}}
plant = hy.Plant([hy.Component("m", mttf=1, mttr=1, count=2)])
model = hy.compose(plant, lambda up: Mine(up["m"]), cache="cache", n_jobs=2)
print(model.configurations().throughput.max().item())
"""


@pytest.mark.slow
def test_a_submodel_defined_in_a_script_is_cached_and_never_stale(tmp_path):
    def run(speed=1, offset=0, pause=0.7):
        """Return the number of submodels solved, and the highest throughput."""
        script = textwrap.dedent(SCRIPT).format(speed=speed, offset=offset, pause=pause)
        completed = subprocess.run(
            [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
        )
        return completed.stdout.count("solved"), float(completed.stdout.split()[-1])

    assert run() == (3, 2)
    assert run() == (0, 2)
    entry = next((tmp_path / "cache").glob("*.json"))
    entry.write_text(entry.read_text().replace(".0", ".5"))
    assert run() == (1, 2)
    assert run(speed=5) == (3, 10)
    assert run(offset=1) == (3, 3)


def test_a_submodel_in_another_unit_of_time_is_refused():
    @dataclass(frozen=True)
    class Cell:
        time_unit: str

        def solve(self):
            return {"throughput": 2}

    with pytest.raises(hy.ModelError, match=r"time_unit='min'.*'h'"):
        hy.compose(PLANT, lambda up: Cell("min"))
    in_minutes = hy.Plant(PLANT.components, time_unit="min")
    for unit in ("min", "h"):
        rate = hy.compose(in_minutes, lambda up, u=unit: Cell(u)).steady_state().steady_rate
        assert (rate.item(), rate.units) == (pytest.approx(2), "parts/min")
