"""The rare events of a simulated net: the transitions that have fired seldom or never.

`firing_counts` says how often each might have fired, and `excursions` what one firing costs. A
transition that was never even enabled may need a rare marking, such as a full buffer. A search
looks for one, by a run in which all enabled transitions are equally likely (balanced biasing).
"""

import contextlib
import math
from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hierarchy import ModelError
from hierarchy.base.arrays import Array
from submodels.petri.excursions import ExcursionSampler
from submodels.petri.firing_counts import MeanCount, mean_count, possible_transitions
from submodels.simulated.batch_means import BatchMeans
from submodels.simulated.rare_events import (
    MIN_OCCURRENCES,
    UNSEEN_COUNT_ERROR,
    RareEvent,
    poisson_count_error,
)

if TYPE_CHECKING:
    from submodels.petri.simulation import NetSimulator

_SEARCH_EPOCHS = 2**14  # A symmetric random walk of this length fills a buffer of about 100 tokens.
# A firing from which the net never recovers makes the result void, unless its mean count is only
# an estimate and is below this. Such a firing may well be impossible.
_MIN_CREDIBLE_COUNT = 0.01


class _RareFiring(NamedTuple):
    """A transition whose effect has still to be measured."""

    t: int
    marking: Array  # a marking that enables it
    error: MeanCount  # the error in its count, which for a count of 0 is the mean count
    was_enabled: bool = True  # False if only the search has found a marking that enables it


def rare_firings(
    run: "NetSimulator", batches: Array, batch_epochs: int, means: BatchMeans
) -> list[RareEvent]:
    """Return an event for each transition that may fire, but seldom has in these `batches`."""
    nodes = run.game.nodes[: len(run.transitions)]
    # Firings can come in bursts, so those within one batch count as one occurrence.
    occurrences = np.count_nonzero(batches[:, run.counts], axis=0)
    # A transition that fired often, but only during the warm-up, belongs to the start.
    is_rare = np.where(occurrences, occurrences, nodes["firings"]) < MIN_OCCURRENCES
    if not is_rare.any():
        return []
    unfired = np.flatnonzero((nodes["enablings"] > 0) & (nodes["firings"] == 0)).tolist()
    counts = {t: mean_count(run, t) for t in unfired}
    # Those counts include the warm-up, which the batches leave out.
    share = means.time / run.time
    counts = {t: count._replace(value=count.value * share) for t, count in counts.items()}
    possible = possible_transitions(run, excluded=[t for t in unfired if not counts[t].value])
    # Queue each rare transition with a marking that enables it, from the run or from the search.
    # Those that may be enabled, but have no such marking yet, are `unexplained`.
    pending: deque[_RareFiring] = deque()
    for t in np.flatnonzero(is_rare & (nodes["enablings"] > 0)).tolist():
        if t in possible or occurrences[t]:
            count = counts.get(t, MeanCount(poisson_count_error(occurrences[t]), is_known=False))
            pending.append(_RareFiring(t, run.enabling_marking(t), count))
    never_enabled = {t for t in possible if not nodes["enablings"][t]}
    pending += _search(run, never_enabled & possible_transitions(run, excluded=unfired), unfired)
    unexplained = never_enabled - {firing.t for firing in pending}
    # Measure each effect by excursions, which may enable unexplained transitions in turn.
    sampler, events = ExcursionSampler(run, batches, batch_epochs, means), []
    while pending:
        firing = pending.popleft()
        effect, have_ended, sides = sampler.sample(firing.t, firing.marking, firing.error.value)
        is_credible = firing.error.is_known or firing.error.value >= _MIN_CREDIBLE_COUNT
        if not have_ended and firing.was_enabled and is_credible:
            effect = np.full(run.columns, math.inf)
        description = run.describe_firings(firing.t)
        events.append(RareEvent(description, firing.error.value, effect, firing.error.is_known))
        pending += _missed_in_excursions(firing, sides, unexplained)
    return events + [_unreached_event(run, t, means) for t in sorted(unexplained)]


def _missed_in_excursions(
    cause: _RareFiring, sides: list["NetSimulator"], unexplained: set[int]
) -> Iterator[_RareFiring]:
    """Yield the `unexplained` transitions that the excursions of `cause` enabled but never fired.

    Every transition that they enabled is removed from `unexplained`.
    """
    enablings = sum(side.game.nodes["enablings"] for side in sides)
    firings = sum(side.game.nodes["firings"] for side in sides)
    for t in sorted(unexplained.intersection(np.flatnonzero(enablings).tolist())):
        unexplained.remove(t)
        if np.asarray(firings)[t]:
            continue  # The effect of `cause` includes it.
        enabling = [side for side in sides if side.game.nodes["enablings"][t]]
        counts = [mean_count(side, t) for side in enabling]
        per_cause = min(sum(count.value for count in counts), UNSEEN_COUNT_ERROR) / len(sides)
        if per_cause:
            is_known = cause.error.is_known and all(count.is_known for count in counts)
            count = MeanCount(cause.error.value * per_cause, is_known)
            yield _RareFiring(t, enabling[0].enabling_marking(t), count, cause.was_enabled)


def _search(run: "NetSimulator", wanted: set[int], excluded: list[int]) -> Iterator[_RareFiring]:
    """Yield each transition in `wanted` that a balanced run without `excluded` can enable."""
    if not wanted:
        return
    search = run.balanced_run(excluded)
    with contextlib.suppress(ModelError):  # What was found before a deadlock still counts.
        search.advance(_SEARCH_EPOCHS, np.zeros((1, search.columns)), np.empty(0, np.uint64))
    for t in sorted(wanted):
        if search.game.nodes["enablings"][t]:
            marking = search.game.first_markings[t]
            count = UNSEEN_COUNT_ERROR * _remoteness(run, t, marking)
            yield _RareFiring(t, marking, MeanCount(count, is_known=False), was_enabled=False)


def _remoteness(run: "NetSimulator", t: int, marking: Array) -> float:
    """Return a factor of at most 1, by which `marking` is rarer than one that was just missed.

    It is below 1 if a place that decides whether `t` fires holds over m + 1 tokens, where m is its
    peak in the run. If k tokens have the probability r^k, then r^m is about 1 / n after n firings,
    so the tail has the slope -ln(n) at m on logarithmic axes. The tail is extrapolated as a power
    law with half that slope, which makes the factor cautious.
    """
    inputs = run.transitions[t].inputs.keys()
    rivals = [each for each in run.transitions if not inputs.isdisjoint(each.inputs)]
    deciding = set().union(*map(run.places_read, [run.transitions[t], *rivals]))
    is_deciding = [place in deciding for place in run.net.places]
    ratios = (run.game.places["peak"] + 1) / np.maximum(marking, 1)
    power = math.log(run.game.nodes["firings"].sum()) / 2
    return float(ratios[is_deciding].min(initial=1) ** power)


def _unreached_event(run: "NetSimulator", t: int, means: BatchMeans) -> RareEvent:
    """Return the event for a transition that no run has enabled, but that is not known to be dead.

    Nothing is known of its effect, except that it counts as a firing and marks its output places.
    They are given a token for the mean time between two firings.
    """
    effect, outputs = np.zeros(run.columns), run.transitions[t].outputs
    effect[run.counts.start + t] = 1
    is_output = np.array([place in outputs for place in run.net.places])
    effect[run.game.places["column"][is_output]] = 1 / means.rates[run.counts].sum()
    return RareEvent(run.describe_firings(t), UNSEEN_COUNT_ERROR, effect)
