"""Long-run rates and their errors, from the batches of one run.

A batch is a row: its length in time, and then what each column added up to in it. A rate is a
ratio of totals. Its error follows from the residuals, each column less its rate times the length,
whose sum is asymptotically normal. Their variance is summed over a flat-top window of lags (Politis
and Romano, "Bias-corrected nonparametric spectral estimation"), which cancels what a batch's two
ends add.

A control is a column whose rate is known to be 0. What a regression on the controls explains of the
residuals is luck, and is taken out of the rates.
"""

import math
from collections.abc import Iterator

import numpy as np

from hierarchy.base.arrays import Array

FEWEST = 128  # batches, from which a correlation can be told
_ENOUGH = 2500  # for a standard error, which is then good to 4%
_EACH = 40  # batches for each control, so that the fit takes out little of what is not luck
_CORRELATED = 0.3  # between neighbours; the third lag is then negligible
_ENDS = -0.25  # the same where a batch varies mostly by its ends
NOISE = 7  # the square of a variance's relative error, times the batches that it is from
_COSINES = np.cos(np.pi * (np.arange(4) + 0.5) / 4)
_WINDOW = 2 * _COSINES + 2 * _COSINES**2  # over those frequencies: lags 0 and 1, and half of lag 2


def paired(rows: Array) -> Array:
    """Batches of twice the length. An odd one out is the first, and is dropped."""
    rows = rows[len(rows) % 2 :]
    return rows[::2] + rows[1::2]


def _lagged(residuals: Array, lag: int) -> Array:
    later = residuals[lag:]
    return np.einsum("i...,i...->...", residuals[: len(later)], later) / len(later)


def _levels(residuals: Array) -> Iterator[Array]:
    yield residuals
    while len(residuals) >= 2 * FEWEST:
        yield (residuals := paired(residuals))


class Batches:
    """A column is `drifting` if even the longest batches that are enough depend on each other.

    One whose every batch is within `precision` of its mean never is, for nearly periodic batches
    stay correlated at any length.
    """

    def __init__(self, rows: Array, precision: float, controls: int = 0) -> None:
        totals = np.ones(len(rows)) @ rows
        self.time, self.count = float(totals[0]), len(rows)
        self.doubt = 0.0  # the share by which a variance rate may be off, beyond what they show
        self.rates: Array = totals / self.time
        residuals = rows[:, :1] * self.rates
        *shorter, longest = _levels(np.subtract(rows, residuals, out=residuals))
        self.drifting = self._correlated(longest, precision)
        self._levels = [longest]
        while shorter and not (self._correlated(shorter[-1], precision) & ~self.drifting).any():
            self._levels.append(shorter.pop())
        self._few = self._levels[: sum(len(level) <= _ENOUGH for level in self._levels)]
        if controls and not self.drifting.any() and len(self._few[-1]) > _EACH * controls:
            self._take_out_luck(controls)

    def _take_out_luck(self, controls: int) -> None:
        """The longest batches that are enough for it, since their ends blur the slopes least."""
        fitted = next(level for level in self._few if len(level) > _EACH * controls)
        slopes = np.linalg.lstsq(fitted[:, -controls:], fitted, rcond=1e-10)[0]
        self.rates = self.rates - self.rates[-controls:] @ slopes
        self._few = [level - level[:, -controls:] @ slopes for level in self._few]

    def _correlated(self, residuals: Array, precision: float) -> Array:
        square, size = _lagged(residuals, 0), self.rates * self.time / len(residuals)
        return (square > (precision * size) ** 2) & (_lagged(residuals, 1) > _CORRELATED * square)

    def variance_rate(self, weights: Array) -> tuple[float, float]:
        """Of a weighted sum of the columns, with its standard error."""
        variance, error = self._variance_rate(self._levels, weights)
        return variance, math.hypot(error, self.doubt * variance)

    def _variance_rate(self, levels: list[Array], weights: Array) -> tuple[float, float]:
        used = np.flatnonzero(weights)
        for level in reversed(levels):
            residuals = level[:, used] @ weights[used]
            square, next_one, second = (_lagged(residuals, lag).item() for lag in range(3))
            if next_one >= _ENDS * square:
                break
        variance, count = max(square + 2 * next_one + second, 0.0), len(residuals)
        spectrum = square + 2 * next_one * _COSINES  # Bartlett's formula
        error = math.sqrt(2 * np.mean((_WINDOW * spectrum) ** 2) / count)
        return variance * count / self.time, error * count / self.time

    def stderr(self, weights: Array) -> float:
        """Of a weighted sum of the rates. A variance that is lost in its error counts as that.

        Of a column that drifts, nothing is known but the size of those that do.
        """
        unknown = np.abs(weights[self.drifting]).sum() * self.rates[self.drifting].max(initial=0)
        return math.sqrt(max(self._variance_rate(self._few, weights)) / self.time) + float(unknown)


class Period:
    """The same for one period of a run that repeats itself, which leaves no error."""

    def __init__(self, row: Array) -> None:
        self.rates, self.count = row / row[0], math.inf

    def variance_rate(self, weights: Array) -> tuple[float, float]:
        """The output is never more than a period's from its mean."""
        return 0.0, 0.0

    def stderr(self, weights: Array) -> float:
        """Nothing is sampled."""
        return 0.0
