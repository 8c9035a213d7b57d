"""The replication-deletion method for the long run, and the measures of a `Subsystem` from it.

Each run is observed at two times: the end of its warm-up, and its own end. The stopping rule and
the estimators of the rate and the variance rate also serve `steady_state`.
"""

import math
from collections.abc import Callable

import attrs
import numpy as np

from hierarchy.base import checks, limits
from hierarchy.base.arrays import Array
from hierarchy.composition import processing_noise, time_scale_separation
from hierarchy.composition.error_propagation import STDERR_PREFIX
from hierarchy.model.flow import Flow
from hierarchy.simulation.experiment import estimators
from hierarchy.simulation.experiment.datasets import detailed_estimates
from hierarchy.simulation.experiment.estimators import WithError
from hierarchy.simulation.experiment.model import EVENT_WORK, SimulationModel, SimulationOptions
from hierarchy.simulation.experiment.sample import Sample
from hierarchy.simulation.experiment.warm_up import long_run_times, shortest_long_run
from hierarchy.simulation.experiment.workers import worker_pool

ModelBuilder = Callable[[SimulationOptions], SimulationModel]
FEWEST_RUNS = 32  # The first round has at least this many.
_WORK_DIVISOR = 20  # A subsystem is one of many, so it may take only a part of the limit on work.
# These runs give the variance rate to 3%. They are made if they take no more than this work.
_VARIANCE_RUNS, _VARIANCE_WORK = 2500, 2e7 * EVENT_WORK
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
        model = build(attrs.evolve(model.options, is_detailed=True))
    _check_pilot(model.expected_events(shortest_long_run(model)) * EVENT_WORK)
    with worker_pool(model, 1, progress=False) as pool:
        sample = Sample(model, pool, long_run_times(model, pool), np.empty(0))
        _add_subsystem_runs(sample, precision)
        estimates = _time_averages(sample) | {processing_noise.VARIANCE_RATE: variance_rate(sample)}
    measures = {name: float(value) for name, (value, _) in estimates.items()}
    measures |= {STDERR_PREFIX + name: float(error) for name, (_, error) in estimates.items()}

    # `pool.sojourns` gives time averages of the submodels' own figures. Their standard error adds
    # to the throughput's. A variance is quadratic in it, and so has twice its relative error.
    submodel_error = pool.sojourns.mean("stderr")
    measures[STDERR_PREFIX + "throughput"] = math.hypot(estimates["throughput"][1], submodel_error)
    share = submodel_error / (measures["throughput"] or math.inf)
    variance_error = 2 * share * measures[processing_noise.VARIANCE_RATE] if share else 0
    measures[STDERR_PREFIX + processing_noise.VARIANCE_RATE] = math.hypot(
        measures[STDERR_PREFIX + processing_noise.VARIANCE_RATE], variance_error
    )

    measures["availability"] = min(max(measures["availability"], 0.0), 1.0) + 0.0
    measures[time_scale_separation.SETTLING_TIME] = model.relaxation_time() + pool.sojourns.mean(
        "settling"
    )
    if settling := pool.sojourns.estimate_error():
        measures |= settling.measures
    if pool.measures_seen.may_be_noisy:
        # The submodels' part has no standard error, so none is stated for the sum.
        del measures[STDERR_PREFIX + processing_noise.VARIANCE_RATE]
        measures[processing_noise.VARIANCE_RATE] += (
            _mean_submodel_noise(build, sample) if with_submodels else math.nan
        )
    return measures


def _outputs(sample: Sample) -> Array:
    """Return each run's output after its warm-up."""
    return sample.rewards(1) - sample.rewards(0)


def _check_pilot(work_per_run: float) -> None:
    work = FEWEST_RUNS * work_per_run * _WORK_DIVISOR
    limits.check("work", work, "The long run of this Subsystem", _REMEDY)


