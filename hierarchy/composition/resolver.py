"""The resolver, which turns configurations into measures.

For each configuration, the user's `configure` returns None, measures, a `Flow` or a submodel.
Submodels are deduplicated in two steps: first by equality, and then by the canonical form that
equivalent ones share. Each distinct submodel is then solved once, in parallel where that pays,
unless its solution is in the cache on disk or is shared within a sweep.
"""

import pickle
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs

from hierarchy.base import units
from hierarchy.base.errors import ModelError
from hierarchy.base.measures import STDERR_PREFIX, declaration
from hierarchy.composition import shared_solutions
from hierarchy.composition.flow_binding import BoundFlow
from hierarchy.composition.submodel import checked_measures, error_with_context
from hierarchy.model.flow import Flow
from hierarchy.model.flow_tree import mentioned_components
from hierarchy.model.up import Up
from hierarchy.parallel.cache import CacheEntry, CacheKey, SolutionCache
from hierarchy.parallel.dispatch import check_n_jobs, dispatch, progress_bar
from hierarchy.structure.plant import Plant

Configure = Callable[[Any], Any]
Measures = Mapping[str, float]


def is_working(measures: Measures | None) -> bool:
    """Return whether the plant is up: it has measures, and its throughput, if stated, is not 0."""
    return measures is not None and measures.get("throughput") != 0


def part_weight(measures: Measures | None, name: str) -> float:
    """Return the rate at which a configuration makes the parts over which a measure is averaged.

    It is 0 if the configuration lacks the measure, so that an unknown value does not count as 0. A
    standard error has the weight of its measure.
    """
    weight = declaration(name).weight
    if weight is None or measures is None or name.removeprefix(STDERR_PREFIX) not in measures:
        return 0.0
    return measures.get(weight, 0.0)


class _CanonicalForm(NamedTuple):
    """A submodel, with the key that it shares with all equivalent submodels."""

    submodel: Any
    key: Hashable
    canonical_names: Mapping[str, str]  # from the names of its measures to the shared names

    def with_own_names(self, measures: Measures) -> Measures:
        """Rename measures from the shared names to this submodel's own."""
        own_names = {canonical: own for own, canonical in self.canonical_names.items()}
        return {own_names.get(name, name): value for name, value in measures.items()}


class _SubmodelTask(NamedTuple):
    """Everything that a worker needs to solve one submodel."""

    submodel: Any
    canonical_names: Mapping[str, str]
    up: Up  # the first configuration that had this submodel, which errors name
    cache: SolutionCache | None = None
    cache_key: CacheKey | None = None


@attrs.frozen(eq=False)
class ResolverSnapshot:
    """The measures that a `Resolver` has found, optionally perturbed.

    It can replace the resolver for the same configurations, and it does not hold `configure`. The
    `perturbation` alters each configuration's measures, for the sake of error propagation.
    """

    measures: Mapping[Up, Measures | None]
    submodels: Mapping[Up, Any]
    n_submodels: int
    options: dict[str, Any]
    perturbation: Callable[[Measures | None], Measures | None] | None = None
    binding: None = None  # A snapshot only ever replaces a resolver that has no bound flow.

    def __call__(self, ups: Sequence[Up]) -> list[Measures | None]:
        """Return the measures of each configuration, or None where the plant is down."""
        found = [self.measures[up] for up in ups]
        return [*map(self.perturbation, found)] if self.perturbation else found


