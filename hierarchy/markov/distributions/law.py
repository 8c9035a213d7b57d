"""What every method for the distribution offers."""

from fractions import Fraction
from math import lcm
from typing import Protocol

import numpy as np

from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.compute.compilation import Array

SAME = 1e-12  # the relative distance within which an amount counts as an atom's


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
