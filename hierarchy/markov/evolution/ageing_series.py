"""x' = (A0 + f1(t) A1 + ...) x across one piece, where each f is a power of an age.

Such a factor has a binomial series, so the Taylor coefficients of x follow by a recurrence, as at
constant rates. An adaptive solver would spend a hundred times as long on each short piece.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.timetabled import Timetabled

Map = Callable[[Array], Array]
See = Callable[[Array, list[Array]], Array]  # the terms of x, and of each f times x -> (terms, ...)

STEP_ERROR = 5e-14
CALL = 8e4  # multiplications that take as long as the Python around one term
_JUMPS, _TURN = 30.0, 4.0  # in one step: expected jumps, and radians
_REACH = 0.4  # of an age, for a step; the series of its factor converges up to the whole age
_MOST_TERMS = 200
_NEGLIGIBLE = 1e-16
_MOST_JUMPS = 3000  # in a piece, beyond which an implicit solver is quicker


class Hazard(NamedTuple):
    """A map, the factor shape (age / scale)^(shape - 1) on it, and its greatest rate of leaving."""

    apply: Map
    label: int
    shape: float
    scale: float
    pace: float

    def factor(self, age: float) -> float:
        """At an age above 0."""
        return self.shape * (age / self.scale) ** (self.shape - 1)

    def mean(self, age: float, length: float) -> float:
        """The factor's, over a time from that age on."""
        ends = np.array([age, age + length]) / self.scale
        return float(np.diff(ends**self.shape)[0] * self.scale / length)

    def series(self, age: float, length: float) -> Array:
        """The factor's coefficients, in the share of a step."""
        return (
            self.factor(age) * _binomials(self.shape - 1) * (length / age) ** np.arange(_MOST_TERMS)
        )


@cache
def _binomials(power: float) -> Array:
    steps = np.arange(1, _MOST_TERMS)
    return np.cumprod(np.append(1, (power - steps + 1) / steps))


@cache
def _gauss(count: int) -> tuple[Array, Array]:
    nodes, weights = special.roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


class Followed(NamedTuple):
    """The end; and at each offset what is seen, and its integrals with t^j / j!."""

    x: Array
    seen: Array
    integrals: Array  # (offsets, j, ...)
    steps: int


