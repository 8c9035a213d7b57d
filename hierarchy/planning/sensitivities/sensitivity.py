"""`sensitivity`: the derivatives and elasticities that say which machine to improve first."""

import os
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Self

import attrs
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hierarchy.base import checks
from hierarchy.base.arrays import Array, ratio
from hierarchy.base.errors import ModelError, TooLargeError
from hierarchy.base.measures import declaration
from hierarchy.base.units import amount_unit, rate_unit
from hierarchy.composition.compose import make_resolver
from hierarchy.composition.composed_model import ComposedModel
from hierarchy.composition.resolver import Configure, Resolver
from hierarchy.composition.shapley import all_up_row
from hierarchy.model.component import Component
from hierarchy.model.times import mean_of
from hierarchy.planning import engines
from hierarchy.planning.engines import EXACT, SIMULATION
from hierarchy.planning.sensitivities.derivatives import PARAMETERS, RewardDerivatives
from hierarchy.planning.sensitivities.exact import exact_derivatives
from hierarchy.planning.sensitivities.per_part import exact_per_part, simulated_per_part
from hierarchy.planning.sensitivities.simulated import simulated_derivatives
from hierarchy.planning.subsystem import Subsystem
from hierarchy.rewards import averaging, results
from hierarchy.rewards.query import RewardQuery
from hierarchy.simulation.experiment.arguments import check_arguments
from hierarchy.simulation.experiment.model import SimulationModel, SimulationOptions
from hierarchy.simulation.experiment.submodel_errors import with_submodel_errors
from hierarchy.simulation.experiment.workers import WorkerPool, worker_pool
from hierarchy.structure.operating_policy import OperatingPolicy
from hierarchy.structure.plant import Plant, without_closed_days


