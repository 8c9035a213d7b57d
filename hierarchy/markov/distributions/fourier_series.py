"""Summing the Fourier series of a distribution function, with an estimate of the error.

If the random total Y and an amount y are less than a period W apart, the indicator of Y < y is a
sawtooth in Y - y:

    1/2 - (Y - y) / W - sum over k of sin(2 pi k (Y - y) / W) / (pi k).

Its expectation needs the mean of Y and the Fourier coefficients, which are the values of the
characteristic function at the harmonics 2 pi k / W. This module computes the sum over k at the
positions y / W. Where the distribution function is not smooth the series converges slowly, so the
singularities are subtracted and the remainder is filtered. The numerical factors in the fit, in the
filter and in the estimates of the error are heuristic.

A series of n terms has a resolution of 1 / n periods. It cannot tell a narrower spike of the
density from an atom, which is a step of the distribution function.
"""

from functools import cached_property
from math import isqrt
from typing import NamedTuple

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array

_SAMPLES_PER_UNKNOWN = 8  # A long series is fitted to this many terms for each unknown amplitude.
_CHEAP_FIT = 1e7  # More terms are used while their number times the unknowns squared is below this.
_BATCH_ENTRIES = 2**21  # the number of complex exponentials that are held at a time
# The error is this multiple of the largest difference between the sums. Beside an unresolved spike
# they differ by 0.21 of its mass, and the error can be half of that mass. The rest is a margin.
_ERROR_PER_DIFFERENCE = 3
_BESIDE = 1e-13  # the distance from a step, in periods, at which its two sides are evaluated


class CdfBreakpoints(NamedTuple):
    """The points at which a distribution function is not smooth."""

    positions: Array  # in periods
    power: float = 1.0  # the least p for which it may behave like x^p at a distance x from one
    may_step: bool = False  # whether it may also have a step at each, which is the power 0

    def merged(self, resolution: float) -> list["CdfBreakpoints"]:
        """Return the breakpoints with a step each, and only one for each group of close ones.

        A group spans at most `resolution`. It is represented by its lowest member in the first
        result. If any group has several members, a second result has the highest.
        """
        positions, firsts = np.sort(self.positions), [0]
        for k, position in enumerate(positions):
            if position - positions[firsts[-1]] > resolution:
                firsts.append(k)
        lasts = [first - 1 for first in [*firsts[1:], len(positions)]]
        choices = [firsts] if firsts == lasts else [firsts, lasts]
        return [CdfBreakpoints(positions[kept], self.power, may_step=True) for kept in choices]

    def singularities(self) -> list[tuple[float, int]]:
        """Return each possible term x^p beside a breakpoint as (p, side), in increasing order.

        The side is 1 for the right and -1 for the left. A whole power needs only one side.
        """
        # The terms of x^p decay like k^-(p + 1), so only low powers are worth subtracting. A
        # fractional power within 0.01 of a whole one is left to that whole one.
        whole = [
            (float(power), 1) for power in ((0, 1, 2, 3, 4) if self.may_step else (1, 2, 3, 4, 5))
        ]
        powers = {n * self.power + k for n in (1, 2, 3) for k in (0, 1)}
        fractional = {power for power in powers if power < 2 and abs(power - round(power)) > 0.01}
        return sorted(whole + [(power, side) for power in fractional for side in (1, -1)])


