"""A distribution function from Fourier modes, with an estimate of its error.

If Y and y are less than a period W apart, the indicator of Y < y is a sawtooth in Y - y:

    1/2 - (Y - y) / W - sum over k of sin(2 pi k (Y - y) / W) / (pi k).

Its expectation needs the mean and the characteristic function at the multiples of 2 pi / W.
"""

import numpy as np
from scipy import special

from hierarchy.markov.compiled import Array

_ORDERS = np.arange(1, 5)  # of the derivatives in which a kink's jump is fitted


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
    transform: Array, positions: Array, kinks: Array, wanted: float, *, estimate: bool
) -> tuple[Array, float]:
    """The sum over k at positions y / W, for a Y whose density may jump or bend at `kinks`."""
    count = len(transform)
    terms = transform / (np.pi * np.arange(1, count + 1))
    if (error := _truncation(terms)) <= wanted:
        return _sum(terms, positions), error
    best = _accelerated(terms, positions, kinks)
    if not estimate:
        return best, error
    coarser = [_accelerated(terms[: count * k // 8], positions, kinks) for k in (4, 5, 6)]
    return best, 2 * float(np.abs(best - np.array(coarser)).max())


def _accelerated(terms: Array, positions: Array, kinks: Array) -> Array:
    """Fit the slow decay that the kinks cause, sum that in closed form, and filter the rest.

    The split is an identity whatever the fit is, so a poor fit only converges slowly.
    """
    count = len(terms)
    modes = np.arange(1, count + 1)
    orders = _ORDERS[: count // (3 * max(1, len(kinks)))]
    closed = np.zeros(len(positions))
    if len(orders) and len(kinks):
        decay = (count / (1j * modes[:, None])) ** (orders + 1) * 1j
        basis = (decay[:, :, None] * np.exp(2j * np.pi * np.outer(modes, kinks))[:, None]).reshape(
            count, -1
        )
        high, target = basis[count // 2 :], terms[count // 2 :]
        fit = np.linalg.lstsq(
            np.vstack([high.real, high.imag]), np.append(target.real, target.imag), rcond=1e-6
        )[0]
        terms = terms - basis @ fit
        offsets = (kinks - positions[:, None]) % 1
        for order, jumps in zip(orders + 1, fit.reshape(len(orders), -1), strict=True):
            # The sum over k of Re exp(2 pi i k x) / (2 pi i k)^n is -B_n(x) / (2 n!).
            bernoulli = special.bernoulli(order) * special.comb(order, np.arange(order + 1))
            scale = (2 * np.pi * count) ** order / (2 * special.factorial(order))
            closed -= scale * np.polyval(bernoulli, offsets) @ jumps
    return closed + _sum(terms * np.exp(-32 * (modes / (count + 1)) ** 10), positions)
