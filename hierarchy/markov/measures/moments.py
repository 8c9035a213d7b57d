"""The moments of accumulated reward Y(t), from the linear equations that they satisfy.

`evolution.equations` states them. They are solved for Y(t) - c t, where the centre c is near the
mean rate. That avoids finding the variance as the difference of two large numbers at long
horizons. The `order` is that of the highest moment, and a slot is one step of a DTMC.
An observer is a row of weights by which the solution is summed over the states.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from hierarchy.base import limits
from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.errors import ModelError
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetabled import TimetabledChain
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.evolution import squaring, timetable_propagators
from hierarchy.markov.evolution.equations import TransientSolution
from hierarchy.markov.evolution.propagators import propagator
from hierarchy.markov.measures.estimates import max_relative_error
from hierarchy.markov.measures.transient import check_result_size, expected_rewards

_MAX_CANCELLATION = 1e3  # the largest factor by which a moment may shrink when moved to the mean


class Moments(NamedTuple):
    """The moments of some random variables, such as Y(t) at several times.

    The union `a | b` of two accuracies has the methods of both, and the larger error.
    """

    mean: Array
    central: Array  # The orders, from 0 on, are along the last axis.
    accuracy: Accuracy
    errors: Array  # the absolute errors of `central`, but at order 1 that of the mean

    @classmethod
    def zeros(cls, count: int, order: int) -> "Moments":
        """Return the moments up to `order` of `count` variables that are always 0."""
        central = np.zeros((count, order + 1))
        central[:, 0] = 1
        return cls(np.zeros(count), central, Accuracy(), np.zeros_like(central))

    @property
    def raw(self) -> Array:
        """The moments about zero."""
        return shift_moments(self.central, self.mean)

    @property
    def variance(self) -> Array:
        """The second central moment, or 0 where that is only rounding."""
        variance = self.central[..., 2]
        return np.where(np.isinf(variance) | (variance > self.least_variance), variance, 0.0)

    @property
    def least_variance(self) -> Array:
        """The variance that the rounding of a constant can cause."""
        return (ROUNDING * self.mean) ** 2

    @property
    def skewness(self) -> Array:
        """The third standardised moment. It is 0 or infinite where the variance is."""
        cube = self.variance**1.5
        is_defined = (cube > 0) & np.isfinite(cube)
        return np.divide(self.central[..., 3], cube, out=np.array(cube), where=is_defined)


def shift_moments(moments: Array, shift: Array | float) -> Array:
    """Return the moments of Y + shift by the binomial theorem. Orders are along the last axis."""
    result = np.zeros_like(moments)
    orders = np.arange(moments.shape[-1])
    for j in orders:
        terms = special.comb(orders[j:], j) * moments[..., : len(orders) - j]
        result[..., j:] += terms * np.asarray(shift)[..., None] ** j
    return result


def moments_from_series(coefficients: Array) -> Array:
    """Return the moments E Y^k from the coefficients E Y^k / k!, which the equations solve for."""
    return coefficients * special.factorial(np.arange(coefficients.shape[-1]))


def _absolute_moments(moments: Array) -> Array:
    """Estimate E |Y|^k from the moments E Y^k. A solver's error is relative to these sizes.

    An odd moment can cancel to 0. The Cauchy-Schwarz inequality bounds its size by the geometric
    mean of its neighbours. The highest order has only Lyapunov's lower bound from the one before.
    """
    sizes, order = np.abs(moments), moments.shape[-1] - 1
    sizes[..., 1:-1:2] = np.sqrt(sizes[..., :-2:2]) * np.sqrt(sizes[..., 2::2])
    if order > 1 and order % 2:
        lower_bound = sizes[..., -2] ** (order / (order - 1))
        sizes[..., -1] = np.maximum(sizes[..., -1], lower_bound)
    return sizes


def central_errors(moments: Array, errors: Array) -> Array:
    """Return the absolute errors of the central moments, from those of `moments` about any point.

    They include the effect of the mean's error, which is itself the entry at order 1.
    """
    errors = np.concatenate([np.zeros_like(errors[..., :1]), errors[..., 1:]], axis=-1)
    sizes = np.abs(shift_moments(moments, -moments[..., 1]))
    through_mean = shift_moments(sizes, errors[..., 1]) - sizes
    result = shift_moments(errors, np.abs(moments[..., 1])) + through_mean
    result[..., 1] = errors[..., 1]
    return result


def _mean_errors(reward: Reward, times: Array, mean: Array, relative_error: float) -> Array:
    """Return the absolute error of each mean, in which rewards of both signs may have cancelled.

    The error is relative to the sum of the sizes of the positive and the negative part, which is
    |mean| plus twice the smaller part. Each part is at most the time multiplied by the largest rate
    of its sign.
    """
    if min(reward.rate.min(), reward.amounts().min(initial=0)) >= 0 or not times.any():
        return relative_error * np.abs(mean)
    rates = reward.mean_rate(float(times.max()))
    cancelling = max(min(rates.max(), -rates.min()), 0)
    return relative_error * (np.abs(mean) + 2 * cancelling * times)


def central_moments(
    times: Array,
    mean: Array,
    mean_errors: Array,
    order: int,
    moments_about: Callable[[float, Array], tuple[Array, Accuracy]],
) -> Moments:
    """Return the central moments, given `moments_about(c, times)` for those of Y(t) - c t.

    The mean rate up to the last time is a good centre c for most grids. Earlier times at which it
    is too many standard deviations off are solved again with a centre of their own.
    """
    _, central, accuracy, errors = Moments.zeros(len(times), order)
    pending = np.flatnonzero(times > 0) if order > 1 else np.empty(0, int)
    while len(pending):
        latest = pending[times[pending].argmax()]
        moments, solved = moments_about(mean[latest] / times[latest], times[pending])
        moments = moments / moments[:, :1]  # Moment 0 is the total probability.
        central[pending] = shift_moments(moments, -moments[:, 1])
        errors[pending] = central_errors(moments, solved.error * _absolute_moments(moments))
        # Cancellation is judged on the highest even moment, since an odd one may truly be 0.
        even = order - order % 2
        is_accurate = moments[:, even] <= _MAX_CANCELLATION * central[pending, even]
        # A time near the latest would get much the same centre again, so it is not repeated. The
        # share 0.8 is heuristic.
        repeat = ~is_accurate & (times[pending] < 0.8 * times[latest])
        # The solver's error is relative to the second moment about c, which exceeds the variance.
        second, variance = moments[~repeat, 2], central[pending[~repeat], 2]
        accuracy |= solved | Accuracy(
            error=max_relative_error(variance, solved.error * second, second)
        )
        pending = pending[repeat]
    central[:, 1], errors[:, 1] = 0, mean_errors
    return Moments(mean, central, accuracy, errors)


def _relative_accuracy(accuracy: Accuracy, values: Array, absolute_errors: Array) -> Accuracy:
    """Return `accuracy`, widened to cover the error of each value relative to that value."""
    # These are the sizes to which the solver's stated error is relative.
    scales = absolute_errors / accuracy.error
    return accuracy | Accuracy(error=max_relative_error(values, absolute_errors, scales))


def moment_accuracy(solution: TransientSolution, order: int) -> Accuracy:
    """Return the accuracy of a solution with one observer, relative to its moments of `order`."""
    if solution.errors is None:
        return solution.accuracy
    return _relative_accuracy(
        solution.accuracy, solution.values[..., order], solution.errors.values[..., order]
    )


def _mean_accuracy(solution: TransientSolution) -> Accuracy:
    """Return the accuracy of a solution, relative to each of its integrals."""
    if solution.errors is None:
        return solution.accuracy
    return _relative_accuracy(solution.accuracy, solution.integrals, solution.errors.integrals)


def _solve_moment_equations(
    chain: Chain | SlotChain | VaryingChain,
    initial: Array,
    reward: Reward,
    times: Array,
    order: int,
    tolerance: float,
    observers: Sparse,
    *,
    forward: bool,
    centres: Array | float,
) -> tuple[Array, Accuracy]:
    """Return the moments of the reward less `centres`, as (times, observers, orders).

    `centres` is one rate or, for a DTMC, may have one rate for each slot.
    """
    check_result_size(times, observers.shape[0], order)
    # This allows for roughly four arrays of doubles of the size of `start`.
    limits.check("memory", 32 * len(chain) * (order + 1), "The moments", "Ask for a lower order.")
    start = np.zeros((len(chain), order + 1))
    start[:, 0] = initial if forward else 1
    solution = propagator(chain).moments(
        start, reward, observers, times, tolerance, forward=forward, centres=centres
    )
    has_one_variance = order > 1 and observers.shape[0] == 1
    accuracy = moment_accuracy(solution, order=2) if has_one_variance else solution.accuracy
    return moments_from_series(solution.values), accuracy


def _slot_means(
    chain: SlotChain, initial: Array, reward: Reward, times: Array, tolerance: float
) -> tuple[Array, Array, Accuracy]:
    """Return every slot's expected reward, the expected totals at `times`, and the accuracy."""
    chain.check_work(times.max(), columns=1)
    solution = expected_rewards(chain, initial, [reward], np.arange(times.max() + 1), tolerance)
    return solution.values[:, 0, 0], solution.integrals[times.astype(int), 0], solution.accuracy


