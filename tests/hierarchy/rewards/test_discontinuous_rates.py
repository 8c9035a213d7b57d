"""With rates that jump over time, every transient analysis stays within its stated error."""

import math

import numpy as np
import pytest
from scipy import sparse, stats

import hierarchy as hy
from tests.oracles.calendars import PeriodicGenerator, random_calendar

YEAR = 8760


def unrepaired_unit(rate, **options):
    """Return the model of a unit that fails at `rate(t)` and is never repaired."""
    return hy.RewardModel(
        lambda t: [[-rate(t), rate(t)], [0, 0]], {"throughput": [1, 0]}, **options
    )


def assert_within(actual, expected, error):
    assert error < 1e-9
    assert np.abs(actual - expected).max() <= error * max(1, np.abs(expected).max())


@pytest.mark.parametrize(
    ("rate", "horizon", "integral"),
    [
        (lambda t: t % 24 < 16, YEAR, 16 * 365),
        (lambda t: t % 1440 < 960 and t % 10080 < 7200, 50 * 10080, 50 * 5 * 960),
        (lambda t: 700 <= t % 720 < 701, 5 * YEAR, 60),
        (lambda t: t * (t % 24 < 12), 2400, sum(12 * (24 * day + 6) for day in range(100))),
        (lambda t: 1 + math.sin(2 * math.pi * t / 24), YEAR, YEAR),
        (lambda t: np.interp(t % 24, [0, 1, 15, 16], [0, 1, 1, 0]), 240, 10 * 15),
        (lambda t: math.exp(-(((t - 5000) / 3) ** 2)), YEAR, 3 * math.sqrt(math.pi)),
        (lambda t: (t % 720) ** 1.5, 7200, 10 * 720**2.5 / 2.5),
        (lambda t: t % 24 < 16 and t % 8 != 0, 240, 160),
    ],
    ids=["shifts", "minutes", "monthly", "trend", "sine", "table", "bump", "overhauls", "instants"],
)
def test_survival_follows_the_integral_of_the_rate(rate, horizon, integral):
    result = unrepaired_unit(lambda t: 0.584 * rate(t) / integral).probabilities(horizon)
    assert_within(result.probability.values[0, 0], math.exp(-0.584), result.error)


def test_a_hazard_that_is_infinite_after_each_overhaul_enlarges_the_error():
    life = hy.Weibull(0.7, 1e4)
    result = unrepaired_unit(lambda t: life(t % 720) if t % 720 else 0).probabilities(1440)
    survival = math.exp(-2 * 0.072**0.7)
    assert abs(result.probability.values[0, 0] - survival) <= result.error < 1e-6


@pytest.mark.slow
def test_the_noise_of_single_precision_is_not_taken_for_jumps():
    model = unrepaired_unit(lambda t: np.float32(1e-4 * (1 + t / 1000)))
    result = model.probabilities(1000, tolerance=1e-6)
    assert result.probability.values[0, 0] == pytest.approx(math.exp(-0.15), abs=1e-6)


def check_calendar(seed, size, horizon, shape=1):
    """Compare a model with random periodic rates with products of matrix exponentials.

    With a shape other than 1, all the rates age together, which is only a change of time scale.
    """
    rng = np.random.default_rng(seed)
    unit = [1, 60][seed % 2]
    calendar, horizon = random_calendar(rng, size, unit), horizon * unit
    rates, amounts = rng.random(size) * (shape == 1), rng.random((size, size)) * (1 - np.eye(size))

    def clock(t):
        return t if shape == 1 else horizon * (t / horizon) ** shape

    model = hy.RewardModel(
        lambda t: calendar(t) * shape * (t / horizon) ** (shape - 1),
        {"throughput": rates},
        impulses={"throughput": amounts},
    )
    times = horizon * np.array([0.61, 0, 1, 0.013])
    result = model.probabilities(times)
    probabilities = np.array([calendar.product(t, clock=clock)[0] for t in times])
    assert_within(result.probability.values, probabilities, result.error)

    by = [None, "initial", "final"][seed % 3]
    result = model.accumulated(times[:1], by=by)
    _, *moments = calendar.moments(times[0], rates, amounts, clock)
    for actual, joint in zip(result.reward_moment.values[:, 0], moments, strict=True):
        expected = {None: joint[0].sum(), "initial": joint.sum(axis=1), "final": joint[0]}[by]
        weights = result.probability.values[0] if by == "final" else 1
        assert_within(actual * weights, expected, result.reward_moment.error)


@pytest.mark.parametrize(
    ("seed", "size", "horizon", "shape"),
    [(0, 3, 2000, 1), (1, 4, 2000, 1), (2, 3, 2000, 1), (4, 3, 100, 0.5)],
)
def test_calendars_match_products_of_exponentials(seed, size, horizon, shape):
    check_calendar(seed, size, horizon, shape)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("size", "horizon", "shape"), [(5, 5 * YEAR, 1), (36, YEAR, 1), (3, 2000, 1.5), (26, 200, 0.5)]
)
def test_longer_and_larger_calendars_match_products_of_exponentials(seed, size, horizon, shape):
    check_calendar(10 + seed, size, horizon, shape)


def test_a_large_sparse_periodic_generator_gives_the_binomial_distribution():
    count, units = 400, np.arange(401.0)
    levels = [np.array([[-a, a], [b, -b]]) for a, b in [(0.01, 0.05), (0.002, 0)]]
    one = PeriodicGenerator(levels, [0, 120], [0, 1], 168)

    def aggregated(q):
        rates = sparse.diags_array([q[0, 1] * units[:0:-1], q[1, 0] * units[1:]], offsets=[1, -1])
        return (rates - sparse.diags_array(rates.sum(axis=1))).tocsr()

    calendar = PeriodicGenerator([*map(aggregated, levels)], [0, 120], [0, 1], 168)
    result = hy.RewardModel(calendar, {"throughput": count - units}).probabilities(1000)
    binomial = stats.binom.pmf(units, count, one.product(1000)[0, 1])
    assert_within(result.probability.values[0], binomial, result.error)


