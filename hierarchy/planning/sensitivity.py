"""`sensitivity`: which machine should be improved first?"""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hierarchy.base.events import Event, Transitions
from hierarchy.base.lifetimes import Weibull
from hierarchy.base.units import amount_unit
from hierarchy.composition.compose import compose
from hierarchy.composition.resolver import Configure
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.errors import ModelError
from hierarchy.markov.measures import adjoint
from hierarchy.markov.measures.long_run import LongRun, long_run
from hierarchy.output.results import ratio
from hierarchy.rewards.question import Question
from hierarchy.structure.component import Component
from hierarchy.structure.plant import Plant
from hierarchy.structure.roster import Roster

PARAMETERS = ["mttf", "mttr"]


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
) -> xr.Dataset:
    """The `sensitivity` and `elasticity` of a reward to each component's MTTF and MTTR.

    They say which machine should be improved first, and whether by longer lives or by quicker
    repairs. The reward is its expected total by `time`, or its long-run rate without one. A time
    that is not exponential is stretched as a whole. The derivatives come from one forward and one
    backward solution of the chain, however many components there are.

    Parameters
    ----------
    plant : Plant
        The components, with their times to failure and to repair, and the crews.
    configure : callable
        As for `compose`: `configure(up)` returns None if the plant is down, a mapping of measures,
        or a submodel.
    time : float or sequence of float, optional
        The horizons, in the plant's time unit. By default, the long run.
    reward : str, default "throughput"
        The name of a measure, or "availability": the share of the time spent working. Counts such
        as "failures" are refused.
    tolerance : float, optional
        The error to work to, from 1e-14 up to 1. By default 1e-10.
    initial : mapping, optional
        The number failed at time 0, by component name. By default, none has failed.
    n_jobs : int, optional
        The number of processes that solve the submodels, if the work repays starting them.
    cache : str or path-like, optional
        A folder that keeps the submodels' solutions between runs.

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
    parts = _components(plant)
    model = compose(plant, configure, initial=initial, n_jobs=n_jobs, cache=cache)
    process, edges = model._process, model._events()
    is_share = reward == "availability" and reward not in process.rewards
    question = Question(process, "uptime" if is_share else reward, tolerance)
    if question.reward.impulses is not None:
        raise ModelError(
            f"sensitivity takes a measure or 'availability', not the count {reward!r}."
        )

    if time is None:
        times = np.ones(1)  # a rate is the total of one unit of time
        baseline, by_event, accuracy = _in_the_long_run(question, edges)
    else:
        times = question.times(time)
        baseline, by_event, accuracy = _at_horizons(question, edges, times)
    # By the chain rule, the derivatives with respect to the logarithm of each mean time.
    changes = np.tensordot(by_event, _rate_exponents(edges.events, list(parts)), axes=1)
    if is_share:
        baseline = ratio(baseline, times)
        baseline[times == 0] = process.initial @ process.working
        changes = ratio(changes, times[:, None, None])

    means = _mean_times(list(parts.values()))
    dims = "time", "component", "parameter"
    result = question.answer(
        {
            "sensitivity": (dims, changes / means),
            "elasticity": (dims, ratio(changes, baseline[:, None, None])),
            "mean_time": (("component", "parameter"), means),
            "baseline": ("time", baseline),
        },
        {"time": times, "component": np.array(list(parts), str), "parameter": PARAMETERS},
        Accuracy("adjoint") | accuracy,
    )
    unit = "1" if is_share else _reward_unit(question, is_rate=time is None)
    result["baseline"].attrs["units"] = unit
    result["sensitivity"].attrs["units"] = f"{unit}/{process.time_unit}"
    result.attrs["reward"] = reward
    if time is None:
        return result.squeeze("time", drop=True)
    return result.squeeze("time") if np.ndim(time) == 0 else result


class _Response(NamedTuple):
    """A reward, and its derivative with respect to the logarithm of each event's rates."""

    baseline: Array  # (times,)
    by_event: Array  # (times, events)
    accuracy: Accuracy


def _in_the_long_run(question: Question, edges: Transitions) -> _Response:
    process = question.process
    run = long_run(process.chain, process.initial, question.tolerance)
    assert isinstance(run, LongRun)
    rate, derivatives = adjoint.in_the_long_run(run, question.reward.rate, edges.gains)
    return _Response(np.array([rate]), np.array([derivatives]), run.accuracy)


def _at_horizons(question: Question, edges: Transitions, times: Array) -> _Response:
    initial, rate = question.process.initial, question.reward.rate
    totals = np.empty(len(times))
    derivatives = np.empty((len(times), len(edges.events)))
    accuracy = Accuracy()
    for k, horizon in enumerate(times):
        totals[k], derivatives[k], reached = adjoint.at_horizon(
            edges.chain, initial, rate, horizon, edges.gains, question.tolerance
        )
        accuracy |= reached
    return _Response(totals, derivatives, accuracy)


def _components(plant: Plant) -> dict[str, Component]:
    """The parts that have an MTTF and an MTTR, by name. Elements have neither."""
    columns = Roster(plant.components).columns
    return {column.name: column.part for column in columns if isinstance(column.part, Component)}


def _rate_exponents(events: Sequence[Event], names: Sequence[str]) -> Array:
    """The power of each mean time to which an event's rates are proportional.

    A longer time slows its edges in proportion; a longer Weibull life, by the power of its shape.
    """
    exponents = np.zeros((len(events), len(names), len(PARAMETERS)))
    for label, event in enumerate(events):
        if event.parameter:
            power = event.hazard.shape if isinstance(event.hazard, Weibull) else 1
            component = names.index(event.component)
            exponents[label, component, PARAMETERS.index(event.parameter)] = -power
    return exponents


def _reward_unit(question: Question, *, is_rate: bool) -> str:
    time_unit = question.process.time_unit
    unit = amount_unit(question.name, time_unit)
    if not is_rate:
        return unit
    return "1" if unit == time_unit else f"{unit}/{time_unit}"


def _mean_times(parts: Sequence[Component]) -> Array:
    means = np.empty((len(parts), len(PARAMETERS)))
    for row, part in enumerate(parts):
        means[row] = [_mean(getattr(part, parameter)) for parameter in PARAMETERS]
    return means


def _mean(time: Any) -> float:
    return math.inf if time is None else time if isinstance(time, float) else time.mean