def _timetabled_moments(
    chain: TimetabledChain,
    initial: Array,
    reward: Reward,
    times: Array,
    order: int,
    tolerance: float,
) -> Moments:
    """Return the moments on a timetable, whose solver chooses the centres itself."""
    means = expected_rewards(chain, initial, [reward], times, tolerance)
    mean, accuracy = means.integrals[:, 0], means.accuracy
    _, central, _, errors = Moments.zeros(len(times), order)
    errors[:, 1] = _mean_errors(reward, times, mean, accuracy.error)
    if order == 1:
        return Moments(mean, central, accuracy, errors)
    check_result_size(times, n_observers=1, order=order)
    ones = sparse.csr_array(np.ones((1, len(chain))))
    _, series, solved = timetable_propagators.moments(
        chain, initial, reward, times, order, tolerance, ones
    )
    moments = moments_from_series(series[:, 0] / series[:, 0, :1])
    central = shift_moments(moments, -moments[:, 1])
    central[:, 1] = 0
    errors[:, 2:] = central_errors(moments, solved.error * _absolute_moments(moments))[:, 2:]
    cancellation = max_relative_error(central[:, 2], ROUNDING * moments[:, 2], moments[:, 2])
    return Moments(mean, central, accuracy | solved | Accuracy(error=cancellation), errors)


