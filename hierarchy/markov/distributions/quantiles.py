"""Searching a distribution: for the amount that has a probability, or for the time."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.distributions.choice import Laws
from hierarchy.markov.distributions.root_search import Crossing
from hierarchy.markov.distributions.method import SEARCH_SHARE
from hierarchy.markov.distributions.method import Law
from hierarchy.markov.distributions.panels import first_true
from hierarchy.markov.distributions.ray_inversion import Rays

_CHECKED, _UNCHECKED = 1.5, 10  # values that one search is taken to need
_ON_AN_ATOM = 0.1  # of a checked value; most atoms are at the top, where nothing is left to invert
_MOST_ROUNDS = 300
_ROUGH = 1e-7  # how near the unchecked values are to lead a search
_ROUNDING = 1e-14  # of a probability

# (law, the index of each point's search, the points, whether to check) -> the probabilities
Curve = Callable[[Law, Array, Array, bool], Array]


def quantiles(laws: Laws, times: Array, levels: Array) -> Array:
    """For each pair of a time and a level, the least y with P(Y <= y) >= level."""

    def search(law: Law) -> Array:
        if isinstance(law, Rays):
            return _one_by_one(law, times, levels)
        return _by_bisection(law, times, levels)

    points = len(times) * (_CHECKED + _UNCHECKED * (laws.rough_share(times.max()) or 1))
    return laws.ask(times, points, search)


def _by_bisection(law: Law, times: Array, levels: Array) -> Array:
    """For a method to which one more amount costs little."""
    cdf = partial(law.cdf, times, strict=False)
    low, high = law.span(times)
    while True:  # an inversion adds modes where the answer lies, which may move the answer
        found = first_true(lambda y: cdf(y, refine=False) >= levels - _ROUNDING, low, high)
        found = law.snap(times, np.where(levels == 1, high, found))
        moved = np.abs(cdf(found, refine=False) - cdf(found, refine=True)).max()
        if moved <= max(SEARCH_SHARE * law.accuracy.error, _ROUNDING):
            return found


def _one_by_one(law: Rays, times: Array, levels: Array) -> Array:
    low, high = law.span(times)
    found = np.where(levels == 1, high, low)
    inner = np.flatnonzero((levels > 0) & (levels < 1) & (low < high))
    if not len(inner):
        return found
    times, moments = times[inner], law.moments(times[inner])
    deviations, searches = np.sqrt(moments.variance), []
    for k, (index, spikes) in enumerate(zip(inner, law.atoms.at(times), strict=True)):
        guess = moments.mean[k] + special.ndtri(levels[index]) * deviations[k]
        scale = deviations[k] or high[index] - low[index]
        searches.append(Crossing(levels[index], low[index], high[index], guess, scale))
        for place in spikes.places[spikes.masses > SEARCH_SHARE * law.accuracy.error]:
            point = times[k : k + 1], np.array([place])
            before, at = (law.cdf(*point, strict=strict)[0] for strict in (True, False))
            searches[-1].at_jump(place, before, at)

    def curve(law: Law, owners: Array, amounts: Array, refine: bool) -> Array:
        return law.cdf(times[owners], amounts, strict=False, refine=refine)

    found_to = _run(searches, lambda waiting, refine: _round(law, curve, waiting, refine))
    law.accuracy |= found_to
    found[inner] = [search.answer for search in searches]
    return found


def due_dates(laws: Laws, lot: float, searches: list[Crossing]) -> Array:
    """For each search, the first time at which P(Y >= lot) reaches its level."""
    for time in lot / laws.atoms.rates[laws.atoms.rates > 0]:  # a run that never changes its rate
        point = np.array([time]), np.array([lot])

        def sides(law: Law, point: tuple[Array, Array] = point) -> list[float]:
            return [1 - law.cdf(*point, strict=strict)[0] for strict in (False, True)]

        before, at = laws.ask(point[0], _ON_AN_ATOM, sides)
        for search in searches:
            search.at_jump(time, before, at)

    def curve(law: Law, owners: Array, times: Array, refine: bool) -> Array:
        return 1 - law.cdf(times, np.full(len(times), lot), strict=True, refine=refine)

    def one_round(waiting: dict[int, Crossing], refine: bool) -> float:
        times = np.concatenate([each.proposal(several=False) for each in waiting.values()])
        share = laws.rough_share(times.max())
        points = len(times) * (share if share and not refine else 1)
        # Without rays, the chain is stepped through, and further times come almost free.
        return laws.ask(times, points, lambda law: _round(law, curve, waiting, refine, not share))

    found = _run(searches, one_round)
    laws.accuracy |= found
    return np.array([search.answer for search in searches])


def _round(
    law: Law, curve: Curve, waiting: dict[int, Crossing], refine: bool, several: bool = False
) -> float:
    """Take each waiting search one step on. Gives the values' error."""
    is_rough = isinstance(law, Rays) and not refine
    proposals = [search.proposal(several=several) for search in waiting.values()]
    owners = np.repeat(list(waiting), [len(points) for points in proposals])
    values = curve(law, owners, np.concatenate(proposals), not is_rough)
    tolerance = max(SEARCH_SHARE * law.accuracy.error, _ROUNDING)
    if isinstance(law, Rays):
        tolerance = _ROUGH if is_rough else law.near_enough
    for (k, search), points in zip(waiting.items(), proposals, strict=True):
        search.record(points, values[owners == k], tolerance)
    return law.accuracy.error


def _run(
    searches: list[Crossing], one_round: Callable[[dict[int, Crossing], bool], float]
) -> Accuracy:
    """Search on rough values where a method has them, and then again on checked ones."""
    error = 0.0
    for refine in (False, True):
        for search in searches:
            search.start_again()
        for _ in range(_MOST_ROUNDS):
            if not (waiting := {k: s for k, s in enumerate(searches) if s.answer is None}):
                break
            error = one_round(waiting, refine)
        else:
            raise ConvergenceError(
                f"The search for the probability {waiting.popitem()[1].level:g} does not settle. "
                "It may be the most that is ever reached; ask for a slightly smaller one."
            )
    return Accuracy("", error + max(search.miss for search in searches))
