"""From the runs' values of one quantity to its statistics, each with a standard error."""

import numpy as np

from hierarchy.base.arrays import Array, ratio

Pair = tuple[Array, Array]  # values, and their standard errors
_ROUNDING = 1e-13  # of a value; a smaller spread is none
_FEW = 10  # runs, which may all have been mild


def mean(samples: Array) -> Pair:
    """Along the first axis."""
    return samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(len(samples))


def mean_of_sums(sums: Array, runs: Array) -> Pair:
    """From the sum of the values and that of their squares, along the last axis."""
    value, square = sums[..., 0] / runs, sums[..., 1] / runs
    variance = square - value**2
    return value, np.sqrt(np.where(variance > _ROUNDING * square, variance, 0) / (runs - 1))


def allowing_for_rare(values: Array, errors: Array, runs: Array, *, are_counts: bool) -> Array:
    """The errors of means that are alike in kind, along the last axis.

    One that rests on a few runs gets a further run: of one event, or else as large as those of the
    largest mean.
    """
    squares = values**2 + (runs - 1) * errors**2
    is_rare = (errors > 0) & (runs * values**2 < _FEW * squares)
    further = 1.0 if are_counts else np.sqrt(squares.max(axis=-1, keepdims=True))
    return np.where(is_rare, np.hypot(errors, further / runs), errors)


def at_most(samples: Array, bounds: Array, *, strict: bool = False) -> Pair:
    """The share of samples up to each bound. Rounding does not move an atom."""
    edges = bounds + (-1e-11 if strict else 1e-11) * np.abs(bounds)
    share = np.sort(samples).searchsorted(edges, "left" if strict else "right") / len(samples)
    return share, np.sqrt(share * (1 - share) / (len(samples) - 1))


def quantiles(samples: Array, chances: Array) -> Pair:
    """The error is a quarter of the distance between the order statistics two errors to each side.

    That needs no density, and is 0 inside an atom.
    """
    ordered, count = np.sort(samples), len(samples)
    spread = 2 * np.maximum(np.sqrt(count * chances * (1 - chances)), 1)

    def at(ranks: Array) -> Array:
        return ordered[np.clip(np.ceil(ranks - 1e-9) - 1, 0, count - 1).astype(int)]

    low, value, high = (at(count * chances + side * spread) for side in (-1, 0, 1))
    width = np.subtract(high, low, out=np.zeros(len(chances)), where=low < high)
    is_rounding = (width <= 100 * _ROUNDING * np.abs(value)) & (width < np.inf)
    return value, np.where(is_rounding, 0, width / 4)


def relative_error(samples: Array, chances: Array) -> float:
    """The largest, of the mean and of those quantiles. An infinite value that is sure has none."""
    values, errors = quantiles(samples, chances)
    if np.isfinite(samples).all():
        values, errors = map(np.append, (values, errors), mean(samples))
    with np.errstate(invalid="ignore"):
        return float(ratio(errors, np.abs(values)).max(initial=0))


def telling_runs(samples: Array) -> float:
    """How many samples the variance rests on: all of them over their kurtosis."""
    if not np.isfinite(samples).all():
        return len(samples)
    squares = (samples - samples.mean()) ** 2
    if squares.max() <= (_ROUNDING * samples.mean()) ** 2:
        return 0.0
    squares /= squares.max()
    return float(squares.sum() ** 2 / (squares**2).sum())


def moments(samples: Array) -> dict[str, Pair]:
    """Ratios' errors are by the delta method. With an infinite sample, all are infinite."""
    if not np.isfinite(samples).all():
        return {name: (x + np.inf, x + np.inf) for name, (x, _) in moments(np.zeros(2)).items()}
    average, variance = samples.mean(), samples.var(ddof=1)
    if variance <= (_ROUNDING * average) ** 2:
        samples, variance = np.full(2, average), 0 * variance
    deviation, size = np.sqrt(variance), np.abs(average)
    # Each sample's influence on the logarithms of the variance and of the mean.
    on_variance, on_mean = (
        (samples - average) ** 2 / (variance or np.inf),
        samples / (average or np.inf),
    )
    figures = {"mean": mean(samples)}
    for name, value, influence in (
        ("std", deviation, on_variance / 2),
        ("cv", ratio(deviation, size), on_variance / 2 - on_mean),
        ("dispersion", ratio(variance, size), on_variance - on_mean),
    ):
        figures[name] = value, value * mean(influence)[1] if value < np.inf else value
    return figures | {"moment": mean(np.stack([samples, samples**2], axis=1))}
