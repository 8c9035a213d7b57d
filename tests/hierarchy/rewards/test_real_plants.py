"""On realistic random plants, every result lies within its own stated error."""

import numpy as np
import pytest

from studies.models.real_plants import draw_plant
from tests.oracles.real_plants import reference_distribution

QUICK, ALL = (*range(14, 21), *range(22, 25), 26, 27, 29, 30, 31, 832), 1016
SEEDS = [
    seed if seed in QUICK else pytest.param(seed, marks=pytest.mark.slow) for seed in range(ALL)
]
LARGEST_ERROR = 1e-4


def probabilities(seed):
    """Return the probabilities for quantiles: both extremes, the median and a random one."""
    between = np.random.default_rng([seed, 1]).choice([0.01, 0.05, 0.2, 0.8, 0.95, 0.99])
    return [0.001, 0.5, float(between), 0.999]


def amounts(seed, case, reference):
    """Return amounts in the body, both tails and the far lower tail, at the atom and below it."""
    rng = np.random.default_rng([seed, 2])
    mean, std = (estimate.value for estimate in reference.accumulated(case.horizon))
    full_output = case.full_rate * case.horizon
    z_scores = np.array([rng.uniform(-1, 1), rng.uniform(-5, -2), rng.uniform(2, 4)])
    brief_stop = case.full_rate * 10 ** rng.uniform(-2, 0.5)
    return [
        *(mean + std * z_scores).tolist(),
        mean * rng.random(),
        full_output,
        full_output - brief_stop,
    ]


class Audit:
    """An audit runs one plant's analyses, and collects every disagreement with the reference."""

    def __init__(self, seed):
        self.case = draw_plant(seed)
        self.model, self.reference = self.case.model(), reference_distribution(self.case)
        self.faults = []

    def run_analysis(self, method, *arguments, **options):
        options["processing_noise"] = self.case.noise
        shown = [*map(repr, arguments), *(f"{name}={value}" for name, value in options.items())]
        self.call = f"{method}({', '.join(shown)})"
        try:
            result = getattr(self.model, method)(*arguments, **options)
        except Exception as error:
            error.add_note("\n".join([f"{self.call} of {self.case}", *self.faults]))
            raise
        self.error = result.attrs["error"]
        self.call += f" by {result.attrs['method']}, with error {self.error:.3g}"
        self.require(0 <= self.error <= LARGEST_ERROR, "the stated error is too large")
        return result

    def require(self, holds, fault):
        if not holds:
            self.faults.append(f"{self.call}: {fault}")

    def require_close(self, name, actual, expected, error, scale=1.0):
        holds = (
            actual == expected
            if np.isinf(expected)
            else abs(actual - expected) <= self.error * scale + error
        )
        self.require(holds, f"{name} is {actual}, not {expected} ± {error:.1g}")

    def require_bracketed(self, name, probability, low, high, error):
        slack = self.error + error
        fault = f"{name}, for {probability}, is correct from {low} to {high} ± {error:.1g}"
        self.require(low - slack <= probability <= high + slack, fault)

    def check_moments(self, result, prefix, expected):
        scale = max(estimate.value for estimate in expected)
        for name, estimate in zip((f"{prefix}_mean", f"{prefix}_std"), expected, strict=True):
            self.require_close(name, result[name].item(), *estimate, scale)

    def check_accumulated(self):
        result = self.run_analysis("accumulated", self.case.horizon)
        self.check_moments(result, "reward", self.reference.accumulated(self.case.horizon))

    def check_distribution(self, amounts):
        result = self.run_analysis("distribution", self.case.horizon, amounts)
        cdf, service = result.reward_cdf.values[0], result.service_level.values[0]
        for index, amount in enumerate(amounts):
            below, at_most, error = self.reference.cdf(self.case.horizon, amount)
            self.require_close(f"reward_cdf at {amount}", cdf[index], at_most, error)
            self.require_close(f"service_level at {amount}", service[index], 1 - below, error)

    def check_quantiles(self, probabilities):
        quantiles = self.run_analysis(
            "quantile", self.case.horizon, probabilities
        ).reward_quantile.values[0]
        for probability, amount in zip(probabilities, quantiles.tolist(), strict=True):
            self.require(np.isfinite(amount), f"the quantile for {probability} is {amount}")
            if np.isfinite(amount):
                expected = self.reference.cdf(self.case.horizon, amount)
                self.require_bracketed(f"the quantile {amount}", probability, *expected)

    def check_completion(self, probabilities):
        lot = self.case.lot
        result = self.run_analysis("completion", lot, probability=probabilities)
        completion_probability = self.reference.completion_probability(lot)
        self.require_close(
            "completion_probability", result.completion_probability.item(), *completion_probability
        )
        if expected := self.reference.completion(lot):
            self.check_moments(result, "completion", expected)
        for probability, date in zip(probabilities, result.due_date[0].values, strict=True):
            name = f"the due date {date}"
            if date == np.inf:
                self.require(
                    completion_probability.value < 1,
                    f"{name} is for a lot that is sure to be finished",
                )
                self.require_bracketed(
                    name, probability, completion_probability.value, 1, completion_probability.error
                )
            elif date > 0:
                below, at_most, error = self.reference.cdf(date, lot)
                self.require_bracketed(name, probability, 1 - at_most, 1 - below, error)
            else:
                self.require(False, f"{name}, for {probability}, is not a positive time")


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.sampled(8)
def test_answers_are_within_their_stated_errors(seed):
    audit = Audit(seed)
    audit.check_accumulated()
    audit.check_distribution(amounts(seed, audit.case, audit.reference))
    audit.check_quantiles(probabilities(seed))
    audit.check_completion(probabilities(seed))
    assert not audit.faults, "\n".join([str(audit.case), *audit.faults])
