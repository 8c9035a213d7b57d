"""`forecast`: what a plant will make, by the cheaper engine that can say."""

import math
import os
from collections.abc import Callable
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from hierarchy.base import checks, limits
from hierarchy.base.errors import ConvergenceError, ModelError, TooLargeError
from hierarchy.composition.compose import make_resolver
from hierarchy.composition.resolver import Configure
from hierarchy.planning import engines
from hierarchy.planning.engines import EXACT, SIMULATION
from hierarchy.planning.forecasts import simulated
from hierarchy.planning.forecasts.described import described
from hierarchy.planning.forecasts.exact import PER_STATE, Exact
from hierarchy.rewards.results import INPUTS_ATTRIBUTE
from hierarchy.simulation.experiment.arguments import (
    check_arguments,
)
from hierarchy.simulation.experiment.model import SimulationModel, SimulationOptions
from hierarchy.simulation.experiment.query import ForecastQuery
from hierarchy.simulation.experiment.sample import Sample
from hierarchy.simulation.experiment.stopping_rule import StoppingRule
from hierarchy.simulation.experiment.workers import worker_pool
from hierarchy.structure.operating_policy import OperatingPolicy
from hierarchy.structure.plant import Plant

_QUICK = 2e9  # multiplications; up to here the exact engine is taken without comparing
_OVERRUN = 50  # times its budget, at which one solve of the exact engine is given up
_SLOWER = 2.5  # the time of a multiplication that the exact engine plans, over a simulation's
_NARROW = 20  # components; a plant with more has dearer states


