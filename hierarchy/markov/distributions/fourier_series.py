"""A distribution function from Fourier modes, with an estimate of its error.

If Y and y are less than a period W apart, the indicator of Y < y is a sawtooth in Y - y:

    1/2 - (Y - y) / W - sum over k of sin(2 pi k (Y - y) / W) / (pi k).

Its expectation needs the mean and the characteristic function at the multiples of 2 pi / W.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from hierarchy.markov.compute.compilation import Array

_MOST_FITTED = 4_000_000  # entries of the bumps' modes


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
    modes = np.arange(1, len(coefficients) + 1)
    blocks = np.array_split(positions, len(positions) * len(modes) // 2**21 + 1)
    waves = (np.exp(-2j * np.pi * np.outer(block, modes)) for block in blocks)
    return np.concatenate([(wave @ coefficients).imag for wave in waves])


def _truncation(terms: Array) -> float:
    """Beyond the last term: five times the last quarter bounds any decay as fast as 1/k²."""
    return 5 * float(np.abs(terms[len(terms) * 3 // 4 :]).sum())


def lattice_sum(transform: Array, positions: Array, period: int) -> tuple[Array, float]:
    """The sum over k for a whole-numbered Y and an odd period, at positions y / W. It is finite."""
    terms = transform / (period * np.sin(np.pi * np.arange(1, len(transform) + 1) / period))
    return _sum(terms, positions), 0.0 if len(terms) >= period // 2 else _truncation(terms)


def continuous_sum(
    transform: Array, positions: Array, kinks: Kinks, wanted: float, *, estimate: bool
) -> tuple[Array, float]:
    """The sum over k at positions y / W, and its error."""
    count = len(transform)
    terms = transform / (np.pi * np.arange(1, count + 1))
    if (error := _truncation(terms)) <= wanted:
        return _sum(terms, positions), error
    if not estimate:
        return _accelerated(terms, positions, kinks), error
    # Right on a peak that they cannot resolve, all sums take half its mass. Beside it they differ.
    near = np.concatenate([positions + shift / count for shift in (0, -0.5, 0.5)])
    finest, *coarser = (_accelerated(terms[: count * k // 8], near, kinks) for k in (8, 4, 5, 6))
    return finest[: len(positions)], 2 * float(np.abs(finest - np.array(coarser)).max())


def _accelerated(terms: Array, positions: Array, kinks: Kinks) -> Array:
    """Fit the slow decay that the kinks cause, sum that in closed form, and filter the rest.

    Each kink gets one-sided bumps x^p exp(-a x), whose modes are known. The split is an identity
    whatever the fit is, so a poor fit only converges slowly; and a bump is narrow, so it does no
    harm far from its kink.
    """
    count, places = len(terms), kinks.positions
    modes, closed = np.arange(1, count + 1), np.zeros(len(positions))
    room = min(count // 3, _MOST_FITTED // count)
    if len(places) and (shapes := kinks.shapes()[: room // len(places)]):
        decay, top = 2 * np.pi * max(count / 24, 1), 2 * np.pi * count
        turns = np.exp(2j * np.pi * np.outer(modes, places))
        bumps = [(top / (decay - 2j * np.pi * side * modes)) ** (p + 1) for p, side in shapes]
        basis = np.hstack([1j * bump[:, None] * turns for bump in bumps])
        high, target = basis[count // 2 :], terms[count // 2 :]
        system = np.vstack([high.real, high.imag]), np.append(target.real, target.imag)
        fit = np.linalg.lstsq(*system, rcond=1e-6)[0]
        terms = terms - basis @ fit
        laps = np.arange(int(60 / decay) + 1)[:, None, None]
        for (p, side), sizes in zip(shapes, fit.reshape(len(shapes), -1), strict=True):
            x = (side * (positions[:, None] - places)) % 1 + laps
            bump = (x**p * np.exp(-decay * x)).sum(axis=0) / special.gamma(p + 1)
            closed += top ** (p + 1) / 2 * (bump - decay ** -(p + 1)) @ sizes
    return closed + _sum(terms * np.exp(-32 * (modes / (count + 1)) ** 10), positions)
