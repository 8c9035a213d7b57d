"""Elimination in numbers that neither overflow nor underflow, for wells that are far apart.

A well with a probability of 1e-600 that takes 1e600 hours to leave still adds to the variance. So
a number here is a mantissa and a power of 2^512, held as the two halves of a complex number.
"""

from functools import cached_property

import numpy as np

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.compilation import inlined, kernel
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.linear.elimination import Elimination

SLOWDOWN = 20  # of one multiplication, beside one in doubles
_BITS = 512
_STEP = 2.0**_BITS
_LARGEST = 2.0 ** (_BITS // 2)  # mantissa, so that the product of two is still a double


def widened(values: Array) -> Array:
    """Doubles as wide numbers."""
    mantissa, exponent = np.frexp(values)
    steps = (exponent + _BITS // 2) // _BITS
    return np.ldexp(mantissa, exponent - _BITS * steps) + 1j * steps


def narrowed(wide: Array, unit: complex = 1) -> Array:
    """Wide numbers over `unit`, as doubles: 0 or infinite where they are out of range."""
    steps = (wide.imag - unit.imag).clip(-4, 4).astype(np.int32)
    with np.errstate(over="ignore"):
        return np.ldexp(wide.real / unit.real, _BITS * steps)


def largest(wide: Array) -> int:
    """The index of the greatest of positive wide numbers."""
    return int(np.argmax(np.log2(wide.real) + _BITS * wide.imag))


def product(wide: Array, matrix: Sparse) -> Array:
    """A row of wide numbers times a matrix of doubles."""
    out = np.zeros(matrix.shape[1], complex)
    _multiply(wide, matrix.indptr, matrix.indices, widened(matrix.data), out)
    return out


class WideElimination:
    """The factors of -Q for a chain that leaks, inside the envelope that `plan` has found."""

    def __init__(self, chain: Chain, plan: Elimination) -> None:
        self._chain, self._plan = chain, plan

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array, Array, Array]:
        plan, rates = self._plan, self._chain.rates
        values = plan.laid_out(rates, widened(rates.data))
        factors = (*plan.envelope, values, np.empty(len(self._chain), complex))
        leak = widened(self._chain.leak[plan.order])
        for first, last in plan.spells():
            _eliminate(*factors, leak, first, last)
        return factors

    def occupancy(self, start: Array) -> Array:
        """The x with x (-Q) = start, both in wide numbers."""
        x = start[self._plan.order]
        _occupy(*self._factors, x)
        return x[self._plan.place]


@inlined
def _number(mantissa: float, steps: float) -> complex:
    if abs(mantissa) > _LARGEST:
        return complex(mantissa / _STEP, steps + 1)
    if abs(mantissa) < 1 / _LARGEST:
        return complex(mantissa * _STEP, steps - 1)
    return complex(mantissa, steps)


@inlined
def _times(a: complex, b: complex) -> complex:
    return _number(a.real * b.real, a.imag + b.imag)


@inlined
def _over(a: complex, b: complex) -> complex:
    return _number(a.real / b.real, a.imag - b.imag)


@inlined
def _plus(a: complex, b: complex) -> complex:
    if a.real == 0 or (b.real != 0 and a.imag < b.imag):
        a, b = b, a
    if b.real == 0 or a.imag > b.imag + 1:
        return a
    return _number(a.real + (b.real if a.imag == b.imag else b.real / _STEP), a.imag)


@kernel
def _multiply(x: Array, indptr: Array, indices: Array, data: Array, out: Array) -> None:
    for row in range(len(x)):
        for entry in range(indptr[row], indptr[row + 1]):
            out[indices[entry]] = _plus(out[indices[entry]], _times(x[row], data[entry]))


@kernel
def _eliminate(
    low: Array,
    high: Array,
    base: Array,
    values: Array,
    pivot: Array,
    leak: Array,
    first: int,
    last: int,
) -> None:
    """Row by row, reroute the rate into each earlier state k along k's jump probabilities."""
    for i in range(first, last):
        for k in range(low[i], i):
            rate = values[base[i] + k]
            if rate.real != 0:
                for j in range(k + 1, high[k]):
                    rerouted = _times(rate, values[base[k] + j])
                    values[base[i] + j] = _plus(values[base[i] + j], rerouted)
                leak[i] = _plus(leak[i], _times(rate, leak[k]))
        pivot[i] = leak[i]
        for j in range(base[i] + i + 1, base[i] + high[i]):
            pivot[i] = _plus(pivot[i], values[j])
        leak[i] = _over(leak[i], pivot[i])
        for j in range(base[i] + i + 1, base[i] + high[i]):
            values[j] = _over(values[j], pivot[i])


@kernel
def _occupy(low: Array, high: Array, base: Array, values: Array, pivot: Array, x: Array) -> None:
    for i in range(len(x)):
        for j in range(i + 1, high[i]):
            x[j] = _plus(x[j], _times(x[i], values[base[i] + j]))
    for i in range(len(x) - 1, -1, -1):
        x[i] = _over(x[i], pivot[i])
        for k in range(low[i], i):
            x[k] = _plus(x[k], _times(x[i], values[base[i] + k]))
