"""An implicit method for stiff chains that are too large to square.

The resolvent W = (I - gA)^-1 maps A's spectrum, however wide, into the unit interval or near it.
There exp(tA) = exp((I - 1/W) t / g) is smooth, and some sixty Chebyshev terms give it for all t
from 12 g to 24 g. The last terms show the error. If oscillating modes make that large, g is halved
and the solution marched on in shorter stretches.
"""

from typing import NamedTuple

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.errors import OR_SIMULATE, ConvergenceError
from hierarchy.markov.accuracy import EPSILON, ROUNDING, Accuracy, elimination_error
from hierarchy.markov.evolution.equations import Doubts, Equations, Path, Resolvent

TERMS = 60
_NAME = "implicit Chebyshev series"
_SHORTER = f"Ask for an earlier time or a smaller lot, {OR_SIMULATE}"
_LAST = 6  # terms, whose size stands for that of all the later ones
_REACH = 12  # a stretch's length over g
_HALVINGS = 8  # of g, before oscillating modes are given up
_ODD = 2 * np.arange(2 * TERMS) + 1
_FIT = np.cos(np.pi * (np.outer(_ODD, np.arange(TERMS)) % (8 * TERMS)) / (4 * TERMS)) / TERMS
_FIT[:, 0] /= 2
_RATES = -(np.tan(np.pi * _ODD / (8 * TERMS)) ** 2)  # g times A's eigenvalue, at each node


def octaves(times: Array) -> list[Array]:
    """The indices of the positive times, in groups within a factor of 2 of their latest."""
    waiting, groups = np.flatnonzero(times > 0), []
    while len(waiting):
        inside = times[waiting] > times[waiting].max() / 2
        groups.append(waiting[inside])
        waiting = waiting[~inside]
    return groups


class _Seen(NamedTuple):
    """Sums of the series at several times, with the absolute error of each."""

    values: Array
    doubts: Array


class _Stretch:
    """The series from one start. `spans` are the times ahead over g; the last one hands on."""

    def __init__(self, resolve: Resolvent, start: Array, observers: Sparse, spans: Array) -> None:
        exponents = np.outer(spans, _RATES)
        self.weights = np.exp(exponents) @ _FIT
        self.integrating = np.expm1(exponents) / _RATES @ _FIT
        # The resolvent's rounding counts once for each g that passes.
        self.rounding = 2 * _REACH * ROUNDING + 2 * elimination_error(len(start))
        self._seen, self._seen_sizes = np.empty((2, TERMS, observers.shape[0], start.shape[1]))
        self._sizes, unsigned = np.empty((TERMS, start.shape[1])), abs(observers)
        self.end, self.total = np.zeros_like(start), np.zeros(len(start))
        before = x = start
        for k in range(TERMS):
            if k:
                mapped = 2 * resolve(x) - x
                before, x = x, mapped if k == 1 else 2 * mapped - before
            size = np.abs(x)
            self._seen[k], self._seen_sizes[k] = observers @ x, unsigned @ size
            self._sizes[k] = size.max(axis=0)
            self.end += self.weights[-1, k] * x
            self.total += self.integrating[-1, k] * x[:, 0]

    @property
    def truncation(self) -> float:
        """What the series leaves out, relative to the greatest entry of each column."""
        scale = np.maximum(np.abs(self.end).max(axis=0), np.maximum(self._sizes[0], 1e-300))
        last = np.abs(self.weights[:, -_LAST:]).max(axis=0) @ self._sizes[-_LAST:]
        return float(((last + 1e-17 * self._sizes.max(axis=0)) / scale).max())

    def observed(self, weights: Array, inherited: float) -> _Seen:
        """The sums with these weights, given the relative error of the start."""
        doubts = (self.rounding + inherited) * np.abs(weights)
        doubts += EPSILON * np.abs(weights).max(axis=1, keepdims=True)
        doubts[:, -_LAST:] += np.abs(weights[:, -_LAST:])
        return _Seen(
            np.tensordot(weights, self._seen, 1), np.tensordot(doubts, self._seen_sizes, 1)
        )


def _march(
    system: Equations, start: Array, observers: Sparse, times: Array, parts: int, tolerance: float
) -> Path | float:
    """Reach one octave of times, with its first half in so many parts; or give the error met."""
    length = times.max() / 2 / parts
    g = length / _REACH
    resolve = system.resolvent(g)
    # A stretch reaches the times from one to two lengths ahead, and hands on after one.
    index = np.clip(np.ceil(times / length) - 2, 0, 2 * parts - 2)
    shape = len(times), observers.shape[0], start.shape[1]
    values, integrals = _Seen(*np.empty((2, *shape))), _Seen(*np.empty((2, *shape[:2])))
    x, elapsed, elapsed_doubt = start, np.zeros(len(start)), np.zeros(observers.shape[0])
    truncation = rounding = 0.0
    for k in range(int(index.max()) + 1):
        own, inherited = index == k, truncation + rounding
        stretch = _Stretch(resolve, x, observers, np.append(times[own] - k * length, length) / g)
        truncation, rounding = truncation + stretch.truncation, rounding + stretch.rounding
        if not truncation <= max(tolerance, 1e-13):
            return truncation
        values.values[own], values.doubts[own] = stretch.observed(stretch.weights[:-1], inherited)
        summed, doubts = (
            g * each[..., 0] for each in stretch.observed(stretch.integrating, inherited)
        )
        integrals.values[own] = summed[:-1] + observers @ elapsed
        integrals.doubts[own] = doubts[:-1] + elapsed_doubt
        x, elapsed, elapsed_doubt = (
            stretch.end,
            elapsed + g * stretch.total,
            elapsed_doubt + doubts[-1],
        )
    accuracy = Accuracy(_NAME, truncation + rounding)
    return Path(values.values, integrals.values, accuracy, Doubts(values.doubts, integrals.doubts))


def by_resolvent(
    system: Equations,
    start: Array,
    observers: Sparse,
    times: Array,
    tolerance: float,
    budget: float = np.inf,
) -> Path:
    """Solve the system, with one factorisation for each octave of time that is asked about.

    It gives up once it would cost more than `budget`.
    """
    values = np.tile(observers @ start, (len(times), 1, 1))
    integrals, accuracy, work = np.zeros(values.shape[:2]), Accuracy(_NAME, ROUNDING), 0.0
    doubts = Doubts(np.zeros_like(values), np.zeros_like(integrals))
    for group in octaves(times):
        for parts in (2**k for k in range(_HALVINGS + 1)):
            work += system.resolvent_cost(2 * parts * TERMS)
            if work > budget:
                raise ConvergenceError("Another method is cheaper.")
            limits.check("work", work, "Following the model that far", _SHORTER)
            reached = _march(system, start, observers, times[group], parts, tolerance)
            if isinstance(reached, Path):
                break
        else:
            raise ConvergenceError(
                f"The model oscillates too long for the solver, which reached an error of "
                f"{reached:.1e} only. Pass a tolerance above that, {OR_SIMULATE}"
            )
        assert reached.doubts is not None
        values[group], integrals[group] = reached.values, reached.integrals
        doubts.values[group], doubts.integrals[group] = reached.doubts
        accuracy |= reached.accuracy
    return Path(values, integrals, accuracy, doubts)
