"""`simulate`: the variables of the exact analyses, by discrete-event Monte Carlo simulation."""

import os
from typing import Any

import attrs
import xarray as xr
from numpy.typing import ArrayLike

from hierarchy.base import checks
from hierarchy.base.errors import ModelError
from hierarchy.composition.flow_binding import BoundFlow
from hierarchy.composition.resolver import Configure
from hierarchy.model.flow import Flow
from hierarchy.simulation.experiment import datasets
from hierarchy.simulation.experiment.arguments import check_arguments
from hierarchy.simulation.experiment.configuration_cache import RewardIsAMeasure
from hierarchy.simulation.experiment.model import SimulationModel, SimulationOptions
from hierarchy.simulation.experiment.query import ForecastQuery
from hierarchy.simulation.experiment.sample import Sample
from hierarchy.simulation.experiment.stopping_rule import StoppingRule
from hierarchy.simulation.experiment.submodel_errors import summarise
from hierarchy.simulation.experiment.workers import worker_pool
from hierarchy.structure.plant import Plant


def simulate(
    plant: Plant,
    configure: Configure,
    *,
    time: ArrayLike,
    runs: int | None = None,
    seed: int = 0,
    amount: ArrayLike | None = None,
    lot: ArrayLike | None = None,
    n_jobs: int | None = None,
    reward: str = "throughput",
    initial: Any = None,
    cache: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    probability: ArrayLike | None = None,
    precision: float | None = None,
    processing_noise: bool = False,
    samples: bool = False,
) -> xr.Dataset:
    """The variables of the exact analyses by Monte Carlo, each with its standard error.

    The states are never enumerated, and submodels are solved as they are met, so it serves plants
    far too large for `compose`.

    Parameters
    ----------
    plant : Plant
        A component's times may also be `Fixed`, `Uncertain`, or any `scipy.stats` distribution of
        positive times. An element's rates must be numbers or `Weibull`s.
    configure : Flow or callable
        A `Flow`, which may have buffers; or as for `compose`, from `up` to None, a mapping of
        measures, or a submodel.
    time : float or array_like
        The times t, each at least 0.
    runs : int, optional
        The number of independent runs, at least 2. Give this or `precision`.
    seed : int, default 0
        At least 0. One seed gives one result, whatever `n_jobs` is. Each unit draws from streams
        of its own name, so two designs with one seed are paired run by run.
    amount : float or array_like, optional
        The amounts for `reward_cdf` and `service_level`.
    lot : float or array_like, optional
        The lots whose completion is wanted. A run goes on past the last time to finish them.
    n_jobs : int, optional
        With a `Flow` the number of threads, by default one for each core. Otherwise the number of
        processes, as in joblib.
    reward : str, default "throughput"
        A measure, "uptime", or a count: "failures", "repairs" or "maintenances", each also with
        `.<name>`, or "stoppages". A count has no `expected_rate`.
    initial : mapping, optional
        The number failed at time 0, by name, as for `compose`; and a buffer's level, as
        `"buffer.<stage>"`.
    cache : str or path, optional
        A folder that keeps the submodels' solutions between calls.
    progress : bool, optional
        Whether to show a bar. By default one shows on a terminal, after a second.
    probability : float or array_like, optional
        The probabilities for `reward_quantile`, and with `lot` for `due_date`.
    precision : float, optional
        In place of `runs`: runs are added until the standard error of the mean, of each quantile
        and of each due date is at most this share of its value.
    processing_noise : bool, default False
        Add the randomness of processing within each configuration.
    samples : bool, default False
        Also give each run's output and completion times.

    Returns
    -------
    xarray.Dataset
        These variables of `RewardModel`'s analyses, each with `<name>_stderr`, which is 0 for an
        event that no run saw:

        - Of `transient`: `availability`, `reliability`, `interval_availability`, `expected_rate`.
        - Of `accumulated`: `reward_mean`, `reward_std`, `reward_cv`, `reward_dispersion`, and
          `reward_moment` to order 2.
        - With `amount`, of `distribution`: `reward_cdf`, `service_level`.
        - With `lot`, of `completion`: `completion_probability`, `completion_mean`,
          `completion_std`, `completion_dispersion`, `completion_moment`, `completion_cdf`.
        - With `probability`: `reward_quantile`, and `due_date`.

        With `samples` it also has `reward_samples` (run, time) and `completion_samples` (run, lot).
        The attribute `runs` is their number, and `precision` what was reached if one was asked for.

    Raises
    ------
    ConvergenceError
        If a run with an unfinished lot goes a million events without any output.

    Examples
    --------
    >>> import hierarchy as hy
    >>> plant = hy.Plant([hy.Component("press", mttf=9, mttr=hy.Fixed(1))])
    >>> result = hy.simulate(
    ...     plant, lambda up: {"throughput": up["press"]}, time=1000, runs=500, seed=1
    ... )
    >>> round(result.interval_availability.item(), 2)
    0.9
    """
    check_arguments(plant, configure, seed)
    if (runs is None) == (precision is None):
        raise ModelError("simulate takes either runs= or precision=, such as precision=0.001.")
    options = SimulationOptions(
        seed=seed, reward=reward, initial=initial, processing_noise=processing_noise, cache=cache
    )
    model = SimulationModel.build(plant, configure, attrs.evolve(options, may_count_events=True))
    if isinstance(configure, Flow):
        BoundFlow(configure, plant).warn_of_unused_components()
    query = ForecastQuery.checked(model.policy.calendar, time, amount, lot, probability)

    def to_result(sample: Sample) -> xr.Dataset:
        estimates = datasets.plant_estimates(sample, query)
        return datasets.to_dataset(sample, query, estimates, {}, has_samples=samples)

    def answer(model: SimulationModel) -> xr.Dataset:
        reached = {}
        with worker_pool(model, n_jobs, progress) as pool:
            sample = Sample(model, pool, query.distinct("time"), query.distinct("lot"))
            if precision is None:
                remedy = "A standard error takes at least two."
                sample.add_complete_runs(checks.whole("simulate", "runs", runs, 2, remedy))
            else:
                aim, probabilities = checks.precision("", precision), query.distinct("probability")
                rule = StoppingRule(sample, aim, probabilities)
                reached = {"precision": rule.run(keeps_runs_complete=samples)}
            return summarise(sample, to_result).assign_attrs(reached)

    try:
        return answer(model)
    except RewardIsAMeasure:
        return answer(SimulationModel.build(plant, configure, options))
