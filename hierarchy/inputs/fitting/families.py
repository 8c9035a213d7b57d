"""Which family of distributions fits some durations, of which some are censored.

The likelihood is of counts between edges. That allows for a log's rounding, even to 0; it keeps a
mixture from collapsing on a tie; and it costs the same for a million stops as for a hundred.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.model.fitted import knots, log_survival

_BINS = 120
_EACH = 4  # completed times for each parameter, below which a family is not tried
_TESTED = 30  # completed times, from which on a family can be found not to fit
_DISTANCE = 1.36  # Kolmogorov's 5% point; a fitted family is rejected less often than that
_MEAN_GAP = 2.5  # standard errors, by which a family's mean may miss that of the data
_IN_THE_TAIL = 4  # longest times, which an exponential tail replaces
_STEP = 1e-5  # of a parameter, for the slope
_FLOOR = -1e4  # for the logarithm of a chance, so that the search can come back from afar
_MILLISECONDS = 3.6e6  # in an hour
_MINUTE = 1 / 60


class Grouped(NamedTuple):
    """`counts[k]` times ended between `edges[k]` and the next; `cut[k]` were cut at `at[k]`."""

    edges: Array
    counts: Array
    at: Array
    cut: Array

    @classmethod
    def of(cls, ended: Array, censored: Array) -> Self:
        """Edges lie halfway between the values that the log's rounding allows."""
        step = resolution(ended)
        steps = np.maximum(ended / step, 1)
        grid = np.geomspace(steps.min(), steps.max(), _BINS)
        edges = step * np.unique(
            np.concatenate([[0, 0.5, round(grid[0]) - 0.5], grid.round() + 0.5])
        )
        counts = np.bincount(edges.searchsorted(ended, "right") - 1, minlength=len(edges) - 1)
        censored = censored[censored > 0]
        places = np.unique(np.round(np.log(censored) * 20), return_inverse=True)[1]
        cut = np.bincount(places)
        return cls(edges, counts, np.bincount(places, censored) / np.maximum(cut, 1), cut)

    @property
    def middles(self) -> Array:
        """Of the bins."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    def hazards(self) -> Array:
        """The cumulative hazard at each edge, by Kaplan and Meier's product."""
        still_cut = np.append(np.cumsum(self.cut[::-1])[::-1], 0)[
            self.at.searchsorted(self.middles)
        ]
        at_risk = np.cumsum(self.counts[::-1])[::-1] + still_cut
        with np.errstate(divide="ignore"):
            return np.append(0, -np.cumsum(np.log1p(-self.counts / np.maximum(at_risk, 1))))


def resolution(hours: Array) -> float:
    """The step to which these were rounded. A few distinct values show no more than a minute."""
    ticks = np.unique(np.round(hours * _MILLISECONDS)).astype(np.int64)
    step = int(np.gcd.reduce(ticks, initial=0)) / _MILLISECONDS or _MINUTE
    return step if len(ticks) > 2 else min(step, _MINUTE)


