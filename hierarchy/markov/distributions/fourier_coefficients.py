"""The Fourier coefficients of the distribution of Y(t) at one time, as far as they are known.

Y(t) is the accumulated reward. `fourier_series` gives the series, and sums it.
"""

from typing import NamedTuple

import attrs
import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.markov.distributions.fourier_series import CdfBreakpoints, ContinuousSum, lattice_sum
from hierarchy.markov.distributions.point_masses import PointMasses
from hierarchy.markov.distributions.transforms.support_windows import SupportWindow
from hierarchy.markov.evolution.steady_state_detection import series_logarithm

_MIN_CUMULANTS = 9  # With fewer, the last terms of the cumulant series do not show its error.
_NEGLIGIBLE_MASS = 1e-15  # An atom with less mass is only rounding.
_BATCH_ENTRIES = 2**21  # the number of complex exponentials that are held at a time


class PeakEstimate(NamedTuple):
    """The result of a search for peaks of the characteristic function beyond the series' end."""

    n_coefficients: int  # the length of the series at the time of the search
    error: float  # the probability that the omitted peaks may add
    first_harmonic: int  # the first harmonic at which a peak matters, or 0 if there is none


@attrs.define
class CdfSeries:
    """The distribution of Y at one time, as its atoms and `spikes` plus a series for the rest.

    `coefficients[k - 1]` is the characteristic function of Y - E[Y] at the frequency
    2 pi k / `period`, without the contribution of the atoms and of the subtracted spikes.
    `FourierInversion` chooses the period, and appends coefficients as they are needed.
    """

    window: SupportWindow  # an interval that holds nearly all of Y, with the moments of Y
    atoms: PointMasses
    step: float | None  # the step of the lattice on which Y lies, if there is one
    period: float = 0.0
    coefficients: Array = attrs.field(factory=lambda: np.empty(0, complex))
    breakpoints: CdfBreakpoints | None = None  # where the distribution function is not smooth
    peaks: PeakEstimate | None = None
    _spike_mass: float = 0.0  # the probability of the subtracted spikes, without their atoms
    _spike_moment: float = 0.0  # their first moment about the mean
    _sum: ContinuousSum | None = None

    @property
    def continuous_mass(self) -> float:
        """The probability that is not in `atoms`."""
        return max(self.window.mass - float(self.atoms.masses.sum()), 0.0)

    @property
    def _series_mass(self) -> float:
        """The probability that the series represents."""
        return max(self.continuous_mass - self._spike_mass, 0.0)

    @property
    def _atoms_moment(self) -> float:
        """The first moment of the atoms about the mean."""
        return float(self.atoms.masses @ (self.atoms.values - self.window.mean))

    def subtract_spike(self, spike: "CdfSeries", offset: float, coefficients: Array) -> None:
        """Take out the continuous part of a spike, whose totals are `offset` plus those of `spike`.

        `coefficients` are that part's share of this series' coefficients.
        """
        distance = offset + spike.window.mean - self.window.mean
        self._spike_mass += spike.continuous_mass
        self._spike_moment += spike.continuous_mass * distance - spike._atoms_moment
        self.coefficients, self.peaks, self._sum = self.coefficients - coefficients, None, None

    @property
    def last_harmonic(self) -> float:
        """The harmonic at which the series ends. It is finite only on a lattice."""
        return np.inf if self.step is None else round(self.period / self.step) // 2

    def positions(self, amounts: Array) -> Array:
        """Return the distance of each amount from the mean, in periods."""
        return (amounts - self.window.mean) / self.period

    def coefficients_from_transform(self, frequencies: Array, transform: Array) -> Array:
        """Centre the characteristic function of Y on the mean, and subtract the atoms from it."""
        coefficients = transform * np.exp(-1j * frequencies * self.window.mean)
        atoms = np.flatnonzero(np.abs(self.atoms.masses) > _NEGLIGIBLE_MASS)
        for batch in np.array_split(atoms, len(atoms) * len(frequencies) // _BATCH_ENTRIES + 1):
            phases = np.outer(frequencies, self.atoms.values[batch] - self.window.mean)
            coefficients -= np.exp(1j * phases) @ self.atoms.masses[batch]
        return coefficients

    def coefficients_from_cumulants(self, frequencies: Array, tolerance: float) -> Array | None:
        """Return the coefficients from the cumulant series, or None if it misses `tolerance`.

        The logarithm of a coefficient is the sum over n of the n-th cumulant times (i w)^n / n!,
        and the last two terms estimate its error. This succeeds where Y is nearly normal, and needs
        no solution of the chain.
        """
        central, std = self.window.central, self.window.std
        orders = np.arange(len(central))
        if len(orders) < _MIN_CUMULANTS or not std or 1 - self._series_mass > tolerance:
            return None
        # Entry n is the n-th cumulant divided by std^n n!.
        scaled_cumulants = series_logarithm(central / std**orders / special.factorial(orders))
        terms = scaled_cumulants * (1j * std * frequencies[:, None]) ** orders
        exponent, error = terms.sum(axis=1), np.abs(terms[:, -2:]).sum(axis=1)
        # A series with large last terms, or one that gives a magnitude above 1, has not converged.
        if error.max() > 0.5 or exponent.real.max() > 0:
            return None
        return np.exp(exponent) if (np.exp(exponent.real) * error).max() < tolerance else None

    def cdf(self, amounts: Array, tolerance: float, *, estimate: bool) -> tuple[Array, float]:
        """Return the distribution function without the atoms and spikes, and its error.

        If the plain sum misses `tolerance`, an accelerated sum is used. `estimate` asks for the
        error of that sum, in place of the plain sum's (see `ContinuousSum`).
        """
        positions = self.positions(amounts)
        if self.step is not None:
            sums, error = lattice_sum(self.coefficients, positions, round(self.period / self.step))
        else:
            assert self.breakpoints is not None
            if self._sum is None or self._sum.n_terms != len(self.coefficients):
                self._sum = ContinuousSum(self.coefficients, self.breakpoints)
            sums, error = self._sum(positions, tolerance, estimate=estimate)
        # The first moments about the mean of the atoms, the spikes and the rest add up to 0.
        moment = (self._atoms_moment + self._spike_moment) / self.period
        # An error in the mean shifts every position.
        error += (self.window.error + 1e-15) * abs(self.window.mean) / self.period
        # This is the expectation of the sawtooth of `fourier_series`, over the rest.
        values = self._series_mass * (0.5 + positions) + moment - sums
        return values.clip(0, self._series_mass), error
