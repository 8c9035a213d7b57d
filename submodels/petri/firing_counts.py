"""The mean number of firings of a transition that a simulation of a net has never seen fire.

For an exponential or an immediate transition the event loop integrates the rate or the probability,
so the mean count is known. A delay whose clocks were all cancelled is harder, because it fires only
if it stays enabled for long enough. The first of these rules that applies gives its count:

1. A rival that races it directly seldom lasts long enough. That probability bounds the count.
2. Few clocks were cancelled. The count is then their total running time divided by the mean delay.
3. The count is extrapolated, with a Pareto tail, from the progress of the cancelled clocks. That is
   the share of its sampled delay that each had run.

The run itself limits any estimate, by the rule of three: a count that was 0 has a mean below
`MAX_UNSEEN_COUNT`, and half of that, `UNSEEN_COUNT_ERROR`, serves as one standard error.
`token_game` defines clocks and nodes. A delay's `intensity` is the total time that its clocks ran.
"""

import math
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.model.time_distribution import ExponentialTime, TimeDistribution
from submodels.petri.transitions import Timed
from submodels.simulated.rare_events import MAX_UNSEEN_COUNT, MIN_OCCURRENCES, UNSEEN_COUNT_ERROR
from submodels.simulated.run_length import SIMULTANEITY_TOLERANCE

if TYPE_CHECKING:
    from submodels.petri.simulation import NetSimulator

# If this share of the clocks got exactly as far as the furthest, fixed times bound their progress.
_BOUNDED_SHARE = 0.05
# Hill's estimator has a relative error of 1 / sqrt(`token_game.NEAR_MISSES`) = 1/8. This factor
# lowers the estimated tail index by two such errors.
_TAIL_INDEX_MARGIN = 0.75


class MeanCount(NamedTuple):
    """The mean number of firings in a run."""

    value: float
    is_known: bool  # whether it rests on the model's distributions, and not on extrapolation


def mean_count(run: "NetSimulator", t: int) -> MeanCount:
    """Return the mean count of transition `t`, which has not fired in `run`."""
    node, delay = run.game.nodes[t], run.delays.get(run.transitions[t].name)
    if delay is None:
        return MeanCount(float(node.intensity), is_known=True)
    # A clock can fire only if each direct rival outlasts the shortest possible delay. `clocks`
    # counts all that were started, which have been cancelled or are still running.
    shortest = float(delay.quantile(np.zeros(1))[0]) * (1 - SIMULTANEITY_TOLERANCE)
    clocks = float(node.cancellations + node.value)
    rivals = (clocks * _survival(rival, shortest) for rival in _direct_rivals(run, t))
    if (bound := min(rivals, default=math.inf)) < UNSEEN_COUNT_ERROR and node.cancellations:
        return MeanCount(bound, is_known=True)
    # Extrapolation needs many cancelled clocks, and no running clock that has passed them all.
    progress, counts = run.game.near_misses[t].T
    running = run.game.clocks[run.game.clocks["node"] == t]
    remaining = running["due"] - run.game.state[0].now
    has_gone_further = (remaining < (1 - progress[0]) * running["delay"]).any()
    if node.cancellations < MIN_OCCURRENCES or has_gone_further:
        # The clocks might run on undisturbed, and then fire once in each mean delay.
        count = float(node.intensity) / delay.mean
        return MeanCount(min(count, UNSEEN_COUNT_ERROR), is_known=not node.cancellations)
    count = _extrapolated_count(progress, counts, clocks)
    # The clocks do not show a rare branch of a distribution that has not been drawn yet. This delay
    # may be shorter than a clock's mean running time, or another delay unusually long.
    unseen = [clocks * (1 - _survival(delay, float(node.intensity) / clocks))]
    for other, transition in zip(run.game.nodes, run.transitions, strict=False):
        if transition.name in run.delays and transition is not run.transitions[t]:
            unseen.append(float(other.firings) * _survival(run.delays[transition.name], shortest))
    # A draw that is expected more often than this has probably been seen, and is counted already.
    count += sum(each for each in unseen if each < MAX_UNSEEN_COUNT)
    return MeanCount(min(count, UNSEEN_COUNT_ERROR), is_known=False)


def _survival(time: TimeDistribution, duration: float) -> float:
    return math.exp(time.log_survival(max(duration, 0.0)))


def _direct_rivals(run: "NetSimulator", t: int) -> Iterator[TimeDistribution]:
    """Yield the time of each transition that is enabled whenever `t` is, and that disables it.

    Such a rival needs no more than `t` does, and takes the only token of a place that both need.
    """
    inputs = {place: n for place, n in run.transitions[t].inputs.items() if not isinstance(n, str)}
    peak = dict(zip(run.net.places, run.game.places["peak"].tolist(), strict=True))
    for rival in run.transitions:
        if not isinstance(rival, Timed) or rival is run.transitions[t]:
            continue
        is_free = rival.guard is None and not rival.inhibitors
        is_free &= rival.outputs.keys().isdisjoint(run.net.capacities)
        needs_less = all(
            not isinstance(n, str) and n <= inputs.get(place, 0)
            for place, n in rival.inputs.items()
        )
        disables = any(
            n and peak[place] == 1 and not rival.outputs.get(place)
            for place, n in rival.inputs.items()
        )
        if is_free and needs_less and disables:
            if rival.name in run.delays:
                yield run.delays[rival.name]
            elif rival.rate and not isinstance(rival.rate, str):
                yield ExponentialTime(1 / rival.rate)


def _extrapolated_count(progress: Array, counts: Array, clocks: float) -> float:
    """Return how many of the clocks would be expected to reach the progress 1, and so to fire.

    `progress` holds the largest shares of their delays that cancelled clocks reached, in falling
    order, and `counts` how many reached each. A Pareto tail is fitted to them (peaks over a
    threshold, with Hill's estimator), which overstates any lighter tail.
    """
    if counts[0] >= _BOUNDED_SHARE * clocks:
        return 0.0
    progress, counts = progress[progress > 0], counts[progress > 0]
    if len(progress) < 2:
        return math.inf
    threshold, n_peaks = progress[-1], counts[:-1].sum()
    tail_index = n_peaks / (counts[:-1] @ np.log(progress[:-1] / threshold))
    return float(n_peaks * min(threshold, 1) ** (_TAIL_INDEX_MARGIN * tail_index))


def possible_transitions(run: "NetSimulator", excluded: Collection[int]) -> set[int]:
    """Return the transitions that may become enabled again, if those in `excluded` never fire.

    Any other is excluded, has a constant rate, weight or guard of 0, or has an input place in an
    empty siphon: a set of places that can receive tokens only from each other.
    """
    markable, possible = set(run.marking), set[int]()
    waiting = {
        t: transition
        for t, transition in enumerate(run.transitions)
        if t not in excluded and transition.speed != 0 and transition.guard != 0
    }
    while ready := [
        t
        for t, transition in waiting.items()
        if all(p in markable or not n or isinstance(n, str) for p, n in transition.inputs.items())
    ]:
        possible.update(ready)
        for t in ready:
            markable.update(waiting.pop(t).outputs)
    return possible
