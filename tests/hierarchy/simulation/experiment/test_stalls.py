"""A run that can never finish its lot ends, and one that only waits for a long time does not."""

import math

import pytest

import hierarchy as hy
from tests.oracles.timetables import DAY_CREW

FLOW = hy.Flow({"make": {"m": 1}})


def test_a_stopped_plant_ends_its_run_although_other_units_still_fail():
    plant = hy.Plant([hy.Component("m", mttf=10), hy.Component("other", mttf=1, mttr=1)])
    result = hy.simulate(
        plant, lambda up: {"throughput": up["m"]}, time=1, lot=5, runs=2000, seed=3
    )
    assert result.completion_probability.item() == pytest.approx(math.exp(-0.5), abs=0.045)
    assert result.completion_mean.item() == math.inf


def test_a_stopped_plant_ends_its_run_although_random_factors_are_still_redrawn():
    plant = hy.Plant([hy.Component("m", mttf=hy.Uncertain(hy.Fixed(7), cv=0, every=24))])
    result = hy.simulate(plant, FLOW, time=1, lot=[5, 9], runs=10)
    assert result.completion_probability.values.tolist() == [1, 0]


def test_a_stopped_plant_ends_its_run_although_its_calendar_goes_on():
    weekly = hy.Maintenance(every=168, duration=4, first=58)
    plant = hy.Plant([hy.Component("m", mttf=10, maintenance=weekly)], crews=DAY_CREW)
    result = hy.simulate(plant, FLOW, time=1, lot=5, runs=200)
    assert result.completion_probability.item() == pytest.approx(
        math.exp(-0.5), abs=4 * result.completion_probability_stderr.item()
    )


def test_a_lot_that_waits_long_for_a_spare_part_is_still_finished():
    stock = hy.Stock("part", level=0, lead_time=hy.Fixed(168 * 400))
    machine = hy.Component("m", mttf=hy.Fixed(8), mttr=hy.Fixed(1), stock=stock)
    result = hy.simulate(hy.Plant([machine], crews=DAY_CREW), FLOW, time=1, lot=10, runs=2)
    assert result.completion_mean.item() == pytest.approx(168 * 400 + 11)


def ageing_by_operation(shape):
    return hy.Component("w", mttf=hy.Weibull(shape, 10), mttr=hy.Fixed(1e-9), fails="operation")


@pytest.mark.parametrize("crews", [None, DAY_CREW])
def test_a_stopped_plant_ends_its_run_although_an_idle_unit_ages(crews):
    """The hazard of "w" grows without bound while "other" keeps the run from being frozen."""
    parts = [hy.Component("m", mttf=hy.Fixed(3)), hy.Component("other", mttf=1000, mttr=1)]
    plant = hy.Plant([*parts, ageing_by_operation(4)], crews=crews)
    flow = hy.Flow({"first": {"m": 1}, "second": {"w": 1}}, needs={"other": 1})
    result = hy.simulate(plant, flow, time=1, lot=5, runs=10)
    assert result.completion_probability.item() == 0


def test_an_idle_unit_fails_again_when_its_load_returns():
    """It works from 0 to 10 and from 20 to 30, so it expects (1² - 0²) + (3² - 2²) failures."""
    feeder = hy.Component("m", mttf=hy.Fixed(10), mttr=hy.Fixed(10))
    plant = hy.Plant([feeder, ageing_by_operation(2)])
    flow = hy.Flow({"first": {"m": 1}, "second": {"w": 1}})
    result = hy.simulate(plant, flow, time=35, reward="failures.w", runs=5000)
    assert result.reward_mean.item() == pytest.approx(6, abs=4 * result.reward_mean_stderr.item())


def slow_stage(name, is_element):
    if not is_element:
        return hy.Component(name, mttf=100, mttr=100)
    return hy.Element(name, {("up", "down"): 0.01, ("down", "up"): 0.01}, {"up": 1, "down": 0})


@pytest.mark.parametrize("is_element", [False, True])
def test_a_lost_unit_that_does_not_stop_the_plant_leaves_its_lot_finished(is_element):
    """The jams supply thousands of events while the outages of "a" and "b" overlap."""
    parts = [slow_stage(name, is_element) for name in "ab"]
    others = [hy.Component("jam", mttf=0.02, mttr=0.002), hy.Component("lost", mttf=1)]
    flow = hy.Flow({"a": {"a": 1, "lost": 1}, "b": {"b": 1}, "jam": {"jam": 1}})
    result = hy.simulate(hy.Plant([*parts, *others]), flow, time=0, lot=100, runs=40)
    assert result.completion_probability.item() == 1


def test_a_stopped_plant_ends_its_run_although_some_other_unit_is_always_down():
    plant = hy.Plant([hy.Component("m", mttf=10), hy.Component("n", mttf=1, mttr=1, count=40)])
    flow = hy.Flow({"make": {"m": 1}, "pack": {"n": 1}})
    result = hy.simulate(plant, flow, time=1, lot=5, runs=200)
    assert result.completion_probability.item() == pytest.approx(
        math.exp(-0.5), abs=4 * result.completion_probability_stderr.item()
    )
