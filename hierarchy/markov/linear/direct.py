"""Direct solution of a CTMC's linear systems by GTH (Grassmann-Taksar-Heyman) elimination.

A chain is closed if no probability leaks out of it. Its generator is then singular, so the chain is
made to leak whenever it enters one reference state. The expected time in each state during a
regeneration cycle, from the reference state back to it, is proportional to its stationary
probability. A likely reference state keeps the hitting times small, and with them the cancellation
in Poisson's equation.
"""

from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.accuracy import elimination_error
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.linear import extended_range
from hierarchy.markov.linear.extended_range import ExtendedRangeElimination
from hierarchy.markov.linear.gauss_seidel import GaussSeidel
from hierarchy.markov.linear.gth_elimination import GTHElimination
from hierarchy.markov.linear.method import SolutionMethod
from hierarchy.markov.linear.multifrontal import MultifrontalElimination
from hierarchy.markov.linear.nested_dissection import NestedDissection

_MAX_HITTING_TIME = 1e250  # Below this, a term that underflows at 1e-308 changes no digit.
_MIN_REFERENCE_SHARE = 1e-2  # a reference state's least probability, relative to the greatest
_REFERENCE_ATTEMPTS = 4  # One attempt is enough unless the probabilities overflow.
_ESTIMATION_SWEEPS = 200  # These cost little beside a second elimination.

Factorisation = GTHElimination | MultifrontalElimination
F = TypeVar("F")


class _RegenerationCycle(NamedTuple, Generic[F]):
    """The passage of a closed chain from a reference state back to that state."""

    reference: int
    factors: F  # the factors of the chain that leaks on entering the reference state
    times: Array  # the expected time in each state during one cycle


def _stopped_at(chain: Chain, reference: int) -> Chain:
    """Return the chain that leaks instead of entering `reference`.

    The transitions into that state remain with rate 0, so that the sparsity pattern is unchanged.
    """
    rates = chain.rates
    data = np.where(rates.indices == reference, 0, rates.data)
    leak = rates @ _unit_vector(len(chain), reference)
    return Chain(sparse.csr_array((data, rates.indices, rates.indptr), rates.shape), leak)


def _unit_vector(size: int, state: int) -> Array:
    return (np.arange(size) == state).astype(float)


def _range_error(chain: Chain) -> ConvergenceError:
    return ConvergenceError(
        f"Some of the chain's {len(chain):,} states take more than {_MAX_HITTING_TIME:.0e} steps "
        "to leave. Leave out the states that are never seen, or raise the limits `work` and "
        "`memory`."
    )


