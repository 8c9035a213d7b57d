"""The moments of a completion time, by inverting their Laplace transform in the lot size.

The completion time C of a lot x is the first time at which the accumulated reward Y(t) reaches x,
so P(C > t) = P(Y(t) < x). Hence the transform of E C^k in x is the integral over all time of
k t^(k-1) E exp(-s Y(t)) / s, which includes every tail, however long and rare. It is inverted by
the trapezoidal rule on the Bromwich contour, with a tapered sum. The moments are smooth in x, so
few values of s are needed, even where the distribution of C itself is sharp.

The rule recovers f(x) from its transform F as

    f(x) = sum over all whole k of exp(s_k x) F(s_k) / period,  s_k = damping + 2 pi i k / period.

Its aliasing error is about exp(-damping * period) f(x + period). The taper is a normal distribution
function, which takes the weights of the last terms smoothly to 0. A reward that takes only whole
steps has a generating function in place of a Laplace transform. Cauchy's integral formula inverts
it, by the trapezoidal rule on a circle.

With Brownian noise Y can fall, and P(C > t) = P(Y(t) < x) is then the definition of C. The noise
stands for the variation of a count of parts, which itself never falls.
"""

from collections.abc import Callable
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import special

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.distributions import costs
from hierarchy.markov.distributions.point_masses import lattice_step
from hierarchy.markov.distributions.transforms.characteristic import transform_integrals
from hierarchy.markov.distributions.transforms.problem import FrequencyGrid, TransformProblem
from hierarchy.markov.distributions.transforms.reduction import ReducedChain
from hierarchy.markov.linear.complex_systems import ComplexFactors
from hierarchy.markov.linear.fill_pattern import fill_pattern
from hierarchy.markov.measures.moments import central_errors, moments_from_series, shift_moments
from hierarchy.markov.measures.spread import skewness_errors

MAX_MOMENT_ERROR = 1e-2  # Without a stated tolerance, moments with a larger error are refused.
_PERIOD_IN_LOTS = 4  # period / lot; the inversion multiplies rounding errors by exp(damping * lot)
# These give damping * period. It grows with the order, since a higher moment grows faster with the
# lot, and so has a larger aliasing error.
_DAMPING, _DAMPING_PER_ORDER = 28.0, 1.7
# The taper's standard deviation in terms, which suits a singularity that is one lot away, and the
# number of standard deviations that it spans on each side.
_TAPER_WIDTH, _TAPER_STDS = 5.5, 8
_ROUNDING = 4e-15  # the rounding error of a term, relative to its size
_ALIASING_ERROR = 1e-11  # a bound on the rule's relative aliasing error, with a margin
# A cycle through L exponential phases in series is as regular as an Erlang-L time, so it makes the
# moments oscillate in the lot size. After n cycles the oscillation has decayed by about
# exp(-2 pi^2 n / L), which is 1e-7 at n = 0.8 L. A period of 4 lots then needs 3.2 L terms.
_TERMS_PER_PHASE = 4
_MANY_TERMS = 600  # With rates that vary, a longer sum may accept a larger error.


