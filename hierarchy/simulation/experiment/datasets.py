"""A sample as a Dataset, with the variables of the exact analyses and their standard errors."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from hierarchy.base.arrays import Array, ratio
from hierarchy.base.units import amount_unit
from hierarchy.composition.flow_binding import BoundFlow
from hierarchy.markov.accuracy import Accuracy
from hierarchy.model.flow import Flow
from hierarchy.rewards import results
from hierarchy.simulation.equipment.statistics import MAINTENANCE_VARIABLES
from hierarchy.simulation.experiment import estimators
from hierarchy.simulation.experiment.blocks import INSTANT
from hierarchy.simulation.experiment.configuration_cache import ConfigurationCache
from hierarchy.simulation.experiment.model import SimulationModel
from hierarchy.simulation.experiment.query import ForecastQuery
from hierarchy.simulation.experiment.rare_events import RareEvents
from hierarchy.simulation.experiment.sample import Sample
from hierarchy.simulation.material.statistics import LossObservation

_SHARE_ROUNDING = 1e-12  # A share is a difference of two totals, so a smaller one is rounding.
_TOTAL_ROUNDING = INSTANT**0.5  # A smaller total has accrued in the instant that stands for time 0.
# This entry among the components holds the output that has passed the slowest stage, not the last.
_IN_BUFFERS = "in buffers"
_LOSSES = set(LossObservation.zeros(0)[:].dtype.names or ())


class EstimatedVariable(NamedTuple):
    """A variable of a result, with its standard errors."""

    dims: tuple[str, ...]
    values: Array
    errors: Array


Estimates = dict[str, EstimatedVariable]


def plant_estimates(sample: Sample, query: ForecastQuery) -> Estimates:
    """Return the variables of the plant as a whole, along the sample's own times and lots."""
    estimates = _state_estimates(sample)
    if sample.model.knows_only_operating_time:
        estimates |= _corrected_off_shift(estimates, sample)
    if sample.model.counts_events:  # A count has no rate at one moment.
        del estimates["expected_rate"]
    by_time = (_reward_estimates(sample, k, query.axes) for k in range(len(sample.times)))
    by_lot = (_completion_estimates(sample, k, query.axes) for k in range(len(sample.lots)))
    return estimates | _stacked("time", by_time) | _stacked("lot", by_lot)


def _reward_rate(sample: Sample) -> float:
    """Return the most by which an outage can change the rate of reward, or 0 for a count."""
    if sample.model.counts_events or not (sample.hours[-1] and sample.allowances.is_random):
        return 0.0
    seen = np.abs(sample.rewards(len(sample.times) - 1)).max() / sample.hours[-1]
    return sample.allowances.reward_rate(seen)


def _state_estimates(sample: Sample) -> Estimates:
    """Return the variables that describe the plant's state at each time, or up to it."""
    means = {name: (x[:, 0], errors[:, 0]) for name, (x, errors) in sample.means("plant").items()}
    allowances, runs, hours = sample.allowances, sample.counts, sample.hours
    is_random = allowances.expected(hours).sum(axis=1) > 0
    downtimes = [allowances.for_downtime(*each).squares for each in zip(hours, runs, strict=True)]
    # A state that no run was in has the error of an event that no run saw.
    unseen = estimators.probability_error(np.zeros(len(runs)), runs, is_random)
    is_on_shift = sample.model.policy.calendar.is_on_shift(sample.times)
    further_errors = {
        "interval_availability": ratio(np.sqrt(downtimes) / runs, hours),
        "expected_rate": unseen * _reward_rate(sample) * is_on_shift,
    }
    estimates = {}
    for name, (values, errors) in means.items():
        if name in ("availability", "reliability"):
            errors = estimators.probability_error(values, runs, is_random)
        estimates[name] = EstimatedVariable(
            ("time",), values, np.hypot(errors, further_errors.get(name, 0))
        )
    return estimates


