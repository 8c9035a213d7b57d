"""The calibration of every simulated estimator, on random models that have an exact answer.

In each family of models, at least 90% of the intervals of two stated errors must hold the exact
value. Run with `-s` to print the coverage, which `docs/background/validation.md` gives.
"""

import math
from collections import defaultdict

import numpy as np
import pytest
from scipy import stats

import hierarchy as hy
from tests.oracles import flows, renewal
from tests.oracles.renewal import log_uniform, random_time, series, two_machine_rate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
PROBABILITIES = [0.05, 0.5, 0.9]
WEEK = hy.Shifts("Mon-Fri 6-22")


class Coverage(defaultdict):
    """The misses of the estimates, in units of their stated errors, by estimator."""

    def __init__(self):
        super().__init__(list)

    def add(self, estimator, result, name, exact, tolerance=1e-9):
        """Record a variable's entries. `tolerance` is the relative error of the exact values."""
        misses = np.maximum(abs(result[name].values - exact) - tolerance * np.abs(exact), 0)
        errors = result[f"{name}_stderr"].values
        with np.errstate(divide="ignore", invalid="ignore"):
            self[estimator] += np.where(misses > 0, misses / errors, 0).ravel().tolist()

    def check(self, family):
        for estimator, scores in self.items():
            share, typical = np.mean(np.less_equal(scores, 2)), np.median(scores)
            print(f"\n{estimator}, {family}: {share:.1%} of {len(scores)}, median {typical:.2f}")
        assert all(np.mean(np.less_equal(scores, 2)) >= 0.9 for scores in self.values())


def random_markov_plant(rng, family):
    """Return a machine that jams often, in series with a component of this family."""
    repair = log_uniform(rng, 0.05, 1)
    jams = hy.Component("jams", mttf=repair * rng.uniform(10, 40), mttr=repair)
    if family == "rare long failures":
        options = {"mttf": log_uniform(rng, 1e4, 1e6), "mttr": log_uniform(rng, 20, 500)}
    elif family == "rare double failures":
        life = log_uniform(rng, 1e3, 2e4)
        options = {"mttf": life, "mttr": life * log_uniform(rng, 0.003, 0.03), "count": 2}
    elif family == "heavy tails":
        options = {"mttf": rng.uniform(10, 50), "mttr": renewal.rarely_long(rng, 1.0)}
    else:
        options = {"mttf": rng.uniform(20, 100), "mttr": rng.uniform(1, 8)}
    shifts = WEEK if family == "shifts" else None
    return series([jams, hy.Component("other", **options)], shifts=shifts)


def sample_size(rng, finest=1e-3):
    """Return either a fixed number of runs or a precision."""
    if rng.random() < 0.5:
        return {"runs": int(log_uniform(rng, 100, 3000))}
    return {"precision": log_uniform(rng, finest, 10 * finest)}


@pytest.mark.parametrize(
    "family",
    ["ordinary", "shifts", "rare long failures", "rare double failures", "heavy tails"],
)
def test_forecasts_against_the_exact_engine(family):
    rng, coverage = np.random.default_rng(list(family.encode())), Coverage()
    for _ in range(20):
        model, time = random_markov_plant(rng, family), rng.uniform(100, 400)
        query = {"time": time, "lot": rng.uniform(50, 200), "probability": PROBABILITIES}
        exact = hy.forecast(*model, method="exact", **query)
        for seed in rng.integers(2**31, size=10):
            # With a heavy tail, a completion time varies by about as much as its mean.
            size = sample_size(rng, 1e-2 if family == "heavy tails" else 1e-3)
            found = hy.forecast(*model, method="simulation", seed=seed, **query, **size)
            for estimator, names in {
                "means": ["reward_mean", "completion_mean"],
                "standard deviations": ["reward_std", "completion_std"],
                "losses and counts": ["lost_output", "failure_count"],
                "quantiles": ["reward_quantile"],
                "due dates": ["due_date"],
            }.items():
                for name in names:
                    coverage.add(estimator, found, name, exact[name].values, tolerance=1e-6)
    coverage.check(family)


