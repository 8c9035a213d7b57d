"""Derivatives of a reward by simulation: central differences with common random numbers.

The plant is simulated as it is, and with each mean time (mttf or mttr) made longer and shorter in
turn. Derivatives are taken with respect to the logarithm of the mean time. The stated error of a
derivative combines its sampling error with the truncation error of the difference.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array, ratio
from hierarchy.markov.accuracy import Accuracy
from hierarchy.model.component import Component
from hierarchy.planning.engines import SIMULATION
from hierarchy.planning.sensitivities.derivatives import PARAMETERS, RewardDerivatives
from hierarchy.simulation.experiment import estimators
from hierarchy.simulation.experiment.common_random_numbers import PairedRuns
from hierarchy.simulation.experiment.model import EVENT_WORK, SimulationModel
from hierarchy.simulation.experiment.workers import WorkerPool

# This is the step in the logarithm of a mean time. Paired runs diverge so soon that a smaller step
# would only add noise.
_STEP = 0.1
_MAX_POWER = 5  # The truncation error allows for a reward that varies as this power of a mean time.
_TARGET_ERROR = 0.02  # Every standard error should be at most this share of the largest derivative.
_MAX_WORK = 3e8 * EVENT_WORK  # `EVENT_WORK` is the cost of simulating one event.
_FIRST_ROUND_WORK = 5e6 * EVENT_WORK  # This much gives rare failures a chance to occur.
_FIRST_INSTANT = 1e-9  # the share of the calendar's period that stands for its first instant
_FEWEST_RUNS = 8
_MAX_STORED_OUTPUTS = 2**22  # No more outputs than this are held in memory at once.


class _DifferenceSums:
    """The sums, over the runs so far, of the reward and of its first and second differences.

    The last axis of each array of sums holds the sum and the sum of squares. `n_variants` counts
    the unchanged model and the two variants for each mean time.
    """

    def __init__(
        self,
        model: SimulationModel,
        components: Mapping[str, Component],
        paired_runs: PairedRuns,
        n_times: int,
    ) -> None:
        self._model, self._paired_runs, self.runs = model, paired_runs, 0
        positions = {name: k for k, name in enumerate(model.policy.equipment.names)}
        self._positions = [positions[name] for name in components]
        # Every component has an mttf, but one that is never repaired has no mttr.
        has_parameter = [[True, part.mttr is not None] for part in components.values()]
        self._has_parameter = np.array(has_parameter, bool).reshape(-1, len(PARAMETERS))
        n_parameters = int(self._has_parameter.sum())
        self.n_variants = 1 + 2 * n_parameters
        self._baseline = np.zeros((n_times, 2))
        self._slopes, self._curvatures = np.zeros((2, n_parameters, n_times, 2))

    def _variants(self) -> Iterator[SimulationModel]:
        yield self._model
        for row, column in np.argwhere(self._has_parameter):
            for factor in np.exp([_STEP, -_STEP]):
                yield self._model.with_scaled_time(self._positions[row], PARAMETERS[column], factor)

    def extend_to(self, total: int) -> None:
        """Add runs of every variant until each has `total`."""
        runs_at_once = max(_MAX_STORED_OUTPUTS // (self.n_variants * len(self._baseline)), 1)
        while self.runs < total:
            runs = range(self.runs, min(total, self.runs + runs_at_once))
            outputs = self._paired_runs.outputs(self._variants(), runs)
            baseline, longer, shorter = outputs[0], outputs[1::2], outputs[2::2]
            self._baseline += _sums_over_runs(baseline)
            self._slopes += _sums_over_runs((longer - shorter) / (2 * _STEP))
            self._curvatures += _sums_over_runs((longer - 2 * baseline + shorter) / _STEP**2)
            self.runs = runs.stop

    def baseline(self) -> estimators.WithError:
        """Return the reward of the unchanged model at each time, with its standard error."""
        return estimators.mean_from_sums(self._baseline, np.array(self.runs))

    def derivatives(self) -> tuple[Array, Array, Array]:
        """Return the derivatives, their sampling errors, and their truncation errors.

        Each has the shape (times, components, parameters). If the reward varies as the power k of
        a mean time, then k is the ratio of its second derivative to its first, and a central
        difference has the relative error (k * step)^2 / 6.
        """
        slope, error = estimators.mean_from_sums(self._slopes, np.array(self.runs))
        power = np.abs(ratio(self._curvatures[..., 0] / self.runs, slope)).clip(1, _MAX_POWER)
        stacked = np.zeros((3, *self._has_parameter.shape, len(self._baseline)))
        stacked[:, self._has_parameter] = slope, error, np.abs(slope) * (power * _STEP) ** 2 / 6
        slope, error, truncation = np.moveaxis(stacked, -1, 1)
        return slope, error, truncation


def _sums_over_runs(values: Array) -> Array:
    """Return the sums and the sums of squares of values of shape (..., runs, times)."""
    return np.stack([values.sum(axis=-2), (values**2).sum(axis=-2)], axis=-1)


def _add_runs_until_precise(sums: _DifferenceSums, work_per_run: float) -> None:
    """Add runs until the errors meet the target or the work is used up.

    `work_per_run` is that of one run of every variant. Each round multiplies the runs by at most
    10, and aims at 20% more than the errors call for.
    """
    most = max(int(min(_MAX_WORK, limits.current().work) / work_per_run), _FEWEST_RUNS)
    fewest = min(4 * _FEWEST_RUNS, most)
    sums.extend_to(int(np.clip(_FIRST_ROUND_WORK / work_per_run, fewest, most)))
    while sums.runs < most:
        derivatives, errors, _ = sums.derivatives()
        largest_error = errors.max(axis=(1, 2), initial=0)
        largest_derivative = np.abs(derivatives).max(axis=(1, 2), initial=0)
        if (excess := ratio(largest_error, largest_derivative).max() / _TARGET_ERROR) <= 1:
            return
        sums.extend_to(math.ceil(min(sums.runs * min(1.2 * excess**2, 10), most)))


def simulated_derivatives(
    model: SimulationModel,
    components: Mapping[str, Component],
    pool: WorkerPool,
    times: Array | None,
    runs: int | None,
    *,
    is_availability: bool,
) -> RewardDerivatives:
    """Return the derivatives for these components, by these times or else in the long run.

    With `is_availability`, the model's reward is the uptime, and is divided by the hours on shift.
    """
    # The long run counts as a single time, whose value is not used.
    distinct, positions = np.unique(np.ones(1) if times is None else times, return_inverse=True)
    calendar, divisors = model.policy.calendar, np.ones(len(distinct))
    if is_availability and times is None:
        divisors *= calendar.shift_calendar.mean  # the share of the time that is on shift
    elif is_availability:  # Before the first shift, the availability is that of its first instant.
        instant = np.array([_FIRST_INSTANT * calendar.shift_calendar.period])
        distinct = np.maximum(distinct, calendar.calendar_time(instant))
        divisors = calendar.scheduled(distinct)  # the time on shift up to each time
    paired_runs = PairedRuns(model, pool, None if times is None else distinct)
    sums = _DifferenceSums(model, components, paired_runs, len(distinct))
    work_per_run = sums.n_variants * paired_runs.work
    work = work_per_run * (runs or _FEWEST_RUNS)
    limits.check("work", work, "Simulating the sensitivities", "Ask for an earlier time.")
    if runs is None:
        _add_runs_until_precise(sums, work_per_run)
    else:
        sums.extend_to(runs)

    divisors = divisors[positions]
    baseline, baseline_errors = (each[positions] / divisors for each in sums.baseline())
    derivatives, sampling_errors, truncation_errors = (
        each[positions] / divisors[:, None, None] for each in sums.derivatives()
    )
    # As in any simulation, `Accuracy` holds the largest standard error that a probability can have
    # with these runs. Each derivative has its own error beside it.
    return RewardDerivatives(
        baseline,
        derivatives,
        baseline_errors,
        np.hypot(sampling_errors, truncation_errors),
        Accuracy("Monte Carlo simulation in paired runs", 0.5 / math.sqrt(sums.runs)),
        {"engine": SIMULATION, "runs": sums.runs, "seed": str(model.options.seed)},
    )