def _corrected_off_shift(estimates: Estimates, sample: Sample) -> Estimates:
    """Correct two variables at the times off shift, for which the runs took a moment on shift."""
    is_on_shift, has_begun = (
        sample.model.policy.calendar.is_on_shift(sample.times),
        _has_begun(sample),
    )
    dims, rates, rate_errors = estimates["expected_rate"]
    _, reliability, errors = estimates["reliability"]
    return {
        "expected_rate": EstimatedVariable(dims, rates * is_on_shift, rate_errors * is_on_shift),
        "reliability": EstimatedVariable(
            dims, np.where(has_begun, reliability, 1.0), errors * has_begun
        ),
    }


def _has_begun(sample: Sample) -> Array:
    """Return whether the first shift has begun by each time."""
    calendar = sample.model.policy.calendar
    return calendar.is_on_shift(sample.times) | (calendar.scheduled(sample.times) > 0)


def _moment_estimates(prefix: str, samples: Array, rare: RareEvents) -> Estimates:
    return {
        f"{prefix}_{name}": EstimatedVariable(("order",) if name == "moment" else (), *estimate)
        for name, estimate in estimators.moments(samples, rare).items()
    }


def _reward_estimates(sample: Sample, time: int, axes: Mapping[str, Array]) -> Estimates:
    """Return the variables of the reward at the time with this number."""
    rewards = sample.rewards(time)
    rare = sample.allowances.for_reward(sample.hours[time], rewards)
    estimates = _moment_estimates("reward", rewards, rare)
    if "amount" in axes:
        is_random = bool(rare.squares or np.ptp(rewards))
        cdf = estimators.empirical_cdf(rewards, axes["amount"], is_random)
        short, error = estimators.empirical_cdf(rewards, axes["amount"], is_random, strict=True)
        estimates["reward_cdf"] = EstimatedVariable(("amount",), *cdf)
        estimates["service_level"] = EstimatedVariable(("amount",), 1 - short, error)
    if "probability" in axes:
        quantiles = estimators.quantiles(rewards, axes["probability"], rare)
        estimates["reward_quantile"] = EstimatedVariable(("probability",), *quantiles)
    return estimates


def _completion_estimates(sample: Sample, lot: int, axes: Mapping[str, Array]) -> Estimates:
    """Return the estimates of one lot's completion time. `lot` is its index in the query."""
    completions, allowances = sample.completion_times(lot), sample.allowances
    rare = allowances.for_completion(completions)
    estimates = _moment_estimates("completion", completions, rare)
    del estimates["completion_cv"]
    is_random = bool(sample.lots[lot]) and allowances.is_random
    ever = np.isfinite(completions).mean()
    may_never_finish = is_random and bool(allowances.outages.is_permanent.any())
    error = estimators.probability_error(ever, len(completions), may_never_finish)
    cdf = estimators.empirical_cdf(completions, sample.times, is_random & (sample.hours > 0))
    estimates["completion_probability"] = EstimatedVariable((), ever, error)
    estimates["completion_cdf"] = EstimatedVariable(("time",), *cdf)
    if "probability" in axes:
        hours = sample.in_operating_time(completions)
        quantiles = estimators.quantiles(completions, axes["probability"], rare, hours)
        dates = (np.where(axes["probability"] > 0, each, 0) for each in quantiles)
        estimates["due_date"] = EstimatedVariable(("probability",), *dates)
    return estimates


def _gap_note(sample: Sample, probabilities: Array) -> str:
    """Return a sentence for each due date whose confidence interval is mostly time off shift."""
    sentences, unit = [], sample.model.plant.time_unit
    for k, lot in enumerate(sample.lots):
        times = sample.completion_times(k)
        dates = estimators.QuantileIntervals.of(times, probabilities)
        is_across = dates.is_across_gap(sample.in_operating_time(times), probabilities)
        sentences += [
            f"The due date of lot {lot:g} at the probability {probabilities[j]:g} straddles a gap "
            f"in the calendar: it lies between {dates.low[j]:.6g} and {dates.high[j]:.6g} {unit}."
            for j in np.flatnonzero(is_across)
        ]
    return " ".join(sentences)


