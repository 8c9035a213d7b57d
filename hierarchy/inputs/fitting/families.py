"""Maximum-likelihood fits to right-censored durations, and the choice among their families.

The likelihood is that of grouped data: the counts of durations in bins. That allows for a log's
rounding, even to 0, keeps a mixture from collapsing on tied values, and costs the same for a
million stops as for a hundred. The Bayesian information criterion chooses the family. If a
Kolmogorov-Smirnov test or a comparison of means rejects it, the Kaplan-Meier estimate is used, as
the family "observed". `log_survival` describes the shape parameters of each family.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.base.identifiers import identified_as
from hierarchy.model.fitted import family_knots, log_survival

_BINS = 120  # geometric bins between the shortest and the longest completed duration
_CENSORING_BINS = 20  # per unit of the logarithm of a censored time
_TIMES_PER_PARAMETER = 4  # a family is not tried with fewer completed times for each parameter
_FEWEST_FOR_A_TEST = 30  # completed times, with fewer of which no family is rejected
_KOLMOGOROV = 1.36  # the test's 5% point; a family with fitted parameters is rejected less often
_MEAN_TOLERANCE = 2.5  # the standard errors by which a family's mean may miss that of the data
_TAIL_TIMES = 4  # the number of longest times that an exponential tail replaces
_DIFFERENCE_STEP = 1e-5  # of the central differences that give the gradient
_LOG_FLOOR = -1e4  # the least log-probability, so that the optimiser can return from a poor guess
_LEAST_WEIGHT = 0.01  # the Akaike weight above which a fit is plausible
_MILLISECONDS_PER_HOUR = 3.6e6
_MINUTE = 1 / 60  # in hours


def _sums_from(counts: Array) -> Array:
    """Return the sum of the counts from each index on, followed by a 0."""
    return np.append(np.cumsum(counts[::-1])[::-1], 0)


class GroupedDurations(NamedTuple):
    """Completed and right-censored durations, as counts in bins."""

    edges: Array
    counts: Array  # of the durations that ended between each edge and the next
    censoring_times: Array  # the mean of each bin of censored durations, in increasing order
    censored_counts: Array

    @classmethod
    def of(cls, completed: Array, censored: Array) -> Self:
        """Group durations into geometric bins, with edges halfway between their rounded values."""
        step = resolution(completed)
        in_steps = np.maximum(completed / step, 1)
        grid = np.geomspace(in_steps.min(), in_steps.max(), _BINS)
        edges = step * np.unique(
            np.concatenate([[0, 0.5, round(grid[0]) - 0.5], grid.round() + 0.5])
        )
        counts = np.bincount(edges.searchsorted(completed, "right") - 1, minlength=len(edges) - 1)
        censored = censored[censored > 0]
        _, bins = np.unique(np.round(np.log(censored) * _CENSORING_BINS), return_inverse=True)
        censored_counts = np.bincount(bins)
        censoring_times = np.bincount(bins, censored) / np.maximum(censored_counts, 1)
        return cls(edges, counts, censoring_times, censored_counts)

    @property
    def midpoints(self) -> Array:
        """The midpoint of each bin of completed durations."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    def cumulative_hazards(self) -> Array:
        """Return minus the logarithm of the Kaplan-Meier estimate of survival at each edge."""
        first_later = self.censoring_times.searchsorted(self.midpoints)
        at_risk = _sums_from(self.counts)[:-1] + _sums_from(self.censored_counts)[first_later]
        with np.errstate(divide="ignore"):
            return np.append(0, -np.cumsum(np.log1p(-self.counts / np.maximum(at_risk, 1))))


def resolution(hours: Array) -> float:
    """Return the step to which the durations were rounded, as their greatest common divisor.

    One or two distinct values say little about it, so their step is at most a minute.
    """
    ticks = np.unique(np.round(hours * _MILLISECONDS_PER_HOUR)).astype(np.int64)
    step = int(np.gcd.reduce(ticks, initial=0)) / _MILLISECONDS_PER_HOUR or _MINUTE
    return step if len(ticks) > 2 else min(step, _MINUTE)


