"""BiCGSTAB, with its vectors updated in place and its sums in an order that threads do not change.

The recurrence is that of van der Vorst, "Bi-CGSTAB: a fast and smoothly converging variant of Bi-CG
for the solution of nonsymmetric linear systems".
"""

from collections.abc import Callable, Iterator
from math import copysign, isfinite, sqrt
from typing import Any

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel, signed, summing_kernel
from hierarchy.base.threads import in_parts

Operator = Callable[[Array, Array], None]  # (x, out)
_BLOCK = 2**14  # entries that are summed together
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
        in_parts(_reduce, len(x), 3 * len(x), residual, length, image)
        operator(residual, smoothed)
        if not (damping := _damping(residual, smoothed)):
            return
        arguments = x, residual, length, direction, damping, smoothed, shadow
        overlaps, largest, _ = _by_blocks(_advance, *arguments)
        yield float(largest.max())
        before, overlap = overlap, float(overlaps.sum())
        keep = overlap / before * length / damping
        in_parts(_turn, len(x), 4 * len(x), direction, residual, keep, damping, image)


def greatest(x: Array) -> float:
    """The greatest magnitude, without a copy."""
    return float(max(x.max(), -x.min()))


def dot(a: Array, b: Array) -> float:
    """The sum of products."""
    return float(_by_blocks(_products, a, b)[1].sum())


def _by_blocks(function: Callable[..., None], x: Array, *arguments: Any) -> Array:
    """The three figures that a kernel gives for each block."""
    figures = np.zeros((3, -(-len(x) // _BLOCK)))
    in_parts(function, figures.shape[1], 3 * len(x), x, *arguments, figures)
    return figures


def _damping(residual: Array, image: Array) -> float:
    squares, product, others = _by_blocks(_products, residual, image).sum(axis=1).tolist()
    own, other = sqrt(squares), sqrt(others)
    if not 0 < own * other < np.inf:
        return 0.0
    cosine = product / (own * other)
    return copysign(max(abs(cosine), _LEAST_COSINE), cosine) * own / other


@summing_kernel
def _products(a: Array, b: Array, figures: Array, first: int, last: int) -> None:
    for block in range(first, last):
        aa = ab = bb = 0.0
        for i in range(np.uint64(block * _BLOCK), np.uint64(min((block + 1) * _BLOCK, len(a)))):
            aa, ab, bb = aa + a[i] * a[i], ab + a[i] * b[i], bb + b[i] * b[i]
        figures[0, block], figures[1, block], figures[2, block] = aa, ab, bb


@kernel
def _reduce(residual: Array, length: float, image: Array, first: int, last: int) -> None:
    for i in range(np.uint64(first), np.uint64(last)):
        residual[i] -= length * image[i]


@summing_kernel
def _advance(
    x: Array,
    residual: Array,
    length: float,
    direction: Array,
    damping: float,
    smoothed: Array,
    shadow: Array,
    figures: Array,
    first: int,
    last: int,
) -> None:
    """Magnitudes are compared by their bits, which vectorises and keeps a NaN."""
    for block in range(first, last):
        overlap, largest = 0.0, 0
        for i in range(np.uint64(block * _BLOCK), np.uint64(min((block + 1) * _BLOCK, len(x)))):
            x[i] += length * direction[i] + damping * residual[i]
            left = residual[i] - damping * smoothed[i]
            residual[i], overlap = left, overlap + shadow[i] * left
            largest = max(largest, signed(np.float64(abs(left)).view(np.int64)))
        figures[0, block], figures[1, block] = overlap, np.int64(largest).view(np.float64)


@kernel
def _turn(
    direction: Array,
    residual: Array,
    keep: float,
    damping: float,
    image: Array,
    first: int,
    last: int,
) -> None:
    for i in range(np.uint64(first), np.uint64(last)):
        direction[i] = residual[i] + keep * (direction[i] - damping * image[i])
