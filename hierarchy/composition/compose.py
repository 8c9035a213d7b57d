"""`compose`: a structure layer and its submodels, as one reward model."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

import attrs
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from hierarchy.base import checks, units
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.frozen import FrozenMap
from hierarchy.composition import doubts
from hierarchy.composition.submodel_metadata import Beneath
from hierarchy.composition.submodel_metadata import Sampled
from hierarchy.composition.noise import NAME, Noise
from hierarchy.composition.resolver import Configure, Measures, Resolver, Solved, is_working
from hierarchy.composition.settling import Kind, OfAChain
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.measures.transient import observe
from hierarchy.model import matrices
from hierarchy.model.up import Measure, Up
from hierarchy.rewards import results
from hierarchy.rewards.analyses.failures import failures
from hierarchy.rewards.analysis_call import Call
from hierarchy.rewards.analysis_call import analysis
from hierarchy.rewards.model import RewardModel
from hierarchy.rewards.process import Process, Ready
from hierarchy.rewards.question import Question
from hierarchy.rewards.timing import Planned, Timing
from hierarchy.rewards.transitions import Transitions
from hierarchy.structure.plant import Plant
from hierarchy.structure.protocol import Structure, StructureChain


def compose(
    structure: Structure,
    configure: Configure,
    *,
    n_jobs: int | None = None,
    cache: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    initial: Any = None,
) -> "ComposedModel":
    """Put a fast submodel under each working configuration of a slow structure.

    Parameters
    ----------
    structure : Plant, PetriNet or Structure
        The slow layer: what fails and gets repaired.
    configure : Flow or callable
        A `Flow` without buffers is evaluated for all configurations at once. Any other
        ``configure(up)`` is called once for each distinct `up`, a mapping from each component's
        name to its working positions filled. It returns None if the plant is down, a mapping of
        measures, a `Flow` without buffers, or a `Submodel`. A throughput of 0 also counts as down.
    n_jobs : int, optional
        The number of processes, as in joblib. Equal submodels are solved once, and workers are
        started only if the work repays it.
    cache : str or path, optional
        A folder that keeps solutions between runs.
    progress : bool, optional
        Whether to show a bar. By default one shows on a terminal, after a second.
    initial : mapping, optional
        By name, what differs at time 0: a component's number failed, an element's state, a list of
        such mappings for a group's copies, or the tokens in a net's place.

    Returns
    -------
    ComposedModel
        A `RewardModel` in which every measure is a reward.

    Raises
    ------
    ModelError
        If `configure` or a submodel fails. The message names the configuration.
    TooLargeError
        If the structure or a submodel passes one of the `limits`.

    Examples
    --------
    >>> import hierarchy as hy
    >>> plant = hy.Plant([hy.Component("press", mttf=9, mttr=1, count=2)])
    >>> model = hy.compose(plant, lambda up: {"throughput": 10 * up["press"]})
    >>> round(model.steady_state().steady_rate.item(), 3)
    18.0
    """
    if not isinstance(structure, Structure):
        raise ModelError(
            f"compose needs a Plant, a PetriNet or an object with unfold(), got {structure!r}. "
            "Wrap a list of components in hy.Plant(...)."
        )
    resolver = resolver_of(structure, configure, n_jobs=n_jobs, cache=cache, progress=progress)
    if resolver.binding is not None:
        resolver.binding.refuse_buffers()
        resolver.binding.warn_of_the_unmentioned()
    return composed(partial(structure.unfold, initial), resolver)


def composed(unfold: Callable[[Measure], StructureChain], resolver: Resolver) -> "ComposedModel":
    """From a function that unfolds the structure, given the measures that may load its units."""
    asked: list[Up] = []

    def measure(ups: Sequence[Up]) -> list[Measures | None]:
        asked.extend(ups[:1])
        return measured(resolver, ups)

    model = ComposedModel(unfold(measure), resolver)
    if asked and model._beneath.sampled is not None:
        model._beneath.sampled = model._beneath.sampled._replace(unfold=unfold)
    return model


def resolver_of(structure: Structure, configure: Configure, **options: Any) -> Resolver:
    """For a structure's configurations."""
    plant = structure if isinstance(structure, Plant) else None
    return Resolver(
        configure, time_unit=getattr(structure, "time_unit", None), plant=plant, **options
    )