def forecast(
    plant: Plant,
    configure: Configure,
    *,
    time: ArrayLike | None = None,
    amount: ArrayLike | None = None,
    lot: ArrayLike | None = None,
    probability: ArrayLike | None = (0.1, 0.5, 0.9),
    precision: float = 0.001,
    method: str = "auto",
    seed: int = 0,
    n_jobs: int | None = None,
    initial: Any = None,
    processing_noise: bool = False,
    cache: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """What a plant will make, how surely and by when, and where the rest is lost.

    It takes the cheaper engine that can answer: the exact analyses, or simulation. Both give the
    same variables.

    Parameters
    ----------
    plant : Plant
        The components and their crews.
    configure : Flow or callable
        A `Flow`, which may have buffers; or a function of `up`, as for `compose`.
    time : float or array_like, optional
        The times t, each at least 0. It may be left out if there is a `lot`.
    amount : float or array_like, optional
        The amounts for `reward_cdf` and `service_level`.
    lot : float or array_like, optional
        The lots whose completion times and due dates are wanted.
    probability : float, array_like or None, default (0.1, 0.5, 0.9)
        The probabilities for `reward_quantile` and `due_date`.
    precision : float, default 0.001
        A simulation adds runs until the standard error of the mean, of each quantile and of each
        due date is at most this share of its value. If a limit stops it first, it warns.
    method : {"auto", "exact", "simulation"}, default "auto"
        The engine.
    seed : int, default 0
        Of a simulation. One seed gives one result, whatever `n_jobs` is.
    n_jobs : int, optional
        As for `simulate` and `compose`.
    initial : mapping, optional
        The number failed at time 0, by name; and a buffer's level, as `"buffer.<stage>"`.
    processing_noise : bool, default False
        Add the randomness of processing within each configuration's submodel.
    cache : str or path, optional
        A folder that keeps the submodels' solutions between calls.
    progress : bool, optional
        Whether to show a bar. By default one shows on a terminal, after a second.

    Returns
    -------
    xarray.Dataset
        The variables of `transient`, `accumulated` and `quantile`; with `amount` those of
        `distribution`; with `lot` those of `completion`; and these:

        - `ideal_output` (time): the output of its shifts if nothing ever stops.
        - `lost_output` (time, component): adds up to `ideal_output` less `reward_mean`. With
          buffers, the entry "in buffers" has passed the slowest stage but not the last.
        - `failure_count`, `downtime`, `waiting_time` (time, component): summed over its units.
          The last is the part of the down time spent waiting for a crew or a part. Both count
          only the hours on shift.
        - `lost_to_maintenance`, `maintenance_count`, `maintenance_time` (time, component): if
          there is any maintenance, its part in the loss and in the down time.
        - `crew_utilization` (time, pool): the busy share of the hours on duty, if there are crews.
        - `starved`, `blocked`, `down`, `buffer_level` (time, stage): for a `Flow`, shares of the
          time, and the mean level of the buffer after the stage. A stage that is held to half its
          capacity is starved or blocked for half the time.

        Each has `<name>_stderr`, from the runs and from any submodels that are simulated. The
        attribute `engine` is "exact" or "simulation". A simulation also states its `runs`, and the
        `precision` that they reached. `inputs` describes the plant, for `report`.

    Examples
    --------
    >>> import hierarchy as hy
    >>> saw, oven = hy.Component("saw", mttf=90, mttr=10), hy.Component("oven", mttf=196, mttr=4)
    >>> flow = hy.Flow({"cut": {"saw": 50}, "bake": {"oven": 50}})
    >>> month = hy.forecast(hy.Plant([saw, oven]), flow, time=720, lot=30_000)
    >>> month.engine, round(month.reward_mean.item())
    ('exact', 31800)
    >>> month.lost_output.values.round().tolist()
    [[3520.0, 681.0]]
    """
    check_arguments(plant, configure, seed)
    checks.choice("forecast", "method", method, engines.METHODS)
    if time is None and (lot is None or amount is not None):
        raise ModelError(
            "forecast needs time=, such as time=720, unless it is only asked of a lot."
        )
    asked = ForecastQuery.checked(
        OperatingPolicy.of(plant).calendar, 0 if time is None else time, amount, lot, probability
    )
    options = SimulationOptions(
        seed=seed, initial=initial, processing_noise=processing_noise, is_detailed=True, cache=cache
    )
    case = _Case(plant, configure, options, asked, n_jobs, progress)
    result = case.answer(engines.engines(plant, configure, method), checks.precision("", precision))
    result.attrs[INPUTS_ATTRIBUTE] = described(plant, configure, initial)
    return result.drop_dims("time") if time is None else result


class _Case:
    """One call's plant and question."""

    def __init__(
        self,
        plant: Plant,
        configure: Configure,
        options: SimulationOptions,
        asked: ForecastQuery,
        n_jobs: int | None,
        progress: bool | None,
    ) -> None:
        self._plant, self._configure, self._options, self._asked = plant, configure, options, asked
        self._dispatch = n_jobs, progress
        self._resolver = make_resolver(
            plant, configure, n_jobs=n_jobs, cache=options.cache, progress=progress
        )
        self._failed = engines.failed_at_first(plant, configure, options.initial)
        self._exact: Exact | None = None
        self._has_failed = False

    def answer(self, allowed: list[str], precision: float) -> xr.Dataset:
        """By one of the `allowed` engines."""
        if (binding := self._resolver.binding) is not None:
            binding.warn_of_unused_components()
            if SIMULATION not in allowed:
                binding.refuse_buffers()
        if SIMULATION not in allowed:
            return self._unfolded(math.inf).answer(self._asked).assign_attrs(engine=EXACT)
        self._has_failed = EXACT not in allowed
        if (result := self._exactly(lambda: _QUICK)) is not None:
            return result
        job, asked = SimulationModel.build(self._plant, self._configure, self._options), self._asked
        with worker_pool(job, *self._dispatch) as crew:
            sample = Sample(job, crew, asked.distinct("time"), asked.distinct("lot"))
            result = self._exactly(lambda: _work(sample, precision, asked))
            if result is None:
                result = simulated.answer(sample, asked, precision).assign_attrs(engine=SIMULATION)
        return result

    def _unfolded(self, budget: float) -> Exact:
        is_noisy = self._options.processing_noise
        return Exact(self._plant, self._resolver, self._failed, budget, is_noisy=is_noisy)

    def _exactly(self, budget_of: Callable[[], float]) -> xr.Dataset | None:
        """None if it would take more multiplications than the budget, or is refused."""
        if self._has_failed:
            return None
        budget = budget_of()
        for_search = budget / max(len(self._plant.components) / _NARROW, 1)
        if engines.fewest_states(self._plant, self._failed) > for_search / PER_STATE:
            return None
        try:
            self._exact = self._exact or self._unfolded(for_search)
            if self._exact.cost(self._asked) > budget:
                return None
            with limits.limits(work=min(limits.current().work, _OVERRUN * max(budget, _QUICK))):
                return self._exact.answer(self._asked).assign_attrs(engine=EXACT)
        except (TooLargeError, ConvergenceError):
            self._has_failed = self._exact is not None
            return None


def _work(sample: Sample, precision: float, asked: ForecastQuery) -> float:
    """Of the simulation, in the exact engine's multiplications; infinite if it cannot begin."""
    try:
        return (
            StoppingRule(sample, precision, asked.distinct("probability")).expected_work() / _SLOWER
        )
    except (TooLargeError, ConvergenceError):
        return math.inf
