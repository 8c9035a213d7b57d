"""The discrete part of a distribution: its atoms, and the lattice on which they may lie.

A distribution function jumps at an atom, which is a value of positive probability, so rounding must
not move an amount to the other side of one. Amounts are therefore snapped onto the atoms that they
nearly equal.
"""

from collections.abc import Callable
from fractions import Fraction
from math import lcm
from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.distributions.method import group_indices

ATOM_TOLERANCE = 1e-12  # the relative distance within which an amount counts as being on an atom
_ROUNDING = 1e-15  # the rounding error of an atom's value, relative to its scale
_MAX_LATTICE_STEPS = 10_000  # the most steps into which a lattice may divide the largest value


class PointMasses(NamedTuple):
    """The atoms of a distribution, in increasing order of their values."""

    values: Array
    masses: Array
    scale: float  # the size of the terms that the values were summed from, which sets the rounding

    @classmethod
    def from_unsorted(cls, values: Array, masses: Array) -> "PointMasses":
        """Sort the atoms, and merge those whose values differ only by rounding."""
        order = np.argsort(values)
        scale = float(np.abs(values).max(initial=0))
        is_new = np.diff(values[order], prepend=-np.inf) > _ROUNDING * scale
        return cls(values[order][is_new], np.bincount(np.cumsum(is_new) - 1, masses[order]), scale)

    @classmethod
    def empty(cls) -> "PointMasses":
        """Return the discrete part of a distribution that has no atoms."""
        return cls.from_unsorted(np.empty(0), np.empty(0))

    def snap(self, amounts: Array) -> Array:
        """Return the amounts, each moved onto the atom that it differs from only by rounding."""
        return snap_to_nearest(amounts, self.values, self.scale)

    def mass_below(self, amounts: Array, *, strict: bool) -> Array:
        """Return the mass below each amount, including the mass on it unless `strict`."""
        count = self.values.searchsorted(self.snap(amounts), side="left" if strict else "right")
        return np.append(0.0, np.cumsum(self.masses))[count]


def snap_to_nearest(amounts: Array, atoms: Array, scale: Array | float) -> Array:
    """Replace each amount by the nearest of the sorted `atoms`, if they differ only by rounding.

    `scale` is the size of the terms that the atoms were summed from. If it is infinite, every
    amount is replaced.
    """
    if not len(atoms):
        return amounts
    nearest = atoms[np.searchsorted((atoms[1:] + atoms[:-1]) / 2, amounts)]
    tolerance = ATOM_TOLERANCE * np.abs(nearest) + _ROUNDING * scale
    return np.where(np.abs(amounts - nearest) <= tolerance, nearest, amounts)


def snap_at_times(
    atoms_at: Callable[[Array], list[PointMasses]], times: Array, amounts: Array
) -> Array:
    """Snap each amount onto the atoms at its own time, which `atoms_at(times)` supplies."""
    result = amounts.copy()
    for atoms, (_, points) in zip(atoms_at(np.unique(times)), group_indices(times), strict=True):
        result[points] = atoms.snap(amounts[points])
    return result


def lattice_step(values: Array) -> float | None:
    """Return the greatest common divisor of real values, or None if it is too small to be useful.

    The result is 1 if all the values are 0.
    """
    sizes = np.unique(np.abs(values[values != 0]))
    if not len(sizes):
        return 1.0
    steps = 1
    # The number of steps in the largest value is the common denominator of the ratios to it.
    for ratio in (sizes / sizes[-1])[: _MAX_LATTICE_STEPS + 1].tolist():
        fraction = Fraction(ratio).limit_denominator(_MAX_LATTICE_STEPS)
        steps = lcm(steps, fraction.denominator)
        if steps > _MAX_LATTICE_STEPS or abs(fraction - Fraction(ratio)) > 1e-13:
            return None
    return float(sizes[-1] / steps)
