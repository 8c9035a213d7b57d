"""The choice of a Bromwich series that gives a completion time's central moments on a timetable.

With Y(t) the output by time t, the completion time C of a lot x has the moments

    E (C - c)^k = (start - c)^k + integral from `start` on of k (t - c)^(k-1) P(Y(t) < x) dt,

provided that C is at least `start`. `timetabled_survival` inverts the Laplace transform of this
integral in x. If it starts at time 0, its errors are in proportion to the k-th power of the mean,
and they swamp the central moments of a time that varies little. So the integral here covers only
an interval around the mean, and the contour is as short as that interval allows.

Every choice rests on Chernoff's bound, which holds for each positive damping a:

    P(Y(t) < x) <= M(t, a) = exp(a x) E exp(-a Y(t)).

M(start, a) is also the factor by which the inversion with the damping a multiplies rounding errors.
"""

from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.errors import OR_SIMULATE, ConvergenceError
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetabled import TimetabledChain
from hierarchy.markov.distributions import costs
from hierarchy.markov.distributions.point_masses import ATOM_TOLERANCE
from hierarchy.markov.distributions.transforms import timetabled
from hierarchy.markov.distributions.transforms.problem import FrequencyGrid, TransformProblem
from hierarchy.markov.distributions.transforms.timetabled import TransformPropagator

# These are the dampings that are tried, times the amount of output that they damp. The square of
# exp(-320) is still a normal double.
_DAMPINGS = 320 / 2.0 ** np.arange(9)
_UNDERFLOW = 1e-200  # A transform below this is 0 for every one of those dampings.
# The interval starts when at least this / damping of the lot is still to be made. A smaller margin
# has less rounding error, but needs more terms.
_MARGIN = 4.0
# The interval may start when these shares of the top output by the mean time are still to come.
_SHARES_LEFT = 2 ** (-np.arange(22) / 3)
_MAX_STOPS = 20  # It may also start at the end of one of the last so many stops in production.
_LEAST_LOSS = 0.05  # The dampings for the lost output assume at least this share of the lot.
_ERROR_SHARE = 0.01  # the share of the target that each source of error is allowed
_ROUNDING_SHARE = 0.1  # the share of a larger, accepted error that rounding is allowed
_TAIL_SHARE = 1e-4  # The tail is followed until a doubling adds this share of its allowance.
_MAX_DOUBLINGS = 60
# A series starts with this * period / margin terms, and with no fewer than `_LEAST_TERMS`.
_TERMS_PER_MARGIN, _LEAST_TERMS = 20, 80
_SKEWNESS_ORDER = 3


class SeriesPlan(NamedTuple):
    """A Bromwich series for the survival function, and the interval over which it is integrated."""

    damping: float
    period: float
    # The absolute error allowed to a step of a transform, after its factor exp(damping * lot).
    negligible: float
    start: float
    end: float
    n_terms: float  # the least number of terms
    aliasing: float  # a bound on the aliasing error of a probability in the interval
    omitted: Array  # by order, a bound on what the times outside the interval add to a moment


def _least_terms(period: float, margin: float) -> float:
    """Return the terms that a series needs if the output `margin` is left to make at its start."""
    return max(_TERMS_PER_MARGIN * period / margin, _LEAST_TERMS)


def _laplace_problem(
    chain: TimetabledChain, initial: Array, reward: Reward, points: Array
) -> tuple[TransformProblem, FrequencyGrid]:
    """Return the equations of E exp(-s Y(t)), with a column for each of the points s."""
    problem = TransformProblem(chain, initial, reward, final=np.ones(len(chain)))
    return problem, FrequencyGrid(1j * points, phases=np.empty((0, len(points))))


def _log_values(transform: TransformPropagator, times: Array) -> Array:
    """Return the logarithm of a Laplace transform, with the shape (times, dampings)."""
    return np.log(np.maximum(np.abs(transform.at(times)), _UNDERFLOW))


def greatest_by_mode(chain: TimetabledChain, values: Array) -> Array:
    """Return the greatest of the states' non-negative values in each mode."""
    return np.array([values[states].max(initial=0) for states in chain.mode_states])