@identified_as("Law")
class FamilyEstimate(NamedTuple):
    """The estimated parameters of a family: a scale in hours, and a shape as in `log_survival`."""

    family: str
    scale: float
    shape: tuple[float, ...] = ()

    def survival(self, hours: Array) -> Array:
        """Return the probability that a duration exceeds each of `hours`."""
        return np.exp(log_survival(self.family, hours / self.scale, *self.shape))

    def mean_residual_life(self, ages: Array) -> Array:
        """Return the mean residual life at each age, or the age itself if hardly any reach it."""
        table = family_knots(self.family, self.shape)
        mean, survival = self.scale * table.standard_mean, self.survival(ages)
        # The table's times are in units of the mean. The equilibrium distribution function is the
        # integral of the survival function up to a time, divided by the mean.
        integral_beyond = mean * (
            1 - np.interp(ages / mean, table.times, table.equilibrium_probabilities)
        )
        return np.where(survival > 1e-9, integral_beyond / np.maximum(survival, 1e-9), ages)

    def dispersion(self, window: float, rarest: float) -> float:
        """Return the squared coefficient of variation that a censored sample can show.

        Durations are censored at `window`, or at the quantile that they exceed with the probability
        `rarest` if that is earlier. Let D be 1 for a completed duration and 0 for a censored one,
        and let T be its observed length. The result is Var(D - T / m) / E[D] with m = E[T] / E[D].
        """
        table = family_knots(self.family, self.shape)
        rare_quantile = np.interp(1 - rarest, table.probabilities, table.times)
        limit = min(window / (self.scale * table.standard_mean), rare_quantile)
        times = np.minimum(table.times, limit)
        probabilities = np.diff(np.interp(times, table.times, table.probabilities))
        midpoints = (times[1:] + times[:-1]) / 2
        p_completed = probabilities.sum()
        if not p_completed > 1e-9:
            return 1.0
        mean = (probabilities @ midpoints + (1 - p_completed) * limit) / p_completed
        of_completed = probabilities @ (1 - midpoints / mean) ** 2
        of_censored = (1 - p_completed) * (limit / mean) ** 2
        return float(of_completed + of_censored) / p_completed

    def narrowed(self, power: float) -> "FamilyEstimate":
        """Return a copy with the shape of T^power, or the nearest shape that the family has.

        T is the duration, and `power` is below 1, so the copy has less spread.
        """
        shape = np.array(self.shape)
        if self.family == "mixture":
            shape[1], shape[2:] = shape[1] ** power, shape[2:] * power
        elif self.family == "observed":
            n_times = len(shape) // 2
            tail_start = shape[n_times - 1]
            shape[-1] = (tail_start + shape[-1]) ** power - tail_start**power
            shape[:n_times] **= power
        else:  # the spread of log T goes as sigma, 1 / shape, or for a gamma time 1 / sqrt(shape)
            shape *= power ** {"lognormal": 1, "weibull": -1}.get(self.family, -2)
        return self._replace(shape=tuple(shape.tolist()))


class _CandidateFamily(NamedTuple):
    """A family to be fitted. In `bounds` and `guesses`, a mixture's weight is given as its odds."""

    family: str
    bounds: tuple[tuple[float, float], ...]  # the plausible range of each shape parameter
    # This gives the starting shapes, from the standard deviation of the durations' logarithms.
    guesses: Callable[[float], list[list[float]]]

    @property
    def n_parameters(self) -> int:
        """The number of parameters: the scale and those of the shape."""
        return 1 + len(self.bounds)

    @property
    def fewest_times(self) -> int:
        """The completed times that a fit needs. A mixture needs more, since it overfits easily."""
        return _TIMES_PER_PARAMETER * self.n_parameters * (2 if self.family == "mixture" else 1)


