"""`forecast`: what a plant will make, from whichever engine can answer at less cost.

The exact engine is taken at once if its estimated cost is small. Otherwise a pilot simulation
estimates the work that the precision needs, and that becomes the exact engine's budget. Costs are
in the unit of `cost_model`, which is one multiplication.
"""

import math
import os
from collections.abc import Callable
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from hierarchy.base import checks, limits
from hierarchy.base.errors import ConvergenceError, ModelError, TooLargeError
from hierarchy.composition.compose import make_resolver
from hierarchy.composition.resolver import Configure, Resolver
from hierarchy.planning import engines
from hierarchy.planning.engines import EXACT, SIMULATION
from hierarchy.planning.forecasts.description import describe_inputs
from hierarchy.planning.forecasts.exact import STATE_COST, ExactForecaster
from hierarchy.rewards import results
from hierarchy.simulation.experiment.arguments import check_arguments
from hierarchy.simulation.experiment.model import SimulationOptions
from hierarchy.simulation.experiment.query import ForecastQuery, SampleSize, is_infinite
from hierarchy.simulation.experiment.runner import run_experiment
from hierarchy.structure.operating_policy import OperatingPolicy
from hierarchy.structure.plant import Plant, without_closed_days

_SMALL_COST = 2e9  # Up to this cost, the exact engine is taken without a pilot simulation.
_MAX_OVERRUN = 50  # An exact solution is abandoned when it takes this many times its budget.
# A unit of the exact engine's cost takes this many times as long as a unit of a simulation's work.
_EXACT_SLOWDOWN = 2.5
_FEW_COMPONENTS = 20  # With more components than this, a state's cost grows in proportion.


class _DefaultPrecision(float):
    """The type of the default `precision`, which tells it from the same number given by a user."""


_DEFAULT_PRECISION = _DefaultPrecision(0.001)
_DEFAULT_PROBABILITIES = (0.1, 0.5, 0.9)