def _stacked(axis: str, parts: Iterable[Estimates]) -> Estimates:
    """Join the estimates for each value of an axis. That axis comes first, or after `order`."""
    parts, stacked = list(parts), {}
    for name, (dims, _, _) in parts[0].items() if parts else ():
        place = int(dims == ("order",))
        stacked[name] = EstimatedVariable(
            (*dims[:place], axis, *dims[place:]),
            np.stack([part[name].values for part in parts], place),
            np.stack([part[name].errors for part in parts], place),
        )
    return stacked


def detailed_estimates(sample: Sample) -> Estimates:
    """Return the variables by component, by pool and by stage, for a detailed model."""
    rare = sample.allowances.for_details(sample.hours, sample.counts, _reward_rate(sample))
    has_begun, estimates = _has_begun(sample)[:, None], {}
    per_hour = ratio(1.0 * (sample.hours > 0), sample.hours)[:, None]
    per_crew_hour = _per_crew_hour(sample)
    run_times = sample.hours if sample.model.knows_only_operating_time else sample.times
    # The first factor converts the runs' means, and the second the allowances, which are totals.
    for kind, axis, factors, per_total in (
        ("losses", "component", sample.hours[:, None] > 0, 1.0),
        ("components", "component", sample.times[:, None] > 0, 1.0),
        ("pools", "pool", np.maximum(run_times, INSTANT)[:, None] * per_crew_hour, per_crew_hour),
        ("stages", "stage", has_begun, per_hour),
    ):
        least = _TOTAL_ROUNDING if axis == "component" else _SHARE_ROUNDING
        for name, (means, errors) in sample.means(kind).items():
            is_amount = kind == "losses" or name == "buffer_level"  # Its unit may be of any size.
            is_real = np.abs(means * factors) > (0 if is_amount else least)
            values, errors = (np.where(is_real, each * factors, 0) for each in (means, errors))
            errors = np.hypot(errors, padded(rare.get(name), values.shape) * per_total)
            estimates[name] = EstimatedVariable(("time", axis), values, errors)
    return relevant_details(sample.model, estimates)


def detail_axes(model: SimulationModel) -> dict[str, Array]:
    """Return the labels of the components, pools and stages. An empty axis is left out.

    The stages, and the entry for the output in the buffers, belong only to the throughput.
    """
    names, flow = list(model.policy.equipment.names), model.configure
    labels = {"component": names, "pool": list(model.policy.crews)}
    if isinstance(flow, Flow) and model.options.reward == "throughput":
        labels["stage"] = list(flow.stages)
        if flow.buffers:
            label = _IN_BUFFERS
            while label in names:
                label += "_"
            names.append(label)
    return {axis: np.array(each, str) for axis, each in labels.items() if each}


def relevant_details(model: SimulationModel, estimates: Estimates) -> Estimates:
    """Return those detailed variables that concern the model's plant and reward, on its axes."""
    axes, relevant = detail_axes(model), {}
    irrelevant = set() if model.policy.has_maintenance else MAINTENANCE_VARIABLES
    if model.options.reward != "throughput":
        irrelevant = irrelevant | _LOSSES
    for name, (dims, values, errors) in estimates.items():
        if dims[-1] in axes and name not in irrelevant:
            size = len(axes[dims[-1]])
            relevant[name] = EstimatedVariable(dims, values[..., :size], errors[..., :size])
    return relevant


