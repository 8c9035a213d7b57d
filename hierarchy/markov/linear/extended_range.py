"""GTH elimination in extended-range arithmetic, which neither overflows nor underflows.

A block of states with a probability of 1e-600 that takes 1e600 hours to leave still adds to the
variance. So a number here is mantissa * (2**512)**exponent. It is stored as a complex number, with
the mantissa as its real part and the exponent as its imaginary part.
"""

from functools import cached_property

import numpy as np

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.compilation import inlined, kernel
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.linear.gth_elimination import GTHElimination

SLOWDOWN = 20  # the cost of one multiplication, relative to one in doubles
_RADIX_BITS = 512
_RADIX = 2.0**_RADIX_BITS
_MAX_MANTISSA = 2.0 ** (_RADIX_BITS // 2)  # The product of two mantissas is still a double.


def from_doubles(values: Array) -> Array:
    """Return doubles as extended-range numbers."""
    mantissa, binary_exponent = np.frexp(values)
    exponent = (binary_exponent + _RADIX_BITS // 2) // _RADIX_BITS
    return np.ldexp(mantissa, binary_exponent - _RADIX_BITS * exponent) + 1j * exponent


def to_doubles(values: Array, divisor: complex = 1) -> Array:
    """Return values / divisor as doubles, which are 0 or infinite where they are out of range."""
    # The clip changes no result: beyond it, every value is out of a double's range.
    exponent = (values.imag - divisor.imag).clip(-4, 4).astype(np.int32)
    with np.errstate(over="ignore"):
        return np.ldexp(values.real / divisor.real, _RADIX_BITS * exponent)


def argmax(values: Array) -> int:
    """Return the index of the greatest of some positive extended-range numbers."""
    return int(np.argmax(np.log2(values.real) + _RADIX_BITS * values.imag))


def vector_times_matrix(vector: Array, matrix: Sparse) -> Array:
    """Return the product of an extended-range row vector and a CSR matrix of doubles."""
    out = np.zeros(matrix.shape[1], complex)
    _add_vector_times_matrix(vector, matrix.indptr, matrix.indices, from_doubles(matrix.data), out)
    return out


class ExtendedRangeElimination:
    """The LU factors of -Q for a chain that leaks, in the order and envelope of `ordering`.

    Q is the generator, and a state's leak is its rate of leaving the chain for good. The envelope
    is the range of columns that is stored for each row.
    """

    def __init__(self, chain: Chain, ordering: GTHElimination) -> None:
        self._chain, self._ordering = chain, ordering

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array, Array, Array]:
        """The three arrays of the envelope, the factors' off-diagonal values, and the pivots."""
        ordering, rates = self._ordering, self._chain.rates
        values = ordering.scatter(rates, from_doubles(rates.data))
        factors = (*ordering.envelope, values, np.empty(len(self._chain), complex))
        leak = from_doubles(self._chain.leak[ordering.order])
        for first, last in ordering.row_chunks():
            _eliminate_rows(*factors, leak, first, last)
        return factors

    def occupancy(self, start: Array) -> Array:
        """Return the x with x (-Q) = start. Both vectors hold extended-range numbers."""
        x = start[self._ordering.order]
        _solve_forward(*self._factors, x)
        return x[self._ordering.position]


@inlined
def _normalise(mantissa: float, exponent: float) -> complex:
    if abs(mantissa) > _MAX_MANTISSA:
        return complex(mantissa / _RADIX, exponent + 1)
    if abs(mantissa) < 1 / _MAX_MANTISSA:
        return complex(mantissa * _RADIX, exponent - 1)
    return complex(mantissa, exponent)


@inlined
def _multiply(a: complex, b: complex) -> complex:
    return _normalise(a.real * b.real, a.imag + b.imag)


@inlined
def _divide(a: complex, b: complex) -> complex:
    return _normalise(a.real / b.real, a.imag - b.imag)


@inlined
def _add(a: complex, b: complex) -> complex:
    if a.real == 0 or (b.real != 0 and a.imag < b.imag):
        a, b = b, a  # Now a has the greater exponent, unless b is 0.
    if b.real == 0 or a.imag > b.imag + 1:  # b is too small to change a.
        return a
    return _normalise(a.real + (b.real if a.imag == b.imag else b.real / _RADIX), a.imag)


@kernel
def _add_vector_times_matrix(
    x: Array, indptr: Array, indices: Array, data: Array, out: Array
) -> None:
    for row in range(len(x)):
        for entry in range(indptr[row], indptr[row + 1]):
            out[indices[entry]] = _add(out[indices[entry]], _multiply(x[row], data[entry]))


@kernel
def _eliminate_rows(
    low: Array,
    high: Array,
    offset: Array,
    values: Array,
    pivot: Array,
    leak: Array,
    first: int,
    last: int,
) -> None:
    """Apply GTH elimination to some rows, by the recurrence that `gth_elimination` gives.

    Row i holds the columns j with low[i] <= j < high[i], at values[offset[i] + j].
    """
    for i in range(first, last):
        for k in range(low[i], i):
            rate = values[offset[i] + k]
            if rate.real != 0:
                for j in range(k + 1, high[k]):
                    redirected = _multiply(rate, values[offset[k] + j])
                    values[offset[i] + j] = _add(values[offset[i] + j], redirected)
                leak[i] = _add(leak[i], _multiply(rate, leak[k]))
        pivot[i] = leak[i]
        for j in range(offset[i] + i + 1, offset[i] + high[i]):
            pivot[i] = _add(pivot[i], values[j])
        leak[i] = _divide(leak[i], pivot[i])
        for j in range(offset[i] + i + 1, offset[i] + high[i]):
            values[j] = _divide(values[j], pivot[i])


@kernel
def _solve_forward(
    low: Array, high: Array, offset: Array, values: Array, pivot: Array, x: Array
) -> None:
    """Overwrite the row vector x with the solution y of y L U = x, by two substitutions."""
    for i in range(len(x)):
        for j in range(i + 1, high[i]):
            x[j] = _add(x[j], _multiply(x[i], values[offset[i] + j]))
    for i in range(len(x) - 1, -1, -1):
        x[i] = _divide(x[i], pivot[i])
        for k in range(low[i], i):
            x[k] = _add(x[k], _multiply(x[i], values[offset[i] + k]))
