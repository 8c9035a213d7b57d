"""The Lz-transform is checked against the enumeration of all joint states, and closed forms."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import hierarchy as hy
from tests.oracles.dense import random_generator


def on_off(output, name="m", fail=0.5):
    """Return a two-state element, which by default is up for 80% of the time."""
    return hy.Element(name, {(0, 1): fail, (1, 0): 2}, [output, 0], initial=0)


@pytest.mark.parametrize("seed", range(8))
def test_random_systems_match_every_combination_of_states(seed):
    rng = np.random.default_rng(seed)
    generators, outputs = [random_generator(rng, 3) for _ in range(4)], rng.integers(0, 6, (4, 3))
    a, b, c, d = elements = [
        hy.Element(f"e{k}", {(i, j): q[i, j] for i in range(3) for j in range(3) if i != j}, x)
        for k, (q, x) in enumerate(zip(generators, outputs, strict=True))
    ]
    system = hy.combine(lambda x, y: x * y / 2, hy.series(hy.parallel(a, b), c), d)

    def output(states):
        w, x, y, z = (outputs[k, state] for k, state in enumerate(states))
        return min(w + x, y) * z / 2

    result = system.evaluate([1.5, 0], demand=[2, 5])
    combinations = list(itertools.product(range(3), repeat=4))
    at_end = [expm(1.5 * q)[0] for q in generators]
    probabilities = np.array(
        [np.prod([p[s] for p, s in zip(at_end, x, strict=True)]) for x in combinations]
    )
    levels = np.array([*map(output, combinations)])[:, None]
    assert result.level_probability.values[0] == pytest.approx(
        probabilities @ (levels == result.level.values)
    )
    assert result.availability.values[0] == pytest.approx(probabilities @ (levels >= [2, 5]))
    assert result.expected_shortfall.values[0] == pytest.approx(
        probabilities @ np.maximum([2, 5] - levels, 0)
    )
    joint = hy.compose(hy.Plant(elements), lambda up: {"throughput": output(up.values())})
    assert result.reward_mean.values == pytest.approx(
        joint.accumulated([1.5, 0]).reward_mean.values, rel=1e-9
    )


def test_sums_that_differ_in_the_last_digit_merge():
    result = hy.parallel(on_off(0.1), on_off(0.2), on_off(0.3)).evaluate(50, demand=0.1 + 0.2)
    assert result.level.values.tolist() == [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6]
    assert result.availability.item() == pytest.approx(0.8 + 0.2 * 0.64)


def test_equal_elements_are_solved_once():
    calls = []

    def rate(t):
        calls.append(t)
        return 0.5

    on_off(1, fail=rate).evaluate(50)
    calls_for_one = len(calls)
    result = hy.parallel(*(on_off(1, f"m{k}", rate) for k in range(200))).evaluate(50)
    assert len(calls) == 2 * calls_for_one
    assert result.level_probability.values[0] == pytest.approx(
        stats.binom.pmf(range(201), 200, 0.8), abs=1e-9
    )


def test_performance_may_be_a_vector_by_product():
    result = hy.parallel(on_off([2, 0]), on_off([1, 3])).evaluate(50, demand=[[3, 3], [1, 0]])
    assert result.expected_rate.values[0] == pytest.approx([2.4, 2.4])
    assert result.availability.values[0] == pytest.approx([0.64, 0.96])
    with pytest.raises(hy.ModelError, match="2 products and another 1"):
        hy.parallel(on_off([2, 0]), on_off(1)).evaluate(1)


def test_too_many_levels_are_refused():
    system = hy.parallel(*(on_off(2.0**k) for k in range(30)))
    with pytest.raises(hy.TooLargeError, match="reward_levels.*Round"):
        system.evaluate(1)


def test_a_plant_may_hold_both_an_element_and_a_component():
    mode = hy.Element(
        "tool", {("sharp", "worn"): 1, ("worn", "sharp"): 3}, {"sharp": 10, "worn": 6}
    )
    plant = hy.Plant([mode, hy.Component("m", mttf=9, mttr=1)], crews=1)
    model = hy.compose(
        plant,
        lambda up: {"throughput": up["m"] * mode.performance[up["tool"]]},
        initial={"tool": "worn"},
    )
    result = model.evaluate(0)
    assert (result.expected_rate.item(), result.steady_rate.item()) == pytest.approx((6, 0.9 * 9))
    assert set(result["mode"].values.ravel()) == {"sharp", "worn"}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hy.Element("m", {("up", "dwn"): 1}, {"up": 1, "down": 0}), "'dwn'.*mean 'down'"),
        (lambda: hy.Element("m", {(0, 1): -1}, [1, 0]), "from 0 to 1"),
        (lambda: hy.Element("m", {}, [[1, 2], 3]), "same length"),
        (lambda: hy.parallel([on_off(1)]), r"parallel\(\*parts\)"),
        (lambda: hy.combine(lambda x: 1 / x, on_off(1)).evaluate(1), r"levels \(0.0,\)"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(hy.ModelError, match=message):
        build()
