"""Flows that mix huge, ordinary and tiny numbers, against closed forms and rational arithmetic."""

import itertools
import math
import sys

import numpy as np
import pytest

import hierarchy as hy
from tests.oracles import flows, rational_flows
from tests.oracles.engines import assert_agree, assert_near

METHODS = ["exact", "simulation"]


def mixed_flow(rng, names, extremes, *, has_needs, depth=0):
    """Return a random flow that mentions every name, and in which some rates are `extremes`."""

    def rate():
        if rng.random() < 0.35:
            return float(rng.choice(extremes) * rng.uniform(1, 2))
        return float(rng.choice([0.1, 0.2, 0.3, 3.3, rng.uniform(1, 2)]))

    names, needs, stages = list(names), {}, {}
    while has_needs and len(names) > 2 and rng.random() < 0.3:
        needs[names.pop()] = 1
    while names:
        own, names = names[: (size := rng.integers(1, 4))], names[size:]
        if len(own) > 1 and depth < 2 and rng.random() < 0.4:
            options = {"has_needs": has_needs, "depth": depth + 1}
            stage = [mixed_flow(rng, some, extremes, **options) for some in (own[:1], own[1:])]
        else:
            stage = {name: rate() for name in own}
        stages[f"stage{len(stages)}"] = stage
    return hy.Flow(stages, needs=needs, demand=rate() if rng.random() < 0.3 else None)


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.sampled(8)
def test_the_losses_of_a_configuration_are_those_of_rational_arithmetic(seed):
    """Nothing fails or is repaired, so each loss is a constant rate."""
    rng, names = np.random.default_rng(seed), list("abcdef")
    extremes = [[1e15], [1e100], [1e-20, 1e20], [1e7]][seed % 4]
    flow = mixed_flow(rng, names, extremes, has_needs=True)
    plant = hy.Plant([hy.Component(name, mttf=1e300, count=2) for name in names])
    failed = dict(zip(names, rng.choice([0, 0, 1, 1, 2], len(names)).tolist(), strict=True))
    up, best = {name: 2 - failed[name] for name in names}, dict.fromkeys(names, 2)
    rate, lost = rational_flows.output(flow, up), rational_flows.losses(flow, up, best)
    options = {"time": 1, "initial": failed, "probability": None}
    exact = hy.forecast(plant, flow, method="exact", **options)
    simulated = hy.forecast(plant, flow, runs=2, **options)
    for result in (exact, simulated):
        assert result.reward_mean.item() == pytest.approx(float(rate), rel=1e-9, abs=1e-99)
        expected = [float(lost[name]) for name in names]
        assert result.lost_output.values[0] == pytest.approx(expected, rel=1e-8, abs=1e-99)
    for name in ("starved", "blocked", "down"):
        assert simulated[name].values == pytest.approx(exact[name].values, abs=1e-11)
    for name, load in rational_flows.loads(flow, up, rate).items():
        expected = pytest.approx(float(load) * (up[name] > 0), rel=1e-12, abs=0)
        assert flow(up)[f"utilization.{name}"] == expected


@pytest.mark.parametrize("seed", range(240))
@pytest.mark.sampled(16)
def test_a_run_with_fixed_times_is_that_of_rational_arithmetic(seed):
    rng, names = np.random.default_rng(seed), list("abcdef")
    by_operation, has_buffers = seed % 2 == 1, seed % 8 > 1
    extremes = [[1e12], [1e15], [1e100], [1e6, 1e15], [1e-9]][seed % 5]
    flow = mixed_flow(rng, names, extremes, has_needs=False)
    buffers = {
        name: float(rng.choice([0, 0.7, 4, 4, 1e18, math.inf]))
        for name in list(flow.stages)[:-1]
        if has_buffers
    }
    levels = {name: min(room, 1e18) * rng.choice([0, 0, 1]) for name, room in buffers.items()}
    flow = hy.Flow(flow.stages, buffers=buffers, demand=flow.demand)
    times = {name: (rng.uniform(2, 9), rng.uniform(0.5, 4)) for name in names}
    fails = "operation" if by_operation else "time"
    plant = hy.Plant(
        [
            hy.Component(name, mttf=hy.Fixed(life), mttr=hy.Fixed(repair), fails=fails)
            for name, (life, repair) in times.items()
        ]
    )
    initial = {f"buffer.{name}": level for name, level in levels.items()}
    result = hy.forecast(plant, flow, time=30, initial=initial, runs=2).squeeze("time")

    expected = rational_flows.run(flow, times, by_operation, 30, levels)
    assert result.reward_mean.item() == pytest.approx(expected["output"], rel=1e-8, abs=0)
    assert result.downtime.values[: len(names)] == pytest.approx(expected["downtime"], abs=1e-6)
    assert result.buffer_level.values == pytest.approx(expected["buffer_level"], rel=1e-7)
    assert result.down.values == pytest.approx(expected["down"], abs=1e-7)
    assert (result.starved + result.blocked).values == pytest.approx(expected["idle"], abs=1e-7)
    accounted = result.lost_output.sum().item() + result.reward_mean.item()
    size = abs(result.lost_output).max().item()
    assert accounted == pytest.approx(result.ideal_output.item(), rel=1e-9, abs=1e-9 * size)


