"""BiCGSTAB, a Krylov subspace method for nonsymmetric linear systems.

The recurrence and its symbols are those of van der Vorst, "Bi-CGSTAB: a fast and smoothly
converging variant of Bi-CG for the solution of nonsymmetric linear systems". Vectors are updated in
place. Sums are taken in blocks of a fixed length, so they do not depend on the number of threads.

`run_in_slices(kernel, size, work, *arguments)` gives each thread a range `first` to `last` of the
`size` items. The multiples of len(x) that are passed as `work` are rough counts of multiplications.
"""

from collections.abc import Callable, Iterator
from math import copysign, isfinite, sqrt
from typing import Any

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel, signed, summing_kernel
from hierarchy.base.threads import run_in_slices

Operator = Callable[[Array, Array], None]  # operator(x, out) writes A x into out.
_BLOCK_LENGTH = 2**14  # the number of entries in each partial sum
# omega is computed as if the cosine between s and t were at least this. A smaller omega would lose
# digits of the next coefficients.
_MIN_COSINE = 0.7


def bicgstab(operator: Operator, x: Array, residual: Array) -> Iterator[float]:
    """Improve x and its residual r in place, and yield the maximum norm of r after each step.

    With the search direction p, and the first residual as the shadow vector, one step is::

        v = A p,  alpha = rho / (shadow . v),  s = r - alpha v,  t = A s
        x += alpha p + omega s,  r = s - omega t,  rho' = shadow . r
        beta = (rho' / rho) (alpha / omega),  p = r + beta (p - omega v)

    The iteration ends only if the recurrence breaks down.
    """
    shadow, p = residual.copy(), residual.copy()
    v, t = np.empty_like(x), np.empty_like(x)
    rho = dot(shadow, residual)
    while rho and isfinite(rho):
        operator(p, v)
        if not (projection := dot(shadow, v)):
            return
        alpha = rho / projection
        # From here until `_update_solution`, `residual` holds s.
        run_in_slices(_subtract_multiple, len(x), 3 * len(x), residual, alpha, v)
        operator(residual, t)
        if not (omega := _stabilising_step(residual, t)):
            return
        arguments = x, residual, alpha, p, omega, t, shadow
        partial_rho, partial_norm, _ = _reduce_by_blocks(_update_solution, *arguments)
        yield float(partial_norm.max())
        previous_rho, rho = rho, float(partial_rho.sum())
        beta = rho / previous_rho * alpha / omega
        run_in_slices(_update_direction, len(x), 4 * len(x), p, residual, beta, omega, v)


def max_norm(x: Array) -> float:
    """Return the maximum norm of x, without making a copy of it."""
    return float(max(x.max(), -x.min()))


def dot(a: Array, b: Array) -> float:
    """Return the dot product of two vectors."""
    _, products, _ = _reduce_by_blocks(_inner_products, a, b)
    return float(products.sum())


def _reduce_by_blocks(function: Callable[..., None], x: Array, *arguments: Any) -> Array:
    """Run a kernel that gives up to three results for each block, and return them: (3, blocks)."""
    results = np.zeros((3, -(-len(x) // _BLOCK_LENGTH)))
    run_in_slices(function, results.shape[1], 3 * len(x), x, *arguments, results)
    return results


def _stabilising_step(s: Array, t: Array) -> float:
    """Return omega, or 0 at a breakdown.

    It minimises the norm of s - omega t, except that it is enlarged when s and t are nearly
    orthogonal.
    """
    s_dot_s, s_dot_t, t_dot_t = _reduce_by_blocks(_inner_products, s, t).sum(axis=1).tolist()
    s_norm, t_norm = sqrt(s_dot_s), sqrt(t_dot_t)
    if not 0 < s_norm * t_norm < np.inf:
        return 0.0
    cosine = s_dot_t / (s_norm * t_norm)
    return copysign(max(abs(cosine), _MIN_COSINE), cosine) * s_norm / t_norm


@summing_kernel
def _inner_products(a: Array, b: Array, results: Array, first: int, last: int) -> None:
    """Write a . a, a . b and b . b of each block into the three rows of `results`."""
    for block in range(first, last):
        aa = ab = bb = 0.0
        end = min((block + 1) * _BLOCK_LENGTH, len(a))
        for i in range(np.uint64(block * _BLOCK_LENGTH), np.uint64(end)):
            aa, ab, bb = aa + a[i] * a[i], ab + a[i] * b[i], bb + b[i] * b[i]
        results[0, block], results[1, block], results[2, block] = aa, ab, bb


@kernel
def _subtract_multiple(residual: Array, alpha: float, v: Array, first: int, last: int) -> None:
    for i in range(np.uint64(first), np.uint64(last)):
        residual[i] -= alpha * v[i]


@summing_kernel
def _update_solution(
    x: Array,
    residual: Array,
    alpha: float,
    p: Array,
    omega: float,
    t: Array,
    shadow: Array,
    results: Array,
    first: int,
    last: int,
) -> None:
    """Update x and the residual, and write each block's rho and maximum norm into `results`.

    Magnitudes are compared as integers with the same bits, which vectorises and keeps a NaN.
    """
    for block in range(first, last):
        rho, largest = 0.0, 0
        end = min((block + 1) * _BLOCK_LENGTH, len(x))
        for i in range(np.uint64(block * _BLOCK_LENGTH), np.uint64(end)):
            x[i] += alpha * p[i] + omega * residual[i]
            r = residual[i] - omega * t[i]
            residual[i], rho = r, rho + shadow[i] * r
            largest = max(largest, signed(np.float64(abs(r)).view(np.int64)))
        results[0, block], results[1, block] = rho, np.int64(largest).view(np.float64)


@kernel
def _update_direction(
    p: Array, residual: Array, beta: float, omega: float, v: Array, first: int, last: int
) -> None:
    for i in range(np.uint64(first), np.uint64(last)):
        p[i] = residual[i] + beta * (p[i] - omega * v[i])