class SeriesPlanner:
    """The planner for one lot, whose completion time has roughly this `mean` and `std`.

    It aims at a relative error of `target` in the variance, the skewness and the raw moments up to
    `order`.
    """

    def __init__(
        self,
        chain: TimetabledChain,
        initial: Array,
        reward: Reward,
        lot: float,
        mean: float,
        std: float,
        order: int,
        target: float,
    ) -> None:
        self._chain, self._initial, self._reward, self._lot = chain, initial, reward, lot
        self._mean, self._std, self._orders = mean, std, np.arange(order + 1)
        self._allowed = _ERROR_SHARE * target
        self._dampings = _DAMPINGS / lot
        if reward.noise is not None and (noisy := reward.rate * reward.noise > 0).any():
            # Above this damping, the noise would make M(t, a) grow with time.
            greatest = (reward.rate[noisy] / reward.noise[noisy]).min()
            self._dampings *= min(greatest / self._dampings[0], 1)
        self._transform = TransformPropagator(
            *_laplace_problem(chain, initial, reward, self._dampings), _UNDERFLOW
        )

    def _log_bounds(self, times: Array, amount: float) -> Array:
        """Return the logarithms of the bounds on P(Y(t) < amount), as (times, dampings)."""
        return _log_values(self._transform, times) + self._dampings * amount

    def _allowed_probability(self, distance: Array | float) -> Array:
        """Return the probability that is negligible at this distance in time from the mean."""
        # Up to the skewness, an error is relative to a power of the standard deviation. Beyond it,
        # only raw moments are reported, whose scale is a power of the mean.
        order = self._orders[-1]
        central = np.minimum(self._std / distance, 1) ** min(order, _SKEWNESS_ORDER)
        return self._allowed * np.minimum(central, np.minimum(self._mean / distance, 1) ** order)

    def _starts(self, margins: Array) -> Array:
        """Return for each margin the latest time at which so much is almost surely left to make.

        The loss is the amount by which Y(t) falls short of the output at each mode's top rate.
        Chernoff's bound on the lower tail of the loss bounds the upper tail of Y(t).
        """
        chain, reward, mean = self._chain, self._reward, np.array([self._mean])
        top_rates = greatest_by_mode(chain, reward.rate)
        edges, index = chain.table.pieces_until(self._mean)
        top_by_edge = chain.table.integral(top_rates, edges)
        # A stop in production gives the moments a breakpoint, however early the interval starts.
        # So the end of a stop needs no margin, and the interval is shorter without the stop.
        stop_ends = edges[1:][top_rates[chain.table.modes[index]] == 0][-_MAX_STOPS:]
        on_grid = np.interp(top_by_edge[-1] * (1 - _SHARES_LEFT), top_by_edge, edges)
        times = np.append(on_grid, stop_ends)
        left = np.outer(np.arange(len(times)) < len(on_grid), margins) + ATOM_TOLERANCE * self._lot
        # A run has so much left to make if its loss exceeds this: (times, margins).
        needed = chain.table.integral(top_rates, times)[:, None] - self._lot + left

        typical_loss = max(top_by_edge[-1] - self._lot, _LEAST_LOSS * self._lot)
        if reward.noise is not None:  # The noise must not make the transform overflow.
            variance = chain.table.integral(greatest_by_mode(chain, reward.noise), mean)[0]
            typical_loss = max(typical_loss, np.sqrt(_DAMPINGS[0] * variance / 2))
        dampings = _DAMPINGS / typical_loss
        loss = Reward(top_rates[chain.mode] - reward.rate, None, reward.noise)
        problem = _laplace_problem(chain, self._initial, loss, dampings)
        logs = _log_values(TransformPropagator(*problem, _UNDERFLOW), times)
        log_bounds = (logs[:, None] + needed[:, :, None] * dampings).min(axis=2)
        is_safe = log_bounds <= np.log(self._allowed_probability(self._mean))
        if reward.noise is None:
            is_safe |= needed <= 0
        return (times[:, None] * is_safe).max(axis=0)

    def _periods(self, log_bounds: Array, margins: Array, aliasing: Array | float) -> Array:
        """Return for each damping but the first the least period with this `aliasing` error.

        `log_bounds` has a row for each of those dampings, with the bounds at its start.

        The aliases of the lot x are x + period, with the weight exp(-a period), and x - period,
        with the weight exp(a period). A larger damping b bounds the probability of the second by
        M(start, b) exp(-b period). Without noise, that probability is 0 for a period above x.
        """
        dampings, log_aliasing = self._dampings[1:], np.log(aliasing)
        excess = self._dampings - dampings[:, None]  # b - a, with the shape of `log_bounds`
        below = np.divide(
            log_bounds - log_aliasing, excess, out=np.full(excess.shape, np.inf), where=excess > 0
        ).min(axis=1)
        if self._reward.noise is None:
            below = np.minimum(below, self._lot + margins)
        return np.maximum(-log_aliasing / dampings, below)

    def _end(self, margin: float) -> tuple[float, Array]:
        """Return a time by which the lot and the margin are made, and the moments beyond it.

        The distance from the mean is doubled, and the bound at one time holds until the next.
        """
        distances, tails, is_past_margin = self._std * 2.0 ** np.arange(_MAX_DOUBLINGS), [], []
        for distance in distances:
            (log_bounds,) = self._log_bounds(np.array([self._mean + distance]), self._lot)
            bound, allowed = np.exp(log_bounds.min()), self._allowed_probability(2 * distance)
            tails.append(bound * (2 * distance) ** self._orders)
            with_margin = (log_bounds + self._dampings * margin).min()
            is_past_margin.append(with_margin <= np.log(allowed))
            if is_past_margin[-1] and bound <= _TAIL_SHARE * allowed:
                first = len(tails) - np.append(is_past_margin[::-1], False).argmin()
                return float(self._mean + distances[first]), np.sum(tails[first:], axis=0)
        raise ConvergenceError(
            f"A lot of {self._lot:g} may still be unfinished at time {distances[-1]:g}, so its "
            f"completion time's moments are out of reach. Ask for a lower order, {OR_SIMULATE}"
        )

    def _cost(self, damping: float, period: float, margin: float) -> float:
        """Return the cost of the first terms of a series."""
        n_terms = _least_terms(period, margin)
        points = damping + 2j * np.pi * np.arange(n_terms) / period
        problem = _laplace_problem(self._chain, self._initial, self._reward, points)
        return timetabled.cost(*problem, np.array([self._mean]))

    def _choose(self, periods: Array, margins: Array, rounding: Array, accepted: float) -> int:
        """Return the index of the best series, given each one's relative rounding error.

        A series that would be slow gives way to a cheaper one whose error is `accepted`.
        """
        # The number of terms is in proportion to period / margin. A short period also resolves a
        # breakpoint near the lot with fewer terms.
        ranking = np.lexsort([periods**2 / margins, np.maximum(rounding, self._allowed)])
        cost: dict[int, float] = {}
        for k in ranking.tolist():
            if not cost or rounding[k] <= _ROUNDING_SHARE * accepted:
                cost[k] = self._cost(self._dampings[1 + k], periods[k], margins[k])
                if cost[k] <= costs.TIMETABLE_REFINEMENT:
                    break
        return min(cost, key=cost.__getitem__)

    def plan(self, accepted: float) -> SeriesPlan:
        """Return a series that reaches the target, or the error `accepted` if that is slow."""
        dampings = self._dampings[1:]  # The first serves only to bound the aliasing of the others.
        margins = np.minimum(_MARGIN / dampings, self._lot)
        starts = self._starts(margins)
        log_bounds = self._log_bounds(starts, self._lot)
        # The rounding error of each series grows by M(start, a), which is on the first
        # superdiagonal. It affects the moments over the time `reach`, since the transform at the
        # start decays over about the time that 1 / damping of output takes.
        reach = self._mean - starts + self._mean / (dampings * self._lot)
        rounding = self._transform.relative_error * np.exp(log_bounds.diagonal(1))
        rounding *= self._allowed / self._allowed_probability(reach)
        periods = self._periods(log_bounds, margins, self._allowed_probability(self._mean))
        best = self._choose(periods, margins, rounding, accepted)

        # The chosen interval sets the error allowed to a probability, and so the final period.
        start, (end, omitted) = float(starts[best]), self._end(margins[best])
        negligible = float(self._allowed_probability(end - start))
        period = self._periods(log_bounds, margins, negligible)[best]
        if start:
            omitted += self._allowed_probability(self._mean) * self._mean**self._orders
        return SeriesPlan(
            damping=float(dampings[best]),
            period=float(period),
            negligible=negligible,
            start=start,
            end=end,
            n_terms=_least_terms(period, margins[best]),
            aliasing=2 * negligible,
            omitted=omitted,
        )