@pytest.mark.parametrize("huge", [1e300, 1e12, 1e15, sys.float_info.max])
@pytest.mark.parametrize("method", ["exact", pytest.param("simulation", marks=pytest.mark.slow)])
def test_an_unlimited_stage_counts_only_while_it_is_down(method, huge):
    """The machines are independent, so the long run is a sum over their binomial states."""
    units = {"a": (9, 1), "b": (20, 1), "c": (5, 2)}
    plant = hy.Plant([hy.Component(n, mttf=x, mttr=y, count=2) for n, (x, y) in units.items()])
    flow = hy.Flow({"s": {"a": 0.55}, "t": {"b": 0.8}, "u": {"c": huge}}, demand=huge)
    rate, lost = 0.0, np.zeros(3)
    for counts in itertools.product(range(3), repeat=3):
        up = dict(zip(units, counts, strict=True))
        weight = math.prod(
            math.comb(2, up[n]) * x ** up[n] * y ** (2 - up[n]) / (x + y) ** 2
            for n, (x, y) in units.items()
        )
        parts = rational_flows.losses(flow, up, dict.fromkeys(units, 2))
        rate += weight * float(rational_flows.output(flow, up))
        lost += weight * np.array([float(parts[name]) for name in units])
    result = hy.forecast(plant, flow, time=math.inf, method=method, precision=0.01)
    assert_near(result, "steady_rate", rate)
    assert_near(result, "lost_output", lost)


@pytest.mark.parametrize("method", METHODS)
def test_a_small_machine_keeps_its_loss_beside_a_huge_one_in_tied_stages(method):
    plant = hy.Plant([hy.Component(name, mttf=1e300) for name in "abcd"])
    flow = hy.Flow({"s": {"a": 1e20, "b": 0.55}, "t": {"c": 1e20, "d": 0.55}})
    options = {"method": "exact"} if method == "exact" else {"runs": 2}
    result = hy.forecast(plant, flow, time=2, initial={"d": 1}, probability=None, **options)
    assert result.lost_output.values[0] == pytest.approx([0, 0, 0, 1.1])


@pytest.mark.parametrize("huge", [1e9, 1e15, 1e300])
def test_a_huge_stage_that_drains_a_buffer_loses_nothing(huge):
    """The second machine is down from 7 to 10 of every 10 hours, and the buffer holds 2 of 3."""
    model = flows.line([1, huge], map(hy.Fixed, (1e9, 7)), map(hy.Fixed, (1, 3)), 2)
    result = hy.forecast(*model, time=[10, 11, 10_001], lot=8.5, runs=2)
    assert result.reward_mean.values == pytest.approx([7, 10, 9001], rel=1e-9)
    lost = np.array([[0, 1, 2], [0, 1, 0], [0, 1000, 0]])
    assert result.lost_output.values == pytest.approx(lost, abs=1e-5)
    assert result.completion_mean.item() == pytest.approx(10)


def test_a_huge_stage_does_not_drain_a_buffer_off_shift():
    """The maintenance begins two hours before the shift's end, and ends in the night."""
    upkeep = hy.Maintenance(every=24, duration=5, first=12)
    units = [hy.Component("a", mttf=1e30), hy.Component("b", mttf=1e30, maintenance=upkeep)]
    plant = hy.Plant(units, shifts=hy.Shifts("Mon-Fri 6-14"))
    flow = hy.Flow({"s": {"a": 1}, "t": {"b": 1e15}}, buffers={"s": 5})
    result = hy.forecast(plant, flow, time=[20, 30, 31], lot=7, runs=2)
    assert result.reward_mean.values == pytest.approx([6, 6, 9])
    assert result.lost_output.sel(component="in buffers").values == pytest.approx([2, 2, 0])
    assert result.completion_mean.item() == pytest.approx(30)


@pytest.mark.parametrize("huge", [1e15, 1e300])
def test_the_engines_agree_on_failures_by_operation_beside_a_huge_machine(huge):
    units = [hy.Component(name, mttf=6, mttr=2, fails="operation") for name in "abd"]
    plant = hy.Plant([*units, hy.Component("c", mttf=4, mttr=4)], crews=2)
    branches = [hy.Flow({"x": {"c": huge}}), hy.Flow({"x": {"b": 0.7}, "y": {"d": huge}})]
    flow = hy.Flow({"s": {"a": 1.1}, "t": branches})
    options = {"time": [0, 20], "probability": None, "precision": 0.005}
    assert_agree(*(hy.forecast(plant, flow, method=method, **options) for method in METHODS))


@pytest.mark.parametrize("method", ["exact", pytest.param("simulation", marks=pytest.mark.slow)])
def test_sensitivities_with_an_unlimited_stage(method):
    """The long-run rate is 0.55 times the product of the availabilities, 0.9 and 0.8."""
    plant, flow = flows.line([0.55, 1e300], [9, 8], [1, 2], 0)
    result = hy.sensitivity(plant, flow, method=method)
    assert_near(result, "elasticity", np.array([[0.1, -0.1], [0.2, -0.2]]))