def measured(resolver: Resolver | Solved, ups: Sequence[Up]) -> list[Measures | None]:
    """What a structure is told of its loads."""
    solved = resolver([up if isinstance(up, Up) else Up(up) for up in ups])
    return [measures if is_working(measures) else None for measures in solved]


def _columns(solved: Sequence[Measures | None]) -> dict[str, Array]:
    """Each measure over the configurations. A plant that never works has a throughput of 0."""
    columns = (
        {} if any(each is not None for each in solved) else {"throughput": np.zeros(len(solved))}
    )
    for row, measures in enumerate(solved):
        for name, value in (measures or {}).items():
            if name not in columns:
                columns[name] = np.zeros(len(solved))
            columns[name][row] = value
    return columns


def _spread(values: Array, configuration: Array) -> Reward:
    return Reward(values[configuration])


def _on_shift(values: Array, configuration: Array, timing: Timing) -> Reward:
    return Reward(timing.while_on_shift(values[configuration]))


def _maintenances(timing: Timing | None) -> dict[str, list[Planned]]:
    """The counts, each with what it counts."""
    counts: dict[str, list[Planned]] = {}
    for each in timing.maintenances if timing else ():
        for name in ("maintenances", f"maintenances.{each.component}"):
            counts.setdefault(name, []).append(each)
    return counts


def _counted(edges: Transitions, worth: Callable[[], Array]) -> Reward:
    return edges.count(worth())


