"""Defines `sweep`, which runs a study over a grid of parameters, and `open_sweep`."""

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
from hierarchy.composition import shared_solutions
from hierarchy.parallel import traces
from hierarchy.parallel.dispatch import check_n_jobs, dispatch
from hierarchy.sweeps.assembly import assemble
from hierarchy.sweeps.grid import SweepPoint, grid_points
from hierarchy.sweeps.point_result import PointResult
from hierarchy.sweeps.store import SweepStore, to_netcdf
from hierarchy.sweeps.validity import StoreValidator, passes_spot_check

_KILLED_MESSAGE = "The worker was killed at this point, perhaps for want of memory."


class _PointRun(NamedTuple):
    """What a worker returns for one point. The last two fields are filled only for a store."""

    outcome: PointResult | str  # the result, or the message of a failure
    netcdf: bytes | None = None
    trace: traces.InputTrace | None = None


def _run_point(
    study: Callable[..., Any],
    sweep_id: str,
    record_errors: bool,
    named_files: Sequence[str] | None,
    point: SweepPoint,
) -> _PointRun:
    """Run the study at one point. Points with the same `sweep_id` share their solved submodels.

    `named_files` is None unless the result is to be stored. In that case the worker also traces the
    study's inputs, which are the files that it reads, and encodes the result.
    """
    try:
        tracing = nullcontext() if named_files is None else traces.tracing(named_files)
        with shared_solutions.share_solutions(sweep_id), tracing as trace:
            result = PointResult.convert(study(**point.values))
        return _PointRun(result, None if named_files is None else to_netcdf(result), trace)
    except Exception as error:
        if record_errors:
            return _PointRun(f"{type(error).__name__}: {error}")
        context = f"The sweep failed at {point.labels}"
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (f"{context}: {error.args[0]}",)
        else:
            error.add_note(context)
        raise


