"""`sweep` and `open_sweep`."""

import os
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import attrs
import xarray as xr

from hierarchy.base import checks
from hierarchy.base.errors import ModelError
from hierarchy.composition import sharing
from hierarchy.parallel import traces
from hierarchy.parallel.dispatch import checked_jobs, dispatch
from hierarchy.sweeps.assembly import assemble
from hierarchy.sweeps.grid import Point, points_of
from hierarchy.sweeps.point_result import Outcome
from hierarchy.sweeps.store import Store, encoded
from hierarchy.sweeps.validity import Claim, still_holds

_KILLED = "The worker was killed at this point, perhaps for want of memory."


class _Result(NamedTuple):
    """A point's outcome, or the message of its failure; and what a store keeps of it."""

    outcome: Outcome | str
    content: bytes | None = None
    trace: traces.Trace | None = None


def _run(
    study: Callable[..., Any], token: str, record: bool, named: Sequence[str] | None, point: Point
) -> _Result:
    """One point. For a store, which has `named` files, the workers also make its content."""
    try:
        with (
            sharing.shared(token),
            nullcontext() if named is None else traces.traced(named) as trace,
        ):
            outcome = Outcome.of(study(**point.values))
        return _Result(outcome, None if named is None else encoded(outcome), trace)
    except Exception as error:
        if record:
            return _Result(f"{type(error).__name__}: {error}")
        where = f"The sweep failed at {point.labels}"
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (f"{where}: {error.args[0]}",)
        else:
            error.add_note(where)
        raise


@attrs.frozen
class _Sweep:
    """How a study is to be run at its points."""

    study: Callable[..., Any]
    points: list[Point]
    record: bool
    n_jobs: int | None
    progress: bool | None

    def solve(
        self,
        wanted: Sequence[int],
        named: Sequence[str] | None = None,
        keep: Callable[[int, _Result], None] | None = None,
    ) -> dict[int, Outcome | str]:
        outcomes, token = {}, uuid.uuid4().hex

        def receive(index: int, result: _Result) -> None:
            outcomes[wanted[index]] = result.outcome
            if keep is not None:
                keep(wanted[index], result)

        try:
            dispatch(
                partial(_run, self.study, token, self.record, named),
                [self.points[k] for k in wanted],
                receive,
                n_jobs=self.n_jobs,
                progress=self.progress,
                description="points",
                eager=True,
                if_killed=_Result(_KILLED) if self.record else None,
            )
        finally:
            sharing.forget(token)
        return outcomes

    def resume(self, store: Store, study_id: str | None) -> dict[int, Outcome | str]:
        """Take from the store what still holds, and add the rest to it."""
        claim = Claim(store, self.study, study_id, self.points)
        changes, is_doubtful = claim.verdict()
        keys, stored, inherited = store.find(self.points)

        def keep(k: int, result: _Result) -> None:
            if result.content is not None and result.trace is not None:
                labels = self.points[k].labels
                store.write(keys[k], labels, result.content, result.trace, claim.surroundings)

        try:
            if not changes and stored and study_id is None and (is_doubtful or inherited):
                older = inherited or [
                    k for k in stored if store.made_in(keys[k]) != claim.surroundings
                ]
                k = max(older or stored)  # the first of a grid is often a trivial case
                if not still_holds(
                    stored[k], lambda: self.solve([k])[k], is_upgraded=claim.is_upgraded
                ):
                    changes = [f"the result at {self.points[k].labels}"]
            if changes:
                claim.outdate(changes)
                stored, inherited = {}, {}
            for k, old in inherited.items() if study_id is None else ():
                store.move(old, keys[k])
            if changes or stored or not is_doubtful:
                claim.confirm()
            missing = [k for k in range(len(self.points)) if k not in stored]
            return {**stored, **self.solve(missing, claim.named_files, keep)}
        finally:
            claim.note_side_effects()


