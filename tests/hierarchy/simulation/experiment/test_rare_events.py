"""Stated errors allow for outages that the runs have met seldom or never."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom, lognorm

import hierarchy as hy
from hierarchy.simulation.experiment import estimators
from tests.oracles.engines import assert_near, names_in
from tests.oracles.renewal import series

JAMS = hy.Component("jams", mttf=3, mttr=0.1)


def test_a_failure_that_no_run_has_seen_is_in_every_error_that_it_affects():
    model = series([JAMS, hy.Component("frame", mttf=2e6, mttr=400)])
    query = {"time": 600, "lot": 300, "probability": None}
    exact, found = hy.forecast(*model, **query), hy.forecast(*model, runs=1000, seed=1, **query)
    assert found.failure_count.sel(component="frame") == 0
    assert exact.reward_std > 2 * found.reward_std
    for name in ("reward", "completion"):
        assert_near(found, f"{name}_mean", exact[f"{name}_mean"].values, errors=2)
        assert_near(found, f"{name}_std", exact[f"{name}_std"].values, errors=2)
    for name in ("lost_output", "downtime", "failure_count", "interval_availability", "down"):
        assert_near(found, name, exact[name].values)
        # The allowance decides the frame's errors. Those of the jams are ordinary standard errors.
        frame = {"component": "frame"} if "component" in found[name].dims else {}
        frame = {"stage": "frame"} if "stage" in found[name].dims else frame
        assert_near(found.sel(frame), name, exact[name].sel(frame).values, errors=2)
    # The error of the mean is the one that the true standard deviation gives, within a factor of 2.
    assert 1 < found.reward_mean_stderr * math.sqrt(1000) / exact.reward_std < 2


def test_frequent_failures_keep_the_plain_standard_error():
    found = hy.simulate(*series([JAMS]), time=600, runs=300, samples=True)
    plain = found.reward_samples.std("run", ddof=1) / math.sqrt(300)
    assert found.reward_mean_stderr.item() == pytest.approx(plain.item(), rel=1e-12)


def test_no_random_quantity_has_an_error_of_0_and_a_certain_one_has_no_other():
    parts = [hy.Component(name, mttf=1e8, mttr=5) for name in "ab"]
    found = hy.forecast(*series(parts, crews=1), time=[0, 10], amount=9, lot=5, runs=100)
    assert not found.failure_count.any()
    certain = {"ideal_output", "buffer_level", "completion_probability", "starved", "blocked"}
    for name in set(names_in(found)) - certain - {"reward_quantile", "due_date"}:
        errors = found[f"{name}_stderr"]
        assert (errors.isel(time=1, missing_dims="ignore") > 0).all(), name
        assert "time" not in errors.dims or not errors.isel(time=0).any(), name
    assert (found.starved_stderr[1] > 0).values.tolist() == [False, True]
    assert (found.blocked_stderr[1] > 0).values.tolist() == [True, False]

    clockwork = series([hy.Component("a", mttf=hy.Fixed(8), mttr=hy.Fixed(1))])
    found = hy.forecast(*clockwork, time=100, amount=50, lot=20, runs=10)
    assert not any(found[f"{name}_stderr"].any() for name in names_in(found))


@pytest.mark.parametrize("time", [50, math.inf])
def test_a_count_that_no_run_has_seen_is_reported_as_imprecise(time):
    plant = hy.Plant([hy.Component("pump", mttf=1e5, mttr=5, count=3)])
    flow = hy.Flow({"pumping": {"pump": 1}})
    name = "reward_mean" if time < math.inf else "steady_rate"
    exact = hy.forecast(plant, flow, time=time, reward="stoppages", probability=None)
    with hy.limits(work=1e9), pytest.warns(UserWarning, match="None of .* runs had any stoppages"):
        found = hy.simulate(plant, flow, time=time, reward="stoppages", precision=0.1)
    assert (found[name].item(), found.precision) == (0, 1)
    assert 0 < exact[name].item() < found[f"{name}_stderr"].item()


def test_a_measure_that_only_a_rare_failure_raises_is_costed_by_configure():
    plant = hy.Plant([JAMS, hy.Component("seal", mttf=1e6, mttr=10)])

    def configure(up):
        return {"throughput": 1, "spill": 0.01 if up["seal"] else 5000}

    found = hy.simulate(plant, configure, time=100, reward="spill", runs=200, n_jobs=1)
    exact = hy.compose(plant, configure).accumulated(100, reward="spill").reward_mean.values
    assert found.reward_mean.item() == pytest.approx(1)
    assert exact > 5
    assert_near(found, "reward_mean", exact, errors=1)


def test_a_machine_among_many_costs_no_more_than_its_own_rate():
    plant = hy.Plant([hy.Component("loom", mttf=400, mttr=8, count=500)])
    found = hy.simulate(plant, hy.Flow({"weave": {"loom": 1}}), time=100, runs=100, samples=True)
    plain = found.reward_samples.std(ddof=1) / 10
    assert found.reward_mean_stderr.item() == pytest.approx(plain.item())


@pytest.mark.parametrize("expected", [0.5, 3, 5.5, 12, 25])
def test_two_errors_of_a_small_probability_cover_it(expected):
    """The coverage is summed exactly over the binomial distribution."""
    counts, runs = np.arange(100), 1000
    errors = estimators.probability_error(counts / runs, runs, True)
    is_covered = abs(counts - expected) / runs <= 2 * errors
    assert binom.pmf(counts, runs, expected / runs) @ is_covered > 0.92


def errors_by_repair_time(scales):
    """Return the error of a rare failure's loss, for repairs that differ only in their scale."""
    errors = {}
    for scale in scales:
        frame = hy.Component("frame", mttf=1e5, mttr=lognorm(0.9, scale=scale))
        errors[scale] = hy.simulate(*series([frame]), time=600, runs=20).reward_mean_stderr.item()
    return dict(sorted(errors.items()))


@pytest.mark.slow
def test_an_error_does_not_depend_on_the_models_that_came_before():
    scales = np.geomspace(1, 90, 8).tolist()
    script = (
        "from tests.hierarchy.simulation.experiment.test_rare_events import *\n"
        f"print(errors_by_repair_time({scales[::-1]}))"
    )
    root = Path(__file__).parents[4]
    reversed_order = subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True)
    assert reversed_order.strip() == str(errors_by_repair_time(scales))
