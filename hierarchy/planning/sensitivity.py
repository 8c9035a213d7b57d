"""`sensitivity`: which machine should be improved first?"""

import math
import os
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hierarchy.base.lifetimes import Weibull
from hierarchy.base.units import amount_unit
from hierarchy.composition.compose import compose
from hierarchy.composition.resolver import Configure
from hierarchy.markov.accuracy import Accuracy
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

    The reward is its expected total by `time`, or its long-run rate without one. "availability"
    is the share of that time spent working. A time that is not exponential is stretched as a whole.
    """
    if not isinstance(plant, Plant):
        raise ModelError(f"sensitivity needs a Plant, whose components have times; got {plant!r}.")
    parts = {
        c.name: c.part for c in Roster(plant.components).columns if isinstance(c.part, Component)
    }
    model = compose(plant, configure, initial=initial, n_jobs=n_jobs, cache=cache)
    process, edges = model._process, model._events()
    is_share = reward == "availability" and reward not in process.rewards
    question = Question(process, "uptime" if is_share else reward, tolerance)
    if question.reward.impulses is not None:
        raise ModelError(
            f"sensitivity takes a measure or 'availability', not the count {reward!r}."
        )
    # A longer time slows its edges in proportion; a longer Weibull life, by the power of its shape.
    slowing = np.zeros((len(edges.events), len(parts), 2))
    for label, (name, parameter, _, hazard) in enumerate(edges.events):
        if parameter:
            power = hazard.shape if isinstance(hazard, Weibull) else 1
            slowing[label, list(parts).index(name), PARAMETERS.index(parameter)] = -power

    times, rate, accuracy = np.ones(1), question.reward.rate, Accuracy("adjoint")
    if time is None:
        run = long_run(process.chain, process.initial, question.tolerance)
        assert isinstance(run, LongRun)
        solved = [(*adjoint.in_the_long_run(run, rate, edges.gains), run.accuracy)]
    else:
        times, arguments = question.times(time), (edges.chain, process.initial, rate)
        solved = [adjoint.at_horizon(*arguments, t, edges.gains, question.tolerance) for t in times]
    for *_, each in solved:
        accuracy |= each
    baseline = np.array([total for total, _, _ in solved])
    changes = np.tensordot([derivatives for _, derivatives, _ in solved], slowing, 1)
    if is_share:
        baseline, changes = ratio(baseline, times), ratio(changes, times[:, None, None])
        baseline[times == 0] = process.initial @ process.working
    means = np.reshape(
        [_mean(getattr(p, name)) for p in parts.values() for name in PARAMETERS], (-1, 2)
    )
    dims = "time", "component", "parameter"
    result = question.answer(
        {
            "sensitivity": (dims, changes / means),
            "elasticity": (dims, ratio(changes, baseline[:, None, None])),
            "mean_time": (dims[1:], means),
            "baseline": ("time", baseline),
        },
        {"time": times, "component": np.array(list(parts), str), "parameter": PARAMETERS},
        accuracy,
    )
    unit = "1" if is_share else amount_unit(question.name, process.time_unit)
    if time is None and not is_share:
        unit = "1" if unit == process.time_unit else f"{unit}/{process.time_unit}"
    result["baseline"].attrs["units"] = unit
    result["sensitivity"].attrs["units"] = f"{unit}/{process.time_unit}"
    result.attrs["reward"] = reward
    is_single = time is None or np.ndim(time) == 0
    return result.squeeze("time", drop=time is None) if is_single else result


def _mean(time: Any) -> float:
    return math.inf if time is None else time if isinstance(time, float) else time.mean
