"""Derivatives as central differences between runs that share their random numbers."""

import math
from collections.abc import Iterator

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array, ratio
from hierarchy.markov.accuracy import Accuracy
from hierarchy.planning.engines import SIMULATION
from hierarchy.planning.sensitivities.response import PARAMETERS, Parts, Response
from hierarchy.simulation.experiment import estimators
from hierarchy.simulation.experiment.common_random_numbers import PairedRuns
from hierarchy.simulation.experiment.model import EVENT_WORK, SimulationModel
from hierarchy.simulation.experiment.workers import WorkerPool

_STEP = 0.1  # in the logarithm of a mean time; runs part ways so soon that less only adds noise
_STEEPEST = 5  # the highest power of a mean time that the step's own error allows for
_AIM = 0.02  # of the largest effect, for every standard error
_BUDGET = 3e8 * EVENT_WORK
_FIRST_WORK = 5e6 * EVENT_WORK  # of the first round, so that rare failures have a chance to show
_MOMENT = 1e-9  # of a week
_FEWEST = 8  # runs
_HELD = 2**22  # outputs in one round


class _Differences:
    """Sums over the runs so far, with those of the squares along the last axis."""

    def __init__(self, job: SimulationModel, parts: Parts, pairs: PairedRuns, times: int) -> None:
        self._job, self._pairs, self.runs = job, pairs, 0
        numbers = {name: k for k, name in enumerate(job.policy.equipment.names)}
        self._numbers = [numbers[name] for name in parts]
        self._has = np.array([[True, p.mttr is not None] for p in parts.values()], bool)
        self._has = self._has.reshape(-1, len(PARAMETERS))
        self.variants = 1 + 2 * int(self._has.sum())
        self._baseline = np.zeros((times, 2))
        self._slopes, self._bends = np.zeros((2, self.variants // 2, times, 2))

    def _jobs(self) -> Iterator[SimulationModel]:
        yield self._job
        for row, column in np.argwhere(self._has):
            for factor in np.exp([_STEP, -_STEP]):
                yield self._job.with_scaled_time(self._numbers[row], PARAMETERS[column], factor)

    def extend(self, total: int) -> None:
        """To so many runs."""
        size = max(_HELD // (self.variants * len(self._baseline)), 1)
        while self.runs < total:
            runs = range(self.runs, min(total, self.runs + size))
            outputs = self._pairs.outputs(self._jobs(), runs)
            baseline, longer, shorter = outputs[0], outputs[1::2], outputs[2::2]
            self._baseline += _sums(baseline)
            self._slopes += _sums((longer - shorter) / (2 * _STEP))
            self._bends += _sums((longer - 2 * baseline + shorter) / _STEP**2)
            self.runs = runs.stop

    def baseline(self) -> estimators.WithError:
        """By time."""
        return estimators.mean_from_sums(self._baseline, np.array(self.runs))

    def slopes(self) -> tuple[Array, Array, Array]:
        """By time, component and parameter: the slope, its sampling error, and that of the step.

        For the power k of a mean time, a central difference is off by (k step)^2 / 6 of itself.
        """
        slope, error = estimators.mean_from_sums(self._slopes, np.array(self.runs))
        power = np.abs(ratio(self._bends[..., 0] / self.runs, slope)).clip(1, _STEEPEST)
        found = np.zeros((3, *self._has.shape, len(self._baseline)))
        found[:, self._has] = slope, error, np.abs(slope) * (power * _STEP) ** 2 / 6
        slope, error, bias = np.moveaxis(found, -1, 1)
        return slope, error, bias


def _sums(values: Array) -> Array:
    return np.stack([values.sum(axis=-2), (values**2).sum(axis=-2)], axis=-1)


def _add_enough(found: _Differences, each: float) -> None:
    """`each` is the work of one run of every variant."""
    most = max(int(min(_BUDGET, limits.current().work) / each), _FEWEST)
    found.extend(int(np.clip(_FIRST_WORK / each, min(4 * _FEWEST, most), most)))
    while found.runs < most:
        slopes, errors, _ = found.slopes()
        largest = (x.max(axis=(1, 2), initial=0) for x in (errors, np.abs(slopes)))
        if (excess := ratio(*largest).max() / _AIM) <= 1:
            return
        found.extend(math.ceil(min(found.runs * min(1.2 * excess**2, 10), most)))


def response(
    job: SimulationModel,
    parts: Parts,
    crew: WorkerPool,
    times: Array | None,
    runs: int | None,
    *,
    is_share: bool,
) -> Response:
    """If `is_share`, of the job's reward over the time."""
    distinct, places = np.unique(np.ones(1) if times is None else times, return_inverse=True)
    calendar, hours = job.policy.calendar, np.ones(len(distinct))
    if is_share and times is None:
        hours *= calendar.shift_calendar.mean
    elif is_share:  # before any hours on shift, the share is that of their first moment
        distinct = np.maximum(
            distinct, calendar.calendar_time(np.array([_MOMENT * calendar.shift_calendar.period]))
        )
        hours = calendar.scheduled(distinct)
    pairs = PairedRuns(job, crew, None if times is None else distinct)
    found = _Differences(job, parts, pairs, len(distinct))
    each = found.variants * pairs.work
    limits.check("work", each * (runs or _FEWEST), "Pairing the runs", "Ask for an earlier time.")
    if runs is None:
        _add_enough(found, each)
    else:
        found.extend(runs)
    scale = hours[places]
    baseline, baseline_error = (each[places] / scale for each in found.baseline())
    slopes, errors, bias = (each[places] / scale[:, None, None] for each in found.slopes())
    accuracy = Accuracy("Monte Carlo simulation in paired runs", 0.5 / math.sqrt(found.runs))
    facts = {"engine": SIMULATION, "runs": found.runs, "seed": str(job.options.seed)}
    errors = np.hypot(errors, bias)
    return Response(baseline, slopes, baseline_error, errors, is_share, accuracy, facts)
