"""Every total that some impulses can reach, with its probability.

Amounts with a common step form a lattice, on which a finite Fourier sum is exact. Amounts such as
149.99 and 2,500 have only a very fine one, so each gets an axis of its own.
"""

from itertools import combinations
from math import ceil, floor, prod
from typing import NamedTuple

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.markov.distributions.method import Spikes
from hierarchy.markov.distributions.method import lattice_step
from hierarchy.markov.distributions.transforms.characteristic import Transform
from hierarchy.markov.distributions.transforms.windows import Windows

_MOST_AMOUNTS = 8  # that each get a window of their own
_MOST_POINTS = 4_000_000


class _Axis(NamedTuple):
    """A lattice for the total of some of the amounts."""

    members: tuple[int, ...]
    step: float
    first: Array  # at each time, the least multiple of the step that is kept
    size: int


class Grid:
    """The lattices that hold the totals of the distinct `amounts`, at some times."""

    def __init__(self, amounts: Array, windows: Windows, times: Array) -> None:
        self._amounts, self._times = amounts, times
        self.axes: list[_Axis] = []
        if len(amounts) > _MOST_AMOUNTS:
            return
        counts = [windows.of_count(amount, times) for amount in amounts.tolist()]
        self._counts = np.array([[(ceil(w.low), floor(w.high)) for w in each] for each in counts])
        self.axes = [axis for k in range(len(amounts)) if (axis := self._axis((k,)))]
        while self._merge():
            pass

    def _axis(self, members: tuple[int, ...]) -> _Axis | None:
        amounts = self._amounts[list(members)]
        if (step := lattice_step(amounts)) is None:
            return None
        ends = np.sort(np.round(amounts / step)[:, None, None] * self._counts[list(members)])
        first, last = ends.sum(axis=0).T
        return _Axis(members, step, first, int((last - first).max()) + 1)

    def _merge(self) -> bool:
        """Join two axes whose common lattice has fewer points, if there are such."""
        for one, other in combinations(self.axes, 2):
            both = self._axis(one.members + other.members)
            if both is not None and both.size <= one.size * other.size:
                self.axes = [a for a in self.axes if a is not one and a is not other] + [both]
                return True
        return False

    def _phases(self) -> Array:
        """Of shape (amounts, *grid). The masses are real, so half of the last axis is enough."""
        indices = [np.arange(axis.size) for axis in self.axes]
        indices[-1] = indices[-1][: self.axes[-1].size // 2 + 1]
        phases = np.empty((len(self._amounts), *map(len, indices)))
        for axis, index in zip(self.axes, np.meshgrid(*indices, indexing="ij"), strict=True):
            for k in axis.members:
                multiple = round(self._amounts[k] / axis.step)
                phases[k] = -2 * np.pi * (index * multiple % axis.size) / axis.size
        return phases

    def cost(self, transform: Transform) -> float:
        """A rough count of the multiplications; infinite if the grid is too large."""
        points = prod(axis.size for axis in self.axes)
        memory = 40 * points * (len(self._times) + len(self._amounts))
        if not self.axes or points > _MOST_POINTS or memory > limits.current().memory:
            return np.inf
        phases = self._phases().reshape(len(self._amounts), -1)
        return transform.cost(np.zeros(phases.shape[1]), self._times, phases)

    def totals(self, transform: Transform, negligible: float) -> list[Spikes]:
        """At each time, without the smallest masses, which add up to at most `negligible`."""
        phases, shape = self._phases(), [axis.size for axis in self.axes]
        columns = phases.reshape(len(self._amounts), -1)
        values = transform(np.zeros(columns.shape[1]), self._times, columns)
        found = []
        for k, row in enumerate(values):
            masses = np.fft.irfftn(row.reshape(phases.shape[1:]), shape, range(len(shape))).ravel()
            places = np.zeros(1)
            for axis in self.axes:
                multiples = axis.first[k] + (np.arange(axis.size) - axis.first[k]) % axis.size
                places = np.add.outer(places, axis.step * multiples).ravel()
            kept = np.abs(masses) > negligible / len(masses)
            found.append(Spikes.of(places[kept], masses[kept]))
        return found
