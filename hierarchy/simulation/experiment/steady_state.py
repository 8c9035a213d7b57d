"""The long-run variables of `forecast` and `simulate`, by the replication-deletion method.

A statistic's value in a run is its total at the run's end, less its total at the end of the
warm-up. The kernels keep the reward of each run, but of the other statistics only sums over the
runs at each time, which do not give the variance of that difference. The runs are therefore
grouped into independent batches, and those standard errors come from the batch means.
"""

import math
from functools import cached_property

import numpy as np
import xarray as xr

from hierarchy.base import checks, limits
from hierarchy.base.arrays import Array, ratio
from hierarchy.rewards import results
from hierarchy.simulation.equipment.statistics import EVENT_COUNTS
from hierarchy.simulation.experiment import datasets, estimators, long_run
from hierarchy.simulation.experiment.blocks import BlockResult, RunBlock, empty_tallies
from hierarchy.simulation.experiment.datasets import EstimatedVariable, Estimates
from hierarchy.simulation.experiment.estimators import WithError
from hierarchy.simulation.experiment.model import SimulationModel
from hierarchy.simulation.experiment.observations import Tallies
from hierarchy.simulation.experiment.sample import Sample
from hierarchy.simulation.experiment.submodel_errors import with_submodel_errors
from hierarchy.simulation.experiment.warm_up import long_run_times
from hierarchy.simulation.experiment.workers import WorkerPool

_BATCHES = 100  # With this many, a standard error is itself known to about 7%.
_ROUNDING = 1e-12  # A difference of two totals that is below this share of them is rounding.


class BatchedSample(Sample):
    """A sample that is observed after its warm-up and at its end, and keeps sums by batch."""

    def __init__(self, model: SimulationModel, pool: WorkerPool, times: Array) -> None:
        super().__init__(model, pool, times, np.empty(0))
        self._batches: list[Tallies] = [empty_tallies(model, 2) for _ in range(_BATCHES)]
        self._batch_sizes = np.zeros(_BATCHES, int)

    def _split(self, runs: range, times: int, lots: int) -> list[RunBlock]:
        """Return blocks that are small enough for each batch to get some of the runs."""
        size, split = math.ceil(len(runs) / _BATCHES), super()._split
        parts = (runs[k : k + size] for k in range(0, len(runs), size))
        return [block for part in parts for block in split(part, times, lots)]

    def _add_tallies(self, block: RunBlock, result: BlockResult) -> None:
        """Add a block to the smallest batch. Blocks arrive in order, whatever `n_jobs` is."""
        super()._add_tallies(block, result)
        smallest = self._batch_sizes.argmin()
        self._batch_sizes[smallest] += len(block.runs)
        for total, part in zip(self._batches[smallest], result.tallies, strict=True):
            total.add(part)

    def totals_after_warm_up(self, kind: str, spans: Array) -> dict[str, WithError]:
        """Return the mean total after the warm-up of each statistic in a field of `Tallies`.

        `spans` has a factor for each of the two times, which makes a total of the statistic: 1, or
        for a time average the time that it covers.
        """
        used = np.flatnonzero(self._batch_sizes)
        by_batch = [getattr(self._batches[k], kind).sums_by_name(2) for k in used]
        sizes, totals = self._batch_sizes[used, None], {}
        for name in by_batch[0]:
            sums = np.stack([batch[name][..., 0] for batch in by_batch], axis=1)
            early, late = sums * spans[:, None, None]  # Each has the shape (batches, items).
            mean = (late - early).sum(axis=0) / self.runs
            # The sum of a batch of n runs has n times the variance of one run.
            variance = ((late - early - sizes * mean) ** 2 / sizes).sum(axis=0) / (len(used) - 1)
            error = np.sqrt(variance / self.runs)
            rounding = _ROUNDING * np.maximum(np.abs(late.sum(axis=0)) / self.runs, spans[1])
            totals[name] = np.where(abs(mean) > rounding, mean, 0), error * (error > rounding)
        return totals


