"""The convolution algorithm (Buzen's algorithm) for closed product-form networks.

The normalising constants G(n), for every population vector n up to a bound, are the coefficients of
a generating function, which is the product of one factor for each station. A "series" here is an
array of the logarithms of such coefficients.

Let s be the sum over the part types r of demand[r] z[r], where z[r] is the variable of the
generating function for type r. The factor of a station with c servers is

    f(s) = sum over j < c of s^j / j!  +  s^c / c! / (1 - s / c),

and the numerator of its mean number waiting has the factor s^c / c! * (s / c) / (1 - s / c)²
instead. Horner's rule evaluates both with positive terms only. In logarithms and without
subtraction, nothing overflows, cancels or goes negative, as it can in mean value analysis.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel

T = TypeVar("T")

POPULATION_REMEDY = "Use fewer pallets, or merge part types that follow the same route."
_NEGLIGIBLE_LOG_RATIO = 45  # A term that is e^45 times smaller than another is lost in rounding.


class StationDemand(NamedTuple):
    """The parameters of a station that enter the product form."""

    log_demand: Array  # by part type, the logarithm of the visits times the mean service time
    servers: float


class PopulationLattice:
    """All population vectors up to `population`, and the operations on series over them.

    The vectors are numbered in C order, with the last part type varying fastest. The last entry of
    a series therefore belongs to the full population N, and the entry `strides[r]` places before it
    to N less one part of type r.
    """

    def __init__(self, population: Sequence[int]) -> None:
        self.shape = np.array(population, np.int64) + 1
        self.strides = np.array([math.prod(self.shape[r + 1 :]) for r in range(len(population))])
        self.size = int(math.prod(self.shape))
        self.total_population = sum(population)

    def delay_series(self, log_demand: Array) -> Array:
        """Return the series of an infinite-server (delay) station alone, which is exp(s)."""
        series = np.zeros(1)
        for length, log_type_demand in zip(self.shape, log_demand, strict=True):
            terms = [0.0] + [n * log_type_demand - math.lgamma(n + 1) for n in range(1, length)]
            series = np.add.outer(series, terms).ravel()
        return series

    def add_station(self, series: Array, station: StationDemand) -> Array:
        """Return `series` multiplied by the factor f(s) of one more station."""
        # Servers beyond the population are never used, and there may be infinitely many.
        servers = int(min(station.servers, max(self.total_population, 1)))
        result = self._times_geometric(series, station.log_demand - math.log(servers))
        for j in range(servers - 1, 0, -1):
            result = self._horner_step(
                series, result, station.log_demand - math.log(j), result.copy()
            )
        return result

    def waiting_series(self, complement: Array, station: StationDemand) -> Array:
        """Return the series of G(n) times the station's mean number waiting at population n.

        `complement` is the series of the network without that station.
        """
        zero = np.full(self.size, -np.inf)  # the logarithm of 0
        if station.servers >= self.total_population:
            return zero
        servers = int(station.servers)
        log_load = station.log_demand - math.log(servers)
        result = self._times_geometric(self._times_geometric(complement, log_load), log_load)
        for j in (*range(1, servers + 1), servers):  # Multiply by s^c / c! and then by s / c.
            result = self._horner_step(
                zero, result, station.log_demand - math.log(j), result.copy()
            )
        return result

    def single_server_queue_length(self, network: Array, station: StationDemand) -> float:
        """Return the mean number at a single-server station, from the whole network's series.

        It is G'(N) / G(N) - 1, where G' belongs to the network with that station duplicated.
        """
        return math.expm1(self._times_geometric(network, station.log_demand)[-1] - network[-1])

    def _horner_step(self, base: Array, source: Array, log_demand: Array, out: Array) -> Array:
        """Fill `out` with the series base + s * source, and return it."""
        counter = np.zeros_like(self.shape)
        _add_shifted(base, source, log_demand, self.shape, self.strides, counter, out)
        return out

    def _times_geometric(self, series: Array, log_demand: Array) -> Array:
        """Return series / (1 - s), by solving out = series + s * out in order of population."""
        out = np.empty(self.size)
        return self._horner_step(series, out, log_demand, out)


def leave_one_out_products(
    series: Array, factors: Sequence[T], multiply: Callable[[Array, T], Array]
) -> Iterator[Array]:
    """Yield, for each factor in turn, the product of `series` and all the other factors.

    Divide and conquer takes O(m log m) multiplications for m factors, and needs no division.
    """
    if len(factors) == 1:
        yield series
    elif factors:
        first, second = factors[: len(factors) // 2], factors[len(factors) // 2 :]
        for half, other_half in ((first, second), (second, first)):
            product = series
            for factor in other_half:
                product = multiply(product, factor)
            yield from leave_one_out_products(product, half, multiply)


@kernel
def _add_shifted(
    base: Array,
    source: Array,
    log_demand: Array,
    shape: Array,
    strides: Array,
    population: Array,
    out: Array,
) -> None:
    """Compute out(n) = base(n) + sum over r of demand[r] source(n - e_r), in logarithms.

    If `source` is `out`, this is Buzen's recurrence for a single-server station. `population` is
    workspace that must start at zero; it holds the vector n as the lattice is traversed.
    """
    for n in range(len(out)):
        largest, rest = base[n], 0.0  # The sum so far is exp(largest) * (1 + rest).
        for r in range(len(shape)):
            if population[r]:
                term = log_demand[r] + source[n - strides[r]]
                if term > largest:
                    largest, rest = term, (1 + rest) * math.exp(largest - term)
                elif term > -math.inf:
                    rest += math.exp(term - largest)
        out[n] = largest + math.log(1 + rest)
        # Advance to the next population vector, as a mixed-radix counter does.
        r = len(shape) - 1
        while r > 0 and population[r] + 1 == shape[r]:
            population[r] = 0
            r -= 1
        population[r] += 1


def convolve(first: Array, second: Array) -> Array:
    """Return the product of two series of one part type, truncated to the length of `first`."""
    out = np.empty(len(first))
    _convolve(first, second, out)
    return out


@kernel
def _convolve(first: Array, second: Array, out: Array) -> None:
    """Compute out(n) = sum over k of first(n - k) second(k), in logarithms by log-sum-exp."""
    for n in range(len(out)):
        terms = n + 1 if n < len(second) else len(second)
        largest, total = -math.inf, 0.0
        for k in range(terms):
            if first[n - k] + second[k] > largest:
                largest = first[n - k] + second[k]
        for k in range(terms):
            if first[n - k] + second[k] > largest - _NEGLIGIBLE_LOG_RATIO:
                total += math.exp(first[n - k] + second[k] - largest)
        out[n] = largest + math.log(total) if total else -math.inf
