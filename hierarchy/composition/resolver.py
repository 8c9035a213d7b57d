"""From who is up to measures: `configure` once each, and each distinct submodel solved once."""

import pickle
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs

from hierarchy.base import units
from hierarchy.base.errors import ModelError
from hierarchy.composition import sharing
from hierarchy.composition.flow_binding import Binding
from hierarchy.composition.submodel import blamed, checked_measures
from hierarchy.model.flow import Flow
from hierarchy.model.flow_tree import mentioned
from hierarchy.model.up import Up
from hierarchy.parallel.cache import Cache, Entry, Ticket
from hierarchy.parallel.dispatch import checked_jobs, dispatch, progress_bar
from hierarchy.structure.plant import Plant

Configure = Callable[[Any], Any]
Measures = Mapping[str, float]


class _Form(NamedTuple):
    """What equivalent submodels share, and the names that one's measures have in it."""

    key: Hashable
    names: Mapping[str, str] | None
    submodel: Any = None


class _Task(NamedTuple):
    submodel: Any
    names: Mapping[str, str] | None
    up: Up  # the first configuration that asked for it
    cache: Cache | None = None
    ticket: Ticket | None = None


def _solve(task: _Task) -> Entry:
    def solve() -> dict[str, float]:
        try:
            measures = checked_measures(task.submodel.solve())
        except Exception as error:
            subject = f"The {type(task.submodel).__name__} of configuration {task.up} failed"
            raise blamed(subject, error) from error
        return {(task.names or {}).get(name, name): value for name, value in measures.items()}

    return task.cache.fetch(task.ticket, solve) if task.cache and task.ticket else Entry(solve())


@attrs.frozen(eq=False)
class Solved:
    """What a `Resolver` has found, without `configure`. It can stand in its place."""

    measures: Mapping[Up, Measures | None]
    submodels: Mapping[Up, Any]
    n_submodels: int
    options: dict[str, Any]
    shift: Callable[[Measures | None], Measures | None] | None = None
    binding: None = None

    def __call__(self, ups: Sequence[Up]) -> list[Measures | None]:
        found = [self.measures[up] for up in ups]
        return [*map(self.shift, found)] if self.shift else found


