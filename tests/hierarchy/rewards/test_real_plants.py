"""On plants as they really are, every answer lies within its own stated error."""

import numpy as np
import pytest

from studies.models.real_plants import draw
from tests.oracles.real_plants import reference

QUICK, ALL = (*range(14, 21), *range(22, 25), 26, 27, 29, 30, 31, 832), 1016
SEEDS = [
    seed if seed in QUICK else pytest.param(seed, marks=pytest.mark.slow) for seed in range(ALL)
]
LARGEST_ERROR = 1e-4


def probabilities(seed):
    between = np.random.default_rng([seed, 1]).choice([0.01, 0.05, 0.2, 0.8, 0.95, 0.99])
    return [0.001, 0.5, float(between), 0.999]


def amounts(seed, case, law):
    """The body, both tails, the far lower tail, the atom at full output, and just below it."""
    rng = np.random.default_rng([seed, 2])
    mean, deviation = (estimate.value for estimate in law.accumulated(case.horizon))
    most = case.full_rate * case.horizon
    scores = np.array([rng.uniform(-1, 1), rng.uniform(-5, -2), rng.uniform(2, 4)])
    brief_stop = case.full_rate * 10 ** rng.uniform(-2, 0.5)
    return [*(mean + deviation * scores).tolist(), mean * rng.random(), most, most - brief_stop]


class Audit:
    """Asks one plant its questions, and collects all that is wrong with the answers."""

    def __init__(self, seed):
        self.case = draw(seed)
        self.model, self.law = self.case.model(), reference(self.case)
        self.faults = []

    def ask(self, method, *arguments, **options):
        options["processing_noise"] = self.case.noise
        words = [*map(repr, arguments), *(f"{name}={value}" for name, value in options.items())]
        self.question = f"{method}({', '.join(words)})"
        try:
            result = getattr(self.model, method)(*arguments, **options)
        except Exception as refusal:
            refusal.add_note("\n".join([f"{self.question} of {self.case}", *self.faults]))
            raise
        self.error = result.attrs["error"]
        self.question += f" by {result.attrs['method']}, with error {self.error:.3g}"
        self.require(0 <= self.error <= LARGEST_ERROR, "the stated error is too large")
        return result

    def require(self, holds, fault):
        if not holds:
            self.faults.append(f"{self.question}: {fault}")

    def close(self, name, got, right, error, scale=1.0):
        holds = got == right if np.isinf(right) else abs(got - right) <= self.error * scale + error
        self.require(holds, f"{name} is {got}, not {right} ± {error:.1g}")

    def brackets(self, name, probability, low, high, error):
        slack = self.error + error
        fault = f"{name}, for {probability}, is right from {low} to {high} ± {error:.1g}"
        self.require(low - slack <= probability <= high + slack, fault)

    def moments(self, result, prefix, right):
        scale = max(estimate.value for estimate in right)
        for name, estimate in zip((f"{prefix}_mean", f"{prefix}_std"), right, strict=True):
            self.close(name, result[name].item(), *estimate, scale)

    def accumulated(self):
        result = self.ask("accumulated", self.case.horizon)
        self.moments(result, "reward", self.law.accumulated(self.case.horizon))

    def distribution(self, amounts):
        result = self.ask("distribution", self.case.horizon, amounts)
        cdf, service = result.reward_cdf.values[0], result.service_level.values[0]
        for index, amount in enumerate(amounts):
            below, at_most, error = self.law.below(self.case.horizon, amount)
            self.close(f"reward_cdf at {amount}", cdf[index], at_most, error)
            self.close(f"service_level at {amount}", service[index], 1 - below, error)

    def quantile(self, probabilities):
        found = self.ask("quantile", self.case.horizon, probabilities).reward_quantile.values[0]
        for probability, amount in zip(probabilities, found.tolist(), strict=True):
            self.require(np.isfinite(amount), f"the quantile for {probability} is {amount}")
            if np.isfinite(amount):
                right = self.law.below(self.case.horizon, amount)
                self.brackets(f"the quantile {amount}", probability, *right)

    def completion(self, probabilities):
        lot = self.case.lot
        result = self.ask("completion", lot, probability=probabilities)
        ever = self.law.completion_probability(lot)
        self.close("completion_probability", result.completion_probability.item(), *ever)
        if right := self.law.completion(lot):
            self.moments(result, "completion", right)
        for probability, date in zip(probabilities, result.due_date[0].values, strict=True):
            name = f"the due date {date}"
            if date == np.inf:
                self.require(ever.value < 1, f"{name} is for a lot that is sure to be finished")
                self.brackets(name, probability, ever.value, 1, ever.error)
            elif date > 0:
                below, at_most, error = self.law.below(date, lot)
                self.brackets(name, probability, 1 - at_most, 1 - below, error)
            else:
                self.require(False, f"{name}, for {probability}, is not a positive time")


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.sampled(8)
def test_answers_are_within_their_stated_errors(seed):
    audit = Audit(seed)
    audit.accumulated()
    audit.distribution(amounts(seed, audit.case, audit.law))
    audit.quantile(probabilities(seed))
    audit.completion(probabilities(seed))
    assert not audit.faults, "\n".join([str(audit.case), *audit.faults])
