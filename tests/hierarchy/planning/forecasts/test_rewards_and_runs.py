"""The arguments that `forecast` shares with `simulate`: `reward`, `runs` and `samples`."""

import math

import numpy as np
import pytest
import xarray as xr

import hierarchy as hy
from tests.oracles import flows
from tests.oracles.engines import assert_agree, assert_near, names_in
from tests.oracles.flows import PRESSES, noisy

ENGINES = ["exact", "simulation"]
LINE = flows.line([5, 6], [40, 60], [4, 3], 0)
BUFFERED = flows.line([5, 6], [40, 60], [4, 3], 10)
SERVICED = hy.Plant(
    [
        hy.Component("m0", mttf=20, mttr=2, maintenance=hy.Maintenance(every=12, duration=1)),
        hy.Component("m1", mttf=30, mttr=3),
    ],
    crews=1,
)
OF_THE_THROUGHPUT = {"ideal_output", "lost_output", "lost_to_maintenance", "starved", "stage"}


@pytest.mark.parametrize("method", ENGINES)
def test_each_kind_of_reward_of_one_machine_against_its_closed_form(method):
    plant = hy.Plant([hy.Component("press", mttf=9, mttr=1)])
    rate = 1 / 9 + 1
    uptime = 0.9 * 50 + 0.1 * (1 - math.exp(-rate * 50)) / rate

    def configure(up):
        return {"throughput": 5, "power": 7} if up["press"] else None

    for reward, expected in {
        "uptime": uptime,
        "power": 7 * uptime,
        "failures": uptime / 9,
        "stoppages": uptime / 9,
        "repairs.press": 50 - uptime,
    }.items():
        options = {"reward": reward, "method": method, "precision": 0.01, "probability": None}
        result = hy.forecast(plant, configure, time=50, **options)
        assert result.reward == reward
        assert_near(result, "reward_mean", expected)
        assert_near(result, "downtime", 50 - uptime)


@pytest.mark.parametrize(
    "reward", ["uptime", "utilization.m0", "failures", "repairs.m1", "stoppages", "maintenances"]
)
@pytest.mark.parametrize("plant", [LINE[0], SERVICED], ids=["plain", "maintained"])
def test_the_engines_agree_and_leave_out_what_concerns_the_throughput(plant, reward):
    options = {"time": [0, 30], "amount": 2.5, "probability": None, "reward": reward}
    options |= {"lot": 2} if plant is LINE[0] and reward != "maintenances" else {}
    exact = hy.forecast(plant, LINE[1], method="exact", **options)
    assert_agree(exact, hy.forecast(plant, LINE[1], runs=4000, **options))
    assert OF_THE_THROUGHPUT.isdisjoint(exact.variables)
    assert {"failure_count", "downtime", "waiting_time"} <= set(exact)
    assert ("expected_rate" in exact) == reward.startswith("u")


@pytest.mark.parametrize("time", [100, math.inf])
@pytest.mark.parametrize("reward", ["uptime", "failures"])
def test_another_reward_has_no_entry_for_the_buffers(reward, time):
    result = hy.forecast(*BUFFERED, time=time, reward=reward, runs=50)
    assert result.component.values.tolist() == ["m0", "m1"]
    assert OF_THE_THROUGHPUT.isdisjoint(result.variables)
    xr.testing.assert_allclose(
        result.downtime,
        hy.forecast(*BUFFERED, time=time, runs=50).downtime.sel(component=["m0", "m1"]),
        rtol=0.1,
    )


@pytest.mark.parametrize("method", ENGINES)
def test_a_measure_takes_precedence_over_a_count_of_the_same_name(method):
    options = {"reward": "failures", "method": method, "precision": 0.01}
    result = hy.forecast(PRESSES, lambda up: {"throughput": 1, "failures": 3}, time=10, **options)
    assert_near(result, "reward_mean", 30)
    assert_near(result, "expected_rate", 3)


def test_auto_simulates_the_completion_of_a_count_on_a_timetable():
    options = {"lot": 3, "reward": "failures", "precision": 0.05}
    assert hy.forecast(SERVICED, LINE[1], **options).engine == "simulation"
    with pytest.raises(hy.ModelError, match="simulate"):
        hy.forecast(SERVICED, LINE[1], method="exact", **options)


@pytest.mark.parametrize("size", [{"runs": 70}, {"precision": 0.02}])
@pytest.mark.parametrize("model", [LINE, BUFFERED, (PRESSES, noisy)])
def test_forecast_makes_the_runs_of_simulate(model, size):
    options = {"time": [40, 10], "lot": 60, "probability": 0.5, "samples": True, "seed": 3} | size
    result, plain = hy.forecast(*model, **options), hy.simulate(*model, **options)
    assert result.engine == "simulation"
    assert result.runs == plain.runs == size.get("runs", result.sizes["run"])
    assert ("precision" in result.attrs) == ("precision" in size)
    xr.testing.assert_allclose(result[list(plain)], plain)
    assert result.reward_samples.mean("run").values == pytest.approx(result.reward_mean.values)
    assert result.completion_samples.dims == ("run", "lot")


def test_samples_of_a_lot_alone():
    result = hy.forecast(*LINE, lot=60, runs=20, samples=True)
    assert [name for name in names_in(result) if "samples" in name] == ["completion_samples"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"runs": 10, "method": "exact"}, "runs= needs a simulation.*method='simulation'"),
        ({"samples": True, "method": "exact"}, "samples=True needs a simulation"),
        ({"runs": 10, "precision": 0.01}, "either runs= or precision="),
        ({"runs": 10, "precision": 0.001}, "either runs= or precision="),
        ({"runs": 1}, "forecast: runs"),
        ({"runs": 2.5}, "forecast: runs"),
        ({"reward": "failures.m7"}, "unknown reward 'failures.m7'"),
        ({"reward": "profit", "runs": 10}, "unknown reward 'profit'"),
        ({"reward": ["uptime"]}, "unknown reward"),
        ({"reward": None, "runs": 10}, "unknown reward"),
    ],
)
def test_arguments_that_do_not_go_together_are_refused(options, words):
    with pytest.raises(hy.ModelError, match=words):
        hy.forecast(*LINE, time=10, **options)


@pytest.mark.parametrize(
    "analysis",
    [
        lambda *model, time: hy.simulate(*model, time=time, runs=20),
        lambda *model, time: hy.forecast(*model, time=time, runs=20),
        lambda *model, time: hy.forecast(*model, time=time, method="exact", probability=None),
        lambda *model, time: hy.sensitivity(*model, time=time),
        lambda *model, time: hy.sensitivity(*model, time=time, method="simulation", runs=20),
    ],
    ids=["simulate", "simulated", "exact", "exact sensitivity", "simulated sensitivity"],
)
def test_times_may_be_text_and_configure_may_return_a_flow(analysis):
    plant, flow = LINE
    expected = analysis(plant, flow, time=[672, 1.5])
    xr.testing.assert_identical(analysis(plant, flow, time=["4 weeks", "90 min"]), expected)
    returned = analysis(plant, lambda up: flow, time=["4 weeks", "90 min"])
    name = "baseline" if "baseline" in expected else "reward_mean"
    np.testing.assert_allclose(returned[name], expected[name])
