"""Solutions by elimination: which state to pin, and whether doubles have the range for it.

A closed chain is made to leak by ending it whenever it returns to one state, the pin. The time in
each state until then is proportional to its probability. Pinning a likely state keeps the hitting
times small, and with them the cancellation in Poisson's equation.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.accuracy import elimination_error
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.linear import extended_range
from hierarchy.markov.linear.nested_dissection import Dissection
from hierarchy.markov.linear.elimination import Elimination
from hierarchy.markov.linear.multifrontal import FrontalElimination
from hierarchy.markov.linear.gauss_seidel import Sweeps
from hierarchy.markov.linear.method import Method

_RANGE = 1e250  # of hitting times; within it, what underflows at 1e-308 changes no digit
_LIKELY = 1e-2  # of the greatest probability, which makes a state good enough to pin
_PINS = 4  # that are tried; one is enough unless the probabilities overflow
_GUESSING_SWEEPS = 200  # they cost little beside a second elimination

Factors = Elimination | FrontalElimination


def _pinned(chain: Chain, pin: int) -> Chain:
    """The chain that leaks instead of entering `pin`. Its edges stay in place, with rate 0."""
    rates, unit = chain.rates, _unit(len(chain), pin)
    kept = np.where(rates.indices == pin, 0, rates.data)
    return Chain(sparse.csr_array((kept, rates.indices, rates.indptr), rates.shape), rates @ unit)


def _unit(size: int, state: int) -> Array:
    return (np.arange(size) == state).astype(float)


def _out_of_range(chain: Chain) -> ConvergenceError:
    return ConvergenceError(
        f"Some of the chain's {len(chain):,} states take more than {_RANGE:.0e} steps to leave. "
        "Leave out the states that are never seen, or raise the limits `work` and `memory`."
    )


class Direct(Method):
    """Elimination in doubles, inside an envelope or along a dissection."""

    def __init__(self, chain: Chain, plan: Elimination | Dissection) -> None:
        super().__init__(chain)
        self._plan = plan
        self.name = "GTH elimination" + " by nested dissection" * isinstance(plan, Dissection)
        self.error = elimination_error(len(chain))

    def _factorised(self, chain: Chain) -> Factors:
        if isinstance(self._plan, Dissection):
            return FrontalElimination(chain, self._plan)
        return self._plan.of(chain)

    @cached_property
    def _guess(self) -> Array:
        """The stationary distribution, or enough of its shape to choose a pin."""
        if isinstance(self._plan, Elimination):
            return self._plan.of(self.chain).stationary()
        sweeps, x = Sweeps(self.chain, forward=True), 1 / self.chain.exit
        for _ in range(_GUESSING_SWEEPS):
            x = sweeps.sweep(x)
        return x

    @cached_property
    def _cycle(self) -> tuple[int, Factors, Array]:
        """The pin, the factors of the pinned chain, and the time in each state until a return."""
        x = self._guess
        for _ in range(_PINS):
            pin = int(np.argmax(np.nan_to_num(x)))
            factors = self._factorised(_pinned(self.chain, pin))
            with np.errstate(all="ignore"):
                x = factors.occupancy(_unit(len(x), pin))
            if x[pin] >= _LIKELY * x.max():
                return pin, self._in_range(factors), x
            del factors  # before the next take their memory
        raise _out_of_range(self.chain)

    @cached_property
    def _factors(self) -> Factors:
        return self._cycle[1] if self.is_closed else self._in_range(self._factorised(self.chain))

    def _in_range(self, factors: Factors) -> Factors:
        with np.errstate(all="ignore"):
            steps = factors.solve(np.maximum(self.chain.exit, 1))
        if not steps.max() < _RANGE:
            raise _out_of_range(self.chain)
        return factors

    def stationary(self) -> Array:
        if isinstance(self._plan, Elimination):
            least_flow = self._guess.min() * self.chain.rates.data.min()
            if least_flow > max(self.chain.exit.max(), 1) / _RANGE:  # so nothing has underflowed
                return self._guess
        times = self._cycle[2]
        return times / times.sum()

    def _off_the_pin(self, values: Array) -> Array:
        if self.is_closed:
            values = values.copy()
            values[self._cycle[0]] = 0
        return values

    def visits(self, start: Array) -> Array:
        return self._factors.occupancy(self._off_the_pin(start))

    def solve(self, right: Array) -> Array:
        return self._off_the_pin(self._factors.solve(right))


class WideDirect(Method):
    """The same for the forward equations, in numbers of unlimited range."""

    name = "GTH elimination with wide exponents"

    def __init__(self, chain: Chain, plan: Elimination) -> None:
        super().__init__(chain)
        self._plan = plan
        self.error = elimination_error(len(chain))

    def _cycle_from(self, pin: int) -> tuple[int, extended_range.WideElimination, Array]:
        factors = extended_range.WideElimination(_pinned(self.chain, pin), self._plan)
        return pin, factors, factors.occupancy(extended_range.widened(_unit(len(self.chain), pin)))

    @cached_property
    def _cycle(self) -> tuple[int, extended_range.WideElimination, Array]:
        """The likeliest state, the factors with it pinned, and the times until a return to it."""
        return self._cycle_from(extended_range.largest(self._cycle_from(0)[2]))

    def _per_cycle(self, values: Array) -> Array:
        pin, _, times = self._cycle
        length = extended_range.narrowed(times, times[pin]).sum()
        return extended_range.narrowed(values, complex(times[pin].real * length, times[pin].imag))

    def stationary(self) -> Array:
        return self._per_cycle(self._cycle[2])

    def deviation(self, earning: Sparse) -> Array:
        pin, factors, times = self._cycle
        start = extended_range.product(times, earning)
        start[pin] = 0
        return self._per_cycle(factors.occupancy(start))

    def visits(self, start: Array) -> Array:
        if self.is_closed:
            raise _out_of_range(self.chain)
        factors = extended_range.WideElimination(self.chain, self._plan)
        return extended_range.narrowed(factors.occupancy(extended_range.widened(start)))

    def solve(self, right: Array) -> Array:
        raise _out_of_range(self.chain)
