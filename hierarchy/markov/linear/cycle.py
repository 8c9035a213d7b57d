"""One step of an iteration: a sweep, then a correction among the wells if there are any."""

import attrs
import numpy as np

from hierarchy.markov.compute.compilation import Array, kernel
from hierarchy.markov.linear.aggregation import Aggregation
from hierarchy.markov.linear.gauss_seidel import NOTHING, Sweeps
from hierarchy.markov.linear.krylov import Operator, dot


@attrs.frozen(eq=False)
class Cycle:
    """The map x -> T x + b, whose fixed point is the solution.

    A closed chain comes with its `probability`, and each step then centres x, so that just one of
    its many solutions is a fixed point.
    """

    sweeps: Sweeps
    probability: Array | None = None
    aggregation: Aggregation | None = None

    def __call__(self, x: Array, right: Array) -> Array:
        x = x.copy()
        self._advance(x, right)
        return x

    def _advance(self, x: Array, right: Array) -> None:
        self.sweeps.sweep_in_place(x, right)
        if self.aggregation is not None:
            x += self.aggregation.correction(x, right, forward=self.sweeps.forward)
        if self.probability is not None and self.sweeps.forward:
            _subtract(x, x.sum(), self.probability)
        elif self.probability is not None:
            x -= dot(self.probability, x)

    def weights(self, x: Array) -> Array:
        """What an error in each entry of x is measured against: its size, plus the mean size."""
        size = np.abs(x)
        if self.probability is None:
            return size + size.mean()
        if self.sweeps.forward:
            return size + self.probability * size.sum()
        return size + dot(self.probability, size)

    def operator(self, weights: Array) -> Operator:
        """I - T, for vectors in units of `weights`."""

        def apply(x: Array, out: Array) -> None:
            np.multiply(x, weights, out=out)
            self._advance(out, NOTHING)
            _change(x, weights, out)

        return apply


@kernel
def _subtract(x: Array, factor: float, other: Array) -> None:
    for i in range(len(x)):
        x[i] -= factor * other[i]


@kernel
def _change(x: Array, weights: Array, stepped: Array) -> None:
    for i in range(len(x)):
        stepped[i] = x[i] - stepped[i] / weights[i]
