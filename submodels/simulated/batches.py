"""Long-run rates and their errors, from the batches of one run.

A batch is a row: its length in time, and then what each column added up to in it. A rate is a
ratio of totals. Its error follows from the residuals, each column less its rate times the length,
whose sum is asymptotically normal. Their variance is summed over a flat-top window of lags (Politis
and Romano, "Bias-corrected nonparametric spectral estimation"), which cancels what a batch's two
ends add.
"""

import math
from collections.abc import Iterator

import numpy as np

from hierarchy.markov.compute.compilation import Array

FEWEST = 128  # batches, from which a correlation can be told
_CORRELATED = 0.3  # between neighbours; the third lag is then negligible
_ENDS = -0.25  # the same where a batch varies mostly by its ends
NOISE = 7  # the square of a variance's relative error, times the batches that it is from


def paired(rows: Array) -> Array:
    """Batches of twice the length. An odd one out is the first, and is dropped."""
    rows = rows[len(rows) % 2 :]
    return rows[::2] + rows[1::2]


def _lagged(residuals: Array, lag: int) -> Array:
    later = residuals[lag:]
    return np.einsum("ij,ij->j", residuals[: len(later)], later) / len(later)


def _levels(residuals: Array) -> Iterator[Array]:
    yield residuals
    while len(residuals) >= 2 * FEWEST:
        yield (residuals := paired(residuals))


class Batches:
    """A column is `drifting` if even the longest batches that are enough depend on each other.

    One whose every batch is within `precision` of its mean never is, for nearly periodic batches
    stay correlated at any length.
    """

    def __init__(self, rows: Array, precision: float) -> None:
        self.rows, self.time = rows, float(rows[:, 0].sum())
        self.rates: Array = rows.sum(axis=0) / self.time
        *shorter, longest = _levels(rows - rows[:, :1] * self.rates)
        self.drifting = self._correlated(longest, precision)
        self._levels = [longest]
        while shorter and not (self._correlated(shorter[-1], precision) & ~self.drifting).any():
            self._levels.append(shorter.pop())

    def _correlated(self, residuals: Array, precision: float) -> Array:
        square, size = _lagged(residuals, 0), self.rates * self.time / len(residuals)
        return (square > (precision * size) ** 2) & (_lagged(residuals, 1) > _CORRELATED * square)

    def variance_rate(self, weights: Array) -> tuple[float, float]:
        """Of a weighted sum of the columns, with its standard error."""
        used = np.flatnonzero(weights)
        for level in reversed(self._levels):
            residuals = level[:, used] @ weights[used, None]
            square, next_one, second = (_lagged(residuals, lag).item() for lag in range(3))
            if next_one >= _ENDS * square:
                break
        variance, count = max(square + 2 * next_one + second, 0.0), len(residuals)
        error = max(square, variance) * math.sqrt(NOISE / count)
        return variance * count / self.time, error * count / self.time

    def stderr(self, weights: Array) -> float:
        """Of a weighted sum of the rates. A variance that is lost in its error counts as that.

        Of a column that drifts, nothing is known but the size of those that do.
        """
        unknown = np.abs(weights[self.drifting]).sum() * self.rates[self.drifting].max(initial=0)
        return math.sqrt(max(self.variance_rate(weights)) / self.time) + float(unknown)


class Period:
    """The same for one period of a run that repeats itself, which leaves no error."""

    def __init__(self, row: Array) -> None:
        self.rows, self.rates = row[None], row / row[0]

    def variance_rate(self, weights: Array) -> tuple[float, float]:
        """The output is never more than a period's from its mean."""
        return 0.0, 0.0

    def stderr(self, weights: Array) -> float:
        """Nothing is sampled."""
        return 0.0
