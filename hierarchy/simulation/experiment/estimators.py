"""Estimators from independent replications: means, quantiles and moments with standard errors.

Some take `rare`, the allowance for events that the runs may have met too seldom (`rare_events`).
It replaces the largest deviations in the sample, where it exceeds them.
"""

from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array, ratio
from hierarchy.simulation.experiment.rare_events import RARE_COUNT, RareEvents

WithError = tuple[Array, Array]  # These are some estimates and their standard errors.
NO_RARE_EVENTS = RareEvents()
_ROUNDING = 1e-13  # A spread below this share of the value is taken for rounding.
_ATOM_TOLERANCE = 1e-11  # A sample within this share of a bound counts as lying on it.
_FEW_RUNS = 20  # A probability that rests on fewer runs gets the error of Agresti and Coull.


def mean(samples: Array) -> WithError:
    """Estimate the mean along the first axis."""
    return samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(len(samples))


def mean_from_sums(sums: Array, runs: Array) -> WithError:
    """Estimate the mean from the sum of the samples and that of their squares, on the last axis."""
    value, square = sums[..., 0] / runs, sums[..., 1] / runs
    with np.errstate(over="ignore", invalid="ignore"):
        variance = square - value**2
    variance = np.where(variance > _ROUNDING * square, variance, 0)
    # Where the squares have overflowed, nothing is known of the error.
    return value, np.sqrt(np.where(np.isinf(square), np.inf, variance) / (runs - 1))


def _unseen(samples: Array, rare: RareEvents) -> RareEvents:
    """Return the part of the allowance that the sample's largest deviations do not already show."""
    if not rare.squares:
        return rare
    first = max(len(samples) - RARE_COUNT, 0)
    largest = np.partition((samples - samples.mean()) ** 2, first)[first:]
    return RareEvents(
        max(rare.squares - largest.sum(), 0), max(rare.fourth_powers - largest @ largest, 0)
    )


def mean_with_allowance(samples: Array, rare: RareEvents) -> WithError:
    """Estimate the mean of a vector of samples, with an error that allows for the rare events."""
    value, error = mean(samples)
    return value, np.hypot(error, np.sqrt(_unseen(samples, rare).squares) / len(samples))


def variance_error(samples: Array, rare: RareEvents, variance: Array, error: Array) -> Array:
    """Widen the sampling `error` of an estimate of the samples' `variance`.

    The rare events add to it. The error is also proportional to the estimate, so an estimate that
    is too low has too small an error. That costs coverage in proportion to the squared relative
    error r^2, and the factor 1 + 4 r^2 makes up for it.
    """
    error = error * (1 + 4 * np.minimum(ratio(error, variance), 1) ** 2)
    return np.hypot(error, np.sqrt(_unseen(samples, rare).fourth_powers) / len(samples))


def probability_error(share: Array, runs: Array | int, is_random: Array | bool) -> Array:
    """Return the standard error of a probability that is estimated by this share of the runs.

    If few runs fall on one side, two are added to each side, as Agresti and Coull do. An event that
    no run saw then has an error too, unless it is known not to be random.
    """
    plain = np.sqrt(np.maximum(share * (1 - share), 0) / (runs - 1))
    adjusted = (share * runs + 2) / (runs + 4)
    is_rare = is_random & (np.minimum(share, 1 - share) * runs < _FEW_RUNS)
    return np.maximum(plain, is_rare * np.sqrt(adjusted * (1 - adjusted) / (runs + 4)))


def empirical_cdf(
    samples: Array, bounds: Array, is_random: Array | bool, *, strict: bool = False
) -> WithError:
    """Estimate the probability of at most each bound, or with `strict` of less than it."""
    edges = bounds + (-_ATOM_TOLERANCE if strict else _ATOM_TOLERANCE) * np.abs(bounds)
    share = np.sort(samples).searchsorted(edges, "left" if strict else "right") / len(samples)
    return share, probability_error(share, len(samples), is_random)


class QuantileIntervals(NamedTuple):
    """Quantiles, each with the order statistics two binomial standard deviations to either side.

    These bound a confidence interval that needs no density. Where the distribution has a gap, most
    of an interval can lie between two neighbouring samples, at `gap_start` and `gap_end`.
    """

    low: Array
    value: Array
    high: Array
    gap_start: Array  # the ends of the largest spacing between the samples in the interval
    gap_end: Array
    is_cut_short: Array  # whether the interval would pass an end of the sample

    @classmethod
    def of(cls, samples: Array, probabilities: Array) -> "QuantileIntervals":
        """Return the intervals for these probabilities."""
        ordered, count = np.sort(samples), len(samples)
        reach = 2 * np.maximum(np.sqrt(count * probabilities * (1 - probabilities)), 1)
        ranks = np.ceil(count * probabilities + np.outer([-1, 0, 1], reach) - 1e-9) - 1
        low, middle, high = ranks.clip(0, count - 1).astype(int)
        gaps = [
            first + _differences(ordered[first:last], ordered[first + 1 : last + 1]).argmax()
            for first, last in zip(low.clip(max=count - 2), high.clip(min=1), strict=True)
        ]
        starts = np.array(gaps, int)
        is_cut_short = (ranks[0] < 0) | (ranks[2] >= count)
        ends = ordered[starts], ordered[starts + 1]
        return cls(ordered[low], ordered[middle], ordered[high], *ends, is_cut_short)

    @property
    def width(self) -> Array:
        """The width of each interval, or 0 if that is only rounding."""
        width = _differences(self.low, self.high)
        return np.where(
            (width <= 100 * _ROUNDING * np.abs(self.value)) & (width < np.inf), 0, width
        )

    @property
    def gap(self) -> Array:
        """The largest spacing in each interval if it is over half the width, and otherwise 0."""
        spacing = np.minimum(_differences(self.gap_start, self.gap_end), self.width)
        return np.where((spacing > self.width / 2) | (spacing == np.inf), spacing, 0)

    def is_across_gap(self, hours: Array, probabilities: Array) -> Array:
        """Return whether most of each interval of calendar times is off shift.

        `hours` has the same samples in operating time.
        """
        return self.of(hours, probabilities).width < self.width / 2

    def errors(self, is_across_gap: Array | bool = False) -> Array:
        """Return the standard errors: a quarter of each width, which spans four of them.

        Across a gap in the sample or in the calendar, the error is half the way to the farther end.
        """
        farther = np.maximum(
            _differences(self.low, self.value), _differences(self.value, self.high)
        )
        return np.where((self.gap > 0) | is_across_gap, farther / 2, self.width / 4)


