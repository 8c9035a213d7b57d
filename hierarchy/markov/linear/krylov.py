"""BiCGSTAB, with its vectors updated in place and its sums in an order that threads do not change.

The recurrence is that of van der Vorst, "Bi-CGSTAB: a fast and smoothly converging variant of Bi-CG
for the solution of nonsymmetric linear systems".
"""

from collections.abc import Callable, Iterator
from math import copysign, isfinite, sqrt

import numpy as np

from hierarchy.markov.compute.compilation import Array, summing_kernel

Operator = Callable[[Array, Array], None]  # (x, out)
_LEAST_COSINE = 0.7  # a shorter stabilising step would lose the digits of the next coefficients


def bicgstab(operator: Operator, x: Array, residual: Array) -> Iterator[float]:
    """Improve x and its residual in place, and give the residual's greatest entry at each step.

    It ends only if the recurrence breaks down.
    """
    shadow, direction = residual.copy(), residual.copy()
    image, smoothed = np.empty_like(x), np.empty_like(x)
    overlap = dot(shadow, residual)
    while overlap and isfinite(overlap):
        operator(direction, image)
        if not (projection := dot(shadow, image)):
            return
        length = overlap / projection
        _advance(x, residual, length, direction, image)
        operator(residual, smoothed)
        if not (damping := _damping(residual, smoothed)):
            return
        _advance(x, residual, damping, residual, smoothed)
        yield greatest(residual)
        before, overlap = overlap, dot(shadow, residual)
        _turn(direction, residual, overlap / before * length / damping, damping, image)


def greatest(x: Array) -> float:
    """The greatest magnitude, without a copy."""
    return float(max(x.max(), -x.min()))


def _damping(residual: Array, image: Array) -> float:
    own, other = sqrt(dot(residual, residual)), sqrt(dot(image, image))
    if not 0 < own * other < np.inf:
        return 0.0
    cosine = dot(residual, image) / (own * other)
    return copysign(max(abs(cosine), _LEAST_COSINE), cosine) * own / other


@summing_kernel
def dot(a: Array, b: Array) -> float:
    """The sum of products."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@summing_kernel
def _advance(x: Array, residual: Array, length: float, direction: Array, image: Array) -> None:
    for i in range(len(x)):
        x[i] += length * direction[i]
        residual[i] -= length * image[i]


@summing_kernel
def _turn(direction: Array, residual: Array, keep: float, damping: float, image: Array) -> None:
    for i in range(len(direction)):
        direction[i] = residual[i] + keep * (direction[i] - damping * image[i])
