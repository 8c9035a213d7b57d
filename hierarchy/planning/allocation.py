"""`allocate_buffers`: where a given amount of room gains the most output."""

import math
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
import xarray as xr

from hierarchy.base import checks, limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.units import rate_unit
from hierarchy.composition.flow_binding import BoundFlow
from hierarchy.markov.accuracy import Accuracy
from hierarchy.model.flow import Flow
from hierarchy.rewards import results
from hierarchy.simulation.experiment import estimators
from hierarchy.simulation.experiment.arguments import (
    check_arguments,
)
from hierarchy.simulation.experiment.common_random_numbers import PairedRuns
from hierarchy.simulation.experiment.model import SimulationModel, SimulationOptions
from hierarchy.simulation.experiment.workers import worker_pool
from hierarchy.structure.plant import Plant, without_closed_days

_EVENTS = 3e6  # shared among the buffers, for each allocation that is tried
_TRIAL_EVENTS = 2e5, 1e6  # but no fewer and no more than these
_FINAL = 10  # times as many for the result
_FEWEST_RUNS = 30  # of the result
_FINEST = 64  # steps in an even share; moving less than one gains nothing that can be seen
_FEW = 5  # buffers, between which every move is tried
_ROUNDING = 1e-12


def allocate_buffers(
    plant: Plant,
    flow: Flow,
    total: int,
    *,
    time: Any = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The best whole-numbered buffers that a search finds, beside an even split of the same room.

    The search moves room between buffers in ever smaller steps, and judges every allocation on the
    same random numbers. The outputs that it states come from fresh runs.

    Parameters
    ----------
    plant : Plant
        The components and their crews.
    flow : Flow
        With two stages or more. Any buffers that it has are replaced.
    total : int
        The room to share out.
    time : float, optional
        The horizon whose output counts, from empty buffers. By default, the long-run rate.
    seed : int, default 0
        One seed gives one result, whatever `n_jobs` is.
    n_jobs : int, optional
        The number of threads, by default one for each core.
    progress : bool, optional
        Whether to show a bar. By default one shows on a terminal, after a second.

    Returns
    -------
    xarray.Dataset
        - `buffer_size`, `even_size` (stage): the room after each stage but the last, as found and
          in the even split. `result.buffer_size.to_series().to_dict()` is a flow's `buffers`.
        - `output`, `even_output`: the expected output of each, or its long-run rate.
        - `gain`: their difference, whose error is far smaller than theirs.

        The last three have `<name>_stderr`.

    Examples
    --------
    The oven never holds anything up, so all the room goes between the two that do.

    >>> import hierarchy as hy
    >>> units = [hy.Component(name, mttf=20, mttr=2) for name in ("saw", "mill")]
    >>> plant = hy.Plant([*units, hy.Component("oven", mttf=1e9, mttr=1)])
    >>> flow = hy.Flow({"cut": {"saw": 10}, "shape": {"mill": 10}, "bake": {"oven": 12}})
    >>> hy.allocate_buffers(plant, flow, 40).buffer_size.to_series().to_dict()
    {'cut': 40, 'shape': 0}
    """
    if not isinstance(flow, Flow) or len(flow.stages) < 2:
        raise ModelError(f"allocate_buffers needs a Flow of two stages or more, got {flow!r}.")
    names = list(flow.stages)[:-1]
    even = _even(checks.whole("allocate_buffers", "total", total), len(names))
    check_arguments(plant, flow, seed)
    plant = without_closed_days(plant) if time is None else plant
    job = SimulationModel.build(
        plant, attrs.evolve(flow, buffers=None), SimulationOptions(seed=seed), is_buffered=True
    )
    times = None if time is None else results.calendar_time_axis(job.policy.calendar, time)
    if times is not None and len(times) > 1:
        raise ModelError(f"allocate_buffers takes one time, got {len(times)}.")
    BoundFlow(flow, plant).warn_of_unused_components()
    with worker_pool(job, n_jobs, progress) as crew:
        pairs = PairedRuns(job.with_buffers(even), crew, times)
        search = _Search(job, pairs, even)
        best = search.best()
        fresh = range(search.runs, search.runs + max(_FINAL * search.runs, _FEWEST_RUNS))
        found, evenly = pairs.outputs(map(job.with_buffers, (best, even)), fresh)[..., 0]
    if found.mean() <= evenly.mean():
        best, found = even, evenly

    variables: dict[str, results.VariableData] = {
        "buffer_size": ("stage", best),
        "even_size": ("stage", even),
    }
    for name, samples in (("output", found), ("even_output", evenly), ("gain", found - evenly)):
        value, error = estimators.mean(samples)
        variables |= {name: ((), value), f"{name}_stderr": ((), error)}
    accuracy = Accuracy("Monte Carlo simulation in paired runs", 0.5 / math.sqrt(len(fresh)))
    units: dict[str, Any] = {"time_unit": plant.time_unit, "amount_unit": "parts"}
    result = results.dataset(variables, {"stage": np.array(names, str)}, accuracy, **units)
    for output in result.drop_dims("stage").values() if times is None else ():
        result[output.name].attrs["units"] = rate_unit("parts", plant.time_unit)
    return result.assign_attrs(runs=len(fresh), seed=str(seed))


def _even(total: int, count: int) -> Array:
    """What is left over goes to the middle."""
    share, rest = divmod(total, count)
    from_the_middle = np.argsort(np.abs(np.arange(count) - (count - 1) / 2), kind="stable")
    return share + (np.argsort(from_the_middle) < rest)


class _Search:
    """Climbs one sample's mean output, which has no noise from one allocation to the next."""

    def __init__(self, job: SimulationModel, pairs: PairedRuns, start: Array) -> None:
        self._job, self._pairs, self._rooms = job, pairs, start
        self.runs = math.ceil(np.clip(_EVENTS / len(start), *_TRIAL_EVENTS) / pairs.events)
        self._known: dict[bytes, float] = {}
        needed = (2 * len(start) * self.runs + 2 * _FEWEST_RUNS) * pairs.work
        limits.check("work", needed, "Placing the buffers", "Ask for an earlier time.")

    def _outputs(self, allocations: list[Array]) -> Array:
        if new := {key: x for x in allocations if (key := x.tobytes()) not in self._known}:
            outputs = self._pairs.outputs(
                map(self._job.with_buffers, new.values()), range(self.runs)
            )
            self._known |= zip(new, outputs.mean(axis=(1, 2)).tolist(), strict=True)
        return np.array([self._known[each.tobytes()] for each in allocations])

    def _has_improved(self, allocations: list[Array]) -> bool:
        outputs = self._outputs([self._rooms, *allocations])
        if is_better := bool(outputs.max() > outputs[0] * (1 + _ROUNDING)):
            self._rooms = allocations[outputs.argmax() - 1]
        return is_better

    def _moves(self, step: int) -> Iterator[Array]:
        """From one buffer to another. Neighbours stand in for each other, which slopes miss."""
        count = len(self._rooms)
        for source in np.flatnonzero(self._rooms).tolist():
            near = range(count) if count <= _FEW else (source - 1, source + 1)
            for target in (k for k in near if 0 <= k < count and k != source):
                rooms = self._rooms.copy()
                rooms[[source, target]] += np.array([-1, 1]) * min(step, rooms[source])
                yield rooms

    def _by_slopes(self, step: int) -> Iterator[Array]:
        """From the buffers that would miss a step least, to those that it gains most."""
        rooms, unit = self._rooms, np.eye(len(self._rooms), dtype=int)
        spare = np.minimum(rooms, step)
        now, *others = self._outputs([rooms, *(rooms + step * unit), *(rooms - spare * unit)])
        more, less = np.split(np.array(others), 2)
        gains, losses = (more - now) / step, np.where(spare, (now - less) / spare.clip(1), np.inf)
        rooms, is_used = rooms.copy(), np.zeros(len(rooms), bool)
        for count, source in enumerate(np.argsort(losses, kind="stable"), 1):
            if is_used[source]:
                continue
            is_used[source] = True
            target = np.where(is_used, -np.inf, gains).argmax()
            if is_used[target] or gains[target] <= losses[source]:
                break
            is_used[target] = True
            rooms[[source, target]] += np.array([-1, 1]) * spare[source]
            if count.bit_count() == 1:
                yield rooms.copy()
        yield rooms

    def best(self) -> Array:
        """Each step is used until it gains nothing, and then halved."""
        share, allowed = int(self._rooms.max()), limits.current().work
        step, finest = (share + 1) // 2, max(share // _FINEST, 1)
        while step >= finest:
            if len(self._known) * self.runs * self._pairs.work > allowed:
                checks.warn(
                    f"The limit `work` stopped the search for buffers at steps of {step}. To go "
                    "further, run inside `with hy.limits(work=...):`."
                )
                break
            by_slopes = list(self._by_slopes(step)) if len(self._rooms) > _FEW else []
            if not (self._has_improved(by_slopes) or self._has_improved(list(self._moves(step)))):
                step //= 2
        return self._rooms
