"""What every method for the distribution offers."""

from collections.abc import Callable
from fractions import Fraction
from math import lcm
from typing import NamedTuple, Protocol

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.accuracy import Accuracy

SAME = 1e-12  # the relative distance within which an amount counts as an atom's
SEARCH_SHARE = 0.05  # of an error, that is left for the search for a quantile or a due date


class Law(Protocol):
    """The distribution of Y(t). Its arguments are flat arrays, taken point by point."""

    accuracy: Accuracy  # of all that was asked so far

    def cdf(self, times: Array, amounts: Array, *, strict: bool, refine: bool = True) -> Array:
        """P(Y < amount) if `strict`, else P(Y <= amount); unchecked unless `refine`."""
        ...

    def span(self, times: Array) -> tuple[Array, Array]:
        """Bounds between which Y lies, but for a negligible probability."""
        ...

    def snap(self, times: Array, amounts: Array) -> Array:
        """The amounts, each moved onto the atom that it differs from only by rounding."""
        ...


class Spikes(NamedTuple):
    """The atoms of a distribution, in rising order, and the scale at which their places round."""

    places: Array
    masses: Array
    scale: float

    @classmethod
    def of(cls, places: Array, masses: Array) -> "Spikes":
        """From atoms in any order. Those that differ only by rounding merge."""
        order, scale = np.argsort(places), float(np.abs(places).max(initial=0))
        is_new = np.diff(places[order], prepend=-np.inf) > 1e-15 * scale
        return cls(places[order][is_new], np.bincount(np.cumsum(is_new) - 1, masses[order]), scale)

    def snap(self, amounts: Array) -> Array:
        """The amounts, each moved onto the atom that it differs from only by rounding."""
        return snapped(amounts, self.places, self.scale)

    def below(self, amounts: Array, *, strict: bool) -> Array:
        """The mass below each amount, and unless `strict` that on it."""
        count = self.places.searchsorted(self.snap(amounts), side="left" if strict else "right")
        return np.append(0.0, np.cumsum(self.masses))[count]


def by_time(times: Array) -> list[tuple[float, Array]]:
    """Each distinct time in order, with the indices at which it stands."""
    order = np.argsort(times, kind="stable")
    distinct, starts = np.unique(times[order], return_index=True)
    return list(zip(distinct.tolist(), np.split(order, starts[1:]), strict=True))


def onto_atoms(at: Callable[[Array], list["Spikes"]], times: Array, amounts: Array) -> Array:
    """The amounts, each moved onto the atom `at` its time that it differs from only by rounding."""
    result = amounts.copy()
    for spikes, (_, points) in zip(at(np.unique(times)), by_time(times), strict=True):
        result[points] = spikes.snap(amounts[points])
    return result


def snapped(amounts: Array, atoms: Array, scale: Array | float) -> Array:
    """Each amount, or the nearest of the sorted `atoms` if that is within rounding at `scale`."""
    if not len(atoms):
        return amounts
    nearest = atoms[np.searchsorted((atoms[1:] + atoms[:-1]) / 2, amounts)]
    reach = SAME * np.abs(nearest) + 1e-15 * scale
    return np.where(np.abs(amounts - nearest) <= reach, nearest, amounts)


def lattice_step(values: Array) -> float | None:
    """The largest step of which all values are modest multiples, if there is one."""
    sizes = np.unique(np.abs(values[values != 0]))
    if not len(sizes):
        return 1.0
    parts = 1
    for ratio in (sizes / sizes[-1])[:10_001].tolist():
        fraction = Fraction(ratio).limit_denominator(10_000)
        parts = lcm(parts, fraction.denominator)
        if parts > 10_000 or abs(fraction - Fraction(ratio)) > 1e-13:
            return None
    return float(sizes[-1] / parts)
