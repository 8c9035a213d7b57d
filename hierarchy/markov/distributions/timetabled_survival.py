"""The chance that a lot is unfinished on a timetable, at any time, and its integrals over time.

One walk carries the Laplace transform in the lot, as in `lot_transform`. Atoms are taken out of it
and added exactly. What is left can have corners wherever the calendar puts a sure total, and a
round lot often lies on one. There the error of a tapered sum falls as 1 / terms, so two sums give
the limit.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.distributions.method import SAME
from hierarchy.markov.distributions.method import by_time
from hierarchy.markov.distributions.panels import Panels
from hierarchy.markov.distributions.timetabled_atoms import TimetabledAtoms
from hierarchy.markov.distributions.transforms import by_timetable
from hierarchy.markov.distributions.transforms.by_timetable import Columns
from hierarchy.markov.distributions.transforms.waves import Total, Waves
from hierarchy.markov.measures.moments import shifted

FEWEST_TERMS = 40  # for each lot in the period
_MIDDLE, _WIDTH = 0.72, 0.045  # of the taper, as shares of the terms
_SHORTER = 0.85, 0.7  # tapers, with which a sum is compared
_CAUTION = 4  # an error that falls as 1 / terms is 2.3 times what the shortest taper shows
_PANELS = 1e-11  # the error to which the atoms' part is fitted, and twice that in all
_ATOMS = 1e-12


def _limit(summands: Array) -> tuple[Array, Array]:
    """Each row's sum and its error: plainly tapered, or with a corner allowed for."""
    shares = np.arange(summands.shape[1]) / summands.shape[1]

    def tapered(middle: float, width: float) -> Array:
        return summands @ special.ndtr((_MIDDLE * middle - shares) / (_WIDTH * width))

    def linear(k: float) -> Array:  # without the error in 1 / terms
        return 2 * tapered(k, k) - tapered(k / 2, k / 2)

    def cubic(k: float) -> Array:  # nor that in its cube
        return (8 * linear(k) - linear(k / 2)) / 7

    best = tapered(1, 1)
    error = _CAUTION * np.max([np.abs(best - tapered(k, 1)) for k in _SHORTER], axis=0)
    corner = np.abs(best - tapered(0.5, 0.5))
    for limit in (linear, cubic):
        spread = np.max([np.abs(limit(1) - limit(k)) for k in _SHORTER], axis=0)
        # A corner that is near the lot but not on it shows as the square of its distance.
        doubt = _CAUTION * np.maximum(spread, 2 * np.sqrt(spread * corner))
        best, error = np.where(doubt < error, limit(1), best), np.minimum(doubt, error)
    return best, error


