"""Every kind of time has the mean, quantiles and log-survival function of its closed form."""

import math

import numpy as np
import pytest
from scipy import special, stats

import hierarchy as hy
from hierarchy.model.fitted import Fitted
from hierarchy.model.times import distribution_of


class OnlyDraws:
    def __init__(self, source):
        self.rvs = source.rvs


class OnlyQuantiles(OnlyDraws):
    def __init__(self, source):
        self.rvs, self.ppf = source.rvs, source.ppf


def erlang_log_survival(stages, x):
    """Return the logarithm of the Poisson probability of fewer than `stages` events."""
    counts = np.arange(stages)[:, None]
    return special.logsumexp(special.xlogy(counts, x) - special.gammaln(counts + 1), axis=0) - x


ERLANG = stats.gamma(4, scale=2)
ERLANG_FORMS = {
    "gamma of a mean": (lambda: distribution_of(8.0, cv=0.5), 1e-11),
    "phase-type": (lambda: distribution_of(hy.PhaseType.erlang(4, 8)), 1e-11),
    "frozen": (lambda: distribution_of(ERLANG), 1e-11),
    "uncertain": (lambda: distribution_of(hy.Uncertain(ERLANG, cv=0.3)), 1e-11),
    "fitted": (lambda: distribution_of(Fitted("gamma", 8, (4,))), 1e-3),
}


@pytest.mark.parametrize("form", ERLANG_FORMS)
def test_each_form_of_an_erlang_time_is_accurate_far_in_the_tail(form):
    make, tolerance = ERLANG_FORMS[form]
    time, points = make(), np.array([0, 0.5, 8, 60, 200, 3000, 1e6])
    expected = erlang_log_survival(4, points / 2)
    assert time.log_survival(points) == pytest.approx(expected, rel=tolerance, abs=1e-14)
    levels = np.array([0.01, 0.5, 0.999])
    assert time.quantile(levels) == pytest.approx(ERLANG.ppf(levels), rel=tolerance)
    assert (time.mean, time.upper_bound) == (pytest.approx(8), math.inf)
    assert time.log_survival([[1.0], [2.0]]).shape == (2, 1)
    assert time == make() and hash(time) == hash(make())


@pytest.mark.skipif(not hasattr(stats, "make_distribution"), reason="it needs SciPy 1.15")
def test_a_new_style_random_variable_is_accurate_far_in_the_tail():
    time, points = distribution_of(stats.exp(stats.Normal())), np.array([0.5, 3, 1e3, 1e20])
    assert time.log_survival(points) == pytest.approx(special.log_ndtr(-np.log(points)), rel=1e-10)
    assert distribution_of(stats.Uniform(a=1, b=3)).upper_bound == 3


def test_exponential_weibull_and_fixed_times():
    points = np.array([0, 2, 1e4])
    assert distribution_of(4.0).log_survival(points).tolist() == [0, -0.5, -2500]
    assert distribution_of(hy.Weibull(2, 4, age=9)).log_survival(points[:2]).tolist() == [0, -0.25]
    fixed = distribution_of(hy.Fixed(2))
    assert fixed.log_survival(points).tolist() == [0, -math.inf, -math.inf]
    assert fixed == distribution_of(2.0, cv=0) and fixed.is_fixed and fixed.upper_bound == 2


def test_a_stiff_phase_type_time_ignores_a_phase_that_it_never_enters():
    time = distribution_of(hy.PhaseType.hyperexponential([0.5, 0.5, 0], [1e-3, 1, 1e3]))
    points = np.array([1e-3, 1, 5e3])
    expected = np.logaddexp(-1e3 * points, -points) - math.log(2)
    assert time.log_survival(points) == pytest.approx(expected, rel=1e-10)


def test_a_heavy_tail_is_accurate():
    points = np.array([10, 1e8, 1e100])
    found = distribution_of(stats.pareto(1.5)).log_survival(points)
    assert found == pytest.approx(-1.5 * np.log(points), rel=1e-12)


@pytest.mark.parametrize(("wrapper", "tolerance"), [(OnlyQuantiles, 1e-2), (OnlyDraws, 0.1)])
def test_a_time_without_a_survival_function_gets_an_exponential_tail(wrapper, tolerance):
    time, points = distribution_of(wrapper(stats.expon(scale=2))), np.array([0, 1, 10, 100, 1e4])
    assert time.log_survival(points[:3]) == pytest.approx(-points[:3] / 2, rel=tolerance / 10)
    assert time.log_survival(points) == pytest.approx(-points / 2, rel=tolerance)
    assert (time.mean, time.upper_bound) == (pytest.approx(2, rel=0.005), math.inf)


@pytest.mark.parametrize(
    "source",
    [stats.uniform(1, 2), OnlyQuantiles(stats.uniform(1, 2)), OnlyDraws(stats.randint(2, 4))],
)
def test_nothing_survives_the_upper_bound(source):
    time = distribution_of(source)
    assert time.upper_bound == 3
    assert time.log_survival([2, 3, 4]) == pytest.approx([-math.log(2), -np.inf, -np.inf], rel=0.01)