def sensitivity(
    plant: Plant,
    configure: Configure,
    *,
    time: ArrayLike | None = None,
    reward: str = "throughput",
    tolerance: float | None = None,
    initial: Any = None,
    n_jobs: int | None = None,
    cache: str | os.PathLike[str] | None = None,
    method: str = "auto",
    runs: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    components: Sequence[str] | None = None,
) -> xr.Dataset:
    """Return the `sensitivity` and `elasticity` of a reward to each component's MTTF and MTTR.

    They say which machine should be improved first, and whether by longer lives or by quicker
    repairs. The reward is the expected total by `time`, or without a time the long-run rate.

    A time that is not exponential is stretched as a whole. If a life has perfect repair and an
    `age`, the age is stretched with it. Under minimal repair the age stays fixed.

    The exact engine uses the adjoint method, or on a timetable central differences. A plant that
    has no Markov chain, or too large a one, is simulated with common random numbers, with each mean
    time 10% longer and shorter, or less where so large a step would bias the result.

    Parameters
    ----------
    plant : Plant
        The components, with their times to failure and to repair, and the crews.
    configure : Flow or callable
        A `Flow`, which may have buffers. As for `compose`, it may instead be a function of `up`
        that returns None, a mapping of measures, a submodel, or a `Flow` without buffers.
    time : float, str or array_like, optional
        The horizons: numbers in the plant's time unit, durations such as "4 weeks", or dates. By
        default the result is for the long run, which ignores closed days.
    reward : str, default "throughput"
        The name of a measure, or "availability": the share of the time spent working. If the model
        has its own measure "availability", that is used instead. A simulation looks for such a
        measure in the configuration with everything up. Counts such as "failures" are refused.
        A lead time is its average per part made, by `time` or in the long run.
    tolerance : float, optional
        The error to work to, from 1e-14 up to 1; by default 1e-10. If it is given, "auto" uses only
        the exact engine.
    initial : mapping, optional
        The number failed at time 0, by name; and a buffer's level, as `"buffer.<stage>"`.
    n_jobs : int, optional
        The number of threads or processes, as for `simulate` and `compose`.
    cache : str or path-like, optional
        A folder that keeps the submodels' solutions between calls.
    method : {"auto", "exact", "simulation"}, default "auto"
        The engine. "auto" simulates only what the exact engine cannot take.
    runs : int, optional
        The number of pairs of runs for each mean time, if the plant is simulated. By default they
        are added until every standard error is within 2% of the largest effect, or until they reach
        about 300 million events (30 million if `configure` is a function). Repeating them with
        smaller steps may take up to three times as many.
    seed : int, default 0
        The seed of a simulation.
    progress : bool, optional
        Whether to show a bar. By default one shows on a terminal, after a second.
    components : sequence of str, optional
        The names of the components to consider; by default, all. Fewer shorten a simulation.

    Returns
    -------
    xarray.Dataset
        Its dimensions are `component`, `parameter` ("mttf" or "mttr"), and `time` if that is a
        sequence. A part of a group is called `<group>.<component>`, and changes in all copies at
        once.

        - `sensitivity`: the derivative of the reward with respect to that mean time.
        - `elasticity`: the reward's change in per cent for each per cent added to that mean time.
        - `mean_time`: the MTTF or MTTR itself. The MTTR of a unit that is never repaired is
          infinite.
        - `baseline`: the reward of the plant as it is. It has no dimension but `time`.

        All but `mean_time` have `<name>_stderr`, which is 0 when all is exact. The attribute
        `engine` is "exact" or "simulation".

    Examples
    --------
    A press feeds an oven, and each has its own crew. One per cent off the press's repair time
    gives 0.1 per cent more output, five times what it gives at the oven.

    >>> import hierarchy as hy
    >>> press = hy.Component("press", mttf=90, mttr=10)
    >>> oven = hy.Component("oven", mttf=196, mttr=4)
    >>> def configure(up):
    ...     return {"throughput": 50} if up["press"] and up["oven"] else None
    >>> result = hy.sensitivity(hy.Plant([press, oven], crews=2), configure)
    >>> round(result.baseline.item(), 3)
    44.1
    >>> result.elasticity.sel(parameter="mttr").values.round(3).tolist()
    [-0.1, -0.02]
    """
    if not isinstance(plant, Plant):
        raise ModelError(f"sensitivity needs a Plant, whose components have times; got {plant!r}.")
    check_arguments(plant, configure, seed)
    checks.choice("sensitivity", "method", method, engines.METHODS)
    asks_for_exact = method == "auto" and tolerance is not None
    candidates = engines.candidate_engines(plant, configure, EXACT if asks_for_exact else method)
    if time is None:
        plant, times = without_closed_days(plant), None
    else:
        times = results.calendar_time_axis(OperatingPolicy.of(plant).calendar, time)
    runs = None if runs is None else checks.whole("sensitivity", "runs", runs, least=2)
    resolver = make_resolver(plant, configure, n_jobs=n_jobs, cache=cache, progress=progress)
    if resolver.binding is not None:
        resolver.binding.warn_of_unused_components()
    query = _SensitivityQuery(plant, _selected_components(plant, components), times, reward)

    result = None
    if EXACT in candidates:
        try:
            composed = engines.compose_unless_large(plant, resolver, initial, candidates)
            query = query.given_measures(composed._process.rewards, resolver)
            result = query.solve(composed, tolerance)
        except TooLargeError:
            if SIMULATION not in candidates:
                raise
    if result is None:
        query = query.given_measures(_measures_with_all_up(plant, resolver), resolver)
        options = SimulationOptions(
            seed=seed, reward=query.accumulated_reward, initial=initial, cache=cache
        )
        model = SimulationModel.build(plant, configure, options)
        with worker_pool(model, n_jobs, progress) as pool:
            result = query.simulate(model, pool, runs)
    if time is None:
        return result.squeeze("time", drop=True)
    return result.squeeze("time") if np.ndim(time) == 0 else result


def _selected_components(plant: Plant, selection: Any) -> dict[str, Component]:
    """Return the components that the user named, or else all. An element has no MTTF or MTTR."""
    components = OperatingPolicy.of(plant).components
    if selection is None:
        return components
    names = checks.sequence("sensitivity", "components", selection, str)
    if unknown := [name for name in names if name not in components]:
        raise checks.unknown_name_error("sensitivity", "component", unknown[0], components)
    return {name: components[name] for name in names}


def _measures_with_all_up(plant: Plant, resolver: Resolver) -> Iterator[str]:
    """Yield the names of the measures with everything up. Nothing is solved until they are read."""
    equipment = OperatingPolicy.of(plant).equipment
    measures = resolver([equipment.up(all_up_row(equipment))])[0]  # None if the plant is down
    yield from measures or ()


