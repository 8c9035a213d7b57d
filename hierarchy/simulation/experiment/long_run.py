"""The measures of a `Subsystem` that is simulated, from a steady-state experiment.

A subsystem is a plant that serves as the fast submodel of a larger one. `steady_state` estimates
its long run by replication-deletion. This module names those estimates as a submodel's measures,
and adds what the subsystem's own submodels, one level further down, contribute to them.
"""

import math
from collections.abc import Callable

import attrs
import numpy as np

from hierarchy.base import checks, limits
from hierarchy.composition import time_scale_separation
from hierarchy.composition.error_propagation import STDERR_PREFIX
from hierarchy.composition.processing_noise import VARIANCE_RATE
from hierarchy.model.flow import Flow
from hierarchy.simulation.experiment.estimators import WithError
from hierarchy.simulation.experiment.long_run_estimates import LongRunEstimates
from hierarchy.simulation.experiment.model import SimulationModel, SimulationOptions
from hierarchy.simulation.experiment.sample import Sample
from hierarchy.simulation.experiment.steady_state import SteadyStateExperiment
from hierarchy.simulation.experiment.workers import worker_pool

ModelBuilder = Callable[[SimulationOptions], SimulationModel]
_WORK_DIVISOR = 20  # A subsystem is one of many, so it may take only a part of the limit on work.
_MOST_NOISE_RUNS = 2500  # These are enough for the mean of the submodels' variance rates.
_REMEDY = "Move its slowest components to the level above."
# The variable of a forecast behind each measure of a stage.
_STAGE_MEASURES = {"starved": "starved", "blocked": "blocked", "buffer": "buffer_level"}


def long_run_measures(
    build: ModelBuilder, precision: float, seed: int, *, with_submodels: bool
) -> dict[str, float]:
    """Return the throughput, availability, variance rate and the rest of `Subsystem.solve`.

    The variance rate is NaN if the submodels add to it and `with_submodels` is false.
    """
    model = build(SimulationOptions(seed=seed))
    if isinstance(model.configure, Flow):
        model = model.with_details()
    with worker_pool(model, 1, progress=False) as pool:
        experiment = SteadyStateExperiment(model, pool, limits.current().work / _WORK_DIVISOR)
        work = experiment.least_work() * _WORK_DIVISOR
        limits.check("work", work, "The long run of this Subsystem", _REMEDY)
        reached = experiment.run_until(precision)
        estimates = _named_estimates(experiment.estimates)
    if reached > precision and estimates["throughput"][0]:
        checks.warn(
            f"The limit `work` stopped a Subsystem at a precision of {reached:.2g}. {_REMEDY}"
        )
    measures = {name: float(value) for name, (value, _) in estimates.items()}
    measures |= {STDERR_PREFIX + name: float(error) for name, (_, error) in estimates.items()}
    measures |= _errors_with_submodels(estimates, pool.sojourns.mean("stderr"))

    # The level above needs to know how long this subsystem takes to reach its steady state. That is
    # taken as its own relaxation time, followed by the mean settling time of its submodels.
    of_submodels = pool.sojourns.mean("settling")
    measures[time_scale_separation.SETTLING_TIME] = model.relaxation_time() + of_submodels
    # The subsystem takes its submodels to settle at once, and passes on the error of doing so.
    if decomposition_error := pool.sojourns.estimate_error():
        measures |= decomposition_error.measures
    if pool.measures_seen.may_be_noisy:
        # The submodels' part has no standard error, so none is stated for the sum.
        del measures[STDERR_PREFIX + VARIANCE_RATE]
        noise = _mean_submodel_noise(build, experiment.sample) if with_submodels else math.nan
        measures[VARIANCE_RATE] += noise
    return measures


def _errors_with_submodels(
    estimates: dict[str, WithError], submodel_error: float
) -> dict[str, float]:
    """Return the standard errors of the throughput and the variance rate, with the submodels' part.

    `submodel_error` is the time average of the standard errors of the submodels' throughputs. It
    is independent of the runs, so it adds in quadrature. The variance rate is quadratic in those
    throughputs, so by the delta method it has twice their relative error.
    """
    throughput, throughput_error = estimates["throughput"]
    variance_rate, variance_error = estimates[VARIANCE_RATE]
    relative_error = submodel_error / (throughput or math.inf)
    from_submodels = 2 * relative_error * variance_rate if relative_error else 0
    return {
        STDERR_PREFIX + "throughput": math.hypot(throughput_error, submodel_error),
        STDERR_PREFIX + VARIANCE_RATE: math.hypot(variance_error, from_submodels),
    }


def _named_estimates(found: LongRunEstimates) -> dict[str, WithError]:
    """Return the estimates by the names of a subsystem's measures."""
    estimates = {"throughput": found.rate(), "availability": found.availability()}
    if isinstance(flow := found.sample.model.configure, Flow):
        found.warn_of_unsettled_buffers()
        details = found.details()
        for measure, variable in _STAGE_MEASURES.items():
            _, values, errors = details[variable]
            for k, stage in enumerate(flow.stages):
                estimates[f"{measure}.{stage}"] = values[k], errors[k]
    return estimates | {VARIANCE_RATE: found.variance_rate()}


def _mean_submodel_noise(build: ModelBuilder, sample: Sample) -> float:
    """Return the time average of the submodels' own variance rates."""
    model = build(attrs.evolve(sample.model.options, processing_noise=True))
    with worker_pool(model, 1, progress=False) as pool:
        noisy = Sample(model, pool, sample.times, np.empty(0))
        noisy.add_complete_runs(min(sample.runs, _MOST_NOISE_RUNS))
    return pool.sojourns.mean("noise") * model.policy.calendar.shift_calendar.mean