class AgeingSeries:
    """`pace` is A0's greatest rate of leaving, and `swing` that of its turning and damping."""

    def __init__(
        self, constant: Map, hazards: Sequence[Hazard], pace: float, swing: float = 0.0
    ) -> None:
        self._constant, self._hazards, self._pace, self._swing = constant, hazards, pace, swing

    def _jumps(self, ages: Sequence[float], length: float) -> float:
        return length * (
            self._pace + sum(h.pace * h.mean(ages[h.label - 1], length) for h in self._hazards)
        )

    def suits(self, ages: Sequence[float], length: float) -> bool:
        """Whether the piece is not too stiff."""
        return not length or self._jumps(ages, length) < _MOST_JUMPS

    def terms(self, ages: Sequence[float], length: float) -> float:
        """Roughly those of all its steps."""
        youngest = max(min(ages[h.label - 1] for h in self._hazards), 1e-4 * length)
        graded = np.log1p(length / youngest) / np.log1p(_REACH)
        return 2 * self._jumps(ages, length) + 30 * (1 + graded + self._swing * length / _TURN)

    def _step(self, ages: list[float], most: float) -> tuple[float, list[Array]]:
        """Its length, and each factor's series. A new unit's is so short that a mean will do."""
        pairs, length = list(zip(self._hazards, ages, strict=True)), most
        length = min(
            length, _TURN / (self._swing or 1e-300), *(_REACH * age for age in ages if age)
        )
        while True:
            means = [hazard.mean(age, length) for hazard, age in pairs]
            pace = self._pace + sum(
                h.pace * mean for h, mean in zip(self._hazards, means, strict=True)
            )
            aged = length * (pace - self._pace)
            is_rough = (
                not all(ages) and aged * length * (pace + self._swing + 1 / most) > _NEGLIGIBLE
            )
            if pace * length <= _JUMPS and aged <= 1 and not is_rough:
                break
            length /= 2
        flat = np.eye(1, _MOST_TERMS)[0]
        return length, [
            h.series(age, length) if age else mean * flat
            for (h, age), mean in zip(pairs, means, strict=True)
        ]

    def _coefficients(
        self, x: Array, length: float, pace: float, series: list[Array]
    ) -> tuple[Array, list[Array]]:
        """Of exp(pace t) x, in the share of the step; and of each factor times that."""
        room = ceil(2 * pace * length + 12 * (pace * length) ** 0.5) + 70
        terms = np.empty((min(room, _MOST_TERMS), *x.shape), x.dtype)
        flat, scaled = (
            terms.reshape(len(terms), -1).view(float),
            np.empty((len(series), *terms.shape), x.dtype),
        )
        terms[0], largest = x, np.abs(x).max(axis=0)
        for k in range(len(terms) - 1):
            change = self._constant(terms[k]) + pace * terms[k]
            for hazard, own, product in zip(self._hazards, series, scaled, strict=True):
                np.dot(own[k::-1], flat[: k + 1], out=product[k].reshape(-1).view(float))
                change += hazard.apply(product[k])
            np.multiply(change, length / (k + 1), out=terms[k + 1])
            if k % 4 == 3:
                sizes = np.abs(terms[k - 2 : k + 2]).max(axis=(0, 1))
                largest = np.maximum(largest, sizes)
                if (sizes <= _NEGLIGIBLE * largest).all():
                    break
        return terms[: k + 1], list(scaled[:, : k + 1])

    def follow(
        self,
        x: Array,
        ages: Sequence[float],
        offsets: Array,
        see: See,
        order: int,
        turn: Array | float = 0.0,
    ) -> Followed:
        """To the last offset. The columns also turn at the rate `turn`, which A0 leaves out."""
        now, end, steps = 0.0, float(offsets.max()), 0
        first = float(offsets[offsets > 0].min(initial=np.inf)) if end else 1e-100
        shape = see(x[None], [x[None]] * len(self._hazards)).shape[1:]
        seen, integrals = (
            np.zeros((len(offsets), *shape), x.dtype),
            np.zeros((len(offsets), order, *shape), x.dtype),
        )
        while not steps or now < end:
            own = [ages[hazard.label - 1] + now for hazard in self._hazards]
            length, series = self._step(own, end - now if all(own) and end else first)
            pace = self._pace + sum(
                h.pace * each[0] for h, each in zip(self._hazards, series, strict=True)
            )
            terms, scaled = self._coefficients(x, length, pace, series)
            step = _Step(now, length, pace, turn, see(terms, scaled))
            later = end if now + length >= end * (1 - 1e-15) else now + length
            inside = (offsets >= now) & (offsets <= later)
            seen[inside] = step.at((offsets[inside] - now) / length)
            if order:
                shares, alike = np.unique(
                    ((offsets - now) / length).clip(0, 1), return_inverse=True
                )
                integrals += step.integrals(shares, order)[alike]
            x = terms.sum(axis=0) * np.exp((turn - pace) * length)
            now, steps = later, steps + 1
        return Followed(x, seen, integrals, steps)


def of(
    chain: Timetabled, maps: Mapping[int, tuple[Map, Chain]], swing: float = 0.0
) -> AgeingSeries:
    """From each label's map, and the edges that it is made of."""
    hazards = [
        Hazard(apply, label, chain.shapes[label - 1], chain.scales[label - 1], edges.exit.max())
        for label, (apply, edges) in maps.items()
        if label
    ]
    return AgeingSeries(maps[0][0], hazards, maps[0][1].exit.max(), swing)


class _Step(NamedTuple):
    start: float
    length: float
    pace: float
    turn: Array | float
    seen: Array

    def at(self, shares: Array) -> Array:
        """What is seen at shares of the step, of any shape."""
        values = np.tensordot(shares[..., None] ** np.arange(len(self.seen)), self.seen, 1)
        times = (shares * self.length).reshape(*shares.shape, *[1] * (self.seen.ndim - 1))
        return values * np.exp((self.turn - self.pace) * times)

    def integrals(self, shares: Array, order: int) -> Array:
        radians = (self.pace + np.abs(self.turn).max()) * self.length + _TURN
        nodes, weights = _gauss(ceil(radians / 2 + 4 * radians ** (1 / 3) + 10))
        points, powers = np.outer(shares, nodes), np.arange(order)
        kernel = (self.start + points[..., None] * self.length) ** powers / special.factorial(
            powers
        )
        kernel *= (np.outer(shares, weights) * self.length)[..., None]
        return np.einsum("snj,sn...->sj...", kernel, self.at(points))
