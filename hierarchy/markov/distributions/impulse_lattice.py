"""The distribution of a sum of impulse rewards, by an inverse discrete Fourier transform.

An impulse reward is an amount that is earned at an event. Amounts with a common step have totals on
a lattice of its multiples, where the finite transform is exact. Amounts such as 149.99 and 2,500
have only a very small common step, so each of them gets its own axis of a multidimensional lattice.
"""

from itertools import combinations
from math import ceil, floor, prod
from typing import NamedTuple

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.markov.distributions.point_masses import PointMasses, lattice_step
from hierarchy.markov.distributions.transforms.characteristic import CharacteristicFunction
from hierarchy.markov.distributions.transforms.support_windows import SupportWindows

_MAX_AMOUNTS = 8  # More would cost too much, as each needs the moments of its own count.
_MAX_POINTS = 4_000_000
_BYTES_PER_ENTRY = 40  # a rough allowance for each point, at each time and for each amount


class _LatticeAxis(NamedTuple):
    """A one-dimensional lattice for the total of some of the amounts."""

    members: tuple[int, ...]  # the indices of those amounts
    step: float
    first: Array  # at each time, the least multiple of the step that is kept
    size: int


class ImpulseLattice:
    """A lattice that holds the likely totals of the distinct impulse `amounts` at `times`."""

    def __init__(self, amounts: Array, windows: SupportWindows, times: Array) -> None:
        self._amounts, self._times = amounts, times
        self._axes: list[_LatticeAxis] = []
        if len(amounts) > _MAX_AMOUNTS:
            return
        counts = [windows.of_count(amount, times) for amount in amounts.tolist()]
        # The least and the greatest likely number of impulses, with shape (amounts, times, 2).
        self._count_bounds = np.array(
            [[(ceil(window.low), floor(window.high)) for window in row] for row in counts]
        )
        self._axes = [axis for k in range(len(amounts)) if (axis := self._axis_for((k,)))]
        while self._merge_two_axes():
            pass

    def _axis_for(self, members: tuple[int, ...]) -> _LatticeAxis | None:
        """Return one axis for these amounts, or None if they have no common step."""
        amounts = self._amounts[list(members)]
        if (step := lattice_step(amounts)) is None:
            return None
        # These are each amount's least and greatest total, in steps. A negative amount swaps them,
        # hence the sort.
        ends = np.sort(np.round(amounts / step)[:, None, None] * self._count_bounds[list(members)])
        first, last = ends.sum(axis=0).T
        return _LatticeAxis(members, step, first, int((last - first).max()) + 1)

    def _merge_two_axes(self) -> bool:
        """Merge a pair of axes if that adds no points, and return whether there was such a pair."""
        for one, other in combinations(self._axes, 2):
            merged = self._axis_for(one.members + other.members)
            if merged is not None and merged.size <= one.size * other.size:
                self._axes = [a for a in self._axes if a is not one and a is not other] + [merged]
                return True
        return False

    def _phases(self) -> Array:
        """Return each amount's phase at each frequency of the transform: (amounts, *axes).

        The masses are real, so half of the last axis is enough.
        """
        indices = [np.arange(axis.size) for axis in self._axes]
        indices[-1] = indices[-1][: self._axes[-1].size // 2 + 1]
        phases = np.empty((len(self._amounts), *map(len, indices)))
        for axis, index in zip(self._axes, np.meshgrid(*indices, indexing="ij"), strict=True):
            for k in axis.members:
                multiple = round(self._amounts[k] / axis.step)
                phases[k] = -2 * np.pi * (index * multiple % axis.size) / axis.size
        return phases

    def cost(self, transform: CharacteristicFunction) -> float:
        """Return a rough count of the multiplications, or infinity if the lattice is too large."""
        points = prod(axis.size for axis in self._axes)
        memory = _BYTES_PER_ENTRY * points * (len(self._times) + len(self._amounts))
        if not self._axes or points > _MAX_POINTS or memory > limits.current().memory:
            return np.inf
        phases = self._phases().reshape(len(self._amounts), -1)
        return transform.cost(np.zeros(phases.shape[1]), self._times, phases)

    def point_masses(
        self, transform: CharacteristicFunction, negligible: float
    ) -> list[PointMasses]:
        """Return the totals at each time, less small masses that add up to at most `negligible`."""
        phases, shape = self._phases(), [axis.size for axis in self._axes]
        columns = phases.reshape(len(self._amounts), -1)
        # The frequencies are 0 because they apply only to reward rates and noise, not to impulses.
        values = transform(np.zeros(columns.shape[1]), self._times, columns)
        result = []
        for k, row in enumerate(values):
            masses = np.fft.irfftn(row.reshape(phases.shape[1:]), shape, range(len(shape))).ravel()
            totals = np.zeros(1)
            for axis in self._axes:
                # The transform gives a total only modulo the size of the axis.
                multiples = axis.first[k] + (np.arange(axis.size) - axis.first[k]) % axis.size
                totals = np.add.outer(totals, axis.step * multiples).ravel()
            keep = np.abs(masses) > negligible / len(masses)
            result.append(PointMasses.from_unsorted(totals[keep], masses[keep]))
        return result