def ideal_output(model: SimulationModel, dims: tuple[str, ...], hours: Array) -> Estimates:
    """Return the variable `ideal_output` for these hours on shift, if the reward is throughput."""
    if model.options.reward != "throughput":
        return {}
    if isinstance(model.configure, Flow):
        rate = BoundFlow(model.configure, model.plant).ideal.output.item()
    else:
        rate = ConfigurationCache(model).shapley.ideal
    return {"ideal_output": EstimatedVariable(dims, rate * hours, np.zeros(hours.shape))}


def _per_crew_hour(sample: Sample) -> Array:
    """Return one over the crews' time on duty, or 0 if they have had none, by time and pool."""
    hours = sample.model.policy.crew_hours(np.maximum(sample.times, INSTANT))
    return ratio(1.0 * (hours > 0), hours)


def padded(values: Array | None, shape: tuple[int, ...]) -> Array:
    """Return the values in this shape. The last axis is cut, or filled up with zeros.

    The losses have a further entry for the buffers, and a flow's stages may not be observed.
    """
    result = np.zeros(shape)
    if values is not None:
        size = min(shape[-1], values.shape[-1])
        result[..., :size] = values[..., :size]
    return result


def to_dataset(sample: Sample, query: ForecastQuery) -> xr.Dataset:
    """Return the answer to a query for finite times, in the user's order of times and lots."""
    model, estimates, axes = sample.model, plant_estimates(sample, query), dict(query.axes)
    if model.options.is_detailed:
        hours = model.policy.calendar.scheduled(sample.times)
        estimates |= detailed_estimates(sample) | ideal_output(model, ("time",), hours)
        axes |= detail_axes(model)
    variables = with_standard_errors(estimates)
    completion_times = [sample.completion_times(k) for k in range(len(sample.lots))]
    if query.has_samples:
        axes["run"] = np.arange(sample.runs)
        rewards = [sample.rewards(k) for k in range(len(sample.times))]
        variables["reward_samples"] = ("run", "time"), np.stack(rewards, axis=1)
        if completion_times:
            variables["completion_samples"] = ("run", "lot"), np.stack(completion_times, axis=1)
    distinct = {"time": sample.times, "lot": sample.lots}
    positions = {dim: distinct[dim].searchsorted(axes[dim]) for dim in distinct.keys() & axes}
    for name, (dims, values) in variables.items():
        for dim in positions.keys() & dims:
            values = values.take(positions[dim], dims.index(dim))
        variables[name] = dims, values
    fewest_runs = min([sample.counts.min(), *map(len, completion_times)])
    result = labelled_dataset(sample, variables, axes, fewest_runs)
    if note := _gap_note(sample, query.distinct("probability")):
        result.attrs["note"] = note
    return result


def with_standard_errors(estimates: Estimates) -> dict[str, tuple[tuple[str, ...], Array]]:
    """Return the dimensions and values of each variable, and those of its `<name>_stderr`."""
    variables: dict[str, tuple[tuple[str, ...], Array]] = {}
    for name, (dims, values, errors) in estimates.items():
        variables |= {name: (dims, values), f"{name}_stderr": (dims, errors)}
    return variables


def labelled_dataset(
    sample: Sample,
    variables: Mapping[str, results.VariableData],
    axes: Mapping[str, Array],
    fewest_runs: int,
    terms: results.Descriptions | None = None,
) -> xr.Dataset:
    """Return the variables with their units, and with the attributes of a simulated result."""
    model = sample.model
    # The stated error is the largest standard error that a probability can have.
    accuracy = Accuracy("Monte Carlo simulation", 0.5 / fewest_runs**0.5)
    if model.options.processing_noise:
        accuracy |= Accuracy("with processing noise")
    result = results.dataset(
        variables,
        axes,
        accuracy,
        reward=model.options.reward,
        calendar=model.policy.calendar,
        time_unit=model.plant.time_unit,
        amount_unit=amount_unit(model.options.reward, model.plant.time_unit),
        terms=terms,
    )
    result.attrs |= {"runs": sample.runs, "seed": str(model.options.seed)}
    return result