class Curve:
    """P(Y(t) < lot), by a series whose terms are kept. Their number may only double.

    `contour` is the damping and the period. Integrals end where the piece `last` begins.
    """

    def __init__(
        self,
        chain: Timetabled,
        initial: Array,
        reward: Reward,
        lot: float,
        order: int,
        contour: tuple[float, float],
        negligible: float,
        last: int,
    ) -> None:
        self._table, self._lot, self._order, self._negligible = chain.table, lot, order, negligible
        self._damping, self.period = contour
        self._batch = by_timetable.batch(chain)
        self.atoms = atoms = TimetabledAtoms(chain, initial, reward, _ATOMS, lot)
        self._whole = Total(chain, initial, reward, np.ones(len(chain)))
        sure = Reward(reward.rate[atoms.quiet])
        self._sure = Total(atoms.steady, atoms.initial, sure, np.ones(len(atoms.steady)))
        self._batches: list[tuple[Columns, Columns]] = []
        self._ends: list[int] = []
        self.terms, self.last = 0, last

    def _extend(self, terms: int) -> None:
        """To so many terms."""
        for first in range(self.terms, terms, self._batch):
            points = self._points(np.arange(first, min(first + self._batch, terms)))
            waves = Waves(1j * points, np.empty((0, len(points))))
            whole, sure = (
                Columns(t, waves, self._negligible, self._order) for t in (self._whole, self._sure)
            )
            self._batches.append((whole, sure))
            self._ends.append(first + len(points))
        self.terms = max(terms, self.terms)

    @property
    def work(self) -> float:
        """The multiplications so far."""
        return sum(each.work for pair in self._batches for each in pair)

    def _points(self, terms: Array) -> Array:
        return self._damping + 2j * np.pi * terms / self.period

    def _inverse(self, read: Callable[[Columns], Array], count: int) -> tuple[Array, Array]:
        """The values at the lot and their errors, from `count` terms of (values, columns)."""
        self._extend(count)
        batches = self._batches[: self._ends.index(count) + 1]
        whole, sure = (np.hstack([read(pair[k]) for pair in batches]) for k in (0, 1))
        points = self._points(terms := np.arange(count))
        weights = np.where(terms, 2, 1) * np.exp(points * self._lot) / points / self.period
        values, errors = _limit(((whole - sure) * weights).real)
        rounding = max(columns.rounding for columns, _ in batches)
        return values, errors + rounding * np.abs(whole) @ np.abs(weights)

    def sure(self, times: Array) -> Array:
        """The part that is in atoms."""
        numbers, offsets = self._table.locate(times)
        found = np.zeros(len(times))
        for number, rows in by_time(numbers):
            places, masses = self.atoms.within(int(number), offsets[rows])
            found[rows] = (masses * (places < self._lot * (1 - SAME))).sum(axis=1)
        return found

    def smooth(self, times: Array, terms: int) -> tuple[Array, Array]:
        """The other part, and its errors."""
        return self._inverse(lambda columns: columns.at(times), terms)

    @cached_property
    def _pieces(self) -> list[tuple[float, Array, Array, float]]:
        """Each piece with atoms: its start, when some reach the lot, their masses, and its end."""
        found, number = [], 0
        while len(self.atoms.front(number).places) and number < self.last:
            start, length = self._table.start(number), self._table.piece(number).length
            levels = self.atoms.levels[self.atoms.levels > 0]
            waits = np.unique((self._lot - self.atoms.front(number).places[:, None]) / levels)
            waits = np.minimum(waits[waits <= length + SAME * self._lot / levels.min()], length)
            masses = np.empty(0)
            if len(waits):
                places, all_masses = self.atoms.within(number, waits)
                masses = (all_masses * (np.abs(places - self._lot) <= SAME * self._lot)).sum(axis=1)
            found.append((start, start + waits[masses > 0], masses[masses > 0], start + length))
            number += 1
        return found

    def jumps(self) -> list[tuple[float, float]]:
        """The times at which an atom finishes the lot, with its mass."""
        return [
            pair
            for _, times, masses, _ in self._pieces
            for pair in zip(times.tolist(), masses.tolist(), strict=True)
        ]

    @cached_property
    def _sure_integrals(self) -> Array:
        edges = np.unique(
            np.concatenate([[0], *([a, *times, b] for a, times, _, b in self._pieces)])
        )
        edges = edges[np.append(True, np.diff(edges) > SAME * edges[1:])]
        orders, total = np.arange(1, self._order + 1), np.zeros(self._order)
        for first in range(0, len(edges) - 1, 1000):
            panels = Panels(self.sure, edges[first : first + 1001], lambda: _PANELS)
            times, weights = panels.quadrature()
            total += (weights * panels(times)) @ (orders * times[:, None] ** (orders - 1))
        return total

    def moments(self, terms: int, pivot: float) -> tuple[Array, Array]:
        """Those of the completion time about a pivot, from order 0 on, and their errors.

        They are shifted before they are inverted, since their errors then cancel too.
        """
        orders = np.arange(self._order + 1)
        shift = shifted(np.eye(len(orders)), -pivot)  # from each raw moment to all those about it
        weights = special.factorial(orders[1:, None]) * shift[1:]
        values, errors = self._inverse(
            lambda each: (each.walk.state(self.last).total @ weights).T, terms
        )
        sure = np.append(1, self._sure_integrals)
        return values + sure @ shift, errors + 2 * _PANELS * sure[1:] @ np.abs(shift[1:])
