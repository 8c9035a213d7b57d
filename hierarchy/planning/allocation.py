"""`allocate_buffers`: the buffer allocation problem, by local search on simulations.

The search maximises the mean output of one fixed set of runs (sample average approximation, with
common random numbers). That mean is biased upwards at the optimum, so the result uses fresh runs.
If those show no gain over the even split, the even split is returned.
"""

import math
from collections.abc import Iterable, Iterator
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
from hierarchy.simulation.experiment.allowances import Allowances
from hierarchy.simulation.experiment.arguments import check_arguments
from hierarchy.simulation.experiment.common_random_numbers import PairedRuns
from hierarchy.simulation.experiment.model import SimulationModel, SimulationOptions
from hierarchy.simulation.experiment.workers import worker_pool
from hierarchy.structure.plant import Plant, without_closed_days

# A trial, the evaluation of one allocation, simulates `_TRIAL_EVENTS` events divided by the number
# of buffers, clipped to the range.
_TRIAL_EVENTS, _TRIAL_EVENTS_RANGE = 3e6, (2e5, 1e6)
_FINAL_RUNS_FACTOR = 10  # The result has this many times the runs of one trial.
_FEWEST_FINAL_RUNS = 30
_FINEST_DIVISION = 64  # A step below an even share divided by this has no visible effect.
_FEW_BUFFERS = 5  # With at most this many buffers, a move is tried between every pair.
_ROUNDING = 1e-12  # A smaller relative gain is no improvement.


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
    """Return the best whole-numbered buffer sizes that a search finds, beside an even split.

    The search moves room between buffers in ever smaller steps, and judges every allocation on the
    same random numbers. The outputs that it states come from fresh runs.

    Parameters
    ----------
    plant : Plant
        The components and their crews.
    flow : Flow
        A flow with two stages or more. Any buffers that it has are replaced.
    total : int
        The number of buffer places to share out.
    time : float or str, optional
        The horizon whose output counts, from empty buffers, such as 672 or "4 weeks". By default
        the long-run rate counts.
    seed : int, default 0
        The seed of the simulation. One seed gives one result, whatever `n_jobs` is.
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
    even = _even_split(checks.whole("allocate_buffers", "total", total), len(names))
    check_arguments(plant, flow, seed)
    plant = without_closed_days(plant) if time is None else plant
    model = SimulationModel.build(
        plant, attrs.evolve(flow, buffers=None), SimulationOptions(seed=seed), is_buffered=True
    )
    times = None if time is None else results.calendar_time_axis(model.policy.calendar, time)
    if times is not None and len(times) > 1:
        raise ModelError(f"allocate_buffers takes one time, got {len(times)}.")
    BoundFlow(flow, plant).warn_of_unused_components()
    with worker_pool(model, n_jobs, progress) as pool:

        def paired_runs(*allocations: Array) -> PairedRuns:
            """Return runs of the horizon, or with a warm-up that suits all these allocations."""
            variants = [model.with_buffers(sizes) for sizes in allocations]
            if times is None:
                return PairedRuns.in_the_long_run(variants, pool)
            return PairedRuns(variants[0], pool, times)

        trials = paired_runs(even)
        search = _BufferSearch(model, trials, even)
        best = search.run()
        final = trials if (best == even).all() else paired_runs(best, even)
        wanted = math.ceil(_FINAL_RUNS_FACTOR * search.runs * trials.events / final.events)
        n_final_runs = max(wanted, _FEWEST_FINAL_RUNS)
        fresh_runs = range(search.runs, search.runs + n_final_runs)
        variants = map(model.with_buffers, (best, even))
        outputs, even_outputs = final.outputs(variants, fresh_runs)[..., 0]
    if outputs.mean() <= even_outputs.mean():
        best, outputs = even, even_outputs

    variables: dict[str, results.VariableData] = {
        "buffer_size": ("stage", best),
        "even_size": ("stage", even),
    }
    moved = np.abs(best - even).sum() / 2
    for name, (mean, error) in _estimates(model, final, outputs, even_outputs, moved).items():
        variables |= {name: ((), mean), f"{name}_stderr": ((), error)}
    nominal_error = 0.5 / math.sqrt(n_final_runs)  # the largest standard error of a probability
    result = results.dataset(
        variables,
        {"stage": np.array(names, str)},
        Accuracy("Monte Carlo simulation in paired runs", nominal_error),
        time_unit=plant.time_unit,
        amount_unit="parts",
    )
    if times is None:
        for output_name in result.drop_dims("stage"):
            result[output_name].attrs["units"] = rate_unit("parts", plant.time_unit)
    return result.assign_attrs(runs=n_final_runs, seed=str(seed))


def _estimates(
    model: SimulationModel, runs: PairedRuns, outputs: Array, even_outputs: Array, moved: float
) -> dict[str, estimators.WithError]:
    """Return both mean outputs and their difference, with errors that allow for rare outages.

    The allocations differ by `moved` places, so no outage changes the difference by more.
    """
    allowances, hours = Allowances(model, is_long_run=runs.is_long_run), float(runs.hours[0])
    rate, estimates = model.ideal_throughput, {}
    for name, values, most_loss in (
        ("output", outputs, math.inf),
        ("even_output", even_outputs, math.inf),
        ("gain", outputs - even_outputs, moved),
    ):
        rare = allowances.for_downtime(hours, len(values), most_loss / (rate or 1))
        mean, error = estimators.mean_with_allowance(values, rare.scaled(rate / runs.divisor))
        estimates[name] = mean, np.hypot(error, runs.bias * (most_loss > 0))
    return estimates


def _even_split(total: int, count: int) -> Array:
    """Split `total` places among `count` buffers. The remainder goes to those in the middle."""
    share, remainder = divmod(total, count)
    middle_first = np.argsort(np.abs(np.arange(count) - (count - 1) / 2), kind="stable")
    return share + (np.argsort(middle_first) < remainder)


class _BufferSearch:
    """A hill climb over the buffer sizes, which evaluates every allocation on the same `runs`."""

    def __init__(self, model: SimulationModel, paired_runs: PairedRuns, start: Array) -> None:
        self._model, self._paired_runs, self._sizes = model, paired_runs, start
        events = np.clip(_TRIAL_EVENTS / len(start), *_TRIAL_EVENTS_RANGE)
        self.runs = math.ceil(events / paired_runs.events)
        self._output_cache: dict[bytes, float] = {}
        # This allows for two trials for each buffer, and for the final runs of two allocations.
        least_work = (2 * len(start) * self.runs + 2 * _FEWEST_FINAL_RUNS) * paired_runs.work
        limits.check("work", least_work, "Placing the buffers", "Ask for an earlier time.")

    def run(self) -> Array:
        """Return the best sizes found.

        The step is the number of places that a move transfers. It is halved when no move gains.
        """
        even_share, most_work = int(self._sizes.max()), limits.current().work
        step, finest_step = (even_share + 1) // 2, max(even_share // _FINEST_DIVISION, 1)
        while step >= finest_step:
            if len(self._output_cache) * self.runs * self._paired_runs.work > most_work:
                checks.warn(
                    f"The limit `work` stopped the search for buffers at steps of {step}. To go "
                    "further, run inside `with hy.limits(work=...):`."
                )
                break
            gradient_moves = self._gradient_moves(step) if len(self._sizes) > _FEW_BUFFERS else ()
            if not (self._take_best(gradient_moves) or self._take_best(self._single_moves(step))):
                step //= 2
        return self._sizes

    def _mean_outputs(self, allocations: list[Array]) -> Array:
        """Return the mean output of each allocation, and simulate only those that are new."""
        by_key = {sizes.tobytes(): sizes for sizes in allocations}
        if new := {key: sizes for key, sizes in by_key.items() if key not in self._output_cache}:
            variants = map(self._model.with_buffers, new.values())
            outputs = self._paired_runs.outputs(variants, range(self.runs))
            self._output_cache |= zip(new, outputs.mean(axis=(1, 2)).tolist(), strict=True)
        return np.array([self._output_cache[sizes.tobytes()] for sizes in allocations])

    def _take_best(self, candidates: Iterable[Array]) -> bool:
        """Move to the best candidate if it beats the present sizes, and return whether it does."""
        allocations = [self._sizes, *candidates]
        outputs = self._mean_outputs(allocations)
        if is_better := bool(outputs.max() > outputs[0] * (1 + _ROUNDING)):
            self._sizes = allocations[outputs.argmax()]
        return is_better

    def _single_moves(self, step: int) -> Iterator[Array]:
        """Yield the allocations that move one step from one buffer to another.

        A long line tries only moves between neighbouring buffers. Neighbours can substitute for
        each other, and `_gradient_moves` misses that because it varies one buffer at a time.
        """
        count = len(self._sizes)
        for source in np.flatnonzero(self._sizes).tolist():
            targets = range(count) if count <= _FEW_BUFFERS else (source - 1, source + 1)
            for target in targets:
                if 0 <= target < count and target != source:
                    sizes = self._sizes.copy()
                    sizes[[source, target]] += np.array([-1, 1]) * min(step, sizes[source])
                    yield sizes

    def _gradient_moves(self, step: int) -> Iterator[Array]:
        """Yield allocations that move steps from the least useful buffers to the most useful.

        Finite differences give the gain from a further step in each buffer, and the loss from one
        less. The moves accumulate, and an allocation is yielded after the sources ranked 1, 2, 4
        and so on, and at the end.
        """
        sizes, identity = self._sizes.copy(), np.eye(len(self._sizes), dtype=int)
        removable = np.minimum(sizes, step)
        present, *others = self._mean_outputs(
            [sizes, *(sizes + step * identity), *(sizes - removable * identity)]
        )
        with_more, with_less = np.split(np.array(others), 2)
        gains = (with_more - present) / step
        losses = np.where(removable, (present - with_less) / removable.clip(1), np.inf)
        is_used = np.zeros(len(sizes), bool)
        for rank, source in enumerate(np.argsort(losses, kind="stable"), 1):
            if is_used[source]:
                continue
            is_used[source] = True
            target = np.where(is_used, -np.inf, gains).argmax()
            if is_used[target] or gains[target] <= losses[source]:
                break
            is_used[target] = True
            sizes[[source, target]] += np.array([-1, 1]) * removable[source]
            if rank.bit_count() == 1:  # The rank is a power of 2.
                yield sizes.copy()
        yield sizes
