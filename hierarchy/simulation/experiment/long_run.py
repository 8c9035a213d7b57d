"""A plant's long-run measures, from runs that each discard a warm-up."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from hierarchy.base import checks, limits
from hierarchy.base.arrays import Array
from hierarchy.composition import noise, settling
from hierarchy.composition.doubts import PREFIX
from hierarchy.model.flow import Flow
from hierarchy.simulation import answers, estimates, worker
from hierarchy.simulation.core import ledger
from hierarchy.simulation.job import Job, Options
from hierarchy.simulation.pairs import Pairs, memory, shortest_long_run
from hierarchy.simulation.sampling import EVENT, Sample

_PILOT = 32  # runs
_MANY = 20  # times its work, as a subsystem is one of many
_FOR_VARIANCE, _VARIANCE_WORK = 2500, 2e7 * EVENT  # runs that give it to 3%, if they are so cheap
_REMEDY = "Move its slowest components to the level above."
_OF_A_STAGE = {"starved": "starved", "blocked": "blocked", "buffer": "buffer_level"}


def measures(
    job_of: Callable[[Options], Job], precision: float, seed: int, *, with_submodels: bool
) -> dict[str, float]:
    """See `Subsystem.solve`. The variance rate is NaN if it is without the submodels' own."""
    job = job_of(Options(seed=seed))
    if isinstance(job.configure, Flow):
        job = job_of(attrs.evolve(job.options, is_detailed=True))
    _check_the_pilot(job.events(shortest_long_run(job)) * EVENT)  # before a warm-up is tried
    with worker.crew(job, 1, progress=False) as crew:
        sample = Sample(job, crew, Pairs(job, crew, None).times, np.empty(0))
        _add_enough(sample, precision)
        found = _means(sample) | {noise.NAME: _variance_rate(sample)}
    result = {name: float(value) for name, (value, _) in found.items()}
    result |= {PREFIX + name: float(error) for name, (_, error) in found.items()}
    result[PREFIX + "throughput"] = math.hypot(found["throughput"][1], crew.stays.mean("stderr"))
    share = crew.stays.mean("stderr") / (result["throughput"] or math.inf)
    own = 2 * share * result[noise.NAME] if share else 0  # it goes by the rate's square
    result[PREFIX + noise.NAME] = math.hypot(result[PREFIX + noise.NAME], own)
    result["availability"] = min(max(result["availability"], 0.0), 1.0) + 0.0
    result[settling.TIME] = memory(job) + crew.stays.mean("settling")
    if verdict := crew.stays.verdict():
        result |= verdict.measures
    if crew.findings.may_be_noisy:
        del result[PREFIX + noise.NAME]
        result[noise.NAME] += _mean_noise(job_of, sample) if with_submodels else math.nan
    return result


def _outputs(sample: Sample) -> Array:
    """Each run's, after its warm-up."""
    return sample.earned(1) - sample.earned(0)


def _check_the_pilot(each: float) -> None:
    limits.check("work", _PILOT * each * _MANY, "The long run of this Subsystem", _REMEDY)


def _add_enough(sample: Sample, precision: float) -> None:
    each = sample.work_of(1, 2, 0)
    _check_the_pilot(each)
    sample.add(int(np.clip(_VARIANCE_WORK / each, _PILOT, _FOR_VARIANCE)), 2, 0)
    while (reached := estimates.relative_error(_outputs(sample), np.empty(0))) > precision:
        wanted = sample.runs * min(1.1 * (reached / precision) ** 2 - 1, 9)
        if (runs := int(min(wanted + 1, (limits.current().work / _MANY - sample.work) / each))) < 1:
            checks.warn(
                f"The limit `work` stopped a Subsystem at a precision of {reached:.2g}. {_REMEDY}"
            )
            return
        sample.add(runs, 2, 0)


def _means(sample: Sample) -> dict[str, estimates.Pair]:
    """Over the time after the warm-up. A share's error is taken from that of the whole run."""
    on_shift = sample.job.policy.calendar.scheduled(sample.times)

    def windowed(values: Array, errors: Array) -> estimates.Pair:
        return np.diff(values * on_shift)[0] / np.diff(on_shift)[0], errors[1] * (
            on_shift[1] / np.diff(on_shift)[0]
        ) ** 0.5

    shares = sample.sums[:, ledger.GENERAL.index("interval_availability")]
    found = {
        "throughput": estimates.mean(_outputs(sample) / np.diff(sample.times)),
        "availability": windowed(*estimates.mean_of_sums(shares, sample.counts)),
    }
    if isinstance(flow := sample.job.configure, Flow):
        details = answers.details(sample)
        for measure, name in _OF_A_STAGE.items():
            _, values, errors = details[name]
            for k, stage in enumerate(flow.stages):
                found[f"{measure}.{stage}"] = windowed(values[:, k], errors[:, k])
    return found


def _variance_rate(sample: Sample) -> estimates.Pair:
    """The growth of the variance after the warm-up, so that what its ends add cancels."""
    factors = sample.job.world.factors
    if ((factors["every"] == math.inf) & (factors["sigma"] > 0)).any():
        return np.array(math.inf), np.array(math.inf)
    early, late = (x - x.mean() for x in map(sample.earned, (0, 1)))
    growth, error = estimates.mean((late**2 - early**2) / np.diff(sample.times))
    return np.maximum(growth * sample.runs / (sample.runs - 1), 0), error


def _mean_noise(job_of: Callable[[Options], Job], sample: Sample) -> float:
    """That of the submodels, over the time."""
    job = job_of(attrs.evolve(sample.job.options, processing_noise=True))
    with worker.crew(job, 1, progress=False) as crew:
        Sample(job, crew, sample.times, np.empty(0)).add(min(sample.runs, _FOR_VARIANCE), 2, 0)
    return crew.stays.mean("noise") * job.policy.calendar.rota.mean