# The guesses are only rough starting points. The Weibull one uses that log T has the standard
# deviation 1.28 / shape, and the gamma one that its variance is about 1 / (shape - 0.4).
_CANDIDATES = (
    _CandidateFamily("exponential", (), lambda _: [[]]),
    _CandidateFamily("weibull", ((0.25, 50),), lambda spread: [[1.28 / spread]]),
    _CandidateFamily("lognormal", ((0.01, 2.5),), lambda spread: [[spread]]),
    _CandidateFamily("gamma", ((0.1, 2500),), lambda spread: [[spread**-2 + 0.4]]),
    _CandidateFamily(  # of two exponential times
        "mixture", ((0.01, 500), (1, 1e6)), lambda spread: [[4, math.exp(1.5 * spread)]]
    ),
    _CandidateFamily(  # of two lognormal times
        "mixture",
        ((0.01, 500), (1, 1e6), (0.03, 2), (0.03, 2)),
        lambda spread: [[odds, math.exp(2 * spread), spread / 2, spread / 2] for odds in (1, 8)],
    ),
)


def _shape_from_logs(family: str, logarithms: Array) -> list[Array]:
    """Return the shape for the optimiser's variables, turning a mixture's odds into a weight."""
    shape = list(np.exp(logarithms))
    return [shape[0] / (1 + shape[0]), *shape[1:]] if family == "mixture" else shape


def _log_likelihood(data: GroupedDurations, family: str, parameters: Array) -> Array:
    """Return the log-likelihood of each column of `parameters`, the logs of a scale and a shape."""
    filled, parameters = np.flatnonzero(data.counts), parameters[:, :, None]
    times = np.concatenate([data.edges[filled], data.edges[filled + 1], data.censoring_times])
    scale, shape = np.exp(parameters[0]), _shape_from_logs(family, parameters[1:])
    # This first, much lower floor keeps the logarithms finite, so that they can be subtracted.
    logs = log_survival(family, times / scale, *shape).clip(_LOG_FLOOR * 1e3)
    at_lower, at_upper, at_censoring = np.split(logs, [len(filled), 2 * len(filled)], axis=1)
    in_bin = at_lower + np.log(np.maximum(-np.expm1(at_upper - at_lower), 1e-300))
    of_completed = in_bin.clip(_LOG_FLOOR) @ data.counts[filled]
    return of_completed + at_censoring.clip(_LOG_FLOOR) @ data.censored_counts


def _maximum_likelihood(
    data: GroupedDurations, candidate: _CandidateFamily
) -> tuple[float, FamilyEstimate]:
    """Return the greatest log-likelihood of a family and its parameters, found by L-BFGS-B."""
    from scipy import optimize  # slow to import

    family, n_completed, logs = candidate.family, data.counts.sum(), np.log(data.midpoints)
    centre = np.average(logs, weights=data.counts)
    spread = max(math.sqrt(np.average((logs - centre) ** 2, weights=data.counts)), 0.02)
    exposure = data.counts @ data.midpoints + data.censored_counts @ data.censoring_times
    log_mean = math.log(exposure / n_completed)
    # The margins of 12 and 8 on the logarithm of the scale are merely generous.
    bounds = np.array([(centre - 12, log_mean + 8), *np.log(candidate.bounds).reshape(-1, 2)])
    identity = np.eye(len(bounds))
    offsets = _DIFFERENCE_STEP * np.column_stack([np.zeros(len(bounds)), identity, -identity])

    def value_and_gradient(parameters: Array) -> tuple[float, Array]:
        values = -_log_likelihood(data, family, parameters[:, None] + offsets) / n_completed
        forward, backward = values[1:].reshape(2, -1)
        return values[0], (forward - backward) / (2 * _DIFFERENCE_STEP)

    log_scale = {"lognormal": centre, "mixture": centre - spread / 2}.get(family, log_mean)
    starts = (np.append(log_scale, np.log(x)).clip(*bounds.T) for x in candidate.guesses(spread))
    optima = (optimize.minimize(value_and_gradient, x, jac=True, bounds=bounds) for x in starts)
    best = min(optima, key=lambda optimum: optimum.fun)
    shape = tuple(map(float, _shape_from_logs(family, best.x[1:])))
    return -best.fun * n_completed, FamilyEstimate(family, math.exp(best.x[0]), shape)