def forecast(
    plant: Plant,
    configure: Configure,
    *,
    time: ArrayLike | None = None,
    amount: ArrayLike | None = None,
    lot: ArrayLike | None = None,
    probability: ArrayLike | None = _DEFAULT_PROBABILITIES,
    precision: float = _DEFAULT_PRECISION,
    method: str = "auto",
    seed: int = 0,
    n_jobs: int | None = None,
    initial: Any = None,
    processing_noise: bool = False,
    cache: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    reward: str = "throughput",
    runs: int | None = None,
    samples: bool = False,
) -> xr.Dataset:
    """Return what a plant will make, how surely and by when, and where the rest is lost.

    The answer comes from the cheaper of the engines that can give it: the exact analysis of the
    plant's Markov chain, or discrete-event simulation. Both give the same variables.

    Parameters
    ----------
    plant : Plant
        The components and their crews.
    configure : Flow or callable
        A `Flow`, which may have buffers. As for `compose`, it may instead be a function of `up`
        that returns None, a mapping of measures, a submodel, or a `Flow` without buffers.
    time : float, str or array_like, optional
        The times t, each at least 0: numbers, durations such as "4 weeks", or dates. It may be left
        out if there is a `lot`. `math.inf` alone asks for the long run, which ignores closed days
        and takes no `amount`, `lot`, `probability` or `samples`.
    amount : float or array_like, optional
        The amounts for `reward_cdf` and `service_level`.
    lot : float or array_like, optional
        The lots whose completion times and due dates are wanted.
    probability : float, array_like or None, default (0.1, 0.5, 0.9)
        The probabilities for `reward_quantile` and `due_date`.
    precision : float, default 0.001
        A simulation adds runs until the standard error of the mean, of each quantile and of each
        due date is at most this share of its value. In the long run this applies to `steady_rate`.
        If a limit stops the simulation first, it warns.
    method : {"auto", "exact", "simulation"}, default "auto"
        The engine. With `runs` or `samples`, "auto" simulates and "exact" is an error.
    seed : int, default 0
        The seed of a simulation. One seed gives one result, whatever `n_jobs` is.
    n_jobs : int, optional
        The number of threads or processes, as for `simulate` and `compose`.
    initial : mapping, optional
        The number failed at time 0, by name; and a buffer's level, as `"buffer.<stage>"`.
    processing_noise : bool, default False
        Whether to add the randomness of processing within each configuration's submodel.
    cache : str or path, optional
        A folder that keeps the submodels' solutions between calls.
    progress : bool, optional
        Whether to show a bar. By default one shows on a terminal, after a second.
    reward : str, default "throughput"
        A measure, "uptime", or a count: "failures", "repairs" or "maintenances", each also with
        `.<name>`, or "stoppages". A count has no `expected_rate`. The means of a lead time are
        averages per part made, and a level such as a queue counts as 0 while the plant is down.
    runs : int, optional
        The number of runs to simulate, at least 2. It cannot be given together with `precision`.
    samples : bool, default False
        Whether to return each run's results too, as `reward_samples` (run, time) and
        `completion_samples` (run, lot).

    Returns
    -------
    xarray.Dataset
        The variables of `transient`, `accumulated` and `quantile`; with `amount` those of
        `distribution`; with `lot` those of `completion`; and these:

        - `ideal_output` (time): the output of the plant's shifts if nothing ever stops.
        - `lost_output` (time, component): it adds up to `ideal_output` less `reward_mean`. With
          buffers, the entry "in buffers" has passed the slowest stage but not the last.
        - `failure_count`, `downtime`, `waiting_time` (time, component): sums over the component's
          units. The last is the part of the down time spent waiting for a crew or a part. Both
          times count only the hours on shift.
        - `lost_to_maintenance`, `maintenance_count`, `maintenance_time` (time, component): if
          there is any maintenance, its part in the loss and in the down time.
        - `crew_utilization` (time, pool): the busy share of the hours on duty, if there are crews.
        - `starved`, `blocked`, `down`, `buffer_level` (time, stage): for a `Flow`, shares of the
          time, and the mean level of the buffer after the stage. A stage that is held to half its
          capacity is starved or blocked for half the time.

        `ideal_output`, the two losses and the variables by stage concern the throughput, so they
        are left out for any other `reward`.

        The long run has no dimension `time`. It has `steady_rate`, `steady_availability` and
        `variance_rate`, as in `steady_state`, and the variables in the list. Totals then become
        rates per unit of calendar time, in units such as "parts/h", "1/h" and "h/h". A simulation
        of the long run discards a warm-up from each run (replication-deletion).

        Each variable but the samples has `<name>_stderr`, from the runs and from any submodels
        that are simulated. The attribute `engine` is "exact" or "simulation". A simulation also
        states its `runs`, and unless their number was given, the `precision` that they reached.
        `inputs` describes the plant, for `report`.

    Raises
    ------
    ModelError
        If the arguments do not go together, or if the long run is asked of a plant that has none,
        such as one that ages without maintenance.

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

    In the long run, the output and the losses are rates.

    >>> import math
    >>> always = hy.forecast(hy.Plant([saw, oven]), flow, time=math.inf)
    >>> round(always.steady_rate.item(), 3), always.lost_output.units
    (44.1, 'parts/h')
    """
    check_arguments(plant, configure, seed)
    checks.choice("forecast", "method", method, engines.METHODS)
    query = _checked_query(plant, time, amount, lot, probability, has_samples=samples)
    has_default_precision = isinstance(precision, _DefaultPrecision)
    size = SampleSize.checked(
        "forecast", runs, None if runs is not None and has_default_precision else precision
    )
    if runs is not None or query.has_samples:
        if method == EXACT:
            argument = "samples=True" if runs is None else "runs="
            raise ModelError(
                f"forecast: {argument} needs a simulation, and method='exact' makes no runs. Leave "
                f"out {argument}, or pass method='simulation'."
            )
        method = SIMULATION
    if query.is_long_run:
        plant = without_closed_days(plant)
    options = SimulationOptions(
        seed=seed,
        reward=reward,
        initial=initial,
        processing_noise=processing_noise,
        is_detailed=True,
        cache=cache,
    )
    allowed = engines.candidate_engines(plant, configure, method)
    # The resolver gives the measures of each configuration. Its `binding` is None unless
    # `configure` is a `Flow`.
    resolver = make_resolver(plant, configure, n_jobs=n_jobs, cache=cache, progress=progress)
    exact = _ExactEngine(plant, configure, resolver, options, query)
    if resolver.binding is not None:
        resolver.binding.warn_of_unused_components()

    if SIMULATION not in allowed:
        result: xr.Dataset | None = exact.solve()
    else:
        result = exact.solve_within(_SMALL_COST) if EXACT in allowed else None
    if result is None:
        # The experiment calls this after its pilot runs, and stops if it returns an answer.
        alternative = exact.solve_if_cheaper if EXACT in allowed else None
        result = run_experiment(
            plant,
            configure,
            options,
            query,
            size,
            n_jobs=n_jobs,
            progress=progress,
            alternative=alternative,
        )
    result.attrs.setdefault("engine", SIMULATION)
    result.attrs[results.INPUTS_ATTRIBUTE] = describe_inputs(plant, configure, initial)
    return result.drop_dims("time") if time is None else result


