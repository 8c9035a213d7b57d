"""Estimators from independent replications: means, quantiles and moments with standard errors."""

import numpy as np

from hierarchy.base.arrays import Array, ratio

WithError = tuple[Array, Array]  # These are some estimates and their standard errors.
_ROUNDING = 1e-13  # A spread below this share of the value is taken for rounding.
_FEW_RUNS = 10  # A mean that rests on fewer runs may have seen only mild cases.
_ATOM_TOLERANCE = 1e-11  # A sample within this share of a bound counts as lying on it.


def mean(samples: Array) -> WithError:
    """Estimate the mean along the first axis."""
    return samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(len(samples))


def mean_from_sums(sums: Array, runs: Array) -> WithError:
    """Estimate the mean from the sum of the samples and that of their squares, on the last axis."""
    value, square = sums[..., 0] / runs, sums[..., 1] / runs
    variance = square - value**2
    return value, np.sqrt(np.where(variance > _ROUNDING * square, variance, 0) / (runs - 1))


def widened_for_rare_events(
    values: Array, errors: Array, runs: Array, *, are_counts: bool
) -> Array:
    """Return the standard errors of some means of one kind, which lie along the last axis.

    If only a few runs contribute to a mean, its error is widened as if one further run had. That
    run has one event if the means are counts, and otherwise the largest root mean square of any.
    """
    mean_squares = values**2 + (runs - 1) * errors**2
    is_rare = (errors > 0) & (runs * values**2 < _FEW_RUNS * mean_squares)
    further = 1.0 if are_counts else np.sqrt(mean_squares.max(axis=-1, keepdims=True))
    return np.where(is_rare, np.hypot(errors, further / runs), errors)


def empirical_cdf(samples: Array, bounds: Array, *, strict: bool = False) -> WithError:
    """Estimate the probability of at most each bound, or with `strict` of less than it."""
    edges = bounds + (-_ATOM_TOLERANCE if strict else _ATOM_TOLERANCE) * np.abs(bounds)
    share = np.sort(samples).searchsorted(edges, "left" if strict else "right") / len(samples)
    return share, np.sqrt(share * (1 - share) / (len(samples) - 1))


def quantiles(samples: Array, probabilities: Array) -> WithError:
    """Estimate quantiles by order statistics.

    The error is a quarter of the distribution-free confidence interval, whose ends are the order
    statistics two binomial standard deviations to each side. It needs no density, and is 0 inside
    an atom.
    """
    ordered, count = np.sort(samples), len(samples)
    spread = 2 * np.maximum(np.sqrt(count * probabilities * (1 - probabilities)), 1)

    def order_statistics(ranks: Array) -> Array:
        return ordered[np.clip(np.ceil(ranks - 1e-9) - 1, 0, count - 1).astype(int)]

    low, value, high = (order_statistics(count * probabilities + k * spread) for k in (-1, 0, 1))
    width = np.subtract(high, low, out=np.zeros(len(probabilities)), where=low < high)
    is_rounding = (width <= 100 * _ROUNDING * np.abs(value)) & (width < np.inf)
    return value, np.where(is_rounding, 0, width / 4)


def relative_error(samples: Array, probabilities: Array) -> float:
    """Return the largest relative standard error of the mean and of these quantiles.

    An infinite mean is left out, and a quantile that is surely infinite has no error.
    """
    values, errors = quantiles(samples, probabilities)
    if np.isfinite(samples).all():
        values, errors = map(np.append, (values, errors), mean(samples))
    with np.errstate(invalid="ignore"):
        return float(ratio(errors, np.abs(values)).max(initial=0))


def effective_size_of_variance(samples: Array) -> float:
    """Return the number of samples on which the variance rests: their count over their kurtosis."""
    if not np.isfinite(samples).all():
        return len(samples)
    squares = (samples - samples.mean()) ** 2
    if squares.max() <= (_ROUNDING * samples.mean()) ** 2:
        return 0.0
    squares /= squares.max()
    return float(squares.sum() ** 2 / (squares**2).sum())


def moments(samples: Array) -> dict[str, WithError]:
    """Estimate the "mean", "std", "cv", "dispersion", and the raw "moment" of orders 1 and 2.

    The errors of the middle three are by the delta method. An infinite sample makes all infinite.
    """
    if not np.isfinite(samples).all():
        return {name: (x + np.inf, x + np.inf) for name, (x, _) in moments(np.zeros(2)).items()}
    average, variance = samples.mean(), samples.var(ddof=1)
    if variance <= (_ROUNDING * average) ** 2:
        samples, variance = np.full(2, average), 0 * variance
    std, size = np.sqrt(variance), np.abs(average)
    # These are each sample's influence on the logarithms of the variance and of the mean.
    on_variance = (samples - average) ** 2 / (variance or np.inf)
    on_mean = samples / (average or np.inf)
    estimates = {"mean": mean(samples)}
    for name, value, influence in (
        ("std", std, on_variance / 2),
        ("cv", ratio(std, size), on_variance / 2 - on_mean),
        ("dispersion", ratio(variance, size), on_variance - on_mean),
    ):
        estimates[name] = value, value * mean(influence)[1] if value < np.inf else value
    return estimates | {"moment": mean(np.stack([samples, samples**2], axis=1))}
