"""A steady-state simulation by the replication-deletion method, with a sequential stopping rule.

Each run discards a warm-up, whose first length comes from the model (`warm_up`). After every round
the runs are checked for a remaining effect of the start (`window_sample`). If they show one, the
warm-up is made longer and the runs are made again. Whatever bias is left when that becomes too
costly is part of the stated errors (`long_run_estimates`).
"""

import math
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr

from hierarchy.base import checks, limits
from hierarchy.rewards import results
from hierarchy.simulation.experiment import datasets, warm_up
from hierarchy.simulation.experiment.allowances import Allowances
from hierarchy.simulation.experiment.long_run_estimates import LongRunEstimates
from hierarchy.simulation.experiment.model import EVENT_WORK, SimulationModel
from hierarchy.simulation.experiment.stopping_rule import nothing_seen_warning
from hierarchy.simulation.experiment.submodel_errors import with_submodel_errors
from hierarchy.simulation.experiment.window_sample import MEASURED, WindowSample
from hierarchy.simulation.experiment.workers import WorkerPool
from hierarchy.simulation.material.buffered_flow import BufferedFlow

FEWEST_RUNS = 32
_USUAL_PRECISION = 1e-3  # The warm-up is made long enough for this, if no finer one is asked for.
_PILOT_WORK, _MOST_PILOT_RUNS = 1e6 * EVENT_WORK, 1000
# These runs give the variance rate to 3%. They are made if they take no more than this work.
_VARIANCE_RUNS, _VARIANCE_WORK = 2500, 2e7 * EVENT_WORK
_GROWTH = 4  # A warm-up that is too short is multiplied by this factor.
# The fewest runs may take this much work for the sake of a longer warm-up. They take more only if
# the precision cannot be reached otherwise.
_WARM_UP_WORK = 4e7 * EVENT_WORK
_PRECAUTION_WORK = _WARM_UP_WORK / 8  # They may take this much for a bias that they do not show.
# The first warm-up leaves a bound on the bias below the first share of the precision. A later one
# is lengthened while the bias is above the second.
_FIRST_BIAS, _MOST_BIAS = 1 / 30, 1 / 2
_MOST_DOUBLINGS = 40  # They keep the length of a run far below that at which times lose accuracy.