class Resolver:
    """A memoising function from configurations to their measures.

    Attributes
    ----------
    binding
        The bound flow if `configure` is itself a `Flow`, and otherwise None.
    submodels
        The submodel of each configuration so far for which `configure` returned one.
    options
        The keyword arguments that make another resolver dispatch and cache in the same way.
    """

    def __init__(
        self,
        configure: Configure,
        *,
        n_jobs: int | None = None,
        cache: Any = None,
        progress: bool | None = None,
        time_unit: str | None = None,
        plant: Plant | None = None,
    ) -> None:
        if not callable(configure):
            raise ModelError(f"configure must be a function of `up`, got {configure!r}.")
        self._configure, self._plant, self._time_unit = configure, plant, time_unit
        self._n_jobs, self._progress = check_n_jobs(n_jobs), progress
        self._cache = None if cache is None else SolutionCache.at(cache)
        self._has_warned_of_cache = False
        self.binding = BoundFlow(configure, plant) if isinstance(configure, Flow) else None
        self.options = {"n_jobs": n_jobs, "cache": cache, "progress": progress}
        self.submodels: dict[Up, Any] = {}
        self._measures: dict[Up, Measures | None] = {}
        self._returned_flows: dict[Hashable, BoundFlow] = {}
        # These are keyed by the submodel's equality key, and by whether the form is canonical.
        self._forms: dict[tuple[Hashable, bool], _CanonicalForm] = {}
        self._representatives: dict[Hashable, _SubmodelTask] = {}  # by canonical key
        self._individual_solutions: dict[Hashable, Measures] = {}  # those of `resolve_one`
        # The points of a sweep and the blocks of a simulation reuse each other's solutions. These
        # are keyed by the submodel that was solved, not by its canonical key: an equivalent
        # submodel rounds differently, and a result must not depend on which one was met first.
        self._solutions = shared_solutions.current()

    @property
    def n_submodels(self) -> int:
        """The number of distinct submodels so far."""
        return len(self._representatives)

    def snapshot(self) -> ResolverSnapshot:
        """Return the measures and submodels of the configurations resolved so far."""
        return ResolverSnapshot(self._measures, self.submodels, self.n_submodels, self.options)

    def __call__(self, ups: Sequence[Up]) -> list[Measures | None]:
        """Return the measures of each configuration, or None where the plant is down."""
        if self.binding is not None:
            return [*self.binding.measures(ups)]
        new = [up for up in dict.fromkeys(ups) if up not in self._measures]
        forms: dict[Up, _CanonicalForm] = {}
        by_flow: dict[BoundFlow, list[Up]] = defaultdict(list)
        with progress_bar(len(new), "configurations", self._progress if new else False) as bar:
            for up in new:
                bar.update()
                outcome = self._call_configure(up, canonicalise=True)
                if isinstance(outcome, _CanonicalForm):
                    forms[up] = outcome
                elif isinstance(outcome, BoundFlow):
                    by_flow[outcome].append(up)
                else:
                    self._measures[up] = outcome
        for binding, batch in by_flow.items():
            self._measures.update(zip(batch, _evaluate_flow(binding, batch), strict=True))
        self._resolve_submodels(forms)
        return [self._measures[up] for up in ups]

    def resolve_one(self, up: Up) -> Measures | None:
        """Return the measures of one configuration, solved in this process.

        Canonical forms are not used, so even the rounding of the result is independent of the
        configurations that came before. A simulation relies on that to be reproducible. Only the
        solutions of submodels are memoised here, so each call runs `configure` again.
        """
        if self.binding is not None:
            return self.binding.measures([up])[0]
        outcome = self._call_configure(up, canonicalise=False)
        if isinstance(outcome, BoundFlow):
            return _evaluate_flow(outcome, [up])[0]
        if not isinstance(outcome, _CanonicalForm):
            return outcome
        # The tag separates these cache entries from those whose measures have canonical names.
        if (key := ("as it is", outcome.key)) not in self._individual_solutions:
            task = self._with_cache_key(self._representatives[outcome.key], key)
            self._individual_solutions[key] = self._unpack(_solve_task(task))
            if task.cache_key:  # `_solve_missing` explains this step.
                task.cache_key.record_side_effects(key)
        return self._individual_solutions[key]

    def _call_configure(
        self, up: Up, *, canonicalise: bool
    ) -> Measures | BoundFlow | _CanonicalForm | None:
        """Call `configure`, and return None, measures, a bound flow or a submodel's form."""
        try:
            returned = self._configure(up)
            if returned is None:
                return None
            if isinstance(returned, Mapping):
                return checked_measures(returned)
            if isinstance(returned, Flow):
                return self._bind(returned)
            return self._register_submodel(returned, up, canonicalise=canonicalise)
        except Exception as error:
            raise _configure_error(up, error) from error

    def _bind(self, flow: Flow) -> BoundFlow:
        """Return the binding to the plant of a flow that `configure` returned."""
        if flow.buffers:
            raise ModelError(
                "it returned a Flow with buffers, whose output depends on their levels and not "
                "only on what is up. Pass that Flow directly, in place of the function: "
                "hy.forecast(plant, flow, time=...)."
            )
        # Equal flows may list a stage's components in different orders, and then round differently.
        if (key := (flow, *mentioned_components(flow))) not in self._returned_flows:
            self._returned_flows[key] = BoundFlow(flow, self._plant)
        return self._returned_flows[key]

    def _register_submodel(self, submodel: Any, up: Up, *, canonicalise: bool) -> _CanonicalForm:
        """Record a configuration's submodel, and return the form that all equal ones share."""
        # Times that were given with a unit, such as "90 min", are held in hours until here.
        if self._time_unit and self._time_unit != "h":
            submodel = units.converted(submodel, self._time_unit)
        key = _equality_key(submodel)
        if (form := self._forms.get((key, canonicalise))) is None:
            _check_time_unit(submodel, self._time_unit)
            form = _canonical_form(submodel) if canonicalise else _CanonicalForm(submodel, key, {})
            self._forms[key, canonicalise] = form
            task = _SubmodelTask(submodel, form.canonical_names, up)
            self._representatives.setdefault(form.key, task)
        self.submodels[up] = form.submodel
        return form

    def _resolve_submodels(self, forms: Mapping[Up, _CanonicalForm]) -> None:
        """Solve one representative of each form, and record each configuration's measures."""
        tasks = {form.key: self._representatives[form.key] for form in forms.values()}
        self._solve_missing(tasks.values())
        solutions = {
            key: self._solutions[_equality_key(task.submodel)] for key, task in tasks.items()
        }
        by_form: dict[int, Measures] = {}  # Equal submodels share one mapping of measures.
        for up, form in forms.items():
            if id(form) not in by_form:
                by_form[id(form)] = form.with_own_names(solutions[form.key])
            self._measures[up] = by_form[id(form)]

    def _solve_missing(self, wanted: Iterable[_SubmodelTask]) -> None:
        """Add the solutions that `_solutions` lacks, from the cache on disk or by solving."""
        by_key = {_equality_key(task.submodel): task for task in wanted}
        tasks = {
            key: self._with_cache_key(task, key)
            for key, task in by_key.items()
            if key not in self._solutions
        }
        # A cache key covers the variables that the submodel's code reads, and solving may change
        # them, as a counter of calls does. `record_side_effects` maps each changed value back to
        # the one before solving, so that later keys are the same. Submodels that read the same
        # variables see the same changes, so one of them is enough.
        one_per_dependency_set = {
            tuple(task.cache_key.dependencies.parts): (task.cache_key, key)
            for key, task in tasks.items()
            if task.cache_key
        }
        self._load_cached(tasks)
        self._dispatch({key: task for key, task in tasks.items() if key not in self._solutions})
        for cache_key, key in one_per_dependency_set.values():
            cache_key.record_side_effects(key)

    def _load_cached(self, tasks: Mapping[Hashable, _SubmodelTask]) -> None:
        """Add the solutions that the cache on disk holds for these tasks.

        An entry may be stale if it depends on something that the cache cannot hash. One such
        submodel is solved again, and all such entries are discarded if its result has changed.
        """
        entries = {
            key: entry
            for key, task in tasks.items()
            if task.cache and task.cache_key
            if (entry := task.cache.read(task.cache_key)) is not None
        }
        if unverified := [key for key, entry in entries.items() if entry.may_be_stale]:
            probe = unverified[-1]
            self._dispatch({probe: tasks[probe]})
            if self._solutions[probe] != entries[probe].measures:
                entries = {key: entry for key, entry in entries.items() if not entry.may_be_stale}
        self._solutions |= {key: entry.measures for key, entry in entries.items()}

    def _dispatch(self, tasks: Mapping[Hashable, _SubmodelTask]) -> None:
        """Solve the tasks, in worker processes if that pays, and add them to `_solutions`."""
        keys = list(tasks)

        def record(index: int, entry: CacheEntry) -> None:
            self._solutions[keys[index]] = self._unpack(entry)

        try:
            dispatch(
                _solve_task,
                list(tasks.values()),
                record,
                n_jobs=self._n_jobs,
                progress=self._progress,
                description="submodels",
            )
        except pickle.PicklingError as error:
            raise ModelError(
                "A submodel cannot be pickled, so it cannot go to a worker. Keep open files, locks "
                "and connections out of it, or pass n_jobs=1."
            ) from error

    def _with_cache_key(self, task: _SubmodelTask, key: Hashable) -> _SubmodelTask:
        """Return the task with its place in the cache on disk, if there is such a cache."""
        return task._replace(cache=self._cache, cache_key=CacheKey.of(key)) if self._cache else task

    def _unpack(self, entry: CacheEntry) -> Measures:
        """Return a solution's measures. Warn, only once, if it could not be saved in the cache."""
        if entry.write_error and self._cache and not self._has_warned_of_cache:
            self._has_warned_of_cache = True
            self._cache.warn_unwritable(entry.write_error)
        return entry.measures


