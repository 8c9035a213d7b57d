"""`sweep` and `open_sweep`."""

import os
import uuid
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import xarray as xr

from hierarchy.base import checks
from hierarchy.composition import sharing
from hierarchy.markov.errors import ModelError
from hierarchy.parallel.dispatch import checked_jobs, dispatch
from hierarchy.parallel.fingerprint import fingerprint
from hierarchy.planning.sweeps.assembly import Outcome, assemble
from hierarchy.planning.sweeps.grid import Point, points_of
from hierarchy.planning.sweeps.store import Store, encoded, key_of


def _run(
    study: Callable[..., Any], token: str, point: Point, *, record: bool, stored: bool
) -> tuple[Outcome | str, bytes | None]:
    """One point. Its file's content is made here, so that the workers share that cost too."""
    try:
        with sharing.shared(token):
            outcome = Outcome.of(study(**point.values))
        return outcome, encoded(outcome) if stored else None
    except Exception as error:
        if record:
            return f"{type(error).__name__}: {error}", None
        where = f"The sweep failed at {point.labels}"
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (f"{where}: {error.args[0]}",)
        else:
            error.add_note(where)
        raise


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
        or one number, which is called `value`.
    grid : mapping, sequence of mapping, or DataFrame
        Maps each parameter to its values, or to a mapping from labels to values, and every
        combination is a point. Or it lists the points, and the other combinations are NaN.
    n_jobs : int, optional
        The number of processes, as in joblib.
    store : str or path, optional
        A folder that keeps each finished point, so a later call computes only what is missing. It
        belongs to one study, and needs the `io` extra.
    on_error : {"raise", "record"}, default "raise"
        Let the study's exception through, with the point named; or note it and go on. A failed
        point is not stored.
    progress : bool, optional
        Whether to show a bar. By default one shows on a terminal, after a second.
    study_id : str, optional
        What the store knows the study by. By default, a digest of its code and of the values that
        it refers to.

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
    points, n_jobs = points_of(grid), checked_jobs(n_jobs)
    outcomes: dict[int, Outcome | str] = {}
    folder, keys = None if store is None else Store(store), []
    if folder is not None:
        identity = fingerprint(study, versions=False) if study_id is None else str(study_id)
        folder.claim(identity, getattr(study, "__qualname__", type(study).__name__))
        keys = [key_of(point) for point in points]
        outcomes = {k: found for k, key in enumerate(keys) if (found := folder.read(key))}
    missing = [k for k in range(len(points)) if k not in outcomes]

    def receive(index: int, result: tuple[Outcome | str, bytes | None]) -> None:
        k = missing[index]
        outcomes[k], content = result
        if folder is not None and content is not None:
            folder.write(keys[k], points[k].labels, content)

    token, record = uuid.uuid4().hex, on_error == "record"
    run = partial(_run, study, token, record=record, stored=folder is not None)
    try:
        tasks = [points[k] for k in missing]
        dispatch(
            run, tasks, receive, n_jobs=n_jobs, progress=progress, description="points", eager=True
        )
    finally:
        sharing.forget(token)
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
