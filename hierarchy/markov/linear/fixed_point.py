"""One step of an iteration: a sweep, then a correction among the wells if there are any."""

import attrs
import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel
from hierarchy.base.threads import in_parts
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
        x = self.sweeps.sweep(x, right)
        offset = self._corrected(x, right)
        if self.probability is not None:
            x -= offset * self.probability if self.sweeps.forward else offset
        return x

    def _corrected(self, x: Array, right: Array) -> float:
        """Correct a swept x among the wells. Returns how far it is from its centre."""
        if self.aggregation is not None:
            x += self.aggregation.correction(x, right, forward=self.sweeps.forward)
        if self.probability is None:
            return 0.0
        return float(x.sum()) if self.sweeps.forward else dot(self.probability, x)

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

        along = (
            self.probability if self.probability is not None and self.sweeps.forward else NOTHING
        )

        def apply(x: Array, out: Array) -> None:
            offset = self._corrected(self.sweeps.sweep(x, out=out, units=weights), NOTHING)
            in_parts(_change, len(x), 4 * len(x), x, weights, offset, along, out)

        return apply


@kernel
def _change(
    x: Array, weights: Array, offset: float, along: Array, stepped: Array, first: int, last: int
) -> None:
    for i in range(np.uint64(first), np.uint64(last)):
        centred = stepped[i] - (offset * along[i] if along.size else offset)
        stepped[i] = x[i] - centred / weights[i]