class CompletionEstimate(NamedTuple):
    """For one lot, the probability that it is never finished, or else its time's moments."""

    never_finished: float
    moments: Array  # about `centre`, from order 0 on
    errors: Array  # absolute; the entry at order 0 is the error of `never_finished`
    centre: float = 0.0

    def mean_and_central_moments(self) -> tuple[float, Array]:
        """Return the mean, and the central moments from order 0 on."""
        central = shift_moments(self.moments, -self.moments[1])
        central[1], central[2] = 0, max(central[2], 0)
        return float(self.centre + self.moments[1]), central

    @property
    def probability_error(self) -> float:
        """The absolute error of `never_finished`."""
        return max(float(self.errors[0]), _ALIASING_ERROR)

    @property
    def moment_error(self) -> float:
        """The largest relative error of the raw moments, the standard deviation and the skewness.

        The standard deviation's error is relative to the mean if that is larger, and the
        skewness's error is absolute while the skewness is below 1.
        """
        mean, central = self.mean_and_central_moments()
        errors = np.append(0, self.errors[1:])
        raw = np.maximum(np.abs(shift_moments(central, np.array(mean))), 1e-300)
        relative = list(shift_moments(errors, np.array(self.centre)) / raw)
        central_errors, std = shift_moments(errors, np.abs(self.moments[1])), np.sqrt(central[2])
        least_std = np.sqrt(max(central[2] - central_errors[2], 0))
        greatest_std = np.sqrt(central[2] + central_errors[2])
        relative.append(max(std - least_std, greatest_std - std) / max(mean, std))
        if len(central) > 3 and least_std:
            relative.append(central_errors[3] / max(std**3, abs(central[3])))
        return float(max(*relative, _ALIASING_ERROR))

    @property
    def central_errors(self) -> Array:
        """The absolute errors of the central moments, but at order 1 that of the mean."""
        return central_errors(self.moments, self.errors)

    @property
    def varies(self) -> bool:
        """Whether the variance can be told from 0."""
        return bool(self.mean_and_central_moments()[1][2] > self.central_errors[2])

    @property
    def spread_error(self) -> float:
        """The largest error of the standard deviation, the dispersion and the skewness.

        It is at least `moment_error`, because each of these errors is relative to its own statistic
        (or to 1, for a smaller skewness). That has no meaning for a variance that cannot be told
        from 0, which gets `moment_error`.
        """
        if not self.varies:
            return self.moment_error
        (mean, central), errors = self.mean_and_central_moments(), self.central_errors
        least_variance = central[2] - errors[2]
        relative = [self.moment_error, errors[2] / least_variance + self.errors[1] / mean]
        if len(central) > 3:
            skewness = abs(central[3]) / central[2] ** 1.5
            relative.append(skewness_errors(central, errors) / max(skewness, 1))
        return float(max(relative))


class _BromwichRule(NamedTuple):
    """A quadrature rule for the Bromwich integral."""

    points: Array  # the values of s
    weights: Array  # (2, points): the rule itself, and a shorter one that shows its error

    def invert(self, transforms: Array) -> tuple[Array, Array]:
        """Return the values at the lot and their errors, from transforms (orders, points)."""
        values, shorter = (transforms @ self.weights.T).real.T
        rounding = _ROUNDING * np.abs(transforms) @ np.abs(self.weights[0])
        return values, np.abs(values - shorter) + rounding


def damping_and_period(lot: float, order: int, reward: Reward) -> tuple[float, float]:
    """Return the real part of s, and the period of the trapezoidal rule.

    Noise can take Y below 0, and the period must be long enough for that tail to decay too. The
    tail's length is proportional to the dispersion (variance over mean), and 1.5 is a margin.
    """
    per_period, period = _DAMPING + _DAMPING_PER_ORDER * order, _PERIOD_IN_LOTS * lot
    if reward.noise is not None and (producing := reward.rate > 0).any():
        dispersion = (reward.noise[producing] / reward.rate[producing]).max()
        period = max(period, 1.5 * per_period * dispersion)
    return per_period / period, period


def _tapered_rule(lot: float, damping: float, period: float, full_terms: float) -> _BromwichRule:
    """Return the rule for a smooth function of the lot.

    `full_terms` is the number of terms before the taper, for a period of `_PERIOD_IN_LOTS` lots.
    The shorter rule has half as many. Each term but the first counts twice, for its conjugate.
    """
    stretch = period / lot / _PERIOD_IN_LOTS
    width = stretch * _TAPER_WIDTH
    middles = stretch * full_terms * np.array([1.0, 0.5]) + _TAPER_STDS * width
    terms = np.arange(ceil(middles[0] + _TAPER_STDS * width))
    points = damping + 2j * np.pi * terms / period
    weights = np.where(terms, 2, 1) * np.exp(points * lot) / period
    return _BromwichRule(points, weights * special.ndtr((middles[:, None] - terms) / width))