class DirectMethod(SolutionMethod):
    """GTH elimination in doubles. The `ordering` is either an envelope or a nested dissection."""

    def __init__(self, chain: Chain, ordering: GTHElimination | NestedDissection) -> None:
        super().__init__(chain)
        self._ordering = ordering
        is_dissected = isinstance(ordering, NestedDissection)
        self.name = "GTH elimination by nested dissection" if is_dissected else "GTH elimination"
        self.error = elimination_error(len(chain))

    def _factorise(self, chain: Chain) -> Factorisation:
        if isinstance(self._ordering, NestedDissection):
            return MultifrontalElimination(chain, self._ordering)
        return self._ordering.with_chain(chain)

    @cached_property
    def _first_estimate(self) -> Array:
        """An estimate of the stationary distribution that suffices to choose a reference state.

        With an envelope it comes from plain GTH elimination, and is exact unless it underflows.
        With a dissection it comes from Gauss-Seidel sweeps, and is not normalised.
        """
        if isinstance(self._ordering, GTHElimination):
            return self._ordering.with_chain(self.chain).stationary()
        gauss_seidel, x = GaussSeidel(self.chain, forward=True), 1 / self.chain.exit_rates
        for _ in range(_ESTIMATION_SWEEPS):
            x = gauss_seidel.sweep(x)
        return x

    @cached_property
    def _cycle(self) -> _RegenerationCycle[Factorisation]:
        """The regeneration cycle of a likely state.

        If the cycle shows that its reference state is unlikely, the likeliest one is tried next.
        """
        times = self._first_estimate
        for _ in range(_REFERENCE_ATTEMPTS):
            reference = int(np.argmax(np.nan_to_num(times)))
            factors = self._factorise(_stopped_at(self.chain, reference))
            with np.errstate(all="ignore"):
                times = factors.occupancy(_unit_vector(len(times), reference))
            if times[reference] >= _MIN_REFERENCE_SHARE * times.max():
                self._check_range(factors)
                return _RegenerationCycle(reference, factors, times)
            del factors  # Free their memory before the next attempt.
        raise _range_error(self.chain)

    @cached_property
    def _factors(self) -> Factorisation:
        if self.is_closed:
            return self._cycle.factors
        factors = self._factorise(self.chain)
        self._check_range(factors)
        return factors

    def _check_range(self, factors: Factorisation) -> None:
        """Raise if the expected time or number of jumps until a leak is too large for doubles."""
        with np.errstate(all="ignore"):
            # With this right side, the solution bounds both the time and the number of jumps.
            steps = factors.solve(np.maximum(self.chain.exit_rates, 1))
        if not steps.max() < _MAX_HITTING_TIME:
            raise _range_error(self.chain)

    def stationary(self) -> Array:
        # Plain GTH elimination needs no regeneration cycle, so its result is used if it is safe.
        if isinstance(self._ordering, GTHElimination):
            # This is a lower bound on the stationary flow along any transition.
            least_flow = self._first_estimate.min() * self.chain.rates.data.min()
            if least_flow > max(self.chain.exit_rates.max(), 1) / _MAX_HITTING_TIME:
                return self._first_estimate  # Nothing has underflowed.
        times = self._cycle.times
        return times / times.sum()

    def _zero_at_reference(self, values: Array) -> Array:
        """Return `values` with 0 in the reference state, if the chain is closed and so has one."""
        if self.is_closed:
            values = values.copy()
            values[self._cycle.reference] = 0
        return values

    def solve_forward(self, rhs: Array) -> Array:
        return self._factors.occupancy(self._zero_at_reference(rhs))

    def solve_backward(self, rhs: Array) -> Array:
        return self._zero_at_reference(self._factors.solve(rhs))


class ExtendedRangeMethod(SolutionMethod):
    """GTH elimination in numbers that cannot overflow.

    Such a number is stored as a complex one, with the mantissa as its real part and the exponent as
    its imaginary part. A closed chain gets only `stationary` and `solve_forward_poisson`, and one
    that leaks gets forward systems. Any other system raises `ConvergenceError`.
    """

    name = "GTH elimination in extended-range arithmetic"

    def __init__(self, chain: Chain, ordering: GTHElimination) -> None:
        super().__init__(chain)
        self._ordering = ordering
        self.error = elimination_error(len(chain))

    def _cycle_from(self, reference: int) -> _RegenerationCycle[ExtendedRangeElimination]:
        factors = ExtendedRangeElimination(_stopped_at(self.chain, reference), self._ordering)
        start = extended_range.from_doubles(_unit_vector(len(self.chain), reference))
        return _RegenerationCycle(reference, factors, factors.occupancy(start))

    @cached_property
    def _cycle(self) -> _RegenerationCycle[ExtendedRangeElimination]:
        """The regeneration cycle of the likeliest state, which the cycle of state 0 reveals."""
        return self._cycle_from(extended_range.argmax(self._cycle_from(0).times))

    def _divide_by_cycle_length(self, values: Array) -> Array:
        """Return extended-range `values` divided by the expected length of a cycle, as doubles."""
        reference, _, times = self._cycle
        unit = times[reference]
        length_in_units = extended_range.to_doubles(times, divisor=unit).sum()
        cycle_length = complex(unit.real * length_in_units, unit.imag)
        return extended_range.to_doubles(values, divisor=cycle_length)

    def stationary(self) -> Array:
        return self._divide_by_cycle_length(self._cycle.times)

    def solve_forward_poisson(self, reward_matrix: Sparse) -> Array:
        reference, factors, times = self._cycle
        rhs = extended_range.vector_times_matrix(times, reward_matrix)
        rhs[reference] = 0
        return self._divide_by_cycle_length(factors.occupancy(rhs))

    def solve_forward(self, rhs: Array) -> Array:
        if self.is_closed:
            raise _range_error(self.chain)
        factors = ExtendedRangeElimination(self.chain, self._ordering)
        return extended_range.to_doubles(factors.occupancy(extended_range.from_doubles(rhs)))

    def solve_backward(self, rhs: Array) -> Array:
        raise _range_error(self.chain)