def reward_moments(
    chain: AnyChain, initial: Array, reward: Reward, times: Array, order: int, tolerance: float
) -> Moments:
    """Return the moments up to `order` of the reward accumulated until each time."""
    if chain.is_timetabled:
        return _timetabled_moments(chain, initial, reward, times, order, tolerance)
    # With rates that vary, only the forward equations serve all the times in one solution.
    forward = chain.has_varying_rates
    observer = sparse.csr_array((np.ones(len(chain)) if forward else initial)[None])

    def moments_about(centres: Array | float, times: Array) -> tuple[Array, Accuracy]:
        arguments = chain, initial, reward, times, order, tolerance, observer
        moments, accuracy = _solve_moment_equations(*arguments, forward=forward, centres=centres)
        return moments[:, 0], accuracy

    if chain.is_discrete and not squaring.is_cheaper_than_stepping(chain, order, times):
        # Subtracting each slot's own mean centres the reward at every time at once.
        rates, mean, accuracy = _slot_means(chain, initial, reward, times, tolerance)
        errors = _mean_errors(reward, times, mean, accuracy.error)
        moments = central_moments(
            times, mean, errors, order, lambda _, times: moments_about(rates, times)
        )
    else:
        means = expected_rewards(chain, initial, [reward], times, tolerance)
        mean, accuracy = means.integrals[:, 0], _mean_accuracy(means)
        errors = _mean_errors(reward, times, mean, means.accuracy.error)
        if means.errors is not None:
            errors = np.maximum(errors, means.errors.integrals[:, 0])
        moments = central_moments(times, mean, errors, order, moments_about)
    return moments._replace(accuracy=accuracy | moments.accuracy)


def _choose_centres(
    chain: AnyChain, initial: Array, reward: Reward, times: Array, tolerance: float
) -> tuple[Array | float, Array]:
    """Return a centre rate, or one for each slot of a DTMC, and its total until each time."""
    if chain.is_discrete:
        return _slot_means(chain, initial, reward, times, tolerance)[:2]
    totals = expected_rewards(chain, initial, [reward], times, tolerance).integrals[:, 0]
    centre = float(totals[times.argmax()] / max(times.max(), 1e-300))
    return centre, centre * times


def reward_moments_by_state(
    chain: AnyChain,
    initial: Array,
    reward: Reward,
    times: Array,
    order: int,
    tolerance: float,
    *,
    forward: bool,
) -> tuple[Array, Moments]:
    """Return the moments conditional on the final state if `forward`, or else on the initial state.

    The first result has the probability of each final state, or ones. Both are indexed by (times,
    states).
    """
    identity = sparse.eye_array(len(chain), format="csr")
    arguments = initial, reward, times, order, tolerance, identity
    if chain.is_timetabled:
        if not forward:
            raise ModelError(
                "by='initial' is not offered for a plant with crews' own shifts, maintenance or "
                "deliveries. Compose it with each initial= instead."
            )
        check_result_size(times, len(chain), order)
        offsets, series, accuracy = timetable_propagators.moments(chain, *arguments)
        joint = moments_from_series(series)
    else:
        centres, offsets = _choose_centres(chain, initial, reward, times, tolerance)
        joint, accuracy = _solve_moment_equations(
            chain, *arguments, forward=forward, centres=centres
        )
    # Moment 0 is the probability of the condition. The moments are about `offsets`, one amount for
    # each time.
    weights = joint[..., :1]
    moments = np.divide(joint, weights, out=np.zeros_like(joint), where=weights > 0)
    mean = (moments[..., 1] + offsets[:, None]) * (weights[..., 0] > 0)
    central = shift_moments(moments, -moments[..., 1])
    sizes = _absolute_moments(moments)
    # Squaring and the steps of a DTMC keep the relative accuracy of every state. Another method's
    # error is relative to the whole solution, so an unlikely final state has fewer correct digits.
    if not chain.is_discrete and accuracy.method != squaring.METHOD:
        whole = (sizes * weights).sum(axis=1) if forward else sizes.max(axis=1)
        sizes = np.divide(whole[:, None], weights, out=np.zeros_like(joint), where=weights > 0)
        sizes += np.abs(moments) * sizes[..., :1]  # The divisor has an error too.
    errors = central_errors(moments, accuracy.error * sizes)
    errors[..., 1] += ROUNDING * np.abs(offsets[:, None]) * (weights[..., 0] > 0)
    return weights[..., 0].clip(0, 1), Moments(mean, central, accuracy, errors)