def _lattice_rule(steps: int, damping: float) -> _BromwichRule:
    """Return the rule on a circle, for a lot of whole steps. Its finite sum needs no taper."""
    period, terms = _PERIOD_IN_LOTS * steps, np.arange(_PERIOD_IN_LOTS * steps // 2 + 1)
    phase_factors = np.exp(2j * np.pi * (terms % _PERIOD_IN_LOTS) / _PERIOD_IN_LOTS)
    weights = np.where((terms == 0) | (terms == terms[-1]), 1, 2) * phase_factors / period
    weights *= np.exp(damping * steps)
    return _BromwichRule(damping + 2j * np.pi * terms / period, np.array([weights, weights]))


class ConstantRateCompletion:
    """The transform method on a CTMC, where each integral over time is a linear solve.

    It serves reward rates with noise, and impulses on a lattice without reward rates. The chain
    must leak (lose its probability) from the states that can produce no more. `step` is the step of
    the impulses' lattice, if there is one. `phases` bounds the number of phases in series, as
    `characteristic_peaks.max_phases_in_series` does.
    """

    def __init__(self, model: ReducedChain, step: float | None, phases: float) -> None:
        self._model, self._reward, self._step, self._phases = model, model.reward, step, phases

    @classmethod
    def if_applicable(
        cls, chain: Chain, initial: Array, reward: Reward, phases: float
    ) -> "ConstantRateCompletion | None":
        """Return the method, or None if the chain is too large or the reward is of another kind."""
        if (pattern := fill_pattern(chain.rates)) is None:
            return None
        step = None
        if reward.impulses is not None and (
            reward.rate.any() or (step := lattice_step(reward.amounts())) is None
        ):
            return None
        # No state is dropped. The class is used only for its linear systems, so any horizon serves.
        model = ReducedChain(chain, initial, reward, horizon=1.0, dropped=0.0, pattern=pattern)
        return cls(model, step, phases)

    def _rule(self, lot: float, order: int) -> _BromwichRule | None:
        """Return the quadrature rule, or None if it would cost too much."""
        damping, period = damping_and_period(lot, order, self._reward)
        # The 40 terms and the factor 2 are margins. The cost allows 100 more terms for the taper,
        # and roughly 20 solves beyond one for each order.
        full_terms = 40 + 2 * _TERMS_PER_PHASE * self._phases
        if self._step is None:
            n_points = (full_terms + 100) * period / lot / _PERIOD_IN_LOTS
        else:
            n_points = 2 * lot / self._step  # half the period, in steps
        if (
            cost := self._model.systems.cost(n_points, order + 20)
        ) > costs.MAX_COMPLETION_TRANSFORM:
            return None
        limits.check("work", cost, f"The completion time of {lot:g}", "Ask for a smaller lot.")
        if self._step is None:
            return _tapered_rule(lot, damping, period, full_terms)
        steps = max(ceil(lot / self._step - 1e-9), 1)  # The 1e-9 allows for rounding.
        return _lattice_rule(steps, damping * period / (_PERIOD_IN_LOTS * steps))

    def estimate(self, lot: float, order: int) -> CompletionEstimate | None:
        """Return the estimate for a lot, or None if it costs too much or the transform diverges."""
        if (rule := self._rule(lot, order)) is None:
            return None
        # The transform must exist at twice the damping, which leaves a margin.
        if not self._factorise(2 * rule.points[:1]).is_definite().all():
            return None  # Noise in states without output outweighs the damping.
        values, errors = self._invert(rule, order, self._raw_transforms)
        never_finished, raw = values[0], np.append(1, values[1:])
        has_little_noise = damping_and_period(lot, order, self._reward)[1] == _PERIOD_IN_LOTS * lot
        if self._step is not None or self._model.chain.leak.any() or not has_little_noise:
            return CompletionEstimate(never_finished, raw, errors)
        # Raw moments leave a small variance few digits, so the moments are taken again, centred.
        transforms = partial(self._centred_transforms, time_per_unit=raw[1] / lot)
        values, errors = self._invert(rule, order, transforms)
        moments, errors = np.append(1, values[1:]), np.append(0, errors[1:])
        return CompletionEstimate(never_finished=0.0, moments=moments, errors=errors, centre=raw[1])

    def _invert(
        self,
        rule: _BromwichRule,
        order: int,
        transforms: Callable[[ComplexFactors, Array, int], list[Array]],
    ) -> tuple[Array, Array]:
        """Return the inverses of `transforms` from the initial distribution, and their errors."""
        values = []
        for batch in self._model.systems.batches(len(rule.points), order):
            points = rule.points[batch]
            by_state = transforms(self._factorise(points), points, order)
            values.append(self._model.initial @ np.array(by_state))
        return rule.invert(moments_from_series(np.hstack(values).T).T)

    def _factorise(self, points: Array) -> ComplexFactors:
        """Factorise minus the generator of E exp(-s Y) at each s. On a lattice, s is per step."""
        model = self._model
        problem = TransformProblem(
            model.chain, model.initial, model.reward, np.ones(len(model.chain))
        )
        grid = _laplace_grid(problem, points / (self._step or 1))
        impulse_terms = problem.impulse_factors(grid)
        diagonal = problem.exponents(grid)[problem.level] + model.event_rates @ impulse_terms
        # Row 0 multiplies the chain's own rates, and each further row the events of one amount.
        edge_factors = np.vstack([np.ones(len(points)), impulse_terms])
        return model.systems.factorise(edge_factors, model.chain.leak[:, None] - diagonal)

    def _raw_transforms(self, factors: ComplexFactors, points: Array, order: int) -> list[Array]:
        """Return the transforms of P(never finished) and of E C^k / k!, each (states, points).

        With the matrix A of `_factorise`, they are A^-1 leak / s and A^-k 1 / s.
        """
        # The transform of the indicator of 0 < x is 1 / s, or on a lattice 1 / (exp(s) - 1).
        indicator = 1 / (points if self._step is None else np.expm1(points))
        transforms = [np.outer(np.ones(len(self._model.chain)), indicator)]
        for _ in range(order):
            transforms.append(factors.solve(transforms[-1]))
        return [factors.solve(np.outer(self._model.chain.leak, indicator)), *transforms[1:]]

    def _centred_transforms(
        self, factors: ComplexFactors, points: Array, order: int, time_per_unit: float
    ) -> list[Array]:
        """Return the transforms of E (C - c x)^k / k!, where c is `time_per_unit`.

        They are the coefficients f_k of the series in z of f, the transform of E exp(z (C - c x)).
        Let Q be the generator, and let the diagonal matrices R and S hold the reward rates and the
        noise. Then A(s) = s R - s^2 S / 2 - Q is the matrix of `_factorise`, and summing the series
        of `_raw_transforms` gives (A(s) - z)^-1 A(s) 1 / s for E exp(z C). The factor exp(-z c x)
        turns s into u = s + z c, so (A(u) - z) f = (R - u S / 2) 1. By powers of z,

            A f_0 = (R - s S / 2) 1
            A f_1 = D f_0 - (c S / 2) 1,              where D = I - c (R - s S) is `drift`
            A f_k = D f_(k-1) + (c^2 S / 2) f_(k-2).
        """
        assert self._reward.noise is not None
        rate, noise = self._reward.rate[:, None], self._reward.noise[:, None]
        drift = 1 - time_per_unit * (rate - points * noise)
        transforms = [factors.solve(rate - points * noise / 2)]
        for k in range(1, order + 1):
            earlier = time_per_unit * transforms[-2] if k > 1 else -1
            source = drift * transforms[-1] + time_per_unit * noise / 2 * earlier
            transforms.append(factors.solve(source))
        return transforms


def _laplace_grid(problem: TransformProblem, points: Array) -> FrequencyGrid:
    """Return the imaginary frequencies at which the characteristic function is E exp(-s Y)."""
    return FrequencyGrid(1j * points, 1j * np.outer(problem.amounts, points))


def varying_rate_completion(
    problem: TransformProblem, lot: float, order: int, horizon: float, target_error: float
) -> CompletionEstimate:
    """Apply the transform method to a chain whose rates vary, by integrating up to `horizon`.

    `problem.final` marks the states that can still produce, and by `horizon` almost no unfinished
    run may be left in them. Each jump of the rates can put a breakpoint into the moments, so terms
    are added until the error is small enough.
    """
    damping, period = damping_and_period(lot, order, problem.reward)
    earliest = min(lot / problem.reward.rate.max(), horizon)
    # The first number of terms is a rough guess, from the jumps that a typical run meets. The
    # factors by which it grows, and by which the target is relaxed, are heuristic too.
    full_terms = 30.0 + 8 * len(problem.chain.discontinuities(1.5 * earliest))
    while True:
        rule = _tapered_rule(lot, damping, period, full_terms)
        stopped, integrals = transform_integrals(
            problem, _laplace_grid(problem, rule.points), horizon, order
        )
        values, errors = rule.invert(np.vstack([stopped, integrals]) / rule.points)
        estimate = CompletionEstimate(values[0], np.append(1, values[1:]), errors)
        error = estimate.moment_error if order else estimate.probability_error
        accepted = 1e3 * target_error if len(rule.points) > _MANY_TERMS else target_error
        if error <= accepted or len(rule.points) > 8 * _MANY_TERMS:
            return estimate
        full_terms *= 4