@attrs.frozen
class _SweepRunner:
    """A study, its points, and the options with which it is run."""

    study: Callable[..., Any]
    points: list[SweepPoint]
    record_errors: bool
    n_jobs: int | None
    progress: bool | None

    def run(
        self,
        indices: Sequence[int],
        named_files: Sequence[str] | None = None,
        save: Callable[[int, _PointRun], None] | None = None,
    ) -> dict[int, PointResult | str]:
        """Return the outcomes of the points with these indices, and `save` each as it finishes."""
        outcomes, sweep_id = {}, uuid.uuid4().hex

        def receive(task: int, run: _PointRun) -> None:
            outcomes[indices[task]] = run.outcome
            if save is not None:
                save(indices[task], run)

        try:
            dispatch(
                partial(_run_point, self.study, sweep_id, self.record_errors, named_files),
                [self.points[k] for k in indices],
                receive,
                n_jobs=self.n_jobs,
                progress=self.progress,
                description="points",
                eager=True,
                if_killed=_PointRun(_KILLED_MESSAGE) if self.record_errors else None,
            )
        finally:
            shared_solutions.release_solutions(sweep_id)
        return outcomes

    def resume(self, store: SweepStore, study_id: str | None) -> dict[int, PointResult | str]:
        """Return every point's outcome. Valid ones come from the store, and the rest are added.

        `validity` explains the checks. `changes` describes whatever has made the stored points
        outdated, and a spot check computes one of them again when that is in doubt. A legacy key
        is the name that release 0.1.0 gave a point.
        """
        validator = StoreValidator(store, self.study, study_id, self.points)
        environment = validator.environment_digest
        changes, needs_spot_check = validator.status()
        # By the number of a point, `stored` has its saved result, and `legacy_keys` the key of an
        # earlier release if it was saved under one. `changes` names what makes the store outdated.
        keys, stored, legacy_keys = store.look_up(self.points)

        def save(k: int, run: _PointRun) -> None:
            if run.netcdf is not None and run.trace is not None:
                store.write(keys[k], self.points[k].labels, run.netcdf, run.trace, environment)

        def spot_check() -> list[str]:
            """Compute one stored point again, and name it if it differs.

            A point that was stored in another software environment is preferred.
            """
            older = legacy_keys or [
                k for k in stored if store.environment_digest(keys[k]) != environment
            ]
            k = max(older or stored)  # The last is taken, as a grid's first is often trivial.
            is_valid = passes_spot_check(
                stored[k], lambda: self.run([k])[k], is_upgraded=validator.is_upgraded
            )
            return [] if is_valid else [f"the result at {self.points[k].labels}"]

        try:
            # A store without known changes is still in doubt if its keys are old or a check is due.
            # A `study_id` is the user's word that the study is the same.
            if not changes and stored and study_id is None and (needs_spot_check or legacy_keys):
                changes = spot_check()
            if changes:
                validator.invalidate(changes)
                stored, legacy_keys = {}, {}
            if study_id is None:
                for k, legacy_key in legacy_keys.items():
                    store.rename(legacy_key, keys[k])
            # The store is now valid, unless it is in doubt and held none of these points to check.
            if changes or stored or not needs_spot_check:
                validator.confirm()
            missing = [k for k in range(len(self.points)) if k not in stored]
            return {**stored, **self.run(missing, validator.named_files, save)}
        finally:
            # A study may change its own variables, which must not count as an edit next time.
            validator.record_side_effects()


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
        The function that is called with the parameters as keywords. It returns a Dataset, a
        DataArray, a mapping of numbers, or one number or date, which is called `value`.
    grid : mapping, sequence of mapping, or DataFrame
        A mapping gives each parameter its values, or a mapping from labels to values, and every
        combination is a point. A sequence or a DataFrame lists the points, and the result is NaN
        for the other combinations.
    n_jobs : int, optional
        The number of processes, as in joblib.
    store : str or path, optional
        A folder that keeps each finished point, so a later call computes only what is missing. It
        belongs to one study, and needs the `io` extra.
    on_error : {"raise", "record"}, default "raise"
        With "raise", the study's exception is raised, with the point named. With "record", the
        failure is recorded and the sweep goes on, even after a worker is killed. A failed point is
        not stored.
    progress : bool, optional
        Whether to show a progress bar. By default one shows on a terminal, after a second.
    study_id : str, optional
        The identifier of the study in the store. By default it is a digest of the study's code and
        of the values that it refers to. If you give your own, changes to the study or its inputs
        are not detected.

    Returns
    -------
    xarray.Dataset
        The study's variables, aligned on their coordinates and padded with NaN or empty text. A
        variable that has a parameter's name becomes `result_<name>`. With ``on_error="record"``,
        `failed` and `error_message` say whether and why each point failed.

    Raises
    ------
    ModelError
        If the store belongs to another study.

    Warns
    -----
    UserWarning
        If the stored points are outdated, for example because a file that the study reads has
        changed. They are moved to a subfolder, and computed again.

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
    points, record_errors = grid_points(grid), on_error == "record"
    runner = _SweepRunner(study, points, record_errors, check_n_jobs(n_jobs), progress)
    if store is None:
        outcomes = runner.run(range(len(points)))
    else:
        outcomes = runner.resume(SweepStore(store), study_id)
    ordered = [outcomes[k] for k in range(len(points))]
    return assemble([point.labels for point in points], ordered, record_errors=record_errors)


def open_sweep(store: str | os.PathLike[str]) -> xr.Dataset:
    """Return every finished point of a sweep's store, without running or needing its study.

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
    opened = SweepStore(store)
    opened.read_manifest()
    # Entries with equal labels can differ in an object's contents. The newest one is used.
    latest = {tuple(sorted(labels.items())): (labels, result) for labels, result in opened}
    if len({frozenset(labels) for labels, _ in latest.values()}) != 1:
        raise ModelError(
            f"The store {os.fspath(store)!r} has no finished point, or points with different "
            "parameters. Call sweep with the grid that you want."
        )
    labels, outcomes = zip(*latest.values(), strict=True)
    return assemble(labels, outcomes, record_errors=False).sortby(list(labels[0]))
