"""From the runs' records to the variables of the exact analyses, each with its standard error."""

import numpy as np

from hierarchy.markov.compute.compilation import Array
from hierarchy.output.results import ratio
from hierarchy.simulation.engine import Record

Estimates = dict[str, tuple[tuple[str, ...], Array, Array]]  # dimensions, value, standard error


def _mean(samples: Array) -> tuple[Array, Array]:
    return samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(len(samples))


def _at_most(samples: Array, bounds: Array, *, strict: bool = False) -> tuple[Array, Array]:
    """For each column, the share of samples up to each bound. Rounding does not move an atom."""
    edges = bounds + (-1e-11 if strict else 1e-11) * np.abs(bounds)
    side = "left" if strict else "right"
    counts = [np.searchsorted(np.sort(column), edges, side=side) for column in samples.T]  # type: ignore[call-overload]
    share = np.array(counts) / len(samples)
    return share, np.sqrt(share * (1 - share) / (len(samples) - 1))


def _moments(prefix: str, axis: str, samples: Array) -> Estimates:
    """Ratios' errors are by the delta method. A column with an infinite sample is infinite."""
    finite = np.isfinite(samples).all(axis=0)
    samples = np.where(finite, samples, 0)
    mean, variance = samples.mean(axis=0), samples.var(axis=0, ddof=1)
    variance = np.where(variance > (1e-13 * mean) ** 2, variance, 0)
    deviation, size = np.sqrt(variance), np.abs(mean)
    # Each sample's influence on the logarithms of the variance and of the mean.
    on_variance = (samples - mean) ** 2 / np.where(variance > 0, variance, np.inf)
    on_mean = samples / np.where(mean != 0, mean, np.inf)
    figures = {"mean": _mean(samples)}
    for name, value, influence in (
        ("std", deviation, on_variance / 2),
        ("cv", ratio(deviation, size), on_variance / 2 - on_mean),
        ("dispersion", ratio(variance, size), on_variance - on_mean),
    ):
        figures[name] = value, value * _mean(influence)[1]
    figures["moment"] = _mean(np.stack([samples, samples**2], axis=1))
    return {
        f"{prefix}_{name}": (
            ("order",) * (name == "moment") + (axis,),
            np.where(finite, value, np.inf),
            np.where(finite, error, np.inf),
        )
        for name, (value, error) in figures.items()
    }


def estimates(record: Record, amounts: Array | None) -> Estimates:
    """Along the record's own times and lots."""
    times, (earned, uptime, rate, working) = record.times, np.moveaxis(record.seen, 2, 0)
    over_time = {
        "availability": working,
        "reliability": record.failed[:, None] > times,
        "interval_availability": np.divide(uptime, times, out=working.copy(), where=times > 0),
        "expected_rate": rate,
    }
    result: Estimates = {name: (("time",), *_mean(samples)) for name, samples in over_time.items()}
    result |= _moments("reward", "time", earned)
    if amounts is not None:
        result["reward_cdf"] = ("time", "amount"), *_at_most(earned, amounts)
        below, error = _at_most(earned, amounts, strict=True)
        result["service_level"] = ("time", "amount"), 1 - below, error
    if len(record.lots):
        result |= _moments("completion", "lot", record.finished)
        del result["completion_cv"]
        result["completion_probability"] = ("lot",), *_mean(np.isfinite(record.finished))
        result["completion_cdf"] = ("lot", "time"), *_at_most(record.finished, times)
    return result
