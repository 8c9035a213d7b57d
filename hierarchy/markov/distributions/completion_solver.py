"""Completion times on any chain without a timetable: their moments, distribution and due dates.

The completion time C of a lot x is the first time at which the accumulated reward Y(t) reaches x.
A due date is a quantile of C, and its level is the probability of meeting it. The moments of C come
from the first of these methods that applies:

1. The equations of `measures.completion`, for reward rates on a CTMC or on a small DTMC.
2. The Laplace transform in the lot size, for noise, impulses on a lattice, or rates that vary.
3. The integral of the survival function P(C > t) = P(Y(t) < x).

The distribution of C and the due dates always come from the distribution of Y(t).
"""

from contextlib import suppress
from functools import cache, cached_property, reduce
from operator import or_
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError, TooLargeError
from hierarchy.markov.accuracy import DEFAULT_TOLERANCE, Accuracy
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import ConstantImpulses, Reward, merged_levels
from hierarchy.markov.distributions import quantiles
from hierarchy.markov.distributions.characteristic_peaks import max_phases_in_series
from hierarchy.markov.distributions.completion_survival import CompletionSurvival
from hierarchy.markov.distributions.completion_tail import CompletionTail, TailBound
from hierarchy.markov.distributions.completion_transform import (
    MAX_MOMENT_ERROR,
    CompletionEstimate,
    ConstantRateCompletion,
    damping_and_period,
    varying_rate_completion,
)
from hierarchy.markov.distributions.distribution_solver import DistributionSolver
from hierarchy.markov.distributions.fourier_inversion import ACCEPTED_ERROR, TARGET_ERROR
from hierarchy.markov.distributions.point_masses import lattice_step
from hierarchy.markov.distributions.root_search import QuantileSearch
from hierarchy.markov.distributions.transforms.problem import TransformProblem
from hierarchy.markov.measures.completion import CompletionResult, ctmc_completion, dtmc_completion
from hierarchy.markov.measures.moments import Moments, reward_moments
from hierarchy.markov.measures.transient import expected_rewards

# A DTMC whose matrices have more entries uses `dtmc_completion` only if the method is "exact".
_MAX_RECURSION_ENTRIES = 500_000
_MIN_TOLERANCE = 1e-13  # for the probabilities from which a moment is integrated
_GUESS_TOLERANCE = 1e-6  # for the moments of the reward from which `_guess_end` extrapolates
_GUESS_STDS = 9  # A normal time has ended by this many standard deviations past its mean.
# Above this ratio of mean to standard deviation, the moments need more accurate probabilities.
_NARROW = 3
_TRANSFORM = "transform in the lot"


class _LotSolution(NamedTuple):
    """The result for one lot."""

    estimate: CompletionEstimate
    certain: bool  # whether the lot is finished with probability 1
    method: str = ""

    @property
    def error(self) -> float:
        """The error of the moments if the lot is certain, and otherwise that of its probability."""
        return self.estimate.moment_error if self.certain else self.estimate.probability_error


