"""The continuous-flow model of a buffered line, against closed forms and small time steps."""

import attrs
import numpy as np
import pytest

import hierarchy as hy
from tests.oracles import flows


@pytest.mark.parametrize(
    ("capacity", "rate"),
    [(0, 0.8021390374), (5, 0.8235995308), (20, 0.8523512144), (100, 0.8783352530)],
)
def test_two_machines_have_the_production_rate_of_li_and_meerkov(capacity, rate):
    """The output up to the first of the two times is discarded as a warm-up."""
    model = flows.line([1, 1], [100, 60], [10, 8], capacity)
    runs = hy.simulate(*model, time=[2e4, 1e6], runs=100, samples=True).reward_samples.values
    rates = (runs[:, 1] - runs[:, 0]) / 98e4
    assert rates.std() < 1.5e-3
    assert rates.mean() == pytest.approx(rate, abs=4 * rates.std() / 10)


def test_two_machines_are_starved_and_blocked_as_in_the_closed_form():
    """A machine's idle share is its availability less the production rate of Li and Meerkov."""
    result = hy.forecast(*flows.line([1, 1], [100, 60], [10, 8], 20), time=1e6).squeeze("time")
    idle = np.array([100 / 110, 60 / 68]) - 0.8523512144
    for name, expected in (("blocked", [idle[0], 0]), ("starved", [0, idle[1]])):
        assert (abs(result[name] - expected) <= 4 * result[f"{name}_stderr"] + 2e-5).all()
        assert result[f"{name}_stderr"].max() < 1e-4


@pytest.mark.parametrize(
    ("capacity", "fails", "expected"),
    [
        (0, "time", (3314.3, 162.2, 3104)),
        (20, "time", (4075.0, 123.8, 3913)),
        (60, "time", (4306.7, 96.0, 4181)),
        (0, "operation", (3524.4, 142.8, 3339)),
        (20, "operation", (4117.3, 116.9, 3965)),
        (60, "operation", (4317.0, 94.3, 4193)),
    ],
)
def test_five_machines_have_their_reference_values(capacity, fails, expected):
    lives, repairs = [3, 5, 2, 4, 2.5], [0.25, 0.3, 0.15, 0.35, 0.2]
    model = flows.line([62, 66, 60, 64, 68], lives, repairs, capacity, fails)
    result = hy.simulate(*model, time=80, probability=0.1, runs=20_000)
    for name, value in zip(("reward_mean", "reward_std", "reward_quantile"), expected, strict=True):
        # The reference comes from five times as many runs, which adds a fifth to the variance.
        error = result[f"{name}_stderr"].item() * 1.2**0.5
        rounding = 0.5 * (value % 1 == 0)
        assert result[name].item() == pytest.approx(value, abs=4 * error + rounding)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.sampled(4)
def test_lines_with_fixed_times_agree_with_small_time_steps(seed):
    rng = np.random.default_rng(seed)
    count, by_operation = rng.integers(2, 6), seed % 2 == 1
    rates = rng.choice([1, 1, 1.5, 2], count).tolist()
    lives, repairs = rng.uniform(2, 6, count).tolist(), rng.uniform(0.5, 2, count).tolist()
    capacities = rng.choice([0, 0.4, 1.5, 3], count - 1).tolist()
    levels = (rng.choice([0, 0.5, 1], count - 1) * capacities).tolist()
    demand = rng.choice([0.9, np.inf])
    fails = "operation" if by_operation else "time"
    model = flows.line(
        rates, map(hy.Fixed, lives), map(hy.Fixed, repairs), capacities, fails, demand=demand
    )
    initial = {f"buffer.m{k}": level for k, level in enumerate(levels)}
    result = hy.forecast(*model, time=16, initial=initial, precision=0.1).squeeze("time")

    output, mean_levels, down, busy = flows.stepped_line(
        rates, lives, repairs, capacities, levels, demand, by_operation, 16, 2e-3
    )
    assert result.reward_mean.item() == pytest.approx(output, abs=0.02)
    assert result.buffer_level.values == pytest.approx([*mean_levels, 0], abs=0.005)
    assert result.down.values == pytest.approx(down, abs=0.002)
    assert (result.starved + result.blocked).values == pytest.approx(1 - down - busy, abs=0.002)
    assert result.lost_output.sum() == pytest.approx(result.ideal_output - result.reward_mean)


@pytest.mark.parametrize("seed", range(25))
def test_a_tiny_buffer_before_a_perfect_stage_changes_nothing(seed):
    """This checks the buffered flow against the exact engine, with branches, needs and loads."""
    plant, flow = flows.random_plant(np.random.default_rng(seed), 5, rich=False)
    plant = attrs.evolve(plant, components=[*plant.components, hy.Component("dock", mttf=1e30)])
    flow = attrs.evolve(flow, stages={**flow.stages, "ship": {"dock": 100}})
    buffered = attrs.evolve(flow, buffers={list(flow.stages)[-2]: 1e-9})
    options = {"time": 12, "probability": None, "precision": 0.003}
    exact = hy.forecast(plant, flow, method="exact", **options)
    simulated = hy.forecast(plant, buffered, method="simulation", **options)
    simulated = simulated.sel(component=exact.component)
    for name in ("reward_mean", "lost_output", "downtime", "failure_count", "down"):
        # An event that is too rare to be seen leaves no standard error.
        unseen = 8 / simulated.runs * np.maximum(exact[name], 1)
        allowed = 4.5 * simulated[f"{name}_stderr"] + unseen
        assert (abs(simulated[name] - exact[name]) <= allowed).all(), name


def test_lost_output_is_attributed_from_the_bottleneck_through_the_buffers():
    """The first machine is down from 10 to 16, and its buffer lasts until 12.

    The last machine is down from 20 to 25.
    """
    lives, repairs = map(hy.Fixed, (10, 1e6, 20)), map(hy.Fixed, (6, 1, 5))
    model = flows.line([3, 1, 2], lives, repairs, [2, 3])
    result = hy.forecast(*model, time=[18, 25], precision=0.1)
    assert result.component.values.tolist() == ["m0", "m1", "m2", "in buffers"]
    assert result.lost_output.values == pytest.approx(np.array([[4, 0, 0, 0], [4, 0, 2, 3]]))
    assert result.reward_mean.values == pytest.approx([14, 16])
    assert result.ideal_output.values.tolist() == [18, 25]


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ({"buffer.m0": 6}, "room for 5"),
        ({"buffer.m9": 1}, "unknown stage"),
        ({"buffer.m0": -1}, "-1"),
    ],
)
def test_a_bad_initial_buffer_level_is_refused(initial, message):
    with pytest.raises(hy.ModelError, match=message):
        hy.forecast(*flows.line([1, 1], [9, 9], [1, 1], 5), time=1, initial=initial)