def _solve_task(task: _SubmodelTask) -> CacheEntry:
    """Solve a submodel, or fetch it from the cache. Its measures get their canonical names."""

    def solve() -> dict[str, float]:
        try:
            measures = checked_measures(task.submodel.solve())
        except Exception as error:
            context = f"The {type(task.submodel).__name__} of configuration {task.up} failed"
            raise error_with_context(context, error) from error
        return {task.canonical_names.get(name, name): value for name, value in measures.items()}

    if task.cache and task.cache_key:
        return task.cache.read_or_solve(task.cache_key, solve)
    return CacheEntry(solve())


def _evaluate_flow(binding: BoundFlow, ups: Sequence[Up]) -> list[dict[str, float]]:
    """Return the measures of a flow in the configurations for which `configure` returned it."""
    try:
        return binding.measures(ups)
    except ModelError as error:
        raise _configure_error(ups[0], error) from error


def _configure_error(up: Up, error: Exception) -> Exception:
    return error_with_context(f"configure failed for configuration {up}", error)


def _equality_key(submodel: Any) -> Hashable:
    """Validate a submodel, and return a key that only equal submodels of one class share."""
    if isinstance(submodel, type) or not callable(getattr(submodel, "solve", None)):
        raise ModelError(
            f"it returned {submodel!r}. Return None if the plant is down, a mapping such as "
            "{'throughput': 20}, a Flow, or an object with a solve() method."
        )
    try:
        hash(submodel)
    except TypeError as error:
        raise ModelError(
            f"its {type(submodel).__name__} is not hashable ({error}). Make it a frozen dataclass "
            "or attrs class, with tuples in place of lists."
        ) from error
    return submodel.__class__, submodel


def _check_time_unit(submodel: Any, expected: str | None) -> None:
    """Raise `ModelError` if a submodel states a time unit other than the structure's.

    Hours are the default unit, so they are accepted as a sign that the submodel states none. A
    submodel that holds a `Plant` is the exception, because a plant always states its unit.
    """
    has_plant = isinstance(getattr(submodel, "structure", None), Plant)
    allowed = (expected,) if has_plant else ("h", expected)
    if expected and (unit := getattr(submodel, "time_unit", "h")) not in allowed:
        raise ModelError(
            f"its {type(submodel).__name__} has time_unit={unit!r}, but the structure has "
            f"{expected!r}. Give the rates of both in one unit."
        )


def _canonical_form(submodel: Any) -> _CanonicalForm:
    """Return the form that the submodel's `canonical()` gives, or else its equality key.

    A subclass that overrides `solve()` does not inherit `canonical()`, because its result may
    depend on things that the inherited key leaves out.
    """
    for base in type(submodel).__mro__:
        if callable(vars(base).get("canonical")):
            key, names = submodel.canonical()
            return _CanonicalForm(submodel, (submodel.__class__, key), names or {})
        if "solve" in vars(base):
            break
    return _CanonicalForm(submodel, _equality_key(submodel), {})
