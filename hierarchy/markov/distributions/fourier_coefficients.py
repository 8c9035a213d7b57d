"""The Fourier modes of Y at one time, and the distribution function that they add up to."""

from typing import NamedTuple

import attrs
import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.markov.distributions import fourier_series
from hierarchy.markov.distributions.method import Spikes
from hierarchy.markov.distributions.transforms.windows import Window
from hierarchy.markov.evolution.steady_detection import logarithm

_FEWEST_CUMULANTS = 9  # with which the series' last terms show its error
_SLIGHT = 1e-15  # the mass of an atom that is only rounding


class Revival(NamedTuple):
    """What was found beyond the first `seen` modes, and the nearest that matters; 0 if none."""

    seen: int
    error: float
    nearest: int


@attrs.define
class Spectrum:
    """The `modes` are those of Y less its mean, without its atoms. `step` is its lattice's."""

    window: Window
    spikes: Spikes
    step: float | None
    period: float = 0.0
    modes: Array = attrs.field(factory=lambda: np.empty(0, complex))
    kinks: fourier_series.Kinks | None = None
    revival: Revival | None = None
    _sum: fourier_series.ContinuousSum | None = None

    @property
    def rest(self) -> float:
        """The probability that is not in atoms."""
        return max(1 - float(self.spikes.masses.sum()), 0.0)

    @property
    def last(self) -> float:
        """The mode at which the series ends."""
        return np.inf if self.step is None else round(self.period / self.step) // 2

    def positions(self, amounts: Array) -> Array:
        """In periods from the mean."""
        return (amounts - self.window.mean) / self.period

    def centred(self, frequencies: Array, transform: Array) -> Array:
        """Modes, from the transform of Y itself."""
        modes = transform * np.exp(-1j * frequencies * self.window.mean)
        real = np.flatnonzero(np.abs(self.spikes.masses) > _SLIGHT)
        for some in np.array_split(real, len(real) * len(frequencies) // 2**21 + 1):
            turns = np.outer(frequencies, self.spikes.places[some] - self.window.mean)
            modes -= np.exp(1j * turns) @ self.spikes.masses[some]
        return modes

    def from_cumulants(self, frequencies: Array, negligible: float) -> Array | None:
        """Modes, if Y is so nearly normal that the series of its cumulants ends."""
        central, deviation = self.window.central, self.window.deviation
        orders = np.arange(len(central))
        if len(orders) < _FEWEST_CUMULANTS or not deviation or 1 - self.rest > negligible:
            return None
        logs = logarithm(central / deviation**orders / special.factorial(orders))
        terms = logs * (1j * deviation * frequencies[:, None]) ** orders
        exponent, doubt = terms.sum(axis=1), np.abs(terms[:, -2:]).sum(axis=1)
        if doubt.max() > 0.5 or exponent.real.max() > 0:
            return None
        return np.exp(exponent) if (np.exp(exponent.real) * doubt).max() < negligible else None

    def cdf(self, amounts: Array, wanted: float, *, estimate: bool) -> tuple[Array, float]:
        """The part of the distribution function that is not in atoms, and its error."""
        at = self.positions(amounts)
        if self.step is not None:
            waves, error = fourier_series.lattice_sum(
                self.modes, at, round(self.period / self.step)
            )
        else:
            assert self.kinks is not None
            if self._sum is None or self._sum.count != len(self.modes):
                self._sum = fourier_series.ContinuousSum(self.modes, self.kinks)
            waves, error = self._sum(at, wanted, estimate=estimate)
        pull = self.spikes.masses @ self.positions(self.spikes.places)
        error += (self.window.error + 1e-15) * abs(self.window.mean) / self.period
        return (self.rest * (0.5 + at) + pull - waves).clip(0, self.rest), error