def _add_subsystem_runs(sample: Sample, precision: float) -> None:
    _check_pilot(work_per_run := sample.work_per_complete_run())
    add_first_runs(sample)
    reached = add_runs_until(sample, precision, work_per_run, limits.current().work / _WORK_DIVISOR)
    if reached > precision:
        checks.warn(
            f"The limit `work` stopped a Subsystem at a precision of {reached:.2g}. {_REMEDY}"
        )


def add_first_runs(sample: Sample, most_work: float = math.inf) -> None:
    """Add the first round, which has enough runs for the variance rate if they are cheap."""
    affordable = min(_VARIANCE_WORK, most_work) / sample.work_per_complete_run()
    sample.add_complete_runs(int(np.clip(affordable, FEWEST_RUNS, _VARIANCE_RUNS)))


def rate_precision(sample: Sample) -> float:
    """Return the relative standard error of the long-run rate."""
    return estimators.relative_error(_outputs(sample), np.empty(0))


def add_runs_until(
    sample: Sample, precision: float, work_per_run: float, most_work: float
) -> float:
    """Add runs until the rate has that precision or the work is used up, and return its precision.

    Each round multiplies the runs by at most 10, and aims at 10% more than the error calls for.
    """
    while (reached := rate_precision(sample)) > precision:
        wanted = sample.runs * min(1.1 * (reached / precision) ** 2 - 1, 9)
        allowed = (most_work - sample.work) / work_per_run
        if (runs := int(min(wanted + 1, allowed))) < 1:
            break
        sample.add_complete_runs(runs)
    return reached


def mean_rate(sample: Sample) -> WithError:
    """Return the reward per unit of calendar time after the warm-up."""
    return estimators.mean(_outputs(sample) / np.diff(sample.times))


def _time_averages(sample: Sample) -> dict[str, WithError]:
    """Return the averages over the time after the warm-up."""
    hours = sample.model.policy.calendar.scheduled(sample.times)
    measured_hours = hours[1] - hours[0]

    def after_warm_up(averages: Array, errors: Array) -> WithError:
        """Convert averages from time 0. The whole run's error is scaled to the window."""
        average = np.diff(averages * hours)[0] / measured_hours
        return average, errors[1] * (hours[1] / measured_hours) ** 0.5

    availability, availability_errors = sample.means("plant")["interval_availability"]
    estimates = {
        "throughput": mean_rate(sample),
        "availability": after_warm_up(availability[:, 0], availability_errors[:, 0]),
    }
    if isinstance(flow := sample.model.configure, Flow):
        details = detailed_estimates(sample)
        for measure, variable in _STAGE_MEASURES.items():
            _, values, errors = details[variable]
            for k, stage in enumerate(flow.stages):
                estimates[f"{measure}.{stage}"] = after_warm_up(values[:, k], errors[:, k])
    return estimates


def variance_rate(sample: Sample) -> WithError:
    """Return the growth of the output's variance after the warm-up, in which end effects cancel.

    It is infinite if the factor of an `Uncertain` time is drawn once a run, because the runs then
    differ in their rates.
    """
    factors = sample.model.equipment.factors
    if ((factors["every"] == math.inf) & (factors["sigma"] > 0)).any():
        return np.array(math.inf), np.array(math.inf)
    early, late = (rewards - rewards.mean() for rewards in map(sample.rewards, (0, 1)))
    growth, error = estimators.mean((late**2 - early**2) / np.diff(sample.times))
    return np.maximum(growth * sample.runs / (sample.runs - 1), 0), error


def _mean_submodel_noise(build: ModelBuilder, sample: Sample) -> float:
    """Return the time average of the submodels' own variance rates."""
    model = build(attrs.evolve(sample.model.options, processing_noise=True))
    with worker_pool(model, 1, progress=False) as pool:
        Sample(model, pool, sample.times, np.empty(0)).add_complete_runs(
            min(sample.runs, _VARIANCE_RUNS)
        )
    return pool.sojourns.mean("noise") * model.policy.calendar.shift_calendar.mean
