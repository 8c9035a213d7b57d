"""A sample as a Dataset, with the variables of the exact analyses."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hierarchy.base.arrays import Array
from hierarchy.base.units import amount_unit
from hierarchy.markov.accuracy import Accuracy
from hierarchy.model.calendar import Calendar
from hierarchy.rewards import results
from hierarchy.simulation import estimates
from hierarchy.simulation.core import ledger
from hierarchy.simulation.estimates import Pair
from hierarchy.simulation.sampling import Sample
from hierarchy.simulation.worker import INSTANT

Figures = dict[str, tuple[tuple[str, ...], Array, Array]]  # dimensions, values, standard errors
_NOISE = 1e-12  # of a share that is the difference of two totals


class Asked(NamedTuple):
    """The user's axes, checked. Runs answer each distinct time and lot once, in rising order."""

    axes: dict[str, Array]

    @classmethod
    def of(cls, calendar: Calendar, time: Any, amount: Any, lot: Any, probability: Any) -> "Asked":
        """An axis that is None is left out."""
        axes = {"time": results.times_on(calendar, time), "order": np.arange(1, 3)}
        if amount is not None:
            axes["amount"] = results.axis("amount", amount)
        if lot is not None:
            axes["lot"] = results.axis("lot", lot, least=0)
        if probability is not None:
            axes["probability"] = results.axis("probability", probability, least=0, most=1)
        return cls(axes)

    def distinct(self, name: str) -> Array:
        """The values of an axis in rising order; none if it is not there."""
        return np.unique(self.axes.get(name, np.empty(0)))


def _stacked(axis: str, rows: Iterable[Mapping[str, tuple[tuple[str, ...], Pair]]]) -> Figures:
    rows, figures = list(rows), {}
    for name, (dims, _) in rows[0].items() if rows else ():
        place = int(dims == ("order",))
        value, error = (np.stack([row[name][1][k] for row in rows], place) for k in (0, 1))
        figures[name] = (*dims[:place], axis, *dims[place:]), value, error
    return figures


def _moments(prefix: str, samples: Array) -> dict[str, tuple[tuple[str, ...], Pair]]:
    pairs = estimates.moments(samples).items()
    return {f"{prefix}_{name}": (("order",) * (name == "moment"), pair) for name, pair in pairs}


def _of_output(earned: Array, axes: Mapping[str, Array]) -> dict[str, tuple[tuple[str, ...], Pair]]:
    row = _moments("reward", earned)
    if "amount" in axes:
        below, error = estimates.at_most(earned, axes["amount"], strict=True)
        row["reward_cdf"] = ("amount",), estimates.at_most(earned, axes["amount"])
        row["service_level"] = ("amount",), (1 - below, error)
    if "probability" in axes:
        row["reward_quantile"] = ("probability",), estimates.quantiles(earned, axes["probability"])
    return row


def _of_lot(
    finished: Array, times: Array, axes: Mapping[str, Array]
) -> dict[str, tuple[tuple[str, ...], Pair]]:
    row = _moments("completion", finished)
    del row["completion_cv"]
    row["completion_probability"] = (), estimates.mean(np.isfinite(finished))
    row["completion_cdf"] = ("time",), estimates.at_most(finished, times)
    if "probability" in axes:
        dates, errors = estimates.quantiles(finished, chances := axes["probability"])
        row["due_date"] = (
            ("probability",),
            (np.where(chances > 0, dates, 0), np.where(chances > 0, errors, 0)),
        )
    return row


def _for_hours_off(found: Figures, sample: Sample) -> None:
    """The runs took each time for its last moment on shift, or for the first."""
    is_on = sample.job.policy.calendar.is_on(sample.times)
    if "expected_rate" in found:
        dims, values, errors = found["expected_rate"]
        found["expected_rate"] = dims, values * is_on, errors * is_on
    dims, values, errors = found["reliability"]
    begun = has_begun(sample)
    found["reliability"] = dims, np.where(begun, values, 1.0), errors * begun


def has_begun(sample: Sample) -> Array:
    """Whether the first shift has, by each time."""
    calendar = sample.job.policy.calendar
    return calendar.is_on(sample.times) | (calendar.scheduled(sample.times) > 0)


