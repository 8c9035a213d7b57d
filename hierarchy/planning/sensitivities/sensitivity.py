"""`sensitivity`: which machine should be improved first?"""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hierarchy.base import checks
from hierarchy.base.arrays import Array, ratio
from hierarchy.base.errors import ModelError, TooLargeError
from hierarchy.base.units import amount_unit, rate_unit
from hierarchy.composition.compose import ComposedModel, make_resolver
from hierarchy.composition.resolver import Configure, Resolver
from hierarchy.composition.shapley import all_up_row
from hierarchy.model.times import mean_of
from hierarchy.planning import engines
from hierarchy.planning.engines import EXACT, SIMULATION
from hierarchy.planning.sensitivities import exact, paired
from hierarchy.planning.sensitivities.response import PARAMETERS, Parts, Response, parts_of
from hierarchy.planning.subsystem import Subsystem
from hierarchy.rewards import results
from hierarchy.simulation.experiment.arguments import (
    check_arguments,
)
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
    """The `sensitivity` and `elasticity` of a reward to each component's MTTF and MTTR.

    They say which machine should be improved first, and whether by longer lives or by quicker
    repairs. The reward is its expected total by `time`, or its long-run rate without one. A time
    that is not exponential is stretched as a whole. The exact derivatives come from one forward
    and one backward solution of the chain, or on a timetable from central differences. A plant
    that has no chain, or too large a one, is simulated in paired runs, with each mean time 10%
    longer and shorter.

    Parameters
    ----------
    plant : Plant
        The components, with their times to failure and to repair, and the crews.
    configure : Flow or callable
        A `Flow`, which may have buffers; or a function of `up`, as for `compose`.
    time : float or sequence of float, optional
        The horizons, in the plant's time unit. By default, the long run.
    reward : str, default "throughput"
        The name of a measure, or "availability": the share of the time spent working. A measure of
        that name comes first; a simulation looks for it with everything up. Counts such as
        "failures" are refused.
    tolerance : float, optional
        The error to work to, from 1e-14 up to 1; by default 1e-10. It asks for the exact engine.
    initial : mapping, optional
        The number failed at time 0, by name; and a buffer's level, as `"buffer.<stage>"`.
    n_jobs : int, optional
        As for `compose` and `simulate`.
    cache : str or path-like, optional
        A folder that keeps the submodels' solutions between calls.
    method : {"auto", "exact", "simulation"}, default "auto"
        The engine. "auto" simulates only what the exact engine cannot take.
    runs : int, optional
        The pairs of runs for each mean time. By default they are added until every standard error
        is within 2% of the largest effect, but to no more than 300 million events in all.
    seed : int, default 0
        Of a simulation.
    progress : bool, optional
        Whether to show a bar. By default one shows on a terminal, after a second.
    components : sequence of str, optional
        The names of those that are wanted, which shortens a simulation; by default, all.

    Returns
    -------
    xarray.Dataset
        Over `component` and `parameter` ("mttf" or "mttr"), and over `time` if that is a sequence.
        A part of a group is called `<group>.<component>`, and changes in all copies at once.

        - `sensitivity`: the derivative of the reward with respect to that mean time.
        - `elasticity`: the reward's change in per cent for each per cent added to that mean time.
        - `mean_time`: the MTTF or MTTR itself. The MTTR of a unit that is never repaired is
          infinite.
        - `baseline`: the reward of the plant as it is, over `time` alone.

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
    is_exact = method == "auto" and tolerance is not None
    allowed = engines.candidate_engines(plant, configure, EXACT if is_exact else method)
    plant = without_closed_days(plant) if time is None else plant
    times = (
        None
        if time is None
        else results.calendar_time_axis(OperatingPolicy.of(plant).calendar, time)
    )
    runs = None if runs is None else checks.whole("sensitivity", "runs", runs, 2)
    resolver = make_resolver(plant, configure, n_jobs=n_jobs, cache=cache, progress=progress)
    if resolver.binding is not None:
        resolver.binding.warn_of_unused_components()

    parts = parts_of(plant, components)
    result = None
    if EXACT in allowed:
        with suppress(*[TooLargeError] * (SIMULATION in allowed)):
            model = engines.compose_unless_large(plant, resolver, initial, allowed)
            is_share = _is_share(reward, model._process.rewards, resolver)
            ask = partial(_exactly, plant, parts, times, reward, is_share, tolerance)
            result = model._run_with_submodel_errors(
                ask, "uptime" if is_share else reward, is_noisy=False
            )
    if result is None:
        is_share = _is_share(reward, _measures_at_best(plant, resolver), resolver)
        measure = "uptime" if is_share else reward
        options = SimulationOptions(seed=seed, reward=measure, initial=initial, cache=cache)
        job = SimulationModel.build(plant, configure, options)
        with worker_pool(job, n_jobs, progress) as crew:
            result = _by_pairs(job, parts, crew, times, reward, is_share, runs)
    if time is None:
        return result.squeeze("time", drop=True)
    return result.squeeze("time") if np.ndim(time) == 0 else result


def _is_share(reward: str, measures: Iterable[str], resolver: Resolver) -> bool:
    """Whether it is the time spent working. A user's measure comes first, but not a Subsystem's."""
    return reward == "availability" and (
        reward not in measures
        or any(isinstance(each, Subsystem) for each in resolver.submodels.values())
    )


def _measures_at_best(plant: Plant, resolver: Resolver) -> Iterator[str]:
    """Their names with everything up. Nothing is solved until they are read."""
    roster = OperatingPolicy.of(plant).equipment
    yield from resolver([roster.up(all_up_row(roster))])[0] or ()


def _exactly(
    plant: Plant,
    parts: Parts,
    times: Array | None,
    reward: str,
    is_share: bool,
    tolerance: float | None,
    model: ComposedModel,
    is_brief: bool,
) -> xr.Dataset:
    response = exact.response(model, list(parts), times, reward, tolerance, is_share=is_share)
    return _dataset(plant, parts, response, times, reward)


def _by_pairs(
    job: SimulationModel,
    parts: Parts,
    crew: WorkerPool,
    times: Array | None,
    reward: str,
    is_share: bool,
    runs: int | None,
) -> xr.Dataset:
    def ask(job: SimulationModel, runs: int | None) -> xr.Dataset:
        response = paired.response(job, parts, crew, times, runs, is_share=is_share)
        return _dataset(job.plant, parts, response, times, reward)

    return with_submodel_errors(ask(job, runs), job, crew, ask)


def _dataset(
    plant: Plant, parts: Parts, response: Response, times: Array | None, reward: str
) -> xr.Dataset:
    baseline = response.baseline[:, None, None]
    means = np.array([[mean_of(part.mttf), mean_of(part.mttr)] for part in parts.values()])
    means, dims = means.reshape(-1, len(PARAMETERS)), ("time", "component", "parameter")
    elasticity = ratio(response.changes, baseline)
    from_baseline = ratio(response.baseline_error[:, None, None] * response.changes, baseline**2)
    amount = amount_unit("uptime" if response.is_share else reward, plant.time_unit)
    elasticity_error = np.hypot(ratio(response.errors, baseline), from_baseline)
    result = results.dataset(
        {
            "sensitivity": (dims, response.changes / means),
            "elasticity": (dims, elasticity),
            "mean_time": (("component", "parameter"), means),
            "baseline": ("time", response.baseline),
            "sensitivity_stderr": (dims, response.errors / means),
            "elasticity_stderr": (dims, elasticity_error),
            "baseline_stderr": ("time", response.baseline_error),
        },
        {
            "time": np.ones(1) if times is None else times,
            "component": np.array(list(parts), str),
            "parameter": PARAMETERS,
        },
        response.accuracy,
        time_unit=plant.time_unit,
        amount_unit=amount,
        reward=reward,
        calendar=None if times is None else OperatingPolicy.of(plant).calendar,
    )
    unit = rate_unit(amount, plant.time_unit) if times is None or response.is_share else amount
    for suffix in ("", "_stderr"):
        result[f"baseline{suffix}"].attrs["units"] = unit
        result[f"sensitivity{suffix}"].attrs["units"] = f"{unit}/{plant.time_unit}"
    return result.assign_attrs(response.facts)