class ComposedModel(RewardModel):
    """What `compose` returns: a `RewardModel` in which every measure is a reward.

    A measure that a configuration lacks is 0 there. A plant also offers the counts `failures`,
    `failures.<name>`, `repairs`, `repairs.<name>` and `stoppages` as rewards; and if it has
    maintenance, `maintenances` and `maintenances.<name>`.

    Where submodels state standard errors, each variable of a result has `<name>_stderr`, and that
    is part of its `error`. The attribute `settling_ratio` says how long the submodels take to
    settle, over how long their configurations last. A warning says if that is too long.

    Parameters
    ----------
    structure : StructureChain
        The slow layer, unfolded.
    resolver : Resolver
        Gives each configuration's measures. It is internal, so build the model with `compose`.

    Examples
    --------
    >>> import hierarchy as hy
    >>> plant = hy.Plant([hy.Component("press", mttf=9, mttr=1, count=2)])
    >>> model = hy.compose(plant, lambda up: {"throughput": 10 * up["press"]})
    >>> round(model.steady_state(reward="repairs.press").steady_rate.item(), 3)
    0.2
    """

    def __init__(self, structure: StructureChain, resolver: Resolver | Solved) -> None:
        owner = "The structure's chain"
        chain = matrices.generator(
            owner, structure.generator, units.numbers(structure.jumps, structure.time_unit)
        )
        self._transitions = structure._transitions
        self._ups = [up if isinstance(up, Up) else Up(up) for up in structure.ups]
        self._configuration = np.asarray(structure.configuration)
        solved: Sequence[Measures | None]
        if resolver.binding is None:
            solved = resolver(self._ups)
            self._n_submodels, self._measures = resolver.n_submodels, _columns(solved)
        else:
            self._n_submodels, self._measures = 0, resolver.binding.columns(self._ups)
            solved = [{"throughput": x} for x in self._measures["throughput"].tolist()]
        self._working = np.array([is_working(measures) for measures in solved])
        working = self._working[self._configuration]
        timing = structure._timing
        spread = _spread if timing is None else partial(_on_shift, timing=timing)
        rewards: dict[str, Callable[[], Reward]] = {
            name: partial(spread, values, self._configuration)
            for name, values in self._measures.items()
        }
        planned = {name: x for name, x in _maintenances(timing).items() if name not in rewards}
        self._worth: dict[str, Callable[[], Array]] = {}  # what each edge adds to a count
        if (edges := self._transitions) is not None:
            self._worth["stoppages"] = partial(edges.stopping, working)
            for kind in ("failure", "repair"):
                self._worth[f"{kind}s"] = partial(edges.labelled, None, kind)
                for name in edges.components:
                    self._worth[f"{kind}s.{name}"] = partial(edges.labelled, name, kind)
            self._worth = {name: x for name, x in self._worth.items() if name not in rewards}
            rewards |= {name: partial(_counted, edges, x) for name, x in self._worth.items()}
        rewards |= {name: Ready(Reward(np.zeros(len(chain)))) for name in planned}
        initial = matrices.distribution(owner, "initial", structure.initial, len(chain))
        submodels = [resolver.submodels.get(up) for up in self._ups]
        noise = Noise(self._ups, solved, submodels, self._configuration, resolver.options)
        process = Process(chain, initial, working, rewards, structure.time_unit, noise)
        self._process = attrs.evolve(process, own_timing=timing, planned=planned or process.planned)
        if isinstance(resolver, Solved):
            self._beneath.shift = resolver.shift
        elif resolver.binding is None:
            if any(name.startswith(doubts.PREFIX) for name in self._measures):
                self._beneath.sampled = Sampled(
                    doubts.sampled(solved), structure, resolver.solved()
                )
            kinds = [*map(Kind.of, solved, submodels)]
            self._beneath.settling = OfAChain.of(self._process, kinds, self._configuration)

    @cached_property
    def _beneath(self) -> Beneath:
        """As a cached property it is no part of the digest by which a store knows a model."""
        return Beneath()

    def _answer(self, call: Call) -> xr.Dataset:
        given = call.arguments
        reward = "lead_time" if call.name == "lead_time" else given.get("reward")
        return self._qualified(call.on, reward, is_noisy=given.get("processing_noise", False))

    def _qualified(
        self, ask: Callable[["ComposedModel", bool], xr.Dataset], reward: Any, *, is_noisy: bool
    ) -> xr.Dataset:
        """An answer, with what it owes to the submodels. `ask` is told if it may be brief."""
        result = ask(self, False)
        if self._beneath.sampled is not None:
            plan = doubts.Plan.of(
                self._beneath.sampled.names,
                self._beneath.terms(reward),
                float(self._measures.get("throughput", np.zeros(1)).max()),
                is_noisy=is_noisy,
                has_loads=self._beneath.sampled.unfold is not None,
            )
            result = plan.applied(result, lambda shift, brief: ask(self._shifted(shift), brief))
        return result if self._beneath.settling is None else self._beneath.settling.applied(result)

    def _shifted(self, shift: doubts.Shift) -> "ComposedModel":
        assert self._beneath.sampled is not None
        _, structure, solved, unfold = self._beneath.sampled
        solved = attrs.evolve(solved, shift=shift)
        if shift.is_of_loads and unfold is not None:
            structure = unfold(partial(measured, solved))
        model = ComposedModel(structure, solved)
        if NAME not in shift.signs:  # it may take solving
            model._process = attrs.evolve(model._process, noise=self._process.noise)
        for formula in self._beneath.formulas:
            model = model.with_reward(*formula)
        return model

    @property
    def n_submodels(self) -> int:
        """The number of distinct submodels."""
        return self._n_submodels

    def _facts(self) -> dict[str, str]:
        own = {"configurations": f"{len(self._ups):,}", "submodels": f"{self.n_submodels:,}"}
        return {"states": ""} | own | super()._facts()

    def configurations(self) -> xr.Dataset:
        """Who is up in each configuration, whether the plant works there, and the measures.

        Returns
        -------
        xarray.Dataset
            Along `configuration`:

            - `up` (configuration, component): the working positions filled. A part of a group is
              called `<group>[<copy>].<component>`.
            - `mode` (configuration, element): the state of each element. One whose states are
              numbers is in `up` instead.
            - `working`: whether the plant works.
            - Each measure. One whose name netCDF cannot hold, or which results use for something
              else, is called `measure_<name>`; its `long_name` is the original.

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
        variables: dict[str, results.Entry] = {"working": ("configuration", self._working.copy())}
        axes: dict[str, Any] = {"configuration": np.arange(len(rows))}
        counted = [name for name in rows[0] if all(checks.is_number(r[name]) for r in rows)]
        named = [name for name in rows[0] if name not in counted]
        for variable, axis, names in (("up", "component", counted), ("mode", "element", named)):
            if names:
                values = np.array(
                    [[str(row[n]) if n in named else row[n] for n in names] for row in rows]
                )
                variables[variable], axes[axis] = (("configuration", axis), values), names
        table = results.dataset(variables, axes, Accuracy("enumeration"), time_unit=unit)
        columns: dict[str, Any] = {}
        for name, values in self._measures.items():
            label = results.free_name(name)
            while label in columns or (label != name and label in self._measures):
                label += "_"
            described = {"units": _measure_unit(name, unit), "long_name": name}
            columns[label] = ("configuration", values.copy(), described)
        return table.assign(columns)

    def _events(self) -> Transitions:
        if self._transitions is None:
            raise ModelError(
                "Only a Plant says which transitions are whose failures. "
                "For a net, count them with X() in its reward_model()."
            )
        return self._transitions

    @analysis
    def failures(self, time: ArrayLike, *, tolerance: float | None = None) -> xr.Dataset:
        """How often each component fails by each time, and how often that stops the plant.

        Parameters
        ----------
        time : float or array_like
            The times t, each at least 0.
        tolerance : float, optional
            The error to aim for; by default 1e-10.

        Returns
        -------
        xarray.Dataset
            Along `time` and `component`:

            - `failure_count`: the expected number of its failures.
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
        edges, working = self._events(), self._process.working
        stoppages = [
            edges.count(edges.stopping(working) & edges.labelled(name)) for name in edges.components
        ]
        own = [edges.count_of(name, "failure") for name in edges.components]
        question = Question(self._process, "failures", tolerance)
        return failures(question, time, "component", edges.components, stoppages, own)

    def with_reward(self, name: str, weights: Mapping[str, float]) -> Self:
        """The same model with one more reward: a weighted sum of measures and counts.

        Parameters
        ----------
        name : str
            The name of the new reward. It replaces any of that name.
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
        name, process = checks.name("reward", name), self._process
        terms = checks.mapping("with_reward", "weights", weights, "reward to weight")
        terms = {term: checks.finite("with_reward", repr(term), x) for term, x in terms.items()}
        rate = np.zeros(self.n_states)
        for term, weight in terms.items():
            rate += weight * process.reward(term).rate
        model, total = copy.copy(self), Reward(rate)
        formulas = *self._beneath.formulas, (name, terms)
        model._beneath = attrs.evolve(self._beneath, formulas=formulas)
        model._worth = {key: worth for key, worth in self._worth.items() if key != name}
        if counts := [x * self._worth[term]() for term, x in terms.items() if term in self._worth]:
            amounts = np.sum(counts, axis=0)
            total = attrs.evolve(self._events().count(amounts), rate=rate)
            model._worth[name] = partial(np.copy, amounts)
        per_part = {key: worth for key, worth in process.per_part.items() if key != name}
        if parts := [x * process.per_part[t] for t, x in terms.items() if t in process.per_part]:
            per_part[name] = sum(parts)
        rewards = dict(process.rewards)
        rewards[name] = Ready(total)
        planned = {key: each for key, each in process.planned.items() if key != name}
        if sure := [
            p._replace(amount=x * p.amount)
            for t, x in terms.items()
            for p in process.planned.get(t, ())
        ]:
            planned[name] = sure
        model._process = attrs.evolve(
            process, rewards=rewards, per_part=per_part, planned=planned or FrozenMap({})
        )
        return model

    def _details(self, question: Question, times: Array) -> list[xr.Dataset]:
        process, states = self._process, np.arange(self.n_states)
        timing, count = process.timing, len(self._ups)
        members = sparse.csr_array((np.ones(len(states)), (self._configuration, states)))
        if timing.on_shift is not None:
            members = sparse.vstack([members, members.multiply(timing.on_shift)], "csr")
        path = observe(
            process.chain, process.initial, members, question.clock(times), question.tolerance
        )
        spent = timing.shares(path.integrals[:, -count:], path.values[:, :count, 0], times)
        shares = {"time_share": (("time", "configuration"), spent.clip(0, 1))}
        return [self.configurations(), question.answer(shares, {"time": times}, path.accuracy)]


def _measure_unit(name: str, time_unit: str) -> str:
    parts = dict.fromkeys(("queue", "buffer", "inventory", "backlog"), "parts")
    units = parts | {"throughput": f"parts/{time_unit}", "lead_time": time_unit}
    units |= {"settling_time": time_unit, NAME: f"parts^2/{time_unit}"}
    return units.get(name.removeprefix(doubts.PREFIX).partition(".")[0], "1")