def figures(sample: Sample, asked: Asked) -> Figures:
    """Along the sample's own times and lots."""
    values, errors = estimates.mean_of_sums(sample.sums, sample.counts[:, None])
    found: Figures = {
        name: (("time",), values[:, k], errors[:, k]) for k, name in enumerate(ledger.GENERAL)
    }
    if sample.job.counts_events:  # no run has a rate at one moment
        del found["expected_rate"]
    if sample.job.clock_stops:
        _for_hours_off(found, sample)
    outputs = map(sample.earned, range(len(sample.times)))
    found |= _stacked("time", (_of_output(each, asked.axes) for each in outputs))
    dates = map(sample.finished, range(len(sample.lots)))
    return found | _stacked("lot", (_of_lot(each, sample.times, asked.axes) for each in dates))


def _factors(sample: Sample) -> dict[str, Array]:
    """By axis, what turns the runs' figures into those of the result."""
    policy, times = sample.job.policy, np.maximum(sample.times, INSTANT)
    clock = (
        np.maximum(policy.calendar.scheduled(times), INSTANT) if sample.job.clock_stops else times
    )
    hours = policy.crew_hours(times)
    return {
        "component": sample.times[:, None] > 0,
        "pool": np.divide(clock[:, None], hours, out=np.zeros(hours.shape), where=hours > 0),
        "stage": has_begun(sample)[:, None],
    }


def details(sample: Sample) -> Figures:
    """Those by component, pool and stage."""
    world, policy, first = sample.job.world, sample.job.policy, len(ledger.GENERAL)
    found: Figures = {}
    runs = sample.counts[:, None]
    pair, factors = estimates.mean_of_sums(sample.sums, runs), _factors(sample)
    groups = (
        ("component", ledger.BY_NAME, len(world.names)),
        ("pool", ("crew_utilization",), len(policy.crews)),
        ("stage", ledger.BY_STAGE, len(world.stages)),
    )
    for axis, names, count in groups:
        for k, name in enumerate(names if count else ()):
            own = slice(first + k, first + len(names) * count, len(names))
            values, errors = (each[:, own] * factors[axis] for each in pair)
            if axis == "component":
                are_counts = name in ledger.COUNTS
                errors = estimates.allowing_for_rare(values, errors, runs, are_counts=are_counts)
            is_real = np.abs(values) > (_NOISE if axis != "component" else INSTANT**0.5)
            if policy.has_maintenance or name not in ledger.OF_MAINTENANCE:
                found[name] = (
                    ("time", axis),
                    np.where(is_real, values, 0),
                    np.where(is_real, errors, 0),
                )
        first += len(names) * count
    return found


def dataset(
    sample: Sample,
    asked: Asked,
    found: Figures,
    labels: Mapping[str, Any],
    *,
    samples: bool = False,
) -> xr.Dataset:
    """In the user's order of times and lots. `labels` has the further axes."""
    variables: dict[str, tuple[tuple[str, ...], Array]] = {}
    for name, (dims, value, error) in found.items():
        variables |= {name: (dims, value), f"{name}_stderr": (dims, error)}
    axes = {**asked.axes, **labels}
    if samples:
        axes["run"] = np.arange(sample.runs)
        variables["reward_samples"] = ("run", "time"), _columns(sample.earned, sample.times)
        if len(sample.lots):
            variables["completion_samples"] = ("run", "lot"), _columns(sample.finished, sample.lots)
    for name, (dims, values) in variables.items():
        for dim in {"time", "lot"}.intersection(dims):
            values = values.take(asked.distinct(dim).searchsorted(axes[dim]), dims.index(dim))
        variables[name] = dims, values
    job = sample.job
    fewest = min([sample.counts.min(), *(len(sample.finished(k)) for k in range(len(sample.lots)))])
    units: dict[str, Any] = {
        "time_unit": job.plant.time_unit,
        "amount_unit": amount_unit(job.options.reward, job.plant.time_unit),
    }
    accuracy = Accuracy("Monte Carlo simulation", 0.5 / fewest**0.5)
    accuracy |= Accuracy("with processing noise" * bool(job.options.processing_noise))
    result = results.dataset(
        variables, axes, accuracy, reward=job.options.reward, calendar=job.policy.calendar, **units
    )
    return result.assign_attrs(runs=sample.runs, seed=str(job.options.seed))


def _columns(column: Callable[[int], Array], axis: Array) -> Array:
    return np.stack([column(k) for k in range(len(axis))], axis=1)
