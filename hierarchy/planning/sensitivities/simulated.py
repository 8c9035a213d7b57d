"""Derivatives of a reward by simulation: central differences with common random numbers.

The plant is simulated as it is, and with each mean time made longer and shorter in turn. The stated
error of a derivative is the root of a sum of squares: its sampling error, the bias of its step
(`differences`), an allowance for rare outages, and in the long run the bias of the warm-up.
"""

import math
from collections.abc import Mapping

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array, ratio
from hierarchy.markov.accuracy import Accuracy
from hierarchy.model.component import Component
from hierarchy.planning.engines import SIMULATION
from hierarchy.planning.sensitivities.derivatives import PARAMETERS, RewardDerivatives
from hierarchy.planning.sensitivities.differences import FIRST_STEP, CentralDifferences
from hierarchy.simulation.experiment.allowances import Allowances
from hierarchy.simulation.experiment.common_random_numbers import PairedRuns
from hierarchy.simulation.experiment.estimators import WithError
from hierarchy.simulation.experiment.model import EVENT_WORK, SimulationModel
from hierarchy.simulation.experiment.workers import WorkerPool

_TARGET_ERROR = 0.02  # Every standard error should be at most this share of the largest derivative.
# A step is not reduced for a bias below this share of the largest derivative.
_NEGLIGIBLE_BIAS = _TARGET_ERROR / 4
_MAX_WORK = 3e8 * EVENT_WORK  # This is the budget if the user gives no number of runs.
_REFINEMENT_WORK = 3  # The work may pass that budget by this factor, to simulate smaller steps.
_FIRST_ROUND_WORK = 5e6 * EVENT_WORK  # This much gives rare failures a chance to occur.
_FIRST_INSTANT = 1e-9  # the share of the calendar's period that stands for its first instant
_FEWEST_RUNS = 8


class _DerivativeExperiment:
    """The paired runs for some `parameters`, which are pairs of a component and a mean time."""

    def __init__(
        self, model: SimulationModel, parameters: list[tuple[int, str]], paired_runs: PairedRuns
    ) -> None:
        self.differences = CentralDifferences(model, parameters, paired_runs)
        self._paired_runs = paired_runs
        self._allowances = Allowances(model, is_long_run=paired_runs.is_long_run)
        self._components = np.array([component for component, _ in parameters], int)
        self._is_life = np.array([name == "mttf" for _, name in parameters], bool)

    def _loss_per_hour(self) -> float:
        """Return what an output loses in each hour that the plant is down."""
        paired_runs = self._paired_runs
        totals = np.abs(self.differences.baseline()[0]) * paired_runs.divisor
        seen = ratio(totals * (paired_runs.hours > 0), paired_runs.hours).max()
        return self._allowances.reward_rate(seen) / paired_runs.divisor

    def baseline(self) -> WithError:
        """Return the reward of the unchanged model at each time, with its error."""
        (values, errors), runs = self.differences.baseline(), self.differences.runs
        rare = [
            self._allowances.for_downtime(each, runs).squares for each in self._paired_runs.hours
        ]
        unseen = np.sqrt(rare) / runs * self._loss_per_hour()
        return values, np.sqrt(errors**2 + unseen**2 + self._paired_runs.bias**2)

    def derivatives(self) -> tuple[Array, Array, Array]:
        """Return the derivatives, their errors, and the part of those that more runs reduce.

        Each has the shape (parameters, times). A longer repair changes every outage a little. A
        longer life removes whole outages, but only the share 2h of them, where h is the step.
        """
        values, errors, biases = self.differences.derivatives()
        hours, allowances = self._paired_runs.hours, self._allowances
        shares = np.where(self._is_life, 2 * self.differences.steps, 1)
        unseen = np.zeros(values.shape)
        for share in np.unique(shares):
            runs = np.full(len(hours), share * self.differences.runs)
            losses = allowances.by_component(allowances.outages.losses, hours, runs)
            unseen[shares == share] = losses.T[self._components[shares == share]]
        sampling = np.hypot(errors, unseen * self._loss_per_hour())
        from_warm_up = self._paired_runs.bias / (2 * FIRST_STEP)
        return values, np.sqrt(sampling**2 + biases**2 + from_warm_up**2), sampling

    def extend_to(self, runs: int, most_work: float) -> None:
        """Extend the sample to `runs`, and halve each finite-difference step that is biased."""
        differences = self.differences
        differences.extend_to(runs)
        is_refined = True
        while is_refined:
            largest = np.abs(differences.derivatives()[0]).max(axis=0, initial=0)
            is_refined = differences.refine(_NEGLIGIBLE_BIAS * largest, most_work)

    def add_runs_until_precise(self) -> None:
        """Add runs until the errors meet the target or the work is used up.

        Each round multiplies the runs by at most 10, and aims at 20% more than the errors call for.
        """
        differences, budget = self.differences, min(_MAX_WORK, limits.current().work)
        most_work = min(_REFINEMENT_WORK * budget, limits.current().work)
        most = max(int(budget / differences.work_per_run), _FEWEST_RUNS)
        # The first round leaves most of the budget for the smaller steps that it may call for.
        fewest = np.clip(most // 4, _FEWEST_RUNS, 4 * _FEWEST_RUNS)
        runs = int(np.clip(_FIRST_ROUND_WORK / differences.work_per_run, fewest, most))
        while runs > differences.runs:
            self.extend_to(runs, most_work)
            derivatives, errors, sampling = self.derivatives()
            # More runs are of no use to an error that is mostly bias.
            largest_error = np.minimum(errors, 2 * sampling).max(axis=0, initial=0)
            largest = np.abs(derivatives).max(axis=0, initial=0)
            if (excess := ratio(largest_error * (largest > 0), largest).max() / _TARGET_ERROR) <= 1:
                return
            affordable = (budget - differences.work) / differences.work_per_run
            runs = int(min(math.ceil(runs * min(1.2 * excess**2, 10)), runs + affordable))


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
    if times is None:
        paired_runs = PairedRuns.in_the_long_run([model], pool)
    else:
        paired_runs = PairedRuns(model, pool, distinct)
    numbers = {name: k for k, name in enumerate(model.policy.equipment.names)}
    has_parameter = [[True, part.mttr is not None] for part in components.values()]
    rows, columns = np.reshape(has_parameter, (-1, len(PARAMETERS))).nonzero()
    names = list(components)
    parameters = [(numbers[names[j]], PARAMETERS[k]) for j, k in zip(rows, columns, strict=True)]
    experiment = _DerivativeExperiment(model, parameters, paired_runs)
    work = experiment.differences.work_per_run * (runs or _FEWEST_RUNS)
    limits.check("work", work, "Simulating the sensitivities", "Ask for an earlier time.")
    if runs is None:
        experiment.add_runs_until_precise()
    else:
        experiment.extend_to(runs, limits.current().work)

    baseline, baseline_errors = ((each / divisors)[positions] for each in experiment.baseline())
    stacked = np.zeros((2, len(distinct), len(components), len(PARAMETERS)))
    stacked[:, :, rows, columns] = [(each / divisors).T for each in experiment.derivatives()[:2]]
    (derivatives, errors), runs = stacked[:, positions], experiment.differences.runs
    # As in any simulation, `Accuracy` holds the largest standard error that a probability can have
    # with these runs. Each derivative has its own error beside it.
    return RewardDerivatives(
        baseline,
        derivatives,
        baseline_errors,
        errors,
        Accuracy("Monte Carlo simulation in paired runs", 0.5 / math.sqrt(runs)),
        {"engine": SIMULATION, "runs": runs, "seed": str(model.options.seed)},
    )
