"""Long-run rates and their standard errors from one run, by batch means with control variates.

A batch is a row of an array. Column 0 is its duration, and each other column is a total over the
batch. A rate is estimated as the ratio of a column's sum to the total time. Its error follows from
the residuals, which are the column less its rate times the duration, and whose sum is
asymptotically normal. Their autocovariances are summed over a flat-top lag window (Politis and
Romano, "Bias-corrected nonparametric spectral estimation"), which cancels the bias from end
effects: what a batch happens to gain at its boundary, such as a part just finished, its neighbour
loses.

Batches must be long compared with the relaxation time of the process. That is tested by the lag-1
autocorrelation of the residuals, at batch lengths that double. A level is the array of residuals
for one such length, with the shape (batches, columns).

A control variate is a column whose rate is known to be 0. The part of each rate that a regression
on the control variates explains is subtracted, which reduces the variance.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hierarchy.base.arrays import Array
from submodels.simulated.rare_events import RareEvent, error_in_total

MIN_BATCHES = 128  # the fewest from which an autocorrelation can be judged
# An estimate of a variance from n batches has a squared relative error of about this over n.
# It is twice the sum of the lag window's squared weights, over the lags from -2 to 2.
VARIANCE_ERROR_FACTOR = 7
_MAX_STDERR_BATCHES = 2500  # A standard error from this many batches is good to 4%.
_BATCHES_PER_CONTROL = 40  # With this many for each control, the regression hardly overfits.
# A control whose mean is this many standard errors from 0 has a tail that the run has missed. A
# regression on it would extrapolate far beyond the batches, so it is left out.
_MAX_CONTROL_SCORE = 6
_MAX_AUTOCORRELATION = 0.3  # Up to this value at lag 1, that at lag 3 is negligible.
_MIN_AUTOCORRELATION = -0.25  # Below this value at lag 1, end effects dominate the variance.
# The lag window has weight 1 at lags 0 and 1, and 1/2 at lag 2. This is its transform,
# 1 + 2 cos(w) + cos(2w), at four equally spaced frequencies w.
_COSINES = np.cos(np.pi * (np.arange(4) + 0.5) / 4)
_SPECTRAL_WINDOW = 2 * _COSINES + 2 * _COSINES**2


def merge_pairs(batches: Array) -> Array:
    """Return batches of twice the length. If their number is odd, the first is dropped."""
    batches = batches[len(batches) % 2 :]
    return batches[::2] + batches[1::2]


def _autocovariance(residuals: Array, lag: int) -> Array:
    """Return the autocovariance at `lag` of each column of `residuals`, whose means are 0."""
    later = residuals[lag:]
    return np.einsum("i...,i...->...", residuals[: len(later)], later) / len(later)


def _batch_levels(residuals: Array) -> Iterator[Array]:
    """Yield the residuals for batch lengths that double, while MIN_BATCHES or more remain."""
    yield residuals
    while len(residuals) >= 2 * MIN_BATCHES:
        yield (residuals := merge_pairs(residuals))


class BatchMeans:
    """Estimates from one run's `batches`, whose last `n_controls` columns are control variates.

    `rates` holds each column's rate. `is_correlated` marks the columns that are autocorrelated even
    in the longest batches, so that the run is too short for their relaxation time. A column whose
    batches vary by less than the relative `precision` is never marked, because nearly periodic
    batches stay correlated at any length.
    """

    def __init__(self, batches: Array, precision: float, n_controls: int = 0) -> None:
        totals = np.ones(len(batches)) @ batches
        self.time, self.n_batches = float(totals[0]), len(batches)
        # `run_length` sets this further relative error of a variance rate, as for heavy tails.
        self.extra_variance_error = 0.0
        # It also sets the events whose errors the batches cannot show, and the least relative error
        # of a rate, which applies to one that has happened not to vary.
        self.rare_events: Sequence[RareEvent] = ()
        self.min_relative_error = 0.0
        self.rates: Array = totals / self.time
        expected = batches[:, :1] * self.rates
        # The residuals overwrite `expected`, to save memory.
        *shorter, longest = _batch_levels(np.subtract(batches, expected, out=expected))
        self.is_correlated = self._correlated_columns(longest, precision)
        # The usable levels run from the longest batches down to the shortest ones in which no
        # further column is correlated. Standard errors use only those with few enough batches.
        self._levels = [longest]
        for level in reversed(shorter):
            if (self._correlated_columns(level, precision) & ~self.is_correlated).any():
                break
            self._levels.append(level)
        self._stderr_levels = [level for level in self._levels if len(level) <= _MAX_STDERR_BATCHES]
        if n_controls and not self.is_correlated.any():
            self._apply_control_variates(n_controls)

    def _apply_control_variates(self, n_controls: int) -> None:
        """Correct the rates and residuals by regression, if there are enough batches for one.

        The longest batches that are numerous enough are fitted, since end effects matter least.
        """
        needed = _BATCHES_PER_CONTROL * n_controls
        fitted = next((level for level in self._stderr_levels if len(level) > needed), None)
        if fitted is None:
            return
        controls = np.arange(len(self.rates))[-n_controls:]
        errors = np.linalg.norm(fitted[:, controls], axis=0) / self.time
        controls = controls[np.abs(self.rates[controls]) <= _MAX_CONTROL_SCORE * errors]
        # `rcond` drops combinations of controls that are collinear up to rounding.
        coefficients = np.linalg.lstsq(fitted[:, controls], fitted, rcond=1e-10)[0]
        self.rates = self.rates - self.rates[controls] @ coefficients
        self._stderr_levels = [
            level - level[:, controls] @ coefficients for level in self._stderr_levels
        ]

    def _correlated_columns(self, residuals: Array, precision: float) -> Array:
        variance = _autocovariance(residuals, lag=0)
        batch_mean = self.rates * self.time / len(residuals)
        varies = variance > (precision * batch_mean) ** 2
        return varies & (_autocovariance(residuals, lag=1) > _MAX_AUTOCORRELATION * variance)

    def variance_rate(self, weights: Array) -> tuple[float, float]:
        """Return the asymptotic variance rate of a weighted sum of columns, and its error."""
        variance, error = self._spectral_estimate(self._levels, weights)
        rare_error = error_in_total(self.rare_events, weights, power=2) / self.time
        return variance, math.hypot(error, self.extra_variance_error * variance, rare_error)

    def _spectral_estimate(self, levels: list[Array], weights: Array) -> tuple[float, float]:
        """Return the lag-window estimate of a variance rate, and its standard error.

        It uses the shortest batches that end effects do not dominate, or else the longest.
        """
        used = np.flatnonzero(weights)
        for level in reversed(levels):
            residuals = level[:, used] @ weights[used]
            lag_0, lag_1, lag_2 = (_autocovariance(residuals, lag).item() for lag in range(3))
            if lag_1 >= _MIN_AUTOCORRELATION * lag_0:
                break
        variance, count = max(lag_0 + 2 * lag_1 + lag_2, 0.0), len(residuals)
        spectrum = lag_0 + 2 * lag_1 * _COSINES
        # By Bartlett's formula, the estimate has the variance 2 / count times the mean over the
        # frequencies of (window * spectrum)². The spectrum is taken from lags 0 and 1 alone.
        error = math.sqrt(2 * np.mean((_SPECTRAL_WINDOW * spectrum) ** 2) / count)
        return variance * count / self.time, error * count / self.time

    def stderr(self, weights: Array) -> float:
        """Return the standard error of a weighted sum of the rates.

        A variance rate that is smaller than its own error is replaced by that error. Each column
        that is still correlated adds the largest rate of such a column, times its weight, because
        nothing more is known about it. The error from rare events is added in quadrature.
        """
        variance = max(self._spectral_estimate(self._stderr_levels, weights))
        largest_rate = self.rates[self.is_correlated].max(initial=0)
        unresolved = np.abs(weights[self.is_correlated]).sum() * largest_rate
        rare_error = error_in_total(self.rare_events, weights) / self.time
        error = math.hypot(math.sqrt(variance / self.time), rare_error) + float(unresolved)
        return max(error, self.min_relative_error * abs(float(weights @ self.rates)))


class PeriodicMeans:
    """Exact rates from the totals over one period of a run, in place of `BatchMeans`."""

    def __init__(self, totals: Array) -> None:
        self.rates, self.n_batches = totals / totals[0], math.inf

    def variance_rate(self, weights: Array) -> tuple[float, float]:
        """Return (0, 0), since a total's deviation from its mean is bounded at all times."""
        return 0.0, 0.0

    def stderr(self, weights: Array) -> float:
        """Return 0, since the rates have no sampling error."""
        return 0.0