def sweep(
    study: Callable[..., Any],
    grid: Mapping[str, Any] | Iterable[Mapping[str, Any]],
    *,
    n_jobs: int | None = None,
    store: str | os.PathLike[str] | None = None,
    on_error: str = "raise",
    progress: bool | None = None,
    study_id: str | None = None,
) -> xr.Dataset:
    """Call ``study(**point)`` at each point, and join the results along a dimension per parameter.

    Parameters
    ----------
    study : callable
        Takes the parameters as keywords. It returns a Dataset, a DataArray, a mapping of numbers,
        or one number or date, which is called `value`.
    grid : mapping, sequence of mapping, or DataFrame
        Maps each parameter to its values, or to a mapping from labels to values, and every
        combination is a point. Or it lists the points, and the other combinations are NaN.
    n_jobs : int, optional
        The number of processes, as in joblib.
    store : str or path, optional
        A folder that keeps each finished point, so a later call computes only what is missing. It
        belongs to one study, and needs the `io` extra.
    on_error : {"raise", "record"}, default "raise"
        Let the study's exception through, with the point named; or note it and go on, also
        after a worker is killed. A failed point is not stored.
    progress : bool, optional
        Whether to show a bar. By default one shows on a terminal, after a second.
    study_id : str, optional
        What the store knows the study by. By default, a digest of its code and of the values that
        it refers to. With an id of your own, no edit of the study or its inputs is looked for.

    Returns
    -------
    xarray.Dataset
        The study's variables, aligned on their coordinates and padded with NaN or empty text. One
        that has a parameter's name becomes `result_<name>`. With ``on_error="record"``, `failed`
        and `error_message` say whether and why each point failed.

    Raises
    ------
    ModelError
        If the store belongs to another study.

    Warns
    -----
    UserWarning
        If the stored points are outdated, say by a file that the study reads. They are set aside.

    Examples
    --------
    >>> import hierarchy as hy
    >>> def study(spares):
    ...     plant = hy.Plant([hy.Component("pump", mttf=9, mttr=1, spares=spares)], crews=1)
    ...     return hy.compose(plant, lambda up: {"throughput": up["pump"]}).steady_state()
    >>> hy.sweep(study, {"spares": [0, 1, 2]}).steady_availability.values.round(3).tolist()
    [0.9, 0.989, 0.999]
    """
    if not callable(study):
        raise ModelError(
            f"sweep takes the study's function first and then the grid, got {study!r}."
        )
    checks.choice("sweep", "on_error", on_error, ("raise", "record"))
    points, record = points_of(grid), on_error == "record"
    plan = _Sweep(study, points, record, checked_jobs(n_jobs), progress)
    outcomes = (
        plan.solve(range(len(points))) if store is None else plan.resume(Store(store), study_id)
    )
    ordered = [outcomes[k] for k in range(len(points))]
    return assemble([point.labels for point in points], ordered, record=record)


def open_sweep(store: str | os.PathLike[str]) -> xr.Dataset:
    """Every finished point of a store, without its study.

    Parameters
    ----------
    store : str or path
        The folder that `sweep` was given. Reading it needs the `io` extra.

    Returns
    -------
    xarray.Dataset
        The study's variables, as from `sweep`. Each parameter's values are sorted.

    Raises
    ------
    ModelError
        If the folder is not a store, or has a damaged entry, no finished point, or points with
        different parameters.

    Examples
    --------
    >>> import tempfile
    >>> import hierarchy as hy
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = hy.sweep(lambda crews: 40 * crews, {"crews": [3, 1]}, store=folder)
    ...     result = hy.open_sweep(folder)
    >>> result.crews.values.tolist(), result.value.values.tolist()
    ([1, 3], [40, 120])
    """
    folder = Store(store)
    folder.manifest()
    latest = {tuple(sorted(labels.items())): (labels, outcome) for labels, outcome in folder}
    if len({frozenset(labels) for labels, _ in latest.values()}) != 1:
        raise ModelError(
            f"The store {os.fspath(store)!r} has no finished point, or points with different "
            "parameters. Call sweep with the grid that you want."
        )
    labels, outcomes = zip(*latest.values(), strict=True)
    return assemble(labels, outcomes, record=False).sortby(list(labels[0]))
