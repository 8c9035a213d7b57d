"""Inverse-CDF tables, from which compiled code samples any distribution of times.

A table holds the knots of a piecewise-linear quantile function, with a guide table (indexed search)
that finds the right knot in a few steps. A phase-type time is instead sampled by simulating its
phases. Exponential and fixed times need no table. The kernels that read the tables are in
`hierarchy.base.random_numbers`.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.random_numbers import EXPONENTIAL, FIXED, TabulatedDistribution
from hierarchy.model.distributions import PhaseType, phases
from hierarchy.model.quantile_knots import RELATIVE_ERROR, QuantileKnots
from hierarchy.model.time_distribution import ExponentialTime, PhaseTypeTime
from hierarchy.model.times import distribution_of


class InverseCdfTables:
    """A growing collection of inverse-CDF tables, packed into flat arrays.

    Distributions with the same key in `scale_family` share one table. `guides` is the number of
    equal ranges of probability in each guide table: more make a draw quicker and the table larger.
    """

    def __init__(self, guides: int = 256) -> None:
        self._guides_per_table = guides
        self._table_numbers: dict[Hashable, int] = {}
        # Each record has the fields of a `TabulatedDistribution`.
        self._records: list[tuple[int, int, int, int, bool]] = []
        self._sources: list[QuantileKnots | PhaseType] = []  # what each table was made from
        self._numbers: list[Array] = []
        self._indices: list[Array] = []
        self._n_numbers = self._n_indices = 0
        # The mean of each table, in which an infinite time counts as the largest finite one.
        self.means: list[float] = []

    def add_numbers(self, numbers: Array) -> int:
        """Append floats to the packed array, and return the index of the first."""
        self._numbers.append(numbers)
        self._n_numbers += len(numbers)
        return self._n_numbers - len(numbers)

    def add(self, time: Any, subject: str) -> tuple[int, float]:
        """Return the index of the sampling table for a random time, and its samples' scale.

        `time` is anything that `distribution_of` takes, and `subject` names it in errors. The table
        is added if it is new. The index is `EXPONENTIAL` or `FIXED` if no table is needed.
        """
        distribution = distribution_of(time, subject)
        family, scale = distribution.scale_family
        if isinstance(distribution, ExponentialTime):
            return EXPONENTIAL, scale
        if distribution.is_fixed:
            return FIXED, scale
        if family not in self._table_numbers:
            if isinstance(distribution, PhaseTypeTime):
                self._add_phase_type(family, distribution.phase_type)
            else:
                self._add_knots(family, distribution.quantile_knots())
        return self._table_numbers[family], scale

    def add_residual(self, time: Any, subject: str) -> int:
        """Return the index of the sampling table for the residual of a time under way at time 0.

        The residual of a time fitted to a log has the equilibrium distribution. Any other time
        begins afresh at time 0, and so has its usual table. The scale is that which `add` returns.
        """
        distribution = distribution_of(time, subject)
        knots = distribution.first_quantile_knots()
        if knots is None:
            return self.add(distribution, subject)[0]
        key = "under way", distribution.scale_family[0]
        if key not in self._table_numbers:
            self._add_knots(key, knots)
        return self._table_numbers[key]

    def _add_knots(self, key: Hashable, knots: QuantileKnots) -> None:
        """Add the probabilities followed by the times, with a guide table as the indices.

        Entry k of the guide table is the last knot at or before the probability k / guides.
        """
        probabilities, times = knots
        levels = np.arange(self._guides_per_table + 1) / self._guides_per_table
        guide = np.searchsorted(probabilities, levels, side="right") - 1
        finite_times = np.minimum(times, times[times < np.inf].max(initial=1.0))
        self._add(key, knots, np.append(probabilities, times), guide.clip(0, len(times) - 2))
        self.means.append(float(np.trapezoid(finite_times, probabilities)))

    def _add_phase_type(self, key: Hashable, time: PhaseType) -> None:
        """Add one row for the start and one for each phase.

        A row holds the mean sojourn time, followed by the cumulative probabilities of its exits.
        The index beside each probability is the offset of the row that the exit leads to, or -1 if
        it ends the time.
        """
        # These are the initial probabilities, the rates between phases, and the rates of ending.
        initial, between, ending = phases(time)
        rates = np.vstack([np.append(initial, 0), np.column_stack([between, ending])])
        offsets = np.append(0, np.cumsum(1 + np.count_nonzero(rates, axis=1)))
        destinations = np.append(offsets[1:-1], -1)
        numbers, indices = [], []
        for k, row in enumerate(rates):
            exits = np.flatnonzero(row)
            mean_sojourn = 1 / row.sum() if k else 0.0
            numbers += [mean_sojourn, *np.cumsum(row[exits[:-1]]) / row.sum(), 1]
            indices += [0, *destinations[exits]]
        self._add(key, time, np.array(numbers), np.array(indices))
        self.means.append(time.mean)

    def _add(
        self, key: Hashable, source: QuantileKnots | PhaseType, numbers: Array, indices: Array
    ) -> None:
        self._table_numbers[key] = len(self._records)
        first, is_phase_type = self.add_numbers(numbers), isinstance(source, PhaseType)
        self._records.append(
            (first, len(numbers) // 2, self._n_indices, self._guides_per_table, is_phase_type)
        )
        self._sources.append(source)
        self._indices.append(indices)
        self._n_indices += len(indices)

    def skewness_and_kurtosis(self, number: int) -> tuple[float, float]:
        """Return the squared skewness and the kurtosis of a table, or zeros if it never varies."""
        if number < 0:  # `EXPONENTIAL` or `FIXED`, whose values are known
            return (4.0, 9.0) if number == EXPONENTIAL else (0.0, 0.0)
        variance, third, fourth = _central_moments(self._sources[number], self.means[number])
        # A spread within the relative error of the tables counts as none.
        if not variance > RELATIVE_ERROR**2:
            return 0.0, 0.0
        return float(third**2 / variance**3), float(fourth / variance**2)

    def arrays(self) -> tuple[Array, Array, Array]:
        """Return the tables' records, the packed floats and the packed indices, for the kernels."""
        indices = np.concatenate([[], *self._indices]).astype(np.int64)
        return (
            np.array(self._records, TabulatedDistribution.DTYPE),
            np.concatenate([[], *self._numbers]),
            indices,
        )


def _central_moments(source: QuantileKnots | PhaseType, mean: float) -> list[float]:
    """Return the second, third and fourth central moments of the time divided by its mean."""
    if isinstance(source, PhaseType):
        # These are raw moments of a time whose mean is 1, so `first` and its powers are all 1.
        first, second, third, fourth = (source.moment(k) / mean**k for k in range(1, 5))
        return [second - first, third - 3 * second + 2, fourth - 4 * third + 6 * second - 3]
    # Three-point Gauss-Legendre quadrature is exact for these powers of a linear function.
    probabilities, times = source
    nodes, weights = np.polynomial.legendre.leggauss(3)
    deviations = (times[:-1, None] + np.diff(times)[:, None] * (nodes + 1) / 2 - mean) / mean
    return [float(np.diff(probabilities) @ deviations**k @ weights) / 2 for k in (2, 3, 4)]
