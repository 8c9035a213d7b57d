"""The atoms of a total on a timetable: runs whose reward rate changes only at boundaries."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array
from hierarchy.base.errors import OR_SIMULATE, ConvergenceError
from hierarchy.markov.chains.reward import Reward, merged_levels
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.distributions.method import SAME
from hierarchy.markov.distributions.method import Spikes
from hierarchy.markov.distributions.method import by_time
from hierarchy.markov.distributions.method import onto_atoms
from hierarchy.markov.evolution.carriers import Chances, observe

_MOST_ATOMS = 2000
_SHARES = 1e4  # atoms that may be dropped, each with its share of the negligible mass


class _Front(NamedTuple):
    """At a boundary: the totals so far, and a column of probabilities for each."""

    places: Array
    x: Array


class TimetabledAtoms:
    """Masses are good to `negligible` in all. Atoms that reach `ceiling` are forgotten.

    `steady` is the chain on which only the runs that make atoms are left.
    """

    def __init__(
        self,
        chain: Timetabled,
        initial: Array,
        reward: Reward,
        negligible: float,
        ceiling: float = np.inf,
    ) -> None:
        self._reward, self._negligible, self._ceiling = reward, negligible, ceiling
        self.levels, level = merged_levels(reward.rate)
        self.quiet = np.ones(len(chain), bool) if reward.noise is None else reward.noise == 0
        self._level, self.initial = level[self.quiet], initial[self.quiet]
        self._earning = chain.without(level[chain.source] != level[chain.target]).within(self.quiet)
        self.steady = self._earning
        if reward.impulses is not None:
            events, size = reward.impulses_within(self.quiet).impulses(0.0), len(self.steady)  # type: ignore[misc]
            keys = (each.source.astype(int) * size + each.target for each in (self.steady, events))
            self.steady = self.steady.without(np.isin(*keys))
        self.rates = np.empty(0)
        self._fronts = [_Front(np.zeros(1), self.initial[self.steady.members[0], None])]
        self._known: dict[float, Spikes] = {}

    @cached_property
    def _carrier(self) -> Chances:
        """It observes the mass at each level."""
        size = len(self.steady)
        shape = len(self.levels), size
        by_level = sparse.csr_array((np.ones(size), (self._level, np.arange(size))), shape)
        return Chances(self.steady, [by_level], self._negligible / 10)

    def _next(self, number: int, front: _Front) -> _Front:
        table = self.steady.table
        piece, places, columns = table.piece(number), [], []
        level = self._level[self.steady.members[piece.mode]]
        for place, column in zip(front.places.tolist(), front.x.T, strict=True):
            x = column[:, None].copy()
            x = self._carrier.cross(piece, x).x[:, 0] if piece.length and x.size else column
            masses = np.bincount(level, x, len(self.levels))
            for k in np.flatnonzero(masses > self._negligible / _SHARES):
                if (reached := place + self.levels[k] * piece.length) < self._ceiling * (1 - SAME):
                    places.append(reached)
                    columns.append(x * (level == k))
        order = np.argsort(places)
        rising = np.array(places)[order]
        firsts = np.flatnonzero(np.diff(rising, prepend=-np.inf) > SAME / 10 * np.abs(rising))
        if len(firsts) > _MOST_ATOMS:
            raise ConvergenceError(
                f"By time {table.start(number):g} this calendar gives the total over "
                f"{_MOST_ATOMS:,} sure values. Ask for an earlier time, {OR_SIMULATE}"
            )
        if not len(firsts):
            return _Front(rising, np.empty((0, 0)))
        merged = np.add.reduceat(np.transpose(columns)[:, order], firsts, axis=1)
        return _Front(rising[firsts], self.steady.jumped(table.entry(number + 1), merged))

    def front(self, number: int) -> _Front:
        """At the start of a piece."""
        while len(self._fronts) <= number and len(self._fronts[-1].places):
            self._fronts.append(self._next(len(self._fronts) - 1, self._fronts[-1]))
        return self._fronts[min(number, len(self._fronts) - 1)]

    def within(self, number: int, offsets: Array) -> tuple[Array, Array]:
        """The places and masses at some offsets into a piece, as (offsets, atoms times levels)."""
        front, piece = self.front(number), self.steady.table.piece(number)
        masses = np.zeros((len(offsets), len(front.places), len(self.levels)))
        for k, column in enumerate(front.x.T):
            if column.any():
                seen = self._carrier.observers[piece.mode]
                path = self._carrier.pieces.solve(piece, column[:, None].copy(), seen, offsets, 0.0)
                masses[:, k] = path.values[:, :, 0]
        places = front.places[:, None] + offsets[:, None, None] * self.levels
        is_real = masses.max(axis=0) > 0
        return places[:, is_real], masses[:, is_real]

    def at(self, times: Array) -> list[Spikes]:
        """Those at each time."""
        if len(new := np.array(sorted(set(times.tolist()) - set(self._known)))):
            numbers, offsets = self.steady.table.locate(new)
            for number, rows in by_time(numbers):
                places, masses = self.within(int(number), offsets[rows])
                self._known |= zip(new[rows].tolist(), map(Spikes.of, places, masses), strict=True)
            if self._reward.impulses is not None:
                self._refuse_counted_atoms(new)
        return [self._known[time] for time in times.tolist()]

    def _refuse_counted_atoms(self, times: Array) -> None:
        """They would be taken for part of the smooth distribution."""
        ones = [sparse.csr_array(np.ones((1, len(self.steady))))]
        whole = observe(self._earning, self.initial, ones, times, self._negligible).values[:, 0, 0]
        missing = whole - [self._known[time].masses.sum() for time in times.tolist()]
        if missing.max() > 10 * self._negligible:
            raise ConvergenceError(
                "On a calendar, the distribution of a reward that mixes rates with counts needs "
                "each counted event to change the rate, or a later time. Its mean and deviation "
                "are in accumulated()."
            )

    def snap(self, times: Array, amounts: Array) -> Array:
        """The amounts, each moved onto the atom that it differs from only by rounding."""
        return onto_atoms(self.at, times, amounts)