def _kaplan_meier(data: GroupedDurations) -> FamilyEstimate:
    """Return the Kaplan-Meier estimate, with an exponential tail in place of the longest times."""
    n_beyond = _sums_from(data.counts)
    last = np.flatnonzero(n_beyond >= _TAIL_TIMES)[-1]
    tail_start = data.edges[last]
    excess = data.counts @ (data.midpoints - tail_start).clip(0)
    excess += data.censored_counts @ (data.censoring_times - tail_start).clip(0)
    scale = data.counts @ data.midpoints / n_beyond[0]
    shape = [
        *data.edges[: last + 1] / scale,
        *data.cumulative_hazards()[: last + 1],
        excess / n_beyond[last] / scale,
    ]
    return FamilyEstimate("observed", float(scale), tuple(map(float, shape)))


def _passes_goodness_of_fit(data: GroupedDurations, fit: FamilyEstimate) -> bool:
    """Return whether a fit passes a Kolmogorov-Smirnov test and a test of its restricted mean.

    The second test is sensitive to the tail, which the first is not.
    """
    n_completed, empirical = data.counts.sum(), _kaplan_meier(data)
    gaps = np.abs(np.exp(-data.cumulative_hazards()) - fit.survival(data.edges))
    # Censoring makes the estimate's far end noisy, so the longest tenth of the times is left out.
    is_reliable = _sums_from(data.counts) >= n_completed / 10
    if gaps[is_reliable].max() > _KOLMOGOROV / math.sqrt(n_completed):
        return False
    # The restricted means are integrals of the survival functions, on a fine grid.
    times = np.union1d(data.edges, np.geomspace(data.edges[1] / 100, data.edges[-1], 400))
    fitted_mean, empirical_mean = (np.trapezoid(x.survival(times), times) for x in (fit, empirical))
    dispersion = max(x.dispersion(data.edges[-1], rarest=0) for x in (fit, empirical))
    # The further margin of 1% applies however many durations there are.
    tolerance = _MEAN_TOLERANCE * math.sqrt(dispersion / n_completed) + 0.01
    return bool(abs(math.log(fitted_mean / empirical_mean)) <= tolerance)


class FamilyChoice(NamedTuple):
    """The chosen fit, and the plausible fits as pairs of an Akaike weight and a fit."""

    best: FamilyEstimate
    plausible: list[tuple[float, FamilyEstimate]]


def choose_family(ended: Array, censored: Array) -> FamilyChoice:
    """Fit the families to completed and censored durations in hours, and choose one.

    Too few completed durations for any shape give an exponential fit, and no plausible ones.
    """
    if len(ended) < 2 * _TIMES_PER_PARAMETER:
        # If no duration has ended, half an event is assumed, which keeps the mean finite.
        mean = (ended.sum() + censored.sum()) / max(len(ended), 0.5)
        return FamilyChoice(FamilyEstimate("exponential", mean or 1.0), plausible=[])
    data = GroupedDurations.of(ended, censored)
    candidates = [candidate for candidate in _CANDIDATES if len(ended) >= candidate.fewest_times]
    log_likelihoods, fits = zip(*(_maximum_likelihood(data, x) for x in candidates), strict=True)
    n_parameters = np.array([candidate.n_parameters for candidate in candidates])
    best = fits[np.argmax(log_likelihoods - n_parameters * math.log(len(ended)) / 2)]  # by BIC
    can_test = len(ended) >= _FEWEST_FOR_A_TEST and np.count_nonzero(data.counts) > 2
    if can_test and not _passes_goodness_of_fit(data, best):
        empirical = _kaplan_meier(data)
        return FamilyChoice(empirical, [(1.0, empirical)])
    weighted = zip(special.softmax(log_likelihoods - n_parameters), fits, strict=True)
    return FamilyChoice(best, [(weight, fit) for weight, fit in weighted if weight > _LEAST_WEIGHT])