class SteadyStateExperiment:
    """Runs that each discard a warm-up, and estimate the long-run rates from the rest."""

    def __init__(self, model: SimulationModel, pool: WorkerPool) -> None:
        self._model, self._pool = model, pool

    @cached_property
    def sample(self) -> BatchedSample:
        """The runs so far. The first use makes the pilot runs that find the warm-up."""
        return BatchedSample(self._model, self._pool, long_run_times(self._model, self._pool))

    def _add_first_runs(self) -> None:
        if not self.sample.runs:
            work = long_run.FEWEST_RUNS * self.sample.work_per_complete_run()
            limits.check("work", work, "Simulating the long run", "Pass a finite time=.")
            long_run.add_first_runs(self.sample, limits.current().work)

    def expected_work(self, precision: float) -> float:
        """Return a guess, from the first runs, at the multiplications that the precision takes."""
        self._add_first_runs()
        return self.sample.work * max(long_run.rate_precision(self.sample) / precision, 1) ** 2

    def add_runs_until(self, precision: float) -> float:
        """Add runs until the long-run rate has the precision, and return the one that it has."""
        self._add_first_runs()
        work_per_run, most_work = self.sample.work_per_complete_run(), limits.current().work
        reached = long_run.add_runs_until(self.sample, precision, work_per_run, most_work)
        if reached > precision:
            checks.warn(
                f"The limit `work` stopped the simulation after {self.sample.runs:,} runs. It "
                f"reached a precision of {reached:.2g}, short of {precision:g}. To go further, "
                "run inside `with hy.limits(work=...):`."
            )
        return reached

    def result(self) -> xr.Dataset:
        """Return the estimates from the runs so far, with the submodels' errors."""

        def repeat(variant: SimulationModel, runs: int) -> xr.Dataset:
            other = BatchedSample(variant, self._pool, self.sample.times)
            other.add_complete_runs(runs)
            return _to_dataset(other)

        return with_submodel_errors(_to_dataset(self.sample), self._model, self._pool, repeat)


def _to_dataset(sample: BatchedSample) -> xr.Dataset:
    model = sample.model
    hours = model.policy.calendar.scheduled(sample.times)
    uptime, error = sample.totals_after_warm_up("plant", hours)["interval_availability"]
    availability = (uptime / np.diff(hours)).clip(0, 1)[0], (error / np.diff(hours))[0]
    estimates = {
        "steady_rate": EstimatedVariable((), *long_run.mean_rate(sample)),
        "steady_availability": EstimatedVariable((), *availability),
        "variance_rate": EstimatedVariable((), *long_run.variance_rate(sample)),
    }
    axes = {"horizon": np.array([math.inf])}  # As in `steady_state`, scalars need an index.
    if model.options.is_detailed:
        estimates, axes = estimates | _detailed_estimates(sample), datasets.detail_axes(model)
    variables = datasets.with_standard_errors(estimates)
    return datasets.labelled_dataset(sample, variables, axes, sample.runs, results.LONG_RUN_TERMS)


def _detailed_estimates(sample: BatchedSample) -> Estimates:
    """Return the variables by component as rates, and those by pool and by stage as averages."""
    model, times = sample.model, sample.times
    hours, estimates = model.policy.calendar.scheduled(times), {}

    def add(axis: str, name: str, totals: WithError, span: Array) -> None:
        values, errors = (ratio(each, np.where(span > 0, span, np.inf)) for each in totals)
        estimates[name] = EstimatedVariable((axis,), values, errors)

    for kind in ("losses", "components"):
        for name, (totals, errors) in sample.totals_after_warm_up(kind, np.ones(2)).items():
            # A further entry is the change in the buffers. Its mean of 0 is no sign of rarity.
            own = slice(len(model.equipment.components))
            errors[own] = estimators.widened_for_rare_events(
                totals[own], errors[own], np.array(sample.runs), are_counts=name in EVENT_COUNTS
            )
            add("component", name, (totals, errors), np.diff(times))
    run_times = hours if model.knows_only_operating_time else times
    for name, busy in sample.totals_after_warm_up("pools", run_times).items():
        add("pool", name, busy, np.diff(model.policy.crew_hours(times), axis=0)[0])
    for name, integrals in sample.totals_after_warm_up("stages", hours).items():
        add("stage", name, integrals, np.diff(hours))
    return datasets.relevant_details(model, estimates) | datasets.ideal_output(
        model, (), np.array(model.policy.calendar.shift_calendar.mean)
    )