@pytest.mark.parametrize("repair", [0.5, 2000])
def test_an_element_with_periodic_rates_is_accurate_alone_in_a_system_and_in_a_plant(repair):
    levels = [np.array([[-a, a], [b, -b]]) for a, b in [(0.02, repair), (0.001, 0)]]
    calendar, times = PeriodicGenerator(levels, [0, 16], [0, 1], 24), [2000.5, 30]
    rates = {(0, 1): lambda t: calendar(t)[0, 1], (1, 0): lambda t: calendar(t)[1, 0]}
    mill = hy.Element("mill", rates, [10, 0])
    output = np.array([calendar.moments(t, [10, 0])[1][0].sum() for t in times])
    stops = [calendar.moments(t, [0, 0], np.eye(2, k=1))[1][0].sum() for t in times]

    result = hy.parallel(mill, mill).evaluate(times)
    assert_within(result.reward_mean.values, 2 * output, result.error)
    result = mill.failures(times)
    assert_within(result.stoppage_count.values[:, 0], stops, result.error)
    model = hy.compose(hy.Plant([mill]), lambda up: {"throughput": 10 - 10 * up["mill"]})
    result = model.transient(times)
    assert_within(result.interval_availability.values, output / 10 / times, result.error)
    assert_within(result.reliability.values[1], math.exp(-0.02 * 22 - 0.001 * 8), result.error)


def test_sensitivity_with_periodic_rates_matches_a_central_difference():
    power = hy.Element("power", {(0, 1): 0.3, (1, 0): lambda t: 40.0 * (t % 24 < 16)}, [1, 0])

    def model(mttf):
        plant = hy.Plant([power, hy.Component("m", mttf=mttf, mttr=3)])
        return plant, lambda up: {"throughput": up["m"] * (up["power"] == 0)}

    result = hy.sensitivity(*model(50), time=500)
    more, less = (hy.compose(*model(50 + d)).accumulated(500).reward_mean for d in (1e-3, -1e-3))
    slope = result.sensitivity.sel(component="m", parameter="mttf").item()
    assert slope == pytest.approx((more - less).item() / 2e-3, rel=1e-7)


@pytest.mark.parametrize("count", [1, 30, 600])
def test_smooth_ageing_keeps_its_stated_error(count):
    life, times = hy.Weibull(3, 100), np.array([1, 37, 80, 150])
    plant = hy.Plant([hy.Component("m", mttf=life, count=count)])
    result = hy.compose(plant, lambda up: {"throughput": up["m"]}).probabilities(times)
    binomial = stats.binom.pmf(
        np.arange(count + 1), count, -np.expm1(-((times[:, None] / 100) ** 3))
    )
    assert_within(result.probability.values, binomial, result.error)


def test_the_stated_error_covers_rounding_over_very_many_transitions():
    rates = np.array([[0, 1e4 / 3, 1e-4], [1e4 / 7, 0, 1e-4], [0, 0, 0]])
    generator = rates - np.diag(rates.sum(axis=1))
    model = hy.RewardModel(lambda t: generator * 2 * t / YEAR, {"throughput": [1, 1, 0]})
    result = model.transient(YEAR)
    assert abs(result.availability.item() - math.exp(-0.876)) <= result.error < 1e-7


def test_declared_jumps_reveal_an_interval_too_brief_for_the_scan():
    def rate(t):
        return 1000.0 * (5000.1 <= t < 5000.101)

    survival, jumps = math.exp(-1000 * (5000.101 - 5000.1)), [5000.101, 0, 1e6, 5000.1]
    element = hy.Element("m", {(0, 1): rate}, [1, 0], jumps=jumps)

    class Unit:
        def unfold(self, initial=None, measure=None):
            ups = [{"m": 0}, {"m": 1}]
            return hy.StructureChain(
                lambda t: [[-rate(t), rate(t)], [0, 0]], 0, [0, 1], ups, jumps=jumps
            )

    results = [element.evaluate(YEAR), unrepaired_unit(rate, jumps=jumps).transient(YEAR)]
    for structure in (hy.Plant([element]), Unit()):
        results.append(
            hy.compose(structure, lambda up: {"throughput": 1 - up["m"]}).transient(YEAR)
        )
    for result in results:
        assert result.availability.item() == pytest.approx(survival, abs=1e-12)


@pytest.mark.parametrize(
    ("jumps", "message"),
    [
        ([3, -1], "at least 0, got -1"),
        ([math.nan], "jumps must be finite"),
        (16, "flat sequence of times"),
        ([(16, 24), (40, 48)], "start and the end of each piece"),
        ("monday", "jumps must be numbers"),
    ],
)
def test_bad_jumps_are_refused(jumps, message):
    with pytest.raises(hy.ModelError, match=f"RewardModel.*{message}"):
        unrepaired_unit(lambda t: 1, jumps=jumps)
    with pytest.raises(hy.ModelError, match=f"Element 'm'.*{message}"):
        hy.Element("m", {(0, 1): lambda t: 1}, [1, 0], jumps=jumps)


def test_jumps_need_a_function_of_time():
    with pytest.raises(hy.ModelError, match="no rate here"):
        hy.RewardModel([[-1, 1], [0, 0]], {}, jumps=[1])
    with pytest.raises(hy.ModelError, match="no rate here"):
        hy.Element("m", {(0, 1): hy.Weibull(2, 9)}, [1, 0], jumps=[1])
