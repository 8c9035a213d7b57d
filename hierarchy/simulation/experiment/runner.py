"""One experiment from start to finish: the code that `simulate` and `forecast` share.

`run_experiment` builds the model, makes a fixed number of runs or enough for a precision, and
returns the result. A finite horizon is a terminating simulation, and the long run is a steady-state
simulation by replication-deletion.
"""

import math
from collections.abc import Callable
from functools import partial

import attrs
import xarray as xr

from hierarchy.base.measures import declaration
from hierarchy.composition.resolver import Configure
from hierarchy.markov.accuracy import Accuracy
from hierarchy.rewards import averaging
from hierarchy.simulation.experiment import datasets, steady_state
from hierarchy.simulation.experiment.configuration_cache import RewardIsAMeasure
from hierarchy.simulation.experiment.model import SimulationModel, SimulationOptions
from hierarchy.simulation.experiment.per_part import Experiment, estimate_per_part
from hierarchy.simulation.experiment.query import ForecastQuery, SampleSize
from hierarchy.simulation.experiment.sample import Sample
from hierarchy.simulation.experiment.stopping_rule import StoppingRule
from hierarchy.simulation.experiment.submodel_errors import summarise
from hierarchy.simulation.experiment.window_sample import WindowSample
from hierarchy.simulation.experiment.workers import WorkerPool, worker_pool
from hierarchy.structure.plant import Plant

# Another way to the same result. It is given a function that estimates the simulation's work from a
# pilot, and returns the result, or None to let the simulation go on.
Alternative = Callable[[Callable[[], float]], xr.Dataset | None]
_MEAN_AXES = {"time", "order"}  # the axes of a query that asks only for moments
_FEWEST_RUNS = 32  # With fewer, the standard error of a ratio is itself too uncertain.


def run_experiment(
    plant: Plant,
    configure: Configure,
    options: SimulationOptions,
    query: ForecastQuery,
    size: SampleSize,
    *,
    n_jobs: int | None,
    progress: bool | None,
    alternative: Alternative | None = None,
) -> xr.Dataset:
    """Simulate a plant and return the answer to the query.

    The `alternative` is offered only if the size is a precision. A reward with the name of a count
    is taken for that count, unless the runs meet a measure of the same name.
    """

    def run(*, may_count_events: bool) -> xr.Dataset:
        model = SimulationModel.build(
            plant, configure, attrs.evolve(options, may_count_events=may_count_events)
        )
        with worker_pool(model, n_jobs, progress) as pool:
            experiment = _start(model, pool, query)
            if (precision := size.precision) is None:
                assert size.runs is not None
                experiment.add_runs(size.runs)
                return _with_averaging(experiment.result(), experiment.sample, query, size)
            if alternative is not None:
                result = alternative(lambda: experiment.expected_work(precision))
                if result is not None:
                    return result
            reached = experiment.add_runs_until(precision)
            result = experiment.result().assign_attrs(precision=reached)
            return _with_averaging(result, experiment.sample, query, size)

    try:
        return run(may_count_events=True)
    except RewardIsAMeasure:
        return run(may_count_events=False)


def _start(
    model: SimulationModel, pool: WorkerPool, query: ForecastQuery
) -> "_TerminatingExperiment | steady_state.SteadyStateExperiment":
    """Return the experiment that answers the query, without any runs yet."""
    if query.is_long_run:
        return steady_state.SteadyStateExperiment(model, pool)
    return _TerminatingExperiment(model, pool, query)


def _with_averaging(
    result: xr.Dataset, sample: Sample, query: ForecastQuery, size: SampleSize
) -> xr.Dataset:
    """Return a sample's result, whose means are per part if its reward is so declared."""
    model, pool, reward = sample.model, sample.pool, sample.model.options.reward
    if declaration(reward).weight not in pool.measures_seen.names:
        return averaging.with_statement(result, reward, is_per_part=False)
    # With a precision, the first round takes as much work as the sample, which has had the chance
    # to meet rare events. Only the means are needed, so its query has no amounts and no lots.
    runs = size.runs or max(math.ceil(sample.work / sample.work_per_complete_run()), _FEWEST_RUNS)
    means = ForecastQuery({axis: query.axes[axis] for axis in query.axes.keys() & _MEAN_AXES})
    start: Callable[[SimulationModel], Experiment] = partial(_start, pool=pool, query=means)
    if isinstance(sample, WindowSample):
        start = partial(steady_state.SteadyStateExperiment.with_warm_up_of, sample)
    estimates = estimate_per_part(model, pool, start, runs, size.precision)
    averaging.warn_if_no_parts(reward, estimates.parts)
    result = averaging.with_averages(result, estimates.values, model.plant.time_unit, Accuracy())
    if size.precision is not None:
        result.attrs["precision"] = max(result.attrs["precision"], estimates.precision)
    return averaging.with_statement(result, reward, is_per_part=True)


class _TerminatingExperiment:
    """Runs that start at time 0, and end with the last time or the last lot of a query."""

    def __init__(self, model: SimulationModel, pool: WorkerPool, query: ForecastQuery) -> None:
        self._query = query
        self.sample = Sample(model, pool, query.distinct("time"), query.distinct("lot"))

    def _stopping_rule(self, precision: float) -> StoppingRule:
        return StoppingRule(self.sample, precision, self._query.distinct("probability"))

    def expected_work(self, precision: float) -> float:
        """Return a guess, from a pilot, at the multiplications that the precision takes."""
        return self._stopping_rule(precision).expected_work()

    def add_runs(self, runs: int) -> None:
        """Make exactly so many runs."""
        self.sample.add_complete_runs(runs)

    def add_runs_until(self, precision: float) -> float:
        """Add runs until they have the precision, and return the precision that they reach."""
        return self._stopping_rule(precision).run(keeps_runs_complete=self._query.has_samples)

    def result(self) -> xr.Dataset:
        """Return the estimates from the runs so far, with the submodels' errors."""
        return summarise(self.sample, lambda sample: datasets.to_dataset(sample, self._query))