class SteadyStateExperiment:
    """Runs that each discard a warm-up, and estimate the long-run rates from the rest.

    `most_work` is the budget in multiplications, by default the limit on work.
    """

    def __init__(self, model: SimulationModel, pool: WorkerPool, most_work: float = 0) -> None:
        self._is_detailed = model.options.is_detailed
        # The check on the buffers reads the statistics of the stages.
        self._model = model.with_details() if isinstance(model.material, BufferedFlow) else model
        self._pool, self._most_work = pool, most_work or limits.current().work
        self._allowances = Allowances(self._model, is_long_run=True)
        self._initial_bias = warm_up.InitialBias(self._model, self._allowances.outages)
        self._precision: float | None = None  # the one that is asked for, if any
        self._discarded_work = 0.0  # that of runs whose warm-up proved too short
        self._samples: list[WindowSample] = []  # the pilot, and any smaller sample that followed

    @classmethod
    def with_warm_up_of(cls, other: WindowSample, model: SimulationModel) -> Self:
        """Return an experiment without runs, for a variant of the model of the `other` sample."""
        experiment = cls(model, other.pool)
        experiment._samples = [experiment._new_sample(other.warm_up)]
        return experiment

    @property
    def sample(self) -> WindowSample:
        """The runs that give the estimates."""
        return self._samples[-1]

    @property
    def estimates(self) -> LongRunEstimates:
        """The estimates from the runs so far."""
        return LongRunEstimates(self.sample, self._samples[0], self._initial_bias)

    @cached_property
    def _shortest_warm_up(self) -> float:
        return warm_up.shortest_warm_up(self._model)

    def _least_work(self, length: float) -> float:
        """Return the work of the fewest runs with a warm-up of this length."""
        events = self._model.expected_events(warm_up.OBSERVATIONS[-1] * length)
        return FEWEST_RUNS * events * EVENT_WORK

    def least_work(self) -> float:
        """Return the work of the fewest runs, if the model's mean time scales are its slowest."""
        return self._least_work(self._shortest_warm_up)

    def _can_afford(self, length: float, *, is_needed: bool = False) -> bool:
        most = (self._most_work - self._discarded_work) / 2  # Half is left for further runs.
        is_cheap = self._least_work(length) <= (most if is_needed else min(most, _WARM_UP_WORK))
        return is_cheap and length <= 2**_MOST_DOUBLINGS * self._shortest_warm_up

    def find_warm_up(self) -> None:
        """Make pilot runs, with ever longer warm-ups until one is enough."""
        if self._samples:
            return
        limits.check("work", self.least_work(), "Reaching the long run", "Pass a finite time=.")
        length = self._shortest_warm_up
        target = _FIRST_BIAS * min(self._precision or math.inf, _USUAL_PRECISION)
        while self._initial_bias.of_output(length) > target and self._can_afford(2 * length):
            length *= 2
        self._start(length)
        self._lengthen_if_biased()

    def _start(self, length: float) -> None:
        """Discard any runs so far, and make a pilot with a warm-up of this length."""
        self._discarded_work += sum(sample.work for sample in self._samples)
        self._samples = [self._new_sample(length)]
        affordable = min(_PILOT_WORK, self._most_work) / self._least_work(length) * FEWEST_RUNS
        self.sample.add_complete_runs(int(np.clip(affordable, FEWEST_RUNS, _MOST_PILOT_RUNS)))

    def _new_sample(self, length: float) -> WindowSample:
        return WindowSample(self._model, self._pool, length, self._allowances)

    def _lengthen_if_biased(self) -> bool:
        """Start again for as long as the warm-up is too short. Return whether it was."""
        first = self.sample.warm_up
        while self._is_too_short():
            self._start(_GROWTH * self.sample.warm_up)
        return self.sample.warm_up > first

    def _is_too_short(self) -> bool:
        """Return whether a longer warm-up would help, and is worth its work."""
        estimates, longer = self.estimates, _GROWTH * self.sample.warm_up
        rate, error = map(float, estimates.rate())
        # A bias that is hidden by the sampling error can wait for further runs.
        tolerated = max((self._precision or _USUAL_PRECISION) * abs(rate), error / 2)
        if estimates.rate_bias > _MOST_BIAS * tolerated:
            return self._can_afford(longer, is_needed=bool(self._precision and rate))
        if estimates.reward_trend:
            return self._can_afford(longer)
        if (buffers := estimates.buffers) is None:
            return False
        if buffers.may_hide_bias and self._least_work(longer) <= _PRECAUTION_WORK:
            return self._can_afford(longer)
        # No warm-up settles a buffer that fills for ever, or one that takes too long to fill.
        is_endless = buffers.is_drifting & (buffers.room_left == np.inf)
        on_shift = self._model.policy.calendar.shift_calendar.mean
        needed = max(longer, buffers.time_to_fill / on_shift)
        return bool((buffers.is_unsettled & ~is_endless).any()) and self._can_afford(needed)

    def add_runs(self, runs: int) -> None:
        """Make exactly so many runs for the estimates, after the pilots that find the warm-up."""
        self.find_warm_up()
        while runs > self.sample.runs:
            self.sample.add_complete_runs(runs - self.sample.runs)
            if _GROWTH * self.sample.work <= self._most_work:
                self._lengthen_if_biased()
        if runs < self.sample.runs:
            self._samples.append(self._new_sample(self.sample.warm_up))
            self.sample.add_complete_runs(runs)

    def _runs_wanted(self, precision: float) -> float:
        """Return the runs in all that the next round aims at, for the rate and its variance."""
        sample, estimates = self.sample, self.estimates
        cheap = min(_VARIANCE_WORK, self._most_work) / sample.work_per_complete_run()
        wanted = float(int(min(cheap, _VARIANCE_RUNS)))
        rate, error = estimates.rate()
        # More runs reduce only the part of the error that is not bias.
        allowed = (precision * rate) ** 2 - estimates.rate_bias**2
        if allowed > 0 and error > precision * abs(rate):
            growth = 1.1 * (error**2 - estimates.rate_bias**2) / allowed  # 1.1 is a margin.
            wanted = max(wanted, sample.runs * min(growth, 10) + 1)
        return wanted

    def expected_work(self, precision: float) -> float:
        """Return a guess, from a pilot, at the multiplications that the precision takes."""
        self._precision = precision
        self.find_warm_up()
        sample = self.sample
        for_precision = sample.runs * (self.estimates.precision() / precision) ** 2
        return max(self._runs_wanted(precision), for_precision) * sample.work_per_complete_run()

    def run_until(self, precision: float) -> float:
        """Add runs until the rate is precise or the work is used up. Return its precision."""
        self._precision = precision
        self.find_warm_up()
        while True:
            sample = self.sample
            work_left = self._most_work - self._discarded_work - sample.work
            wanted = self._runs_wanted(precision) - sample.runs
            if (runs := int(min(wanted, work_left / sample.work_per_complete_run()))) < 1:
                return self.estimates.precision()
            sample.add_complete_runs(runs)
            self._lengthen_if_biased()

    def add_runs_until(self, precision: float) -> float:
        """Do what `run_until` does, and warn if the precision is not reached."""
        reached = self.run_until(precision)
        if reached > precision and not self.sample.outputs(MEASURED).any():
            checks.warn(nothing_seen_warning(self.sample, "in the long run", self.sample.runs))
        elif reached > precision:
            checks.warn(
                f"The limit `work` stopped the simulation after {self.sample.runs:,} runs. It "
                f"reached a precision of {reached:.2g}, short of {precision:g}. To go further, "
                "run inside `with hy.limits(work=...):`."
            )
        return reached

    def result(self) -> xr.Dataset:
        """Return the estimates from the runs so far, with the submodels' errors."""

        def repeat(variant: SimulationModel, runs: int) -> xr.Dataset:
            other = WindowSample(variant, self._pool, self.sample.warm_up, self._allowances)
            other.add_complete_runs(runs)
            return self._to_dataset(LongRunEstimates(other, other, self._initial_bias))

        estimates = self.estimates
        if self._is_detailed:
            estimates.warn_of_unsettled_buffers()
        return with_submodel_errors(self._to_dataset(estimates), self._model, self._pool, repeat)

    def _to_dataset(self, found: LongRunEstimates) -> xr.Dataset:
        estimates, sample = found.of_plant(), found.sample
        axes = {"horizon": np.array([math.inf])}  # As in `steady_state`, scalars need an index.
        if self._is_detailed:
            estimates, axes = estimates | found.details(), datasets.detail_axes(sample.model)
        variables = datasets.with_standard_errors(estimates)
        return datasets.labelled_dataset(
            sample, variables, axes, sample.runs, results.LONG_RUN_TERMS
        )
