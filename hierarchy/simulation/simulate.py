"""`simulate`: the results of the exact analyses, by discrete-event Monte Carlo simulation."""

import os
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from hierarchy.composition.flow_binding import BoundFlow
from hierarchy.composition.resolver import Configure
from hierarchy.model.flow import Flow
from hierarchy.simulation.experiment.arguments import check_arguments
from hierarchy.simulation.experiment.model import SimulationOptions
from hierarchy.simulation.experiment.query import ForecastQuery, SampleSize
from hierarchy.simulation.experiment.runner import run_experiment
from hierarchy.structure.operating_policy import OperatingPolicy
from hierarchy.structure.plant import Plant, without_closed_days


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
    """Estimate the variables of the exact analyses by simulation, each with its standard error.

    The states are never enumerated, and submodels are solved as they are met, so this serves plants
    far too large for `compose`. `forecast` makes the same runs, and adds results by component.

    Parameters
    ----------
    plant : Plant
        A component's times may also be `Fixed`, `Uncertain`, or any `scipy.stats` distribution of
        positive times. An element's rates must be numbers or `Weibull`s.
    configure : Flow or callable
        A `Flow`, which may have buffers. As for `compose`, it may instead be a function of `up`
        that returns None, a mapping of measures, a submodel, or a `Flow` without buffers.
    time : float, str or array_like
        The times t, each at least 0: numbers, durations such as "4 weeks", or dates. `math.inf`
        alone asks for the long run, as in `forecast`.
    runs : int, optional
        The number of independent runs, at least 2. Give this or `precision`.
    seed : int, default 0
        The seed, at least 0. One seed gives one result, whatever `n_jobs` is. Each unit draws from
        streams of its own name, so two designs with one seed have common random numbers.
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
        These variables of `RewardModel`'s analyses, each with `<name>_stderr`, which allows for
        rare events that the runs may have missed:

        - Of `transient`: `availability`, `reliability`, `interval_availability`, `expected_rate`.
        - Of `accumulated`: `reward_mean`, `reward_std`, `reward_cv`, `reward_dispersion`, and
          `reward_moment` to order 2.
        - With `amount`, of `distribution`: `reward_cdf`, `service_level`.
        - With `lot`, of `completion`: `completion_probability`, `completion_mean`,
          `completion_std`, `completion_dispersion`, `completion_moment`, `completion_cdf`.
        - With `probability`: `reward_quantile`, and `due_date`.
        - With `time=math.inf`, in place of all these, of `steady_state`: `steady_rate`,
          `steady_availability`, `variance_rate`.

        With `samples` it also has `reward_samples` (run, time) and `completion_samples` (run, lot).
        The attribute `runs` is the number of runs. If a `precision` was asked for, the attribute
        of that name is the one that they reached. The attribute `note` names any due date that
        straddles a gap in the calendar.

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
    size = SampleSize.checked("simulate", runs, precision)
    calendar = OperatingPolicy.of(plant).calendar
    query = ForecastQuery.checked(calendar, time, amount, lot, probability, has_samples=samples)
    if query.is_long_run:
        plant = without_closed_days(plant)
    if isinstance(configure, Flow):
        BoundFlow(configure, plant).warn_of_unused_components()
    options = SimulationOptions(
        seed=seed, reward=reward, initial=initial, processing_noise=processing_noise, cache=cache
    )
    return run_experiment(plant, configure, options, query, size, n_jobs=n_jobs, progress=progress)