def _checked_query(
    plant: Plant, time: Any, amount: Any, lot: Any, probability: Any, *, has_samples: bool
) -> ForecastQuery:
    """Return the user's query. A query that has only lots gets the single time 0."""
    if time is None and (lot is None or amount is not None):
        raise ModelError(
            "forecast needs time=, such as time=720, unless it is only asked of a lot."
        )
    time = 0 if time is None else results.materialised(time)
    if probability is _DEFAULT_PROBABILITIES and is_infinite(time):
        probability = None
    calendar = OperatingPolicy.of(plant).calendar
    return ForecastQuery.checked(calendar, time, amount, lot, probability, has_samples=has_samples)


class _ExactEngine:
    """The attempts to answer one query exactly. They share the chain, once it is generated."""

    def __init__(
        self,
        plant: Plant,
        configure: Configure,
        resolver: Resolver,
        options: SimulationOptions,
        query: ForecastQuery,
    ) -> None:
        self._plant, self._resolver, self._options, self._query = plant, resolver, options, query
        self._initial = engines.without_buffer_levels(plant, configure, options.initial)
        self._forecaster: ExactForecaster | None = None
        self._has_failed = False  # whether a larger budget would not help

    def _generate(self, budget: float) -> ExactForecaster:
        return ExactForecaster(
            self._plant,
            self._resolver,
            self._initial,
            budget,
            reward=self._options.reward,
            is_noisy=self._options.processing_noise,
        )

    def solve(self) -> xr.Dataset:
        """Return the answer whatever it costs, within the user's limits."""
        if self._resolver.binding is not None:
            self._resolver.binding.refuse_buffers()
        return self._generate(math.inf).answer(self._query).assign_attrs(engine=EXACT)

    def solve_within(self, budget: float) -> xr.Dataset | None:
        """Return the answer, or None if it would cost more than the budget or cannot be had."""
        chain_budget = budget / max(len(self._plant.components) / _FEW_COMPONENTS, 1)
        if engines.fewest_states(self._plant, self._initial) > chain_budget / STATE_COST:
            return None
        try:
            self._forecaster = self._forecaster or self._generate(chain_budget)
            self._has_failed = not self._forecaster.supports(self._query)
            if self._has_failed or self._forecaster.cost(self._query) > budget:
                return None
            most_work = _MAX_OVERRUN * max(budget, _SMALL_COST)
            with limits.limits(work=min(limits.current().work, most_work)):
                return self._forecaster.answer(self._query).assign_attrs(engine=EXACT)
        except (TooLargeError, ConvergenceError):
            # If it was generating the chain that failed, a larger budget may yet succeed.
            self._has_failed = self._forecaster is not None
            return None

    def solve_if_cheaper(self, simulation_work: Callable[[], float]) -> xr.Dataset | None:
        """Return the exact answer if simulating would be slower or impossible, or else None."""
        if self._has_failed:
            return None
        try:
            budget = simulation_work() / _EXACT_SLOWDOWN
        except (TooLargeError, ConvergenceError):
            budget = math.inf
        return self.solve_within(budget)
