"""One step of the fixed-point iteration: a Gauss-Seidel sweep, then any coarse correction.

`iterative` accelerates these steps with BiCGSTAB. The coarse correction is that of `aggregation`.
"""

import attrs
import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel
from hierarchy.base.threads import run_in_slices
from hierarchy.markov.linear.aggregation import BlockAggregation
from hierarchy.markov.linear.gauss_seidel import EMPTY, GaussSeidel
from hierarchy.markov.linear.krylov import Operator, dot


@attrs.frozen(eq=False)
class FixedPointMap:
    """The affine map x -> T x + b whose fixed point solves a forward or backward system.

    If the chain is closed, which means that no probability leaks from it, the system has many
    solutions. The map then comes with the stationary `probability`, and each step centres x. A
    forward solution then has sum 0, and a backward one has mean 0.
    """

    gauss_seidel: GaussSeidel
    probability: Array | None = None
    aggregation: BlockAggregation | None = None

    @property
    def forward(self) -> bool:
        """Whether the system is x (-Q) = rhs, and not -Q x = rhs."""
        return self.gauss_seidel.forward

    def __call__(self, x: Array, rhs: Array) -> Array:
        x = self.gauss_seidel.sweep(x, rhs)
        self._add_coarse_correction(x, rhs)
        if self.probability is not None:
            offset = self._offset(x)
            x -= offset * self.probability if self.forward else offset
        return x

    def _add_coarse_correction(self, x: Array, rhs: Array) -> None:
        if self.aggregation is not None:
            x += self.aggregation.correction(x, rhs, forward=self.forward)

    def _offset(self, x: Array) -> float:
        """Return the sum or the mean that centring removes from x, or 0 if the chain leaks."""
        if self.probability is None:
            return 0.0
        return float(x.sum()) if self.forward else dot(self.probability, x)

    def error_scale(self, x: Array) -> Array:
        """Return the scale of each entry's error: its magnitude, plus a share of all of them.

        The entries change sign, so one may be near 0 by chance. If the chain leaks, the share is
        the plain mean. In a closed chain it is what centring |x| would subtract: the entry's
        probability times the sum if the system is forward, and otherwise the stationary mean.
        """
        magnitude = np.abs(x)
        if self.probability is None:
            return magnitude + magnitude.mean()
        if self.forward:
            return magnitude + self.probability * magnitude.sum()
        return magnitude + dot(self.probability, magnitude)

    def operator(self, scale: Array) -> Operator:
        """Return the preconditioned operator I - T, for vectors in units of `scale`."""
        null_vector = self.probability if self.probability is not None and self.forward else EMPTY

        def apply(x: Array, out: Array) -> None:
            self.gauss_seidel.sweep(x, out=out, scale=scale)
            self._add_coarse_correction(out, rhs=EMPTY)  # T alone has a right-hand side of zeros.
            arguments = x, scale, self._offset(out), null_vector, out
            work = 4 * len(x)  # a rough count, which only decides how many threads to use
            run_in_slices(_centre_and_subtract, len(x), work, *arguments)

        return apply


@kernel
def _centre_and_subtract(
    x: Array, scale: Array, offset: float, null_vector: Array, swept: Array, first: int, last: int
) -> None:
    """Overwrite `swept` with x - (swept - offset * null_vector) / scale.

    An empty `null_vector` stands for ones.
    """
    for i in range(np.uint64(first), np.uint64(last)):
        centred = swept[i] - (offset * null_vector[i] if null_vector.size else offset)
        swept[i] = x[i] - centred / scale[i]
