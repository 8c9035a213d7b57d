"""Generating functions of product-form networks, multiplied in logarithms and without subtraction.

A series holds log G(n) for every population vector n up to a bound. With s = sum of demand[r] z[r],
a station with c servers multiplies it by

    f(s) = sum over j < c of s^j / j!  +  s^c / c! / (1 - s / c),

and its mean number waiting has the numerator s^c / c! * (s / c) / (1 - s / c)². Horner's rule
evaluates both with positive terms only, so nothing overflows, cancels or goes negative.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel

T = TypeVar("T")


class Load(NamedTuple):
    """A station as the product form sees it."""

    log_demand: Array  # by part type
    servers: float


class Lattice:
    """All population vectors up to `population`, flattened with the last type fastest."""

    def __init__(self, population: Sequence[int]) -> None:
        self.shape = np.array(population, np.int64) + 1
        self.strides = np.array([math.prod(self.shape[r + 1 :]) for r in range(len(population))])
        self.size, self.total = int(math.prod(self.shape)), sum(population)

    def delay(self, log_demand: Array) -> Array:
        """The series of an infinite server alone."""
        series = np.zeros(1)
        for count, each in zip(self.shape, log_demand, strict=True):
            terms = [0.0] + [n * each - math.lgamma(n + 1) for n in range(1, count)]
            series = np.add.outer(series, terms).ravel()
        return series

    def _combine(self, base: Array, source: Array, log_demand: Array, out: Array) -> Array:
        _add_shifted(base, source, log_demand, self.shape, self.strides, self.shape * 0, out)
        return out

    def _geometric(self, series: Array, log_load: Array) -> Array:
        out = np.empty(self.size)
        return self._combine(series, out, log_load, out)

    def through(self, series: Array, load: Load) -> Array:
        """The series with one more station."""
        servers = int(min(load.servers, max(self.total, 1)))
        result = self._geometric(series, load.log_demand - math.log(servers))
        for j in range(servers - 1, 0, -1):
            result = self._combine(series, result, load.log_demand - math.log(j), result.copy())
        return result

    def waiting(self, others: Array, load: Load) -> Array:
        """The numerator of a station's mean number waiting, from the series of all the others."""
        nothing = np.full(self.size, -np.inf)
        if load.servers >= self.total:
            return nothing
        servers = int(load.servers)
        log_load = load.log_demand - math.log(servers)
        result = self._geometric(self._geometric(others, log_load), log_load)
        for j in (*range(1, servers + 1), servers):
            result = self._combine(nothing, result, load.log_demand - math.log(j), result.copy())
        return result

    def queue(self, whole: Array, load: Load) -> float:
        """The mean number at a single server, which needs only the series of the whole network."""
        return math.expm1(self._geometric(whole, load.log_demand)[-1] - whole[-1])


def leaving_out(
    series: Array, parts: Sequence[T], multiply: Callable[[Array, T], Array]
) -> Iterator[Array]:
    """For each part in turn, `series` times all the other parts, by halving."""
    if len(parts) == 1:
        yield series
    elif parts:
        halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
        for kept, others in (halves, halves[::-1]):
            product = series
            for part in others:
                product = multiply(product, part)
            yield from leaving_out(product, kept, multiply)


@kernel
def _add_shifted(
    base: Array,
    source: Array,
    log_demand: Array,
    shape: Array,
    strides: Array,
    digits: Array,
    out: Array,
) -> None:
    """out(n) = base(n) + sum over r of demand[r] source(n - e_r). `source` may be `out`."""
    for n in range(len(out)):
        largest, rest = base[n], 0.0  # the sum so far is exp(largest) * (1 + rest)
        for r in range(len(shape)):
            if digits[r]:
                term = log_demand[r] + source[n - strides[r]]
                if term > largest:
                    largest, rest = term, (1 + rest) * math.exp(largest - term)
                elif term > -math.inf:
                    rest += math.exp(term - largest)
        out[n] = largest + math.log(1 + rest)
        r = len(shape) - 1
        while r > 0 and digits[r] + 1 == shape[r]:
            digits[r] = 0
            r -= 1
        digits[r] += 1


def convolved(first: Array, second: Array) -> Array:
    """The product of two series of one part type, as long as the first."""
    out = np.empty(len(first))
    _convolve(first, second, out)
    return out


@kernel
def _convolve(first: Array, second: Array, out: Array) -> None:
    for n in range(len(out)):
        terms = n + 1 if n < len(second) else len(second)
        largest, total = -math.inf, 0.0
        for k in range(terms):
            if first[n - k] + second[k] > largest:
                largest = first[n - k] + second[k]
        for k in range(terms):
            if first[n - k] + second[k] > largest - 45:  # smaller terms are lost in rounding
                total += math.exp(first[n - k] + second[k] - largest)
        out[n] = largest + math.log(total) if total else -math.inf