def _partial_sum(terms: Array, positions: Array) -> Array:
    """Return Im(sum over k >= 1 of terms[k - 1] exp(-2 pi i k x)) at each position x.

    With k = stride * a + b, each exponential is a product of two from short tables, so only about
    2 sqrt(len(terms)) exponentials are computed for each position.
    """
    stride = isqrt(len(terms)) + 1
    table = np.pad(terms, (1, stride**2 - len(terms) - 1)).reshape(stride, stride)
    sums = []
    for batch in np.array_split(positions, len(positions) * stride // _BATCH_ENTRIES + 1):
        angles = -2j * np.pi * np.outer(batch, np.arange(stride))
        sums.append((np.exp(stride * angles) @ table * np.exp(angles)).sum(axis=1).imag)
    return np.concatenate(sums)


def _truncation_error(terms: Array) -> float:
    """Estimate the sum of the omitted terms, as six times that of the last quarter.

    For terms that decay like 1 / k² the true factor is three. Beside a step it is up to 5.5.
    """
    return 6 * float(np.abs(terms[len(terms) * 3 // 4 :]).sum())


def lattice_sum(coefficients: Array, positions: Array, period: int) -> tuple[Array, float]:
    """Return the sum over k and its error, for a whole-numbered Y and an odd period.

    On a lattice, W sin(pi k / W) replaces pi k and the series is finite. The error is therefore 0
    once all its coefficients are given.
    """
    harmonics = np.arange(1, len(coefficients) + 1)
    terms = coefficients / (period * np.sin(np.pi * harmonics / period))
    error = 0.0 if len(terms) >= period // 2 else _truncation_error(terms)
    return _partial_sum(terms, positions), error


class ContinuousSum:
    """The sum over k for a continuous distribution, from its first `n_terms` coefficients."""

    def __init__(self, coefficients: Array, breakpoints: CdfBreakpoints) -> None:
        self.n_terms, self._breakpoints = len(coefficients), breakpoints
        self._terms = coefficients / (np.pi * np.arange(1, self.n_terms + 1))

    @cached_property
    def _full_sum(self) -> "_AcceleratedSum":
        return _AcceleratedSum(self._terms, self._breakpoints)

    @cached_property
    def _shorter_sums(self) -> list["_AcceleratedSum"]:
        # The error is estimated from the sums of 4/8, 5/8 and 6/8 of the terms.
        lengths = (self.n_terms * eighths // 8 for eighths in (4, 5, 6))
        return [_AcceleratedSum(self._terms[:length], self._breakpoints) for length in lengths]

    @cached_property
    def _sums_with_steps(self) -> list["_AcceleratedSum"]:
        merged = self._breakpoints.merged(resolution=1 / self.n_terms)
        return [_AcceleratedSum(self._terms, breakpoints) for breakpoints in merged]

    def _difference_at_breakpoints(self, positions: Array) -> float:
        """Return how far the sum may be off at those `positions` that are beside a breakpoint.

        If two breakpoints are close, every fit imitates a spike between them by the same steep
        ramp, so the shorter sums wrongly agree. The same holds for a kink that is rounded on a
        scale below the resolution. The sum is therefore compared with the opposite extreme, a fit
        that has one breakpoint with a step, on both sides of that step. A step at either end of
        the group covers the shapes in between, so the smaller difference counts.
        """
        resolution, every = 1 / self.n_terms, self._breakpoints.positions
        near = every[_is_within(every, positions, resolution / 2)]
        if not len(near):
            return 0.0
        beside, differences = positions[_is_within(positions, near, resolution / 2)], []
        for other in self._sums_with_steps:
            steps = other.positions[_is_within(other.positions, near, resolution)]
            points = np.concatenate([beside, steps - _BESIDE, steps + _BESIDE])
            differences.append(np.abs(self._full_sum(points) - other(points)).max())
        return float(min(differences))

    def __call__(
        self, positions: Array, tolerance: float, *, estimate: bool
    ) -> tuple[Array, float]:
        """Return the sum at each position, and its error.

        The plain sum is used if it meets `tolerance`, and otherwise the accelerated sum. With
        `estimate`, the accelerated sum's error is estimated from shorter sums. Without `estimate`,
        the error returned is that of the plain sum.
        """
        if (error := _truncation_error(self._terms)) <= tolerance:
            return _partial_sum(self._terms, positions), error
        if not estimate:
            return self._full_sum(positions), error
        # At the centre of a spike of the density that no sum resolves, every sum counts half its
        # mass, and they wrongly agree. So they are also compared a little to each side.
        nearby = np.concatenate([positions + shift / self.n_terms for shift in (0, -0.5, 0.5)])
        full = self._full_sum(nearby)
        shorter = np.array([shorter_sum(nearby) for shorter_sum in self._shorter_sums])
        difference = max(np.abs(full - shorter).max(), self._difference_at_breakpoints(positions))
        return full[: len(positions)], _ERROR_PER_DIFFERENCE * float(difference)


def _is_within(points: Array, others: Array, distance: float) -> Array:
    """Return the mask of the `points` that have one of the `others` within this distance."""
    others = np.sort(others)
    return others.searchsorted(points - distance) < others.searchsorted(points + distance)


class _AcceleratedSum:
    """A Fourier sum that is accelerated by singularity subtraction and an exponential filter.

    Each breakpoint gets one-sided basis functions x^p exp(-a x), whose Fourier coefficients are
    proportional to (a - 2 pi i k)^-(p + 1) on the right side. Their amplitudes are fitted to the
    slowly decaying terms, their sum is taken in closed form, and the remaining terms are filtered.
    The split is an identity whatever the amplitudes are, so a poor fit only converges slowly. The
    basis functions are narrow, so they do no harm far from their breakpoints.
    """

    def __init__(self, terms: Array, breakpoints: CdfBreakpoints) -> None:
        count, self.positions = len(terms), breakpoints.positions
        # There are at least three terms for each unknown amplitude.
        per_breakpoint = count // 3 // len(self.positions) if len(self.positions) else 0
        self._singularities = breakpoints.singularities()[:per_breakpoint]
        self._decay = 2 * np.pi * max(count / 24, 1)  # the rate a, per period
        self._top_frequency = 2 * np.pi * count  # It scales the basis functions for the fit.
        harmonics, remainder = np.arange(1, count + 1), terms.copy()
        self._amplitudes = np.empty((0, 0))
        if self._singularities:
            self._amplitudes = self._fit_amplitudes(terms)
            n_batches = count * len(self.positions) // _BATCH_ENTRIES + 1
            for batch in np.array_split(harmonics, n_batches):
                amplitudes = self._phase_factors(batch) @ self._amplitudes.T
                remainder[batch - 1] -= (self._basis_terms(batch) * amplitudes).sum(axis=1)
        # The filter has order 10, and falls to exp(-32), about 1e-14, after the last term.
        self._filtered = remainder * np.exp(-32 * (harmonics / (count + 1)) ** 10)

    def _phase_factors(self, harmonics: Array) -> Array:
        """Return the factors that shift terms to each breakpoint: (harmonics, breakpoints)."""
        return np.exp(2j * np.pi * np.outer(harmonics, self.positions))

    def _basis_terms(self, harmonics: Array) -> Array:
        """Return the terms of each basis function at position 0: (harmonics, singularities)."""
        power, side = np.array(self._singularities).T
        denominator = self._decay - 2j * np.pi * np.outer(harmonics, side)
        return 1j * (self._top_frequency / denominator) ** (power + 1)

    def _fit_amplitudes(self, terms: Array) -> Array:
        """Fit the amplitudes (singularities, breakpoints) to the upper half of the terms."""
        harmonics = np.arange(len(terms) // 2, len(terms)) + 1
        unknowns = len(self._singularities) * len(self.positions)
        # With this Hann window, a poor fit at one breakpoint does not leak into distant ones.
        taper = np.sin(np.pi * np.arange(1, len(harmonics) + 1) / (len(harmonics) + 1)) ** 2
        enough = max(_SAMPLES_PER_UNKNOWN * unknowns + 1000, int(_CHEAP_FIT / unknowns**2))
        if len(harmonics) > enough:
            # The sample is random because an even stride would alias.
            sample = np.random.default_rng(0).choice(len(harmonics), enough, replace=False)
            harmonics, taper = harmonics[sample], taper[sample]
        basis = self._basis_terms(harmonics)[:, :, None] * self._phase_factors(harmonics)[:, None]
        basis, target = basis.reshape(-1, unknowns) * taper[:, None], terms[harmonics - 1] * taper
        system = np.vstack([basis.real, basis.imag]), np.append(target.real, target.imag)
        return np.linalg.lstsq(*system, rcond=1e-6)[0].reshape(len(self._singularities), -1)

    def __call__(self, positions: Array) -> Array:
        total, decay = _partial_sum(self._filtered, positions), self._decay
        # A basis function is made periodic by adding its copies until they decay to exp(-60).
        periods = np.arange(int(60 / decay) + 1)[:, None, None]
        for (p, side), amplitudes in zip(self._singularities, self._amplitudes, strict=True):
            x = (side * (positions[:, None] - self.positions)) % 1 + periods
            basis = (x**p * np.exp(-decay * x)).sum(axis=0) / special.gamma(p + 1)
            # A series without a term for k = 0 sums to the function less its mean, a^-(p + 1).
            total += self._top_frequency ** (p + 1) / 2 * (basis - decay ** -(p + 1)) @ amplitudes
        return total
