"""A distribution function from Fourier modes, with an estimate of its error.

If Y and y are less than a period W apart, the indicator of Y < y is a sawtooth in Y - y:

    1/2 - (Y - y) / W - sum over k of sin(2 pi k (Y - y) / W) / (pi k).

Its expectation needs the mean and the characteristic function at the multiples of 2 pi / W.
"""

from functools import cached_property
from math import isqrt
from typing import NamedTuple

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array

_SAMPLED = 8  # modes for each bump, from which a long series is fitted
_BLOCK = 2**21  # waves that are held at a time


class Kinks(NamedTuple):
    """Where a distribution function is not smooth, and the least power by which it bends there."""

    positions: Array
    power: float = 1.0

    def shapes(self) -> list[tuple[float, int]]:
        """The powers of x that it may gain beside a kink, with their sides, sharpest first."""
        whole = [(float(power), 1) for power in (1, 2, 3, 4, 5)]
        broken = {n * self.power + k for n in (1, 2, 3) for k in (0, 1)}
        broken = {power for power in broken if power < 2 and abs(power - round(power)) > 0.01}
        return sorted(whole + [(power, side) for power in broken for side in (1, -1)])


def _sum(coefficients: Array, positions: Array) -> Array:
    """Each wave is the product of a coarse and a fine one, so few exponentials are taken."""
    stride = isqrt(len(coefficients)) + 1
    table = np.pad(coefficients, (1, stride**2 - len(coefficients) - 1)).reshape(stride, stride)
    sums = []
    for block in np.array_split(positions, len(positions) * stride // _BLOCK + 1):
        angles = -2j * np.pi * np.outer(block, np.arange(stride))
        sums.append((np.exp(stride * angles) @ table * np.exp(angles)).sum(axis=1).imag)
    return np.concatenate(sums)


def _truncation(terms: Array) -> float:
    """Beyond the last term: five times the last quarter bounds any decay as fast as 1/k²."""
    return 5 * float(np.abs(terms[len(terms) * 3 // 4 :]).sum())


def lattice_sum(transform: Array, positions: Array, period: int) -> tuple[Array, float]:
    """The sum over k for a whole-numbered Y and an odd period, at positions y / W. It is finite."""
    terms = transform / (period * np.sin(np.pi * np.arange(1, len(transform) + 1) / period))
    return _sum(terms, positions), 0.0 if len(terms) >= period // 2 else _truncation(terms)


class ContinuousSum:
    """The sum over k of some modes, at any positions y / W."""

    def __init__(self, transform: Array, kinks: Kinks) -> None:
        self.count, self._kinks = len(transform), kinks
        self._terms = transform / (np.pi * np.arange(1, self.count + 1))

    @cached_property
    def _finest(self) -> "_Accelerated":
        return _Accelerated(self._terms, self._kinks)

    @cached_property
    def _coarser(self) -> list["_Accelerated"]:
        return [_Accelerated(self._terms[: self.count * k // 8], self._kinks) for k in (4, 5, 6)]

    def __call__(self, positions: Array, wanted: float, *, estimate: bool) -> tuple[Array, float]:
        """The values, and their error."""
        if (error := _truncation(self._terms)) <= wanted:
            return _sum(self._terms, positions), error
        if not estimate:
            return self._finest(positions), error
        # On a peak that they cannot resolve, all sums take half its mass. Beside it they differ.
        near = np.concatenate([positions + shift / self.count for shift in (0, -0.5, 0.5)])
        finest, coarser = self._finest(near), np.array([each(near) for each in self._coarser])
        return finest[: len(positions)], 2 * float(np.abs(finest - coarser).max())


class _Accelerated:
    """Fits the slow decay that the kinks cause, sums that in closed form, and filters the rest.

    Each kink gets one-sided bumps x^p exp(-a x), whose modes are known. The split is an identity
    whatever the fit is, so a poor fit only converges slowly; and a bump is narrow, so it does no
    harm far from its kink.
    """

    def __init__(self, terms: Array, kinks: Kinks) -> None:
        count, self._places = len(terms), kinks.positions
        room = count // 3 // len(self._places) if len(self._places) else 0
        self._shapes = kinks.shapes()[:room]
        self._decay, self._top = 2 * np.pi * max(count / 24, 1), 2 * np.pi * count
        modes, rest = np.arange(1, count + 1), terms.copy()
        self._sizes = self._fitted(terms) if self._shapes else np.empty((0, 0))
        blocks = np.array_split(modes, count * len(self._places) // _BLOCK + 1)
        for some in blocks if self._shapes else ():
            rest[some - 1] -= (self._bumps(some) * (self._turns(some) @ self._sizes.T)).sum(axis=1)
        self._filtered = rest * np.exp(-32 * (modes / (count + 1)) ** 10)

    def _turns(self, modes: Array) -> Array:
        return np.exp(2j * np.pi * np.outer(modes, self._places))

    def _bumps(self, modes: Array) -> Array:
        """The modes of each shape at position 0, as columns."""
        power, side = np.array(self._shapes).T
        rising = self._decay - 2j * np.pi * np.outer(modes, side)
        return 1j * (self._top / rising) ** (power + 1)

    def _fitted(self, terms: Array) -> Array:
        """The size of each shape at each kink, by least squares on the upper half of the modes."""
        modes = np.arange(len(terms) // 2, len(terms)) + 1
        unknowns = len(self._shapes) * len(self._places)
        if len(modes) > (enough := _SAMPLED * unknowns + 1000):  # an even stride would alias
            modes = np.random.default_rng(0).choice(modes, enough, replace=False)
        basis = (self._bumps(modes)[:, :, None] * self._turns(modes)[:, None]).reshape(-1, unknowns)
        target = terms[modes - 1]
        system = np.vstack([basis.real, basis.imag]), np.append(target.real, target.imag)
        return np.linalg.lstsq(*system, rcond=1e-6)[0].reshape(len(self._shapes), -1)

    def __call__(self, positions: Array) -> Array:
        total, decay = _sum(self._filtered, positions), self._decay
        laps = np.arange(int(60 / decay) + 1)[:, None, None]
        for (p, side), sizes in zip(self._shapes, self._sizes, strict=True):
            x = (side * (positions[:, None] - self._places)) % 1 + laps
            bump = (x**p * np.exp(-decay * x)).sum(axis=0) / special.gamma(p + 1)
            total += self._top ** (p + 1) / 2 * (bump - decay ** -(p + 1)) @ sizes
        return total