def _differences(low: Array, high: Array) -> Array:
    """Return high - low, which is 0 between two infinite values."""
    return np.subtract(high, low, out=np.zeros(len(low)), where=low < high)


def quantiles(
    samples: Array, probabilities: Array, rare: RareEvents, hours: Array | None = None
) -> WithError:
    """Estimate quantiles by order statistics. A quantile inside an atom is exact, with no error.

    Beyond the most extreme sample, the tail is taken to fall by a factor e for each standard
    deviation or each rare event's cost. For calendar times, `hours` has the same samples in
    operating time, which shows where an interval spans a gap in the calendar.
    """
    intervals = QuantileIntervals.of(samples, probabilities)
    is_across_gap = hours is not None and intervals.is_across_gap(hours, probabilities)
    errors, tails = intervals.errors(is_across_gap), np.minimum(probabilities, 1 - probabilities)
    if (is_beyond := intervals.is_cut_short & (tails > 0)).any():
        finite = samples[np.isfinite(samples)]
        spread = max(finite.std() if len(finite) else 0.0, rare.cost)
        steps = np.maximum(-np.log(len(samples) * tails[is_beyond]), 1)
        errors[is_beyond] = np.maximum(errors[is_beyond], spread * steps)
    return intervals.value, errors


def effective_size_of_variance(samples: Array) -> float:
    """Return the number of samples on which the variance rests: their count over their kurtosis."""
    if not np.isfinite(samples).all():
        return len(samples)
    squares = (samples - samples.mean()) ** 2
    if squares.max() <= (_ROUNDING * samples.mean()) ** 2:
        return 0.0
    squares /= squares.max()
    return float(squares.sum() ** 2 / (squares**2).sum())


def moments(samples: Array, rare: RareEvents) -> dict[str, WithError]:
    """Estimate the "mean", "std", "cv", "dispersion", and the raw "moment" of orders 1 and 2.

    The errors of the middle three are by the delta method. An infinite sample makes all infinite.
    """
    if not np.isfinite(samples).all():
        zeros = moments(np.zeros(2), NO_RARE_EVENTS)
        return {name: (x + np.inf, x + np.inf) for name, (x, _) in zeros.items()}
    average, variance = samples.mean(), samples.var(ddof=1)
    if variance <= (_ROUNDING * average) ** 2:
        samples, variance = np.full(len(samples), average), 0 * variance
    std, size = np.sqrt(variance), np.abs(average)
    # These are each sample's influence on the logarithms of the variance and of the mean.
    on_variance = (samples - average) ** 2 / (variance or np.inf)
    on_mean = samples / (average or np.inf)

    # The delta method gives the sampling errors. These are what the allowances add to them.
    unseen_mean = np.sqrt(_unseen(samples, rare).squares) / len(samples)
    plain = variance * mean(on_variance)[1]
    unseen_variance = np.sqrt(
        max(variance_error(samples, rare, variance, plain) ** 2 - plain**2, 0)
    )
    # The bound variance + 2 errors is mapped to std + 2 errors. Unlike the delta method, this also
    # works at a variance of 0.
    unseen_std = (np.sqrt(variance + 2 * unseen_variance) - std) / 2
    divisor = size or unseen_mean or 1.0  # The mean is 0 if the runs have seen no event.

    estimates = {"mean": mean_with_allowance(samples, rare)}
    for name, value, influence, unseen in (
        ("std", std, on_variance / 2, unseen_std),
        ("cv", ratio(std, size), on_variance / 2 - on_mean, unseen_std / divisor),
        ("dispersion", ratio(variance, size), on_variance - on_mean, unseen_variance / divisor),
    ):
        error = np.hypot(value * mean(influence)[1], unseen) if value < np.inf else value
        estimates[name] = value, error
    raw, errors = mean(np.stack([samples, samples**2], axis=1))
    unseen_square = np.hypot(2 * size * unseen_mean, unseen_variance)
    return estimates | {"moment": (raw, np.hypot(errors, [unseen_mean, unseen_square]))}
