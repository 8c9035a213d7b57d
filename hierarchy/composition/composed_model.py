"""`ComposedModel`: the Markov reward model that `compose` builds from a chain and its measures.

A state's rate of reward is a measure of the state's configuration. Counts of failures, repairs and
stoppages are impulse rewards on the chain's transitions, which are also called edges.

`identified_as` fixes the names that enter a digest, so that saved sweeps survive a renaming.
"""

import copy
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self, TypeVar

import attrs
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from hierarchy.base import checks, units
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.frozen import FrozenMap
from hierarchy.base.identifiers import identified_as
from hierarchy.base.measures import STDERR_PREFIX, declaration, is_standard
from hierarchy.composition import error_propagation, processing_noise
from hierarchy.composition.resolver import (
    Measures,
    Resolver,
    ResolverSnapshot,
    is_working,
    part_weight,
)
from hierarchy.composition.submodel_metadata import RecompositionInputs, SubmodelMetadata
from hierarchy.composition.time_scale_separation import ConfigurationSummary, SettlingCheck
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.measures.transient import transient_expectations
from hierarchy.model import matrices
from hierarchy.model.up import Up
from hierarchy.rewards import averaging, results
from hierarchy.rewards.analyses.failures import failures
from hierarchy.rewards.analyses.per_part import PerPartQuery, averaged_per_part
from hierarchy.rewards.analysis_call import AnalysisCall, analysis
from hierarchy.rewards.model import RewardModel
from hierarchy.rewards.query import RewardQuery
from hierarchy.rewards.reward_process import PrecomputedReward, RewardProcess
from hierarchy.rewards.timing import ScheduledReward, Timing
from hierarchy.rewards.transitions import Transitions
from hierarchy.structure.protocol import StructureChain

T = TypeVar("T")


def measures_if_working(
    resolver: Resolver | ResolverSnapshot, ups: Sequence[Up]
) -> list[Measures | None]:
    """Return each configuration's measures, with None also where the throughput is 0."""
    solutions = resolver([up if isinstance(up, Up) else Up(up) for up in ups])
    return [measures if is_working(measures) else None for measures in solutions]


def _measure_columns(solutions: Sequence[Measures | None]) -> dict[str, Array]:
    """Return each measure as an array over the configurations, with 0 where one lacks it."""
    if all(measures is None for measures in solutions):
        return {"throughput": np.zeros(len(solutions))}
    columns = {}
    for row, measures in enumerate(solutions):
        for name, value in (measures or {}).items():
            if name not in columns:
                columns[name] = np.zeros(len(solutions))
            columns[name][row] = value
    return columns


@identified_as("_spread")
def _rate_reward(values: Array, configuration: Array) -> Reward:
    """Return the reward whose rate in each state is the value of the state's configuration."""
    return Reward(values[configuration])


@identified_as("_on_shift")
def _rate_reward_on_shift(values: Array, configuration: Array, timing: Timing) -> Reward:
    """Return the `_rate_reward` with a rate of 0 in the states that are off shift."""
    return Reward(timing.while_on_shift(values[configuration]))


@identified_as("_counted")
def _impulse_reward(transitions: Transitions, edge_amounts: Callable[[], Array]) -> Reward:
    """Return the reward that earns an amount on each edge."""
    return transitions.count(edge_amounts())


def _event_masks(transitions: Transitions, working: Array) -> dict[str, Callable[[], Array]]:
    """Return, for each count of events, a function that gives the mask of the edges it counts."""
    masks: dict[str, Callable[[], Array]] = {
        "stoppages": partial(transitions.stoppage_mask, working)
    }
    for kind in ("failure", "repair"):
        masks[f"{kind}s"] = partial(transitions.edge_mask, None, kind)  # None is any component.
        for component in transitions.components:
            masks[f"{kind}s.{component}"] = partial(transitions.edge_mask, component, kind)
    return masks


def _maintenance_counts(timing: Timing | None) -> dict[str, list[ScheduledReward]]:
    """Return, for each count of maintenances, the schedules that it counts."""
    counts: dict[str, list[ScheduledReward]] = {}
    for schedule in timing.maintenances if timing else ():
        for name in ("maintenances", f"maintenances.{schedule.component}"):
            counts.setdefault(name, []).append(schedule)
    return counts


def _without(mapping: Mapping[str, T], names: Container[str]) -> dict[str, T]:
    return {name: value for name, value in mapping.items() if name not in names}


