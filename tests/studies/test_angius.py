"""Reference values for the examples of Angius, Horváth and Colledani, section 3."""

import numpy as np
import pytest

from studies.models import lines
from tests.oracles.dense import printed


def reference_values(text):
    """Return matchers for the numbers in `text`, each to the digits that it is written with."""
    return [printed(each) for each in text.split()]


def test_the_moments_of_three_parallel_machines_with_two_crews():
    model = lines.parallel_machines(2)
    produced = model.accumulated([1, 10], order=3).reward_moment.values.T.ravel().tolist()
    assert produced == reference_values(
        "2.3095965 5.5580186 13.798185 20.007273 405.35307 8309.5665"
    )
    completion = model.completion([1, 10]).completion_moment.values.T.ravel().tolist()
    assert completion == reference_values("0.41385 0.19085 4.97428 25.3915")


@pytest.mark.parametrize(
    ("crews", "limits"),
    [(1, "0.80332410 0.50877193"), (2, "0.27717172 0.14115226"), (3, "0.22222222 0.11111111")],
)
def test_the_limiting_dispersions(crews, limits):
    result = lines.parallel_machines(crews).steady_state()
    assert [
        result.limiting_dispersion.item(),
        result.limiting_completion_dispersion.item(),
    ] == reference_values(limits)


@pytest.mark.parametrize(
    ("buffer", "states", "expected"),
    [
        (5, 514, "2305.48558 8.703679"),
        (10, 988, "2793.72979 20.665915"),
        (50, 9370, "3057.56400 19.007709"),
        (100, 20620, "3291.90637 15.681918"),
    ],
)
def test_the_mean_and_dispersion_of_two_degrading_machines(buffer, states, expected):
    model = lines.degrading(buffer).reward_model()
    result = model.accumulated(800)
    assert model.n_states == states
    assert [result.reward_mean.item(), result.reward_dispersion.item()] == reference_values(
        expected
    )


@pytest.mark.parametrize(
    ("line", "slot", "states", "expected"),
    [
        (lines.batches(15, upstream=True), 200, 84, "182.512667 260.830410"),
        (lines.batches(15, upstream=False), 200, 84, "175.960296 295.158340"),
        (lines.two_state_line(5, 5, 2), 200, 1728, "151.051005 456.261648"),
        (lines.two_state_line(2, 5, 5), 200, 1728, "151.051005 456.261648"),
        pytest.param(
            lines.two_state_line(*[5] * 5),
            2000,
            497_664,
            "1423.595296 4677.35883",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_mean_and_variance_of_each_lines_output(line, slot, states, expected):
    model = line.reward_model()
    result = model.accumulated(slot)
    assert model.n_states == states
    assert [result.reward_mean.item(), result.reward_std.item() ** 2] == reference_values(expected)


@pytest.mark.parametrize("buffers", [(5, 5, 2), (2, 5, 5)])
def test_the_four_machine_line_in_the_long_run(buffers):
    result = lines.two_state_line(*buffers).reward_model().steady_state()
    assert [result.steady_rate.item(), result.variance_rate.item()] == reference_values(
        "0.75537349 2.4421387"
    )


@pytest.mark.slow
def test_the_four_machine_lines_distribution_by_both_methods():
    model, amounts = lines.two_state_line(5, 5, 2).reward_model(), np.arange(500, 950, 7)
    exact, inverted = (model.distribution(1000, amounts, method=m) for m in ("exact", "inversion"))
    assert abs(exact.reward_cdf - inverted.reward_cdf).max() <= inverted.error <= 1e-7
    bounds = model.bounds(1000, amounts)
    assert bounds.moments_used == 20
    assert ((bounds.cdf_lower <= exact.reward_cdf) & (exact.reward_cdf <= bounds.cdf_upper)).all()