@attrs.frozen(eq=False)
class _SensitivityQuery:
    """The checked arguments of a call, with the method by which each engine answers it."""

    plant: Plant
    components: dict[str, Component]
    times: Array | None  # None for the long run
    reward: str
    is_availability: bool = False  # whether the reward is the share of the time spent working
    is_per_part: bool = False  # whether the reward is averaged over the parts made

    def given_measures(self, measures: Iterable[str], resolver: Resolver) -> Self:
        """Return the query with "availability" resolved against the names of the model's measures.

        A user's measure of that name takes precedence. That of a `Subsystem`, which is a nested
        plant, does not. A measure is averaged per part if the measure that weights it is there.
        """
        is_availability = self.reward == "availability" and (
            self.reward not in measures
            or any(isinstance(each, Subsystem) for each in resolver.submodels.values())
        )
        weight = declaration(self.reward).weight if isinstance(self.reward, str) else None
        is_per_part = weight is not None and weight in measures
        return attrs.evolve(self, is_availability=is_availability, is_per_part=is_per_part)

    @property
    def accumulated_reward(self) -> str:
        """The name of the reward that the engine accumulates."""
        return "uptime" if self.is_availability else self.reward

    def solve(self, model: ComposedModel, tolerance: float | None) -> xr.Dataset:
        """Return the exact result, with the standard errors that come from the submodels."""
        names, reward = list(self.components), self.accumulated_reward

        def analyse(variant: ComposedModel, skip_distributions: bool) -> xr.Dataset:
            differentiate = partial(
                exact_derivatives, variant, names, self.times, is_availability=self.is_availability
            )
            if (measure := variant._per_part_query(reward, tolerance)) is not None:
                return self._to_dataset(exact_per_part(measure, differentiate))
            return self._to_dataset(differentiate(RewardQuery(variant._process, reward, tolerance)))

        return model._run_with_submodel_errors(analyse, reward, is_noisy=False)

    def simulate(self, model: SimulationModel, pool: WorkerPool, runs: int | None) -> xr.Dataset:
        """Return the simulated result, with the submodels' errors added to those of the runs."""

        def analyse(variant: SimulationModel, runs: int | None) -> xr.Dataset:
            if self.is_per_part:
                found = simulated_per_part(variant, self.components, pool, self.times, runs)
                return self._to_dataset(found)
            derivatives = simulated_derivatives(
                variant,
                self.components,
                pool,
                self.times,
                runs,
                is_availability=self.is_availability,
            )
            return self._to_dataset(derivatives)

        result = with_submodel_errors(analyse(model, runs), model, pool, analyse)
        return averaging.with_statement(result, self.reward, is_per_part=self.is_per_part)

    def _to_dataset(self, found: RewardDerivatives) -> xr.Dataset:
        """Return sensitivities and elasticities, from derivatives with respect to log mean times.

        The long run has one placeholder time, which `sensitivity` drops.
        """
        times, time_unit = self.times, self.plant.time_unit
        means = [[mean_of(part.mttf), mean_of(part.mttr)] for part in self.components.values()]
        mean_times = np.array(means).reshape(-1, len(PARAMETERS))
        baseline = found.baseline[:, None, None]
        # The error of an elasticity has one part from its numerator and one from its denominator.
        elasticity_errors = np.hypot(
            ratio(found.derivative_errors, baseline),
            ratio(found.baseline_errors[:, None, None] * found.derivatives, baseline**2),
        )
        dims = "time", "component", "parameter"
        amount = amount_unit(self.accumulated_reward, time_unit)
        result = results.dataset(
            {
                "sensitivity": (dims, found.derivatives / mean_times),
                "elasticity": (dims, ratio(found.derivatives, baseline)),
                "mean_time": (("component", "parameter"), mean_times),
                "baseline": ("time", found.baseline),
                "sensitivity_stderr": (dims, found.derivative_errors / mean_times),
                "elasticity_stderr": (dims, elasticity_errors),
                "baseline_stderr": ("time", found.baseline_errors),
            },
            {
                "time": np.ones(1) if times is None else times,
                "component": np.array(list(self.components), str),
                "parameter": PARAMETERS,
            },
            found.accuracy,
            time_unit=time_unit,
            amount_unit=amount,
            reward=self.reward,
            calendar=None if times is None else OperatingPolicy.of(self.plant).calendar,
        )
        is_average = times is None or self.is_availability or self.is_per_part
        unit = rate_unit(amount, time_unit) if is_average else amount
        for suffix in ("", "_stderr"):
            result[f"baseline{suffix}"].attrs["units"] = unit
            result[f"sensitivity{suffix}"].attrs["units"] = f"{unit}/{time_unit}"
        return result.assign_attrs(found.attributes)