def test_forecasts_with_fixed_repairs_against_the_poisson_distribution():
    """A lot of u hours is finished at u + d N, where N is Poisson with the mean u / MTTF.

    The output by t is below u exactly when that lot is finished after t.
    """
    rng, coverage = np.random.default_rng(1), Coverage()
    for seed in range(200):
        life, repair, time = log_uniform(rng, 10, 1e5), log_uniform(rng, 1, 50), 200.0
        model = series([hy.Component("press", mttf=life, mttr=hy.Fixed(repair))])
        query = {"time": time, "lot": 150, "probability": PROBABILITIES}
        found = hy.forecast(*model, seed=seed, **query, **sample_size(rng))
        repairs = stats.poisson(150 / life)
        coverage.add("means", found, "completion_mean", 150 + repair * repairs.mean())
        coverage.add("due dates", found, "due_date", 150 + repair * repairs.ppf(PROBABILITIES))
        amounts = np.linspace(0, time, 200_001)
        short = stats.poisson.sf((time - amounts) // repair, amounts / life)
        coverage.add("means", found, "reward_mean", time - np.trapezoid(short, amounts), 1e-8)
        quantiles = amounts[short.searchsorted(PROBABILITIES).clip(max=len(amounts) - 1)]
        coverage.add("quantiles", found, "reward_quantile", quantiles, tolerance=2e-5)
    coverage.check("fixed times")


def random_renewal_part(rng, name, family):
    """Return a component that alternates independently of any other, and its availability."""
    life, repair = rng.uniform(5, 50), rng.uniform(0.3, 3)
    if family == "maintenance by age":
        # The units share a limit, and so start in phase.
        weibull = stats.weibull_min(3, scale=log_uniform(rng, 30, 300))
        plan = hy.Maintenance(after=20, duration=2)
        part = hy.Component(name, mttf=weibull, mttr=repair, maintenance=plan)
        return part, renewal.availability_with_age_limit(weibull, repair, 20, 2)
    if family == "rare long failures" and name == "second":
        life, repair = log_uniform(rng, 1e4, 1e7), log_uniform(rng, 20, 500)
    kinds = {"heavy tails": ("exponential", "heavy"), "fixed times": ("fixed", "fixed")}
    life_kind, repair_kind = kinds.get(family, ("exponential", "fixed"))
    times = {
        "mttf": random_time(rng, life, life_kind),
        "mttr": random_time(rng, repair, repair_kind),
    }
    return hy.Component(name, **times), life / (life + repair)


@pytest.mark.parametrize(
    "family", ["heavy tails", "fixed times", "maintenance by age", "rare long failures"]
)
def test_long_run_rates_against_renewal_theory(family):
    rng, coverage = np.random.default_rng(list(family.encode())), Coverage()
    for seed in range(60):
        names = ["first", "second"]
        parts, shares = zip(*(random_renewal_part(rng, x, family) for x in names), strict=True)
        found = hy.forecast(
            *series(parts), time=math.inf, seed=seed, runs=int(rng.integers(32, 200))
        )
        coverage.add("long-run rates", found, "steady_rate", math.prod(shares))
        coverage.add("long-run rates", found, "downtime", 1 - np.array(shares))
    coverage.check(family)


def random_slow_line(rng):
    """Return the mean times of two nearly balanced machines, as (2, 2), and a large buffer."""
    life = rng.uniform(8, 12)
    lives = life, life * (1 + rng.choice([-1, 1]) * log_uniform(rng, 0.003, 0.2))
    return np.column_stack([lives, np.ones(2)]), round(log_uniform(rng, 10, 300))


def test_long_run_rates_with_slow_buffers_against_li_and_meerkov():
    rng, coverage = np.random.default_rng(2), Coverage()
    for seed in range(60):
        times, room = random_slow_line(rng)
        room = math.inf if seed % 6 == 0 else room
        model, rate = flows.line([1, 1], *times.T, room), two_machine_rate(*times.T, room)
        found = hy.forecast(*model, time=math.inf, seed=seed, runs=int(rng.integers(32, 200)))
        coverage.add("long-run rates", found, "steady_rate", rate)
        idle = times[:, 0] / times.sum(axis=1) - rate
        coverage.add("long-run rates", found.sel(stage="m1"), "starved", idle[1])
        if room < math.inf:
            coverage.add("long-run rates", found.sel(stage="m0"), "blocked", idle[0])
    coverage.check("slow buffers")


def test_sensitivities_with_slow_buffers_against_li_and_meerkov():
    rng, coverage = np.random.default_rng(3), Coverage()
    for seed in range(25):
        times, room = random_slow_line(rng)
        exact = renewal.elasticities(lambda x, room=room: two_machine_rate(*x.T, room), times)
        found = hy.sensitivity(*flows.line([1, 1], *times.T, room), seed=seed, runs=16)
        coverage.add("sensitivities", found, "elasticity", exact)
    coverage.check("slow buffers")


@pytest.mark.parametrize("family", ["heavy tails", "fixed times", "rare long failures"])
def test_sensitivities_against_renewal_theory(family):
    rng, coverage = np.random.default_rng(list(family.encode())), Coverage()
    for seed in range(25):
        names = ["first", "second"]
        parts, shares = zip(*(random_renewal_part(rng, x, family) for x in names), strict=True)
        found = hy.sensitivity(*series(parts), method="simulation", seed=seed, runs=16)
        coverage.add("sensitivities", found, "elasticity", np.outer(1 - np.array(shares), [1, -1]))
    coverage.check(family)


@pytest.mark.parametrize(("family", "cases"), [("slow buffers", 80), ("rare long failures", 200)])
def test_differences_between_allocations_against_li_and_meerkov(family, cases):
    """The third machine never stops, so only the first buffer counts."""
    rng, coverage = np.random.default_rng(list(family.encode())), Coverage()
    for seed in range(cases):
        times, total = random_slow_line(rng)
        if family == "rare long failures":
            times[1] *= log_uniform(rng, 30, 300)
        model = flows.line([1, 1, 1], [*times[:, 0], 1e15], [*times[:, 1], 1], 0)
        found = hy.allocate_buffers(*model, total, seed=seed)
        best, even = (
            two_machine_rate(*times.T, found[name].values[0])
            for name in ("buffer_size", "even_size")
        )
        coverage.add("differences", found, "gain", best - even)
        coverage.add("long-run rates", found, "output", best)
    coverage.check(family)