class CompletionSolver:
    """The completion times of some lots, for a reward that is never negative.

    `distribution` is the solver for the distribution of the reward. `method` and `tolerance` are
    the user's choices for that solver.
    """

    def __init__(
        self,
        chain: AnyChain,
        initial: Array,
        reward: Reward,
        lots: Array,
        method: str,
        tolerance: float | None,
    ) -> None:
        self._chain, self._initial, self._reward = chain, initial, reward
        self._lots, self._method, self._tolerance = lots, method, tolerance
        self._tail = CompletionTail(chain, initial, reward)
        self.distribution = DistributionSolver(chain, initial, reward, method, tolerance)
        self._survivals = {lot: self._new_survival(self.distribution, lot) for lot in lots.tolist()}
        # Where a more accurate survival function has replaced the first, this has its solver.
        self._finer_solvers: dict[float, DistributionSolver] = {}

    def _new_survival(self, solver: DistributionSolver, lot: float) -> CompletionSurvival:
        distinct_rates = merged_levels(self._reward.rate)[0]
        return CompletionSurvival(solver, lot, distinct_rates, is_discrete=self._chain.is_discrete)

    @property
    def model(self) -> tuple[AnyChain, Array, Reward]:
        """The chain, its initial distribution and the reward."""
        return self._chain, self._initial, self._reward

    def survival_function(self, lot: float) -> CompletionSurvival:
        """Return P(C > t) for one of the lots, as far as it has been computed."""
        return self._survivals[lot]

    @property
    def accuracy(self) -> Accuracy:
        """The methods, and the largest error of the probabilities so far."""
        finer = (solver.accuracy for solver in self._finer_solvers.values())
        return reduce(or_, finer, self.distribution.accuracy)

    def solve(self, order: int) -> CompletionResult:
        """Return the probability of finishing each lot, and the moments up to `order`."""
        chain, reward, lots = self._chain, self._reward, self._lots
        arguments = self._initial, reward.rate, lots, order, self._tolerance or DEFAULT_TOLERANCE
        if chain.has_constant_rates and reward.impulses is None and reward.noise is None:
            return ctmc_completion(chain, *arguments)
        if chain.is_discrete and reward.rate.any() and self._method != "inversion":
            # This counts the totals below the lot. Without a lattice, a fine step is assumed.
            n_totals = lots.max() / (lattice_step(reward.rate) or reward.rate.max() / 1e4)
            is_small = chain.entries <= _MAX_RECURSION_ENTRIES
            if self._method == "exact" or (is_small and n_totals <= limits.current().reward_levels):
                return dtmc_completion(chain, *arguments)
        return self._solve_each_lot(order)

    def _solve_each_lot(self, order: int) -> CompletionResult:
        probability, certain = np.ones(len(self._lots)), np.ones(len(self._lots), bool)
        mean, central, accuracy, errors = Moments.zeros(len(self._lots), order)
        spread_error = 0.0
        for k in np.flatnonzero(self._lots > 0):
            lot = float(self._lots[k])
            solution = self._solve_lot(lot, order)
            if not solution.error <= (self._tolerance or MAX_MOMENT_ERROR):
                raise ConvergenceError(
                    f"The completion time of a lot of {lot:g} reached an error of "
                    f"{solution.error:.1e} only. Pass a tolerance above that or a lower order, or "
                    "ask for distribution() at the times that matter."
                )
            accuracy |= Accuracy(solution.method, solution.error)
            certain[k] = solution.certain
            if solution.certain:
                mean[k], central[k] = solution.estimate.mean_and_central_moments()
                errors[k] = solution.estimate.central_errors
                spread_error = max(spread_error, solution.estimate.spread_error)
            else:
                probability[k] = np.clip(1 - solution.estimate.never_finished, 0, 1)
        moments = Moments(mean, central, accuracy, errors)
        return CompletionResult(probability, certain, moments, spread_error=spread_error)

    def _solve_lot(self, lot: float, order: int) -> _LotSolution:
        """Solve one lot by the transform in the lot size, or else through the distribution.

        A state is productive if some reward can still be earned from it.
        """
        productive = self._tail.productive_states(time=0.0)
        if not productive[self._initial > 0].any():
            zeros = np.zeros(order + 1)
            never = CompletionEstimate(never_finished=1.0, moments=zeros, errors=zeros)
            return _LotSolution(never, certain=False)
        if self._transform is not None and (estimate := self._transform.estimate(lot, order)):
            certain = self._tail.is_certain(lot, horizon=0.0, productive=productive)
            return _LotSolution(estimate, certain, _TRANSFORM)

        guess, mean_over_std = self._guess_end(lot)
        target = self._tolerance or TARGET_ERROR
        damping = damping_and_period(lot, order, self._reward)[0]
        # The horizon is a time beyond which the tail of C is negligible, by Chernoff's bound.
        tail = self._tail.chernoff_bound(lot, guess, damping, negligible=target / 100, order=order)
        horizon = float(tail.times[-1])
        certain = self._tail.is_certain(lot, horizon, tail.productive)
        if self._chain.has_varying_rates and self._reward.impulses is None:
            problem = TransformProblem(
                self._chain, self._initial, self._reward, tail.productive.astype(float)
            )
            estimate = varying_rate_completion(
                problem, lot, order if certain else 0, horizon, target
            )
            return _LotSolution(estimate, certain, _TRANSFORM)
        if not certain:
            unfinished = self.distribution.cdf_grid(
                tail.times[-1:], np.array([lot]), strict=True
            ).item()
            errors = np.array([self.distribution.errors.max() + tail.bounds[-1]])
            estimate = CompletionEstimate(unfinished, moments=np.ones(1), errors=errors)
            return _LotSolution(estimate, certain=False)
        estimate = self._integrate_survival(lot, order, guess, mean_over_std, tail)
        return _LotSolution(estimate, certain=True)

    def _integrate_survival(
        self, lot: float, order: int, guess: float, mean_over_std: float, tail: TailBound
    ) -> CompletionEstimate:
        """Return the moments as integrals of the survival function.

        The moments magnify the error of the probabilities, so those may need a smaller tolerance.
        """
        is_discrete = self._chain.is_discrete

        def integrate(survival: CompletionSurvival) -> CompletionEstimate:
            survival.extend_until(guess, level=0)
            return survival.moments(order, tail)

        @cache
        def with_tolerance(tolerance: float) -> CompletionEstimate | None:
            """Integrate with a new solver, or return None if it cannot reach this tolerance."""
            solver = DistributionSolver(
                self._chain, self._initial, self._reward, self._method, tolerance
            )
            with suppress(ConvergenceError, TooLargeError):
                estimate = integrate(survival := self._new_survival(solver, lot))
                if is_discrete:  # `cdf` and `due_dates` then use the finer survival function.
                    self._survivals[lot], self._finer_solvers[lot] = survival, solver
                return estimate
            return None

        accepted, estimate = self._tolerance or ACCEPTED_ERROR, None
        if self._tolerance and is_discrete and mean_over_std > _NARROW:
            # This heuristic estimates how much the moments magnify an error.
            magnification = mean_over_std if order < 3 else 5 * mean_over_std**3
            estimate = with_tolerance(max(accepted / magnification, _MIN_TOLERANCE))
        estimate = estimate or integrate(self._survivals[lot])
        # A long tail can still spoil the moments. One more attempt then cuts the tolerance by ten
        # times the factor by which they missed.
        if estimate.moment_error > accepted:
            solver = self._finer_solvers.get(lot, self.distribution)
            reached = min(solver.accuracy.error, self._tolerance or TARGET_ERROR)
            tolerance = max(reached * accepted / estimate.moment_error / 10, _MIN_TOLERANCE)
            estimate = with_tolerance(tolerance) or estimate
        return estimate

    @cached_property
    def _transform(self) -> ConstantRateCompletion | None:
        """The transform method for constant rates, if it applies.

        It runs on the reachable states. Those that can earn no more lose their transitions and leak
        at rate 1, so that the probability which leaks is that of never finishing.
        """
        if not self._chain.has_constant_rates:
            return None
        reachable, reward = self._chain.reachable(self._initial > 0), self._reward
        chain, initial = self._chain.restricted_to(reachable), self._initial[reachable]
        productive = self._tail.productive_states(time=0.0)[reachable]
        rates = Chain.from_matrix(sparse.diags_array(productive.astype(float)) @ chain.rates).rates
        noise = None if reward.noise is None else reward.noise[reachable] * productive
        impulses = None if reward.impulses is None else reward.impulses_within(reachable).impulses
        constant_impulses = None if impulses is None else ConstantImpulses(impulses(0.0))
        reward = Reward(reward.rate[reachable], constant_impulses, noise)
        return ConstantRateCompletion.if_applicable(
            Chain(rates, 1.0 - productive), initial, reward, max_phases_in_series(chain, initial)
        )

    def _early_times(self, lot: float) -> Array:
        """Return about an eighth and a quarter of the time that the lot takes at the top rate."""
        shortest = lot / (self._reward.mean_rate(time=1.0).max() or 1.0)
        times = shortest * np.array([1 / 8, 1 / 4])
        if self._chain.is_discrete:
            return np.ceil(times) + np.arange(2)  # two distinct slots
        # A rate that varies can exceed its value at time 1, as that of ageing failures does. So the
        # times are halved until at most half the lot is expected by the later one.
        for _ in range(40):
            path = expected_rewards(
                self._chain, self._initial, [self._reward], times, _GUESS_TOLERANCE
            )
            if path.integrals[1, 0] <= lot / 2:
                break
            times /= 2
        return times

    def _guess_end(self, lot: float) -> tuple[float, float]:
        """Return a time by which the lot is very likely finished, and the ratio E C / sqrt(Var C).

        Both come from the normal approximation, with the growth of the reward's mean and variance
        early in the run. The ratio is 0 if that growth is no guide.
        """
        times = self._early_times(lot)
        moments = reward_moments(
            self._chain, self._initial, self._reward, times, order=2, tolerance=_GUESS_TOLERANCE
        )
        rate = np.diff(moments.mean)[0] / np.diff(times)[0]
        variance_rate = max(np.diff(moments.variance)[0] / np.diff(times)[0], 0)
        with np.errstate(all="ignore"):
            mean, std = lot / rate, np.sqrt(variance_rate * lot / rate**3)
            guess = mean + _GUESS_STDS * std
        # An undefined or very late guess is replaced by an early one, which the callers extend. The
        # factors 100 and 8 are heuristic.
        if not 0 < guess < 100 * times[1]:
            guess, std = 8 * times[1], 0
        # The guess is a little late, so that a run without a failure does not finish exactly at it.
        return 1.001 * float(guess), float(mean / std) if std else 0.0

    def cdf(self, times: Array) -> Array:
        """Return P(C <= t) with shape (lots, times). It is monotone in time."""
        order, survivals = np.argsort(times), [self._survivals[lot] for lot in self._lots.tolist()]
        if self._chain.is_discrete and all(s.horizon >= times.max() > 0 for s in survivals):
            unfinished = np.array([survival(times[order]) for survival in survivals])
        else:
            unfinished = self.distribution.cdf_grid(times[order], self._lots, strict=True).T
        return np.maximum.accumulate(1 - unfinished, axis=1)[:, np.argsort(order)]

    def due_dates(self, solved: CompletionResult, levels: Array) -> Array:
        """Return the quantiles of C as (lots, levels). An unreachable level gives infinity."""
        dates = np.where(np.outer(self._lots, levels) > 0, np.inf, 0.0)
        means, stds = solved.moments.mean, np.sqrt(solved.moments.variance)
        for k in np.flatnonzero(self._lots > 0):
            lot, reachable = float(self._lots[k]), (levels > 0) & (levels < solved.probability[k])
            if solved.certain[k] and stds[k] == 0:
                dates[k, levels > 0] = means[k]
            elif reachable.any() and solved.certain[k]:
                dates[k, reachable] = self._quantiles(lot, levels[reachable], means[k], stds[k])
            elif reachable.any():
                guess, _ = self._guess_end(lot)
                dates[k, reachable] = self._quantiles(
                    lot, levels[reachable], mean=guess, std=guess / 10
                )
        return dates

    def _quantiles(self, lot: float, levels: Array, mean: float, std: float) -> Array:
        """Return the quantiles of one lot's completion time, given its rough `mean` and `std`."""
        scores = special.ndtri(levels)
        if self._chain.is_discrete:
            survival = self._survivals[lot]
            survival.extend_until(mean + (max(scores.max(), 0) + 1) * std, 1 - levels.max())
            return survival.quantile_slots(levels)
        has_only_rates = self._reward.impulses is None and self._reward.noise is None
        earliest = lot / self._reward.rate.max() if has_only_rates else 0.0
        # The first guesses take the delay beyond the earliest time to be lognormal.
        delay, scale = mean - earliest, min(std, mean)
        guesses = earliest + delay * _lognormal_quantiles(scores, scale / max(delay, 1e-300))
        searches = [
            QuantileSearch(level, low=earliest, high=np.inf, guess=guess, scale=scale)
            for level, guess in zip(levels.tolist(), guesses.tolist(), strict=True)
        ]
        return quantiles.due_dates(self.distribution, lot, searches)


def _lognormal_quantiles(scores: Array, cv: float) -> Array:
    """Return the quantiles at these normal scores of a lognormal of mean 1. `cv` is capped at 3."""
    variance = np.log1p(min(cv, 3) ** 2)
    return np.exp(scores * np.sqrt(variance) - variance / 2)
