"""The measures of a `Subsystem` that is simulated, from a steady-state experiment."""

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
    """Return the measures that `Subsystem.solve` documents.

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

    # `pool.sojourns` gives time averages of the submodels' own figures. Their standard error adds
    # to the throughput's. A variance is quadratic in it, and so has twice its relative error.
    submodel_error = pool.sojourns.mean("stderr")
    measures[STDERR_PREFIX + "throughput"] = math.hypot(estimates["throughput"][1], submodel_error)
    share = submodel_error / (measures["throughput"] or math.inf)
    variance_error = 2 * share * measures[VARIANCE_RATE] if share else 0
    measures[STDERR_PREFIX + VARIANCE_RATE] = math.hypot(
        estimates[VARIANCE_RATE][1], variance_error
    )

    below = pool.sojourns.mean("settling")
    measures[time_scale_separation.SETTLING_TIME] = model.relaxation_time() + below
    if settling := pool.sojourns.estimate_error():
        measures |= settling.measures
    if pool.measures_seen.may_be_noisy:
        # The submodels' part has no standard error, so none is stated for the sum.
        del measures[STDERR_PREFIX + VARIANCE_RATE]
        noise = _mean_submodel_noise(build, experiment.sample) if with_submodels else math.nan
        measures[VARIANCE_RATE] += noise
    return measures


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