class Law(NamedTuple):
    """As for `log_survival`, with a scale in hours."""

    family: str
    scale: float
    shape: tuple[float, ...] = ()

    def survival(self, hours: Array) -> Array:
        """The chance of lasting longer."""
        return np.exp(log_survival(self.family, hours / self.scale, *self.shape))

    def remaining(self, ages: Array) -> Array:
        """The mean of what is left of a time that has lasted so long."""
        own = knots(self.family, self.shape)
        mean, survival = self.scale * own.scale, self.survival(ages)
        area = mean * (1 - np.interp(ages / mean, own.times, own.remaining))
        return np.where(survival > 1e-9, area / np.maximum(survival, 1e-9), ages)

    def dispersion(self, window: float, rarest: float) -> float:
        """The squared cv that a sample can show: within that window, and short of that chance.

        It is the variance of a time's ending less its length over the mean, for each ending.
        """
        own = knots(self.family, self.shape)
        cut = min(window / (self.scale * own.scale), np.interp(1 - rarest, own.chances, own.times))
        times = np.minimum(own.times, cut)
        chances, middles = (
            np.diff(np.interp(times, own.times, own.chances)),
            (times[1:] + times[:-1]) / 2,
        )
        if not (ending := chances.sum()) > 1e-9:
            return 1.0
        mean = (chances @ middles + (1 - ending) * cut) / ending
        return (
            float(chances @ (1 - middles / mean) ** 2 + (1 - ending) * (cut / mean) ** 2) / ending
        )

    def narrowed(self, power: float) -> "Law":
        """The shape of this time raised to a power below 1, as nearly as its family allows."""
        shape = np.array(self.shape)
        if self.family == "mixture":
            shape[1], shape[2:] = shape[1] ** power, shape[2:] * power
        elif self.family == "observed":
            last = shape[len(shape) // 2 - 1]
            shape[-1] = (last + shape[-1]) ** power - last**power
            shape[: len(shape) // 2] **= power
        else:
            shape *= power ** {"lognormal": 1, "weibull": -1}.get(self.family, -2)
        return self._replace(shape=tuple(shape.tolist()))


class _Candidate(NamedTuple):
    """A family's search. Its parameters are logarithms, but a mixture's weight is a logit."""

    family: str
    bounds: tuple[tuple[float, float], ...]  # of the shape, beyond which it would be absurd
    guess: Callable[[float], list[list[float]]]  # shapes, from the deviation of the logarithms

    @property
    def fewest(self) -> int:
        """Completed times for it to be tried. A mixture finds two clusters in any few."""
        return _EACH * (1 + len(self.bounds)) * (1 + (self.family == "mixture"))


_CANDIDATES = (
    _Candidate("exponential", (), lambda _: [[]]),
    _Candidate("weibull", ((0.25, 50),), lambda spread: [[1.28 / spread]]),
    _Candidate("lognormal", ((0.01, 2.5),), lambda spread: [[spread]]),
    _Candidate("gamma", ((0.1, 2500),), lambda spread: [[spread**-2 + 0.4]]),
    _Candidate("mixture", ((0.01, 500), (1, 1e6)), lambda spread: [[4, math.exp(1.5 * spread)]]),
    _Candidate(
        "mixture",
        ((0.01, 500), (1, 1e6), (0.03, 2), (0.03, 2)),
        lambda spread: [[odds, math.exp(2 * spread), spread / 2, spread / 2] for odds in (1, 8)],
    ),
)


def _shape(family: str, logarithms: Array) -> list[Array]:
    shape = list(np.exp(logarithms))
    return [shape[0] / (1 + shape[0]), *shape[1:]] if family == "mixture" else shape


def _log_likelihood(data: Grouped, family: str, parameters: Array) -> Array:
    """For each column of parameters: the scale, and then the shape."""
    filled, parameters = np.flatnonzero(data.counts), parameters[:, :, None]
    points = np.concatenate([data.edges[filled], data.edges[filled + 1], data.at])
    logs = log_survival(family, points / np.exp(parameters[0]), *_shape(family, parameters[1:]))
    low, high, cut = np.split(logs.clip(_FLOOR * 1e3), [len(filled), 2 * len(filled)], axis=1)
    between = low + np.log(np.maximum(-np.expm1(high - low), 1e-300))
    return between.clip(_FLOOR) @ data.counts[filled] + cut.clip(_FLOOR) @ data.cut


def _best(data: Grouped, candidate: _Candidate) -> tuple[float, Law]:
    """The greatest log-likelihood, and its law."""
    family, logs, ended = candidate.family, np.log(data.middles), data.counts.sum()
    centre = np.average(logs, weights=data.counts)
    spread = max(math.sqrt(np.average((logs - centre) ** 2, weights=data.counts)), 0.02)
    mean = math.log((data.counts @ data.middles + data.cut @ data.at) / ended)
    bounds = np.array([(centre - 12, mean + 8), *np.log(candidate.bounds).reshape(-1, 2)])
    steps = _STEP * np.column_stack(
        [np.zeros(len(bounds)), np.eye(len(bounds)), -np.eye(len(bounds))]
    )

    def objective(at: Array) -> tuple[float, Array]:
        values = -_log_likelihood(data, family, at[:, None] + steps) / ended
        return values[0], np.subtract(*values[1:].reshape(2, -1)) / (2 * _STEP)

    scale = {"lognormal": centre, "mixture": centre - spread / 2}.get(family, mean)
    guesses = (np.append(scale, np.log(shape)).clip(*bounds.T) for shape in candidate.guess(spread))
    from scipy import optimize  # slow to import

    searches = (optimize.minimize(objective, x, jac=True, bounds=bounds) for x in guesses)
    found = min(searches, key=lambda search: search.fun)
    shape = tuple(map(float, _shape(family, found.x[1:])))
    return -found.fun * ended, Law(family, math.exp(found.x[0]), shape)


def _observed(data: Grouped) -> Law:
    """The data's own distribution, with an exponential tail in place of its longest few."""
    beyond = np.append(np.cumsum(data.counts[::-1])[::-1], 0)
    last = np.flatnonzero(beyond >= _IN_THE_TAIL)[-1]
    start = data.edges[last]
    excess = data.counts @ (data.middles - start).clip(0) + data.cut @ (data.at - start).clip(0)
    scale = data.counts @ data.middles / beyond[0]
    shape = [
        *data.edges[: last + 1] / scale,
        *data.hazards()[: last + 1],
        excess / beyond[last] / scale,
    ]
    return Law("observed", float(scale), tuple(map(float, shape)))


def _fits(data: Grouped, law: Law) -> bool:
    """By the largest gap between the two distributions, and by their means, which see the tail."""
    ended, observed = data.counts.sum(), _observed(data)
    seen, fitted = np.exp(-data.hazards()), law.survival(data.edges)
    is_sure = np.append(np.cumsum(data.counts[::-1])[::-1], 0) >= ended / 10  # despite censoring
    if np.abs(seen - fitted)[is_sure].max() > _DISTANCE / math.sqrt(ended):
        return False
    times = np.union1d(data.edges, np.geomspace(data.edges[1] / 100, data.edges[-1], 400))
    ours, theirs = (np.trapezoid(each.survival(times), times) for each in (law, observed))
    dispersion = max(each.dispersion(data.edges[-1], 0) for each in (law, observed))
    return bool(abs(math.log(ours / theirs)) <= _MEAN_GAP * math.sqrt(dispersion / ended) + 0.01)


class Choice(NamedTuple):
    """The chosen law, and the plausible ones with their weights."""

    law: Law
    plausible: list[tuple[float, Law]]


def choose(ended: Array, censored: Array) -> Choice:
    """By the Bayesian information criterion. The weights are Akaike's."""
    if len(ended) < 2 * _EACH:
        scale = (ended.sum() + censored.sum()) / max(len(ended), 0.5)
        return Choice(Law("exponential", scale or 1.0), [])
    data = Grouped.of(ended, censored)
    tried = [each for each in _CANDIDATES if len(ended) >= each.fewest]
    likelihoods, laws = zip(*(_best(data, each) for each in tried), strict=True)
    sizes = np.array([1 + len(each.bounds) for each in tried])
    law = laws[np.argmax(likelihoods - sizes * math.log(len(ended)) / 2)]
    if len(ended) >= _TESTED and np.count_nonzero(data.counts) > 2 and not _fits(data, law):
        return Choice(law := _observed(data), [(1.0, law)])
    weights = special.softmax(likelihoods - sizes)
    return Choice(law, [pair for pair in zip(weights, laws, strict=True) if pair[0] > 0.01])