class Resolver:
    """Gives configurations' measures, and remembers them."""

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
        self._configure, self._progress = configure, progress
        self._n_jobs, self._time_unit = checked_jobs(n_jobs), time_unit
        self._cache = None if cache is None else Cache.at(cache)
        self._has_warned = False
        self._plant = plant
        self._returned_flows: dict[Hashable, Binding] = {}
        self.binding = Binding(configure, plant) if isinstance(configure, Flow) else None
        self.options = {"n_jobs": n_jobs, "cache": cache, "progress": progress}
        self.submodels: dict[Up, Any] = {}
        self._measures: dict[Up, Measures | None] = {}
        self._forms: dict[Hashable, _Form] = {}
        self._standing_for: dict[Hashable, _Task] = {}
        self._own: dict[Hashable, Measures] = {}
        # By the submodel that was solved, not by its form: an equivalent one rounds differently,
        # and a result must not depend on which of them another process met first.
        self._solutions = sharing.current()

    @property
    def n_submodels(self) -> int:
        """The distinct submodels met so far."""
        return len(self._standing_for)

    def solved(self) -> Solved:
        """All that it has met."""
        return Solved(self._measures, self.submodels, self.n_submodels, self.options)

    def _ask(self, up: Up, *, recognise: bool) -> _Form | Binding | None:
        """Call `configure`. Gives the submodel's form, or None if it gave the measures itself."""
        try:
            answer = self._configure(up)
            if answer is None or isinstance(answer, Mapping):
                self._measures[up] = None if answer is None else checked_measures(answer)
                return None
            if isinstance(answer, Flow):
                return self._bind(answer)
            if self._time_unit and self._time_unit != "h":
                answer = units.converted(answer, self._time_unit)
            if (form := self._forms.get(own := _identity(answer))) is None:
                _check_unit(answer, self._time_unit)
                form = self._forms[own] = (
                    _form(answer) if recognise else _Form(own, None)
                )._replace(submodel=answer)
                self._standing_for.setdefault(form.key, _Task(answer, form.names, up))
        except Exception as error:
            raise blamed(f"configure failed for configuration {up}", error) from error
        self.submodels[up] = form.submodel
        return form

    def _bind(self, flow: Flow) -> Binding:
        """Return the binding to the plant of a flow that `configure` returned."""
        if flow.buffers:
            raise ModelError(
                "it returned a Flow with buffers, whose output depends on their levels and not "
                "only on what is up. Pass that Flow directly, in place of the function: "
                "hy.forecast(plant, flow, time=...)."
            )
        # Equal flows may list a stage's components in different orders, and then round differently.
        if (key := (flow, *mentioned(flow))) not in self._returned_flows:
            self._returned_flows[key] = Binding(flow, self._plant)
        return self._returned_flows[key]

    def __call__(self, ups: Sequence[Up]) -> list[Measures | None]:
        """The measures of each configuration, or None where the plant is down."""
        if self.binding is not None:
            return [*self.binding.measures(ups)]
        fresh = [up for up in dict.fromkeys(ups) if up not in self._measures]
        waiting: dict[Up, _Form] = {}
        by_flow: dict[Binding, list[Up]] = {}
        with progress_bar(len(fresh), "configurations", self._progress if fresh else False) as bar:
            for up in fresh:
                bar.update()
                if isinstance(form := self._ask(up, recognise=True), Binding):
                    by_flow.setdefault(form, []).append(up)
                elif form is not None:
                    waiting[up] = form
        for binding, own in by_flow.items():
            self._measures.update(zip(own, _evaluate_flow(binding, own), strict=True))
        tasks = {form.key: self._standing_for[form.key] for form in waiting.values()}
        self._solve(tasks.values())
        solved = {key: self._solutions[_identity(task.submodel)] for key, task in tasks.items()}
        renamed: dict[int, Measures] = {}
        for up, form in waiting.items():
            if id(form) not in renamed:
                back = {shared: own for own, shared in (form.names or {}).items()}
                renamed[id(form)] = {back.get(n, n): x for n, x in solved[form.key].items()}
            self._measures[up] = renamed[id(form)]
        return [self._measures[up] for up in ups]

    def one(self, up: Up) -> Measures | None:
        """The measures of one new configuration, whatever others have been met before it."""
        if self.binding is not None:
            return self.binding.measures([up])[0]
        if (form := self._ask(up, recognise=False)) is None:
            return self._measures.pop(up)
        if isinstance(form, Binding):
            return _evaluate_flow(form, [up])[0]
        task = self._standing_for[form.key]
        if (key := ("as it is", form.key)) not in self._own:
            self._own[key] = self._accepted(_solve(task := self._ticketed(task, key)))
            if task.ticket:
                task.ticket.note_side_effects(key)
        return self._own[key]

    def _ticketed(self, task: _Task, key: Hashable) -> _Task:
        return task._replace(cache=self._cache, ticket=Ticket.of(key)) if self._cache else task

    def _accepted(self, entry: Entry) -> Measures:
        if entry.problem and self._cache and not self._has_warned:
            self._has_warned = True
            self._cache.warn(entry.problem)
        return entry.measures

    def _solve(self, wanted: Iterable[_Task]) -> None:
        tasks = {_identity(task.submodel): task for task in wanted}
        tasks = {
            k: self._ticketed(task, k) for k, task in tasks.items() if k not in self._solutions
        }
        # One submodel of each class shows what solving does to that class's variables.
        samples = {
            tuple(t.ticket.identity.parts): (t.ticket, k) for k, t in tasks.items() if t.ticket
        }
        stored = {k: t.cache.read(t.ticket) for k, t in tasks.items() if t.cache and t.ticket}
        found = {key: entry for key, entry in stored.items() if entry is not None}
        if doubtful := [key for key, entry in found.items() if entry.is_doubtful]:
            self._dispatch({doubtful[-1]: tasks[doubtful[-1]]})
            if self._solutions[doubtful[-1]] != found[doubtful[-1]].measures:
                found = {key: entry for key, entry in found.items() if not entry.is_doubtful}
        self._solutions |= {key: entry.measures for key, entry in found.items()}
        self._dispatch({key: task for key, task in tasks.items() if key not in self._solutions})
        for ticket, key in samples.values():
            ticket.note_side_effects(key)

    def _dispatch(self, tasks: Mapping[Hashable, _Task]) -> None:
        keys = list(tasks)
        try:
            dispatch(
                _solve,
                list(tasks.values()),
                lambda index, entry: self._solutions.__setitem__(
                    keys[index], self._accepted(entry)
                ),
                n_jobs=self._n_jobs,
                progress=self._progress,
                description="submodels",
            )
        except pickle.PicklingError as error:
            raise ModelError(
                "A submodel cannot be pickled, so it cannot go to a worker. Keep open files, locks "
                "and connections out of it, or pass n_jobs=1."
            ) from error


def _evaluate_flow(binding: Binding, ups: Sequence[Up]) -> list[dict[str, float]]:
    """Return the measures of a flow in the configurations for which `configure` returned it."""
    try:
        return binding.measures(ups)
    except ModelError as error:
        raise blamed(f"configure failed for configuration {ups[0]}", error) from error


def _identity(submodel: Any) -> Hashable:
    """What makes two submodels the same: their class, and equality."""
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


def _check_unit(submodel: Any, expected: str | None) -> None:
    """Hours are the default, so they may only mean that the submodel states no unit.

    A plant within it means them.
    """
    has_a_plant = isinstance(getattr(submodel, "structure", None), Plant)
    allowed = (expected,) if has_a_plant else ("h", expected)
    if expected and (unit := getattr(submodel, "time_unit", "h")) not in allowed:
        raise ModelError(
            f"its {type(submodel).__name__} has time_unit={unit!r}, but the structure has "
            f"{expected!r}. Give the rates of both in one unit."
        )


def _form(submodel: Any) -> _Form:
    """A subclass with a solve() of its own does not inherit canonical()."""
    for kind in type(submodel).__mro__:
        if callable(vars(kind).get("canonical")):
            key, names = submodel.canonical()
            return _Form((submodel.__class__, key), names)
        if "solve" in vars(kind):
            break
    return _Form(_identity(submodel), None)


def is_working(measures: Measures | None) -> bool:
    """Whether the plant is up: it has measures, and its throughput, if stated, is not 0."""
    return measures is not None and measures.get("throughput") != 0