@identified_as("ComposedModel", _edge_amounts="_worth")
class ComposedModel(RewardModel):
    """The result of `compose`: a `RewardModel` in which every measure is a reward.

    A plant also offers the counts `failures`, `failures.<name>`, `repairs`, `repairs.<name>` and
    `stoppages` as rewards. A plant with maintenance adds `maintenances` and `maintenances.<name>`.

    A measure that a configuration lacks is 0 there, so a level such as `queue.<station>` counts as
    0 while the plant is down. The exception is a lead time: its `steady_rate`, `reward_mean` and
    `expected_rate` are averages over the parts made. For a level or a lead time, the result's
    attribute `averaging` says which average it is.

    If submodels state standard errors, these are propagated: each variable of a result has
    `<name>_stderr`, which also counts towards its `error`. The attribute `settling_ratio` is the
    time that the submodels take to settle, divided by the time that their configurations last. A
    warning is given if they settle too slowly for the result to be accurate.

    Parameters
    ----------
    structure : StructureChain
        The Markov chain of the slow layer.
    resolver : Resolver
        The source of the measures. It is internal, so build the model with `compose`.

    Examples
    --------
    >>> import hierarchy as hy
    >>> plant = hy.Plant([hy.Component("press", mttf=9, mttr=1, count=2)])
    >>> model = hy.compose(plant, lambda up: {"throughput": 10 * up["press"]})
    >>> round(model.steady_state(reward="repairs.press").steady_rate.item(), 3)
    0.2
    """

    def __init__(self, structure: StructureChain, resolver: Resolver | ResolverSnapshot) -> None:
        # A store's digest depends on the order in which these attributes are first assigned.
        owner = "The structure's chain"
        jumps = units.durations_in(structure.jumps, structure.time_unit)
        chain = matrices.generator(owner, structure.generator, jumps)
        self._transitions = structure._transitions
        self._ups = [up if isinstance(up, Up) else Up(up) for up in structure.ups]
        self._configuration = np.asarray(structure.configuration)  # each state's index in `_ups`
        solutions: Sequence[Measures | None]
        if resolver.binding is None:  # `configure` is not itself a `Flow`.
            solutions = resolver(self._ups)
            self._n_submodels, self._measures = resolver.n_submodels, _measure_columns(solutions)
        else:
            self._n_submodels, self._measures = 0, resolver.binding.measure_columns(self._ups)
            # A flow has no submodels, so only the throughput is needed below, to say what works.
            solutions = [{"throughput": rate} for rate in self._measures["throughput"].tolist()]
        self._working = np.array([is_working(measures) for measures in solutions])
        working_states, timing = self._working[self._configuration], structure._timing

        # For each reward with impulses, a function gives the amount that each edge earns.
        self._edge_amounts: dict[str, Callable[[], Array]] = {}
        # Here and for the maintenances, a measure takes precedence over a count of the same name.
        if self._transitions is not None:
            masks = _event_masks(self._transitions, working_states)
            self._edge_amounts = _without(masks, self._measures)
        scheduled = _without(_maintenance_counts(timing), self._measures)

        submodels = [resolver.submodels.get(up) for up in self._ups]
        self._process = RewardProcess(
            chain,
            matrices.distribution(owner, "initial", structure.initial, len(chain)),
            working_states,
            self._reward_builders(timing, scheduled, len(chain)),
            structure.time_unit,
            processing_noise.LazyVarianceRates(
                self._ups, solutions, submodels, self._configuration, resolver.options
            ),
            explicit_timing=timing,
            scheduled_rewards=scheduled or FrozenMap({}),
        )

        self._metadata.part_weights = {
            name: np.array([part_weight(measures, name) for measures in solutions])
            for name in self._measures
            if declaration(name).weight in self._measures
        }
        if isinstance(resolver, ResolverSnapshot):  # This is a copy that `_perturbed` is building.
            self._metadata.perturbation = resolver.perturbation
        elif resolver.binding is None:
            if any(name.startswith(STDERR_PREFIX) for name in self._measures):
                self._metadata.recomposition = RecompositionInputs(
                    error_propagation.measures_with_stderr(solutions),
                    structure,
                    resolver.snapshot(),
                )
            summaries = [*map(ConfigurationSummary.of, solutions, submodels)]
            self._metadata.settling = SettlingCheck.if_needed(
                self._process, summaries, self._configuration
            )

    def _reward_builders(
        self, timing: Timing | None, scheduled: Iterable[str], n_states: int
    ) -> dict[str, Callable[[], Reward]]:
        """Return the function that builds each reward: the measures first, and then the counts."""
        build = _rate_reward if timing is None else partial(_rate_reward_on_shift, timing=timing)
        builders: dict[str, Callable[[], Reward]] = {
            name: partial(build, values, self._configuration)
            for name, values in self._measures.items()
        }
        for name, amounts in self._edge_amounts.items():
            builders[name] = partial(_impulse_reward, self._labelled_transitions(), amounts)
        for name in scheduled:  # These are earned on a schedule, and not by the chain.
            builders[name] = PrecomputedReward(Reward(np.zeros(n_states)))
        return builders

    @cached_property  # A cached property is no part of the digest by which a store knows a model.
    def _metadata(self) -> SubmodelMetadata:
        """The data for error propagation, for averages per part and for the check on settling."""
        return SubmodelMetadata()

    def _run_analysis(self, call: AnalysisCall) -> xr.Dataset:
        arguments = call.arguments
        # The errors that matter to `lead_time` are those of the lead times, not of its `reward`.
        reward = "lead_time" if call.name == "lead_time" else arguments.get("reward")
        return self._run_with_submodel_errors(
            call.run,
            reward,
            is_noisy=arguments.get("processing_noise", False),
            tolerance=arguments.get("tolerance"),
            by=arguments.get("by"),
        )

    def _per_part_query(self, reward: Any, tolerance: float | None) -> PerPartQuery | None:
        """Return the query for a reward that is averaged per part, and None for any other."""
        if not isinstance(reward, str) or reward not in self._metadata.part_weights:
            return None
        weights = self._metadata.part_weights[reward]
        by_state = self._process.timing.while_on_shift(weights[self._configuration])
        return PerPartQuery(RewardQuery(self._process, reward, tolerance), by_state)

    def _run_with_submodel_errors(
        self,
        run: Callable[["ComposedModel", bool], xr.Dataset],
        reward: Any,
        *,
        is_noisy: bool,
        tolerance: float | None = None,
        by: str | None = None,
    ) -> xr.Dataset:
        """Run an analysis, and add the submodels' standard errors and the settling ratio.

        `run(model, skip_distributions)` analyses this model or a perturbed copy of it. If the
        reward is averaged per part, its means are replaced by those averages, for which `tolerance`
        and `by` are as in `accumulated`.
        """

        def analyse(model: ComposedModel, skip_distributions: bool = False) -> xr.Dataset:
            result = run(model, skip_distributions)
            if (query := model._per_part_query(reward, tolerance)) is None:
                return result
            return averaged_per_part(result, query, by, may_warn=model is self)

        result, metadata = analyse(self), self._metadata
        if reward in self._measures and reward not in dict(metadata.derived_rewards):
            is_per_part = reward in metadata.part_weights
            result = averaging.with_statement(result, reward, is_per_part=is_per_part)
        if metadata.recomposition is not None:
            propagation = error_propagation.ErrorPropagation.for_reward(
                metadata.recomposition.uncertain_measures,
                metadata.base_weights(reward),
                float(self._measures.get("throughput", np.zeros(1)).max()),
                is_noisy=is_noisy,
                has_loads=metadata.recomposition.unfold is not None,
            )

            def rerun(
                perturbation: error_propagation.Perturbation, skip_distributions: bool
            ) -> xr.Dataset:
                return analyse(self._perturbed(perturbation), skip_distributions)

            result = propagation.propagate(result, rerun)
        return result if metadata.settling is None else metadata.settling.annotate(result)

    def _perturbed(self, perturbation: error_propagation.Perturbation) -> "ComposedModel":
        """Return this model composed again from perturbed measures, without solving a submodel."""
        assert self._metadata.recomposition is not None
        _, structure, snapshot, unfold = self._metadata.recomposition
        snapshot = attrs.evolve(snapshot, perturbation=perturbation)
        # `unfold` builds the chain again. It is None unless failure rates depend on the measures.
        if perturbation.changes_failure_rates and unfold is not None:
            structure = unfold(partial(measures_if_working, snapshot))
        model = ComposedModel(structure, snapshot)
        if processing_noise.VARIANCE_RATE not in perturbation.signs:
            # This perturbation leaves the variance rates alone, so their costly solution is reused.
            model._process = attrs.evolve(model._process, noise=self._process.noise)
        for name, weights in self._metadata.derived_rewards:
            model = model._with_sum(name, weights)
        return model

    @property
    def n_submodels(self) -> int:
        """The number of distinct submodels."""
        return self._n_submodels

    def _summary(self) -> dict[str, str]:
        inherited = super()._summary()
        counts = {"configurations": f"{len(self._ups):,}", "submodels": f"{self.n_submodels:,}"}
        return {"states": inherited.pop("states")} | counts | inherited

    def configurations(self) -> xr.Dataset:
        """Return what is up in each configuration, whether the plant works, and the measures.

        Returns
        -------
        xarray.Dataset
            Along `configuration`:

            - `up` (configuration, component): the number of working units. A part of a group is
              called `<group>[<copy>].<component>`.
            - `mode` (configuration, element): the state of each element. An element whose states
              are numbers is in `up` instead.
            - `working`: whether the plant works.
            - One variable for each measure. If netCDF cannot hold its name, or results use that
              name for something else, it is called `measure_<name>`. Its `long_name` is the
              original name.

        Examples
        --------
        >>> import hierarchy as hy
        >>> plant = hy.Plant([hy.Component("press", mttf=9, mttr=1, count=2)])
        >>> model = hy.compose(plant, lambda up: {"throughput": 10 * up["press"]})
        >>> table = model.configurations()
        >>> table.up.sel(component="press").values.tolist(), table.throughput.values.tolist()
        ([2, 1, 0], [20.0, 10.0, 0.0])
        """
        unit = self._process.time_unit
        rows = [dict(up.flat()) for up in self._ups]
        variables: dict[str, results.VariableData] = {
            "working": ("configuration", self._working.copy())
        }
        axes: dict[str, Any] = {"configuration": np.arange(len(rows))}
        components = [name for name in rows[0] if all(checks.is_number(row[name]) for row in rows)]
        if components:
            counts = np.array([[row[name] for name in components] for row in rows])
            variables["up"], axes["component"] = (
                (("configuration", "component"), counts),
                components,
            )
        if elements := [name for name in rows[0] if name not in components]:
            modes = np.array([[str(row[name]) for name in elements] for row in rows])
            variables["mode"], axes["element"] = (("configuration", "element"), modes), elements
        table = results.dataset(variables, axes, Accuracy("enumeration"), time_unit=unit)
        columns: dict[str, Any] = {}
        for name, values in self._measures.items():
            label = results.measure_variable_name(name)
            # Underscores are appended until the label is no other measure's label or name.
            while label in columns or (label != name and label in self._measures):
                label += "_"
            measure_unit = declaration(name).unit(unit) if is_standard(name) else "1"
            attributes = {"units": measure_unit, "long_name": name}
            columns[label] = ("configuration", values.copy(), attributes)
        return table.assign(columns)

    def _labelled_transitions(self) -> Transitions:
        """Return the labelled transitions, or raise `ModelError` if the structure has no labels."""
        if self._transitions is None:
            raise ModelError(
                "Only a Plant says which transitions are whose failures. "
                "For a net, count them with X() in its reward_model()."
            )
        return self._transitions

    @analysis
    def failures(self, time: ArrayLike, *, tolerance: float | None = None) -> xr.Dataset:
        """Return how often each component fails by each time, and how often that stops the plant.

        Parameters
        ----------
        time : float, str or array_like
            The times t, each at least 0: numbers, durations such as "90 min", or dates.
        tolerance : float, optional
            The error to aim for; by default 1e-10.

        Returns
        -------
        xarray.Dataset
            Along `time` and `component`:

            - `failure_count`: the expected number of the component's failures.
            - `stoppage_count`: the expected number of the plant's stoppages due to it.
            - `failure_criticality`: its share of all the stoppages.

        Raises
        ------
        ModelError
            If the structure is not a `Plant`.

        Examples
        --------
        >>> import hierarchy as hy
        >>> plant = hy.Plant([hy.Component("press", mttf=9, mttr=1, count=2)])
        >>> model = hy.compose(plant, lambda up: {"throughput": 10 * up["press"]})
        >>> result = model.failures(100)
        >>> round(result.failure_count.item(), 1), round(result.stoppage_count.item(), 1)
        (20.0, 2.0)
        """
        transitions = self._labelled_transitions()
        names, is_stoppage = (
            transitions.components,
            transitions.stoppage_mask(self._process.working),
        )
        stoppages = [transitions.count(is_stoppage & transitions.edge_mask(name)) for name in names]
        failure_counts = [transitions.count_events(name, "failure") for name in names]
        query = RewardQuery(self._process, "failures", tolerance)
        return failures(query, time, "component", names, stoppages, failure_counts)

    def with_reward(self, name: str, weights: Mapping[str, float]) -> Self:
        """Return a copy of the model with one more reward, a weighted sum of measures and counts.

        Parameters
        ----------
        name : str
            The name of the new reward. It replaces any reward of that name.
        weights : mapping of str to float
            The weight of each reward in the sum, by its name in `reward_names`.

        Returns
        -------
        ComposedModel
            A new model. This one is unchanged.

        Examples
        --------
        >>> import hierarchy as hy
        >>> plant = hy.Plant([hy.Component("press", mttf=9, mttr=1, count=2)])
        >>> model = hy.compose(plant, lambda up: {"throughput": 10 * up["press"]})
        >>> priced = model.with_reward("profit", {"throughput": 12, "repairs.press": -800})
        >>> round(priced.steady_state(reward="profit").steady_rate.item(), 3)
        56.0
        """
        name = checks.name("reward", name)
        given = checks.mapping("with_reward", "weights", weights, "reward to weight")
        weights = {term: checks.finite("with_reward", repr(term), x) for term, x in given.items()}
        for term in sorted(weights.keys() & self._metadata.part_weights):
            checks.warn(
                f"with_reward: {term!r} belongs to a part, but {name!r} adds it up over time, as 0 "
                "while the plant is down. To price the time that parts spend in the plant, use the "
                "queue lengths, whose integral is that time."
            )
        return self._with_sum(name, weights)

    def _with_sum(self, name: str, weights: Mapping[str, float]) -> Self:
        """Return the model of `with_reward`, for arguments that have been checked."""
        model, process = copy.copy(self), self._process
        derived_rewards = *self._metadata.derived_rewards, (name, weights)
        model._metadata = attrs.evolve(
            self._metadata,
            derived_rewards=derived_rewards,
            part_weights=_without(self._metadata.part_weights, [name]),
        )

        # Four kinds of contribution are summed separately: rates in the states, impulses on the
        # edges, a share of the processing noise, and amounts that are earned on a schedule.
        rate = np.zeros(self.n_states)
        impulses: list[Array] = []
        noise_weights: list[float] = []
        schedules: list[ScheduledReward] = []
        for term, weight in weights.items():
            rate += weight * process.reward(term).rate
            if term in self._edge_amounts:
                impulses.append(weight * self._edge_amounts[term]())
            if term in process.throughput_weights:
                noise_weights.append(weight * process.throughput_weights[term])
            for schedule in process.scheduled_rewards.get(term, ()):
                schedules.append(schedule._replace(amount=weight * schedule.amount))

        reward = Reward(rate)
        model._edge_amounts = _without(self._edge_amounts, [name])
        if impulses:
            amounts = np.sum(impulses, axis=0)
            reward = attrs.evolve(self._labelled_transitions().count(amounts), rate=rate)
            model._edge_amounts[name] = partial(np.copy, amounts)
        throughput_weights = _without(process.throughput_weights, [name])
        if noise_weights:
            throughput_weights[name] = sum(noise_weights)
        scheduled = _without(process.scheduled_rewards, [name])
        if schedules:
            scheduled[name] = schedules
        model._process = attrs.evolve(
            process,
            rewards={**process.rewards, name: PrecomputedReward(reward)},
            throughput_weights=throughput_weights,
            scheduled_rewards=scheduled or FrozenMap({}),
        )
        return model

    def _extra_results(self, query: RewardQuery, times: Array) -> list[xr.Dataset]:
        """Return the table of configurations, and the expected share of time in each."""
        process, timing, count = self._process, self._process.timing, len(self._ups)
        states = np.arange(self.n_states)
        # Row k adds up the states of configuration k. On a timetable, a second block of rows does
        # the same for the states that are on shift.
        indicators = sparse.csr_array((np.ones(len(states)), (self._configuration, states)))
        if timing.on_shift is not None:
            indicators = sparse.vstack([indicators, indicators.multiply(timing.on_shift)], "csr")
        solution = transient_expectations(
            process.chain, process.initial, indicators, query.chain_times(times), query.tolerance
        )
        # The last block gives the time on shift. The first stands in until a shift has begun.
        shares = timing.time_averages(
            solution.integrals[:, -count:], solution.values[:, :count, 0], times
        )
        variables = {"time_share": (("time", "configuration"), shares.clip(0, 1))}
        return [self.configurations(), query.dataset(variables, {"time": times}, solution.accuracy)]
