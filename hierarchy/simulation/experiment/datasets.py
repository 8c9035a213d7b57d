"""A sample as a Dataset, with the variables of the exact analyses and their standard errors."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from hierarchy.base.arrays import Array
from hierarchy.base.units import amount_unit
from hierarchy.composition.flow_binding import BoundFlow
from hierarchy.markov.accuracy import Accuracy
from hierarchy.model.flow import Flow
from hierarchy.rewards import results
from hierarchy.simulation.equipment.statistics import EVENT_COUNTS, MAINTENANCE_VARIABLES
from hierarchy.simulation.experiment import estimators
from hierarchy.simulation.experiment.blocks import INSTANT
from hierarchy.simulation.experiment.configuration_cache import ConfigurationCache
from hierarchy.simulation.experiment.model import SimulationModel
from hierarchy.simulation.experiment.query import ForecastQuery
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
    estimates = {
        name: EstimatedVariable(("time",), values[:, 0], errors[:, 0])
        for name, (values, errors) in sample.means("plant").items()
    }
    if sample.model.knows_only_operating_time:
        estimates |= _corrected_off_shift(estimates, sample)
    if sample.model.counts_events:  # A count has no rate at one moment.
        del estimates["expected_rate"]
    rewards = map(sample.rewards, range(len(sample.times)))
    estimates |= _stacked("time", (_reward_estimates(each, query.axes) for each in rewards))
    completion_times = map(sample.completion_times, range(len(sample.lots)))
    by_lot = (_completion_estimates(each, sample.times, query.axes) for each in completion_times)
    return estimates | _stacked("lot", by_lot)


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


def _moment_estimates(prefix: str, samples: Array) -> Estimates:
    return {
        f"{prefix}_{name}": EstimatedVariable(("order",) if name == "moment" else (), *estimate)
        for name, estimate in estimators.moments(samples).items()
    }


def _reward_estimates(rewards: Array, axes: Mapping[str, Array]) -> Estimates:
    """Return the variables of the reward at one time."""
    estimates = _moment_estimates("reward", rewards)
    if "amount" in axes:
        cdf = estimators.empirical_cdf(rewards, axes["amount"])
        short, error = estimators.empirical_cdf(rewards, axes["amount"], strict=True)
        estimates["reward_cdf"] = EstimatedVariable(("amount",), *cdf)
        estimates["service_level"] = EstimatedVariable(("amount",), 1 - short, error)
    if "probability" in axes:
        quantiles = estimators.quantiles(rewards, axes["probability"])
        estimates["reward_quantile"] = EstimatedVariable(("probability",), *quantiles)
    return estimates


def _completion_estimates(completions: Array, times: Array, axes: Mapping[str, Array]) -> Estimates:
    """Return the variables of the completion time of one lot."""
    estimates = _moment_estimates("completion", completions)
    del estimates["completion_cv"]
    ever, cdf = (
        estimators.mean(np.isfinite(completions)),
        estimators.empirical_cdf(completions, times),
    )
    estimates["completion_probability"] = EstimatedVariable((), *ever)
    estimates["completion_cdf"] = EstimatedVariable(("time",), *cdf)
    if "probability" in axes:
        quantiles = estimators.quantiles(completions, axes["probability"])
        dates = (np.where(axes["probability"] > 0, each, 0) for each in quantiles)
        estimates["due_date"] = EstimatedVariable(("probability",), *dates)
    return estimates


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
    estimates, runs = {}, sample.counts[:, None]
    for name, means in (sample.means("losses") | sample.means("components")).items():
        values, errors = (each * (sample.times[:, None] > 0) for each in means)
        are_counts = name in EVENT_COUNTS
        errors = estimators.widened_for_rare_events(values, errors, runs, are_counts=are_counts)
        estimates[name] = _without_rounding("component", values, errors, _TOTAL_ROUNDING)
    for kind, axis, factors in (
        ("pools", "pool", _per_crew_on_duty(sample)),
        ("stages", "stage", _has_begun(sample)[:, None]),
    ):
        for name, (values, errors) in sample.means(kind).items():
            scaled = values * factors, errors * factors
            estimates[name] = _without_rounding(axis, *scaled, _SHARE_ROUNDING)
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


def _per_crew_on_duty(sample: Sample) -> Array:
    """Return one over the mean number of crews on duty in the runs' time, by time and pool."""
    policy, times = sample.model.policy, np.maximum(sample.times, INSTANT)
    hours = policy.crew_hours(times)
    if sample.model.knows_only_operating_time:
        times = np.maximum(policy.calendar.scheduled(times), INSTANT)
    return np.divide(times[:, None], hours, out=np.zeros(hours.shape), where=hours > 0)


def _without_rounding(axis: str, values: Array, errors: Array, least: float) -> EstimatedVariable:
    is_real = np.abs(values) > least
    return EstimatedVariable(
        ("time", axis), np.where(is_real, values, 0), np.where(is_real, errors, 0)
    )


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
    return labelled_dataset(sample, variables, axes, fewest_runs)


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
