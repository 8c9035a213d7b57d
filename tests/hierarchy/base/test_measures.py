"""The built-in measures are declared, and results carry their units."""

import math

import pytest

import hierarchy as hy
import submodels as sm
from hierarchy.base import measures

STATION = sm.Station("m", service_time=0.1)
NETWORK = sm.ClosedNetwork([STATION], population=4)
QUEUE = sm.HedgingQueue(
    machines=1,
    demand_rate=1,
    production_rate=2,
    failure_rate=0,
    hedging_point=2,
    costs=sm.Costs(price=3),
)
LINE = sm.Line([sm.Machine.geometric(mttf=9, mttr=3)] * 2, buffers=[2])
PLANT = hy.Plant([hy.Component("m", mttf=900, mttr=100)], time_unit="min")


def cell(up):
    return NETWORK if up["m"] else None


def test_every_built_in_measure_is_declared():
    cells = [sm.Cell("c", [STATION], capacity=1)]
    submodels = [
        sm.ClosedNetwork([STATION], population={"gear": 1, "shaft": 2}),
        sm.CellNetwork(sm.Station("agv", service_time=1), cells, population=2),
        sm.Shop({"m": 1}, {"gear": [{"m": 1}]}, pallets=2),
        sm.PetriNet({"p": 1}, [sm.Timed("t", rate=1, inputs={"p": 1}, outputs={"p": 1})]),
        QUEUE,
        LINE,
        hy.Subsystem(PLANT, cell),
    ]
    names = {name for submodel in submodels for name in submodel.solve()}
    names |= set(hy.Flow({"stage": {"m": 1}})({"m": 1}))
    assert [name for name in names if not measures.is_standard(name)] == []


@pytest.mark.parametrize(
    ("reward", "mean", "total", "variance_rate"),
    [
        ("throughput", "parts/min", "parts", "parts^2/min"),
        ("utilization.m", "1", "min", "min^2/min"),
        ("queue.m", "parts", "parts*min", "(parts*min)^2/min"),
    ],
)
def test_units_agree_in_every_analysis(reward, mean, total, variance_rate):
    model = hy.compose(PLANT, cell)
    result = model.evaluate(8, amount=1, reward=reward)
    assert result[reward].units == result.steady_rate.units == result.expected_rate.units == mean
    assert result.reward_mean.units == result.reward_std.units == result.amount.units == total
    assert result.variance_rate.units == variance_rate
    assert hy.forecast(PLANT, cell, time=math.inf, reward=reward).steady_rate.units == mean
    assert hy.simulate(PLANT, cell, time=8, runs=2, reward=reward).reward_mean.units == total
    assert hy.sensitivity(PLANT, cell, reward=reward).baseline.units == mean
    assert hy.sensitivity(PLANT, cell, time=8, reward=reward).baseline.units == total


def test_the_reward_models_of_submodels_have_units():
    stock, line = QUEUE.reward_model(), LINE.reward_model()
    assert stock.steady_state(reward="inventory").steady_rate.units == "parts"
    assert stock.steady_state(reward="rejection").steady_rate.units == "parts/h"
    assert stock.steady_state(reward="machines_up").steady_rate.units == "1"
    assert line.accumulated(5, reward="buffer.0").reward_mean.units == "parts*slot"


def test_a_level_counts_as_zero_while_the_plant_is_down_unless_it_is_stated():
    result = hy.compose(PLANT, cell).steady_state(reward="queue.m")
    assert result.steady_rate.item() == pytest.approx(4 * 0.9)
    assert "as 0" in result.averaging
    assert hy.simulate(PLANT, cell, time=8, runs=2, reward="queue.m").averaging == result.averaging
    held = hy.compose(PLANT, lambda up: cell(up) or {"throughput": 0, "queue.m": 4})
    assert held.steady_state(reward="queue.m").steady_rate.item() == pytest.approx(4)


@pytest.mark.parametrize("name", ["energy", "lead_time_cost", "queueing", "inventory_cost"])
def test_a_users_measure_is_a_rate_without_a_unit(name):
    model = hy.compose(PLANT, lambda up: {"throughput": 5, name: 2} if up["m"] else None)
    result = model.evaluate(8, reward=name)
    assert result.steady_rate.item() == pytest.approx(2 * 0.9)
    assert (result.steady_rate.units, result.reward_mean.units) == ("1/min", "1")
    assert "averaging" not in result.attrs
