"""The linear systems of a chain, by the cheapest method that reaches the tolerance."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.linear import sparse_lu
from hierarchy.markov.linear import extended_range
from hierarchy.markov.linear.direct import Direct, WideDirect
from hierarchy.markov.linear.nested_dissection import Dissection
from hierarchy.markov.linear.elimination import Elimination
from hierarchy.markov.linear.gauss_seidel import step_cost
from hierarchy.markov.linear.iterative import Iteration
from hierarchy.markov.linear.method import Method, inner
from hierarchy.markov.linear.ncd_blocks import is_stiff

_ALWAYS_ELIMINATE = 3e8  # multiplications
_WORTH_ORDERING = 3_000_000  # entries; past this, even planning an elimination is costly
_SWEEPS = 300  # that one iterative solve is taken to need
_SMALL_FACTORS = 2**20  # bytes, which stay in the cache
_QUICK_FRONTS = 3e11  # multiplications that dense products get through in some twenty seconds
_MARGIN = 20  # below the tolerance, since a variance rate adds up several errors
_GOOD_ENOUGH = 1e-11  # an error that rounding may leave an iteration with, whatever was asked
_TOLERABLE = 1e-8  # an error that is stated as it is, if a smaller one would take minutes
_HASTY, _PATIENT = 800, 20_000  # Krylov steps in one solve


class Solver:
    """Solves with -Q, and keeps in `accuracy` how it did so; `Method` says what the error means.

    `uses` is the number of solves to plan for. A `banded` chain is eliminated in its own order.
    """

    def __init__(
        self, chain: Chain, tolerance: float, *, uses: int = 1, banded: bool = False
    ) -> None:
        self.chain, self.tolerance, self._uses, self._banded = chain, tolerance, uses, banded
        self.accuracy = Accuracy()
        self._proven: Method | None = None  # the method of the latest solution
        self._proven_error = 0.0

    def stationary(self) -> Array:
        """The stationary distribution of an irreducible chain."""
        return self._stationary

    @cached_property
    def _stationary(self) -> Array:
        return np.ones(1) if len(self.chain) == 1 else self._best(lambda by: by.stationary())

    def occupancy(self, start: Array) -> Array:
        """The expected time in each state before the chain leaks. `start` reaches every state."""
        return self._best(lambda by: by.occupancy(start))

    def visits(self, start: Array) -> Array:
        """An x with x (-Q) = start, for any start; it sums to 0 if the chain does not leak."""
        return self._best(lambda by: by.visits(start)) if start.any() else np.zeros(len(start))

    def solve(self, right: Array) -> Array:
        """An x with -Q x = right; that has mean 0 if the chain does not leak."""
        return self._best(lambda by: by.solve(right)) if right.any() else np.zeros(len(right))

    def bias(self, excess: Array) -> Array:
        """The h with -Q h = excess and mean 0: Poisson's equation, for an excess with mean 0."""
        if len(self.chain) == 1:
            return np.zeros(1)
        h = self.solve(excess)
        return h - inner(self.stationary(), h)

    def deviation(self, earning: Sparse) -> Array:
        """The y with y (-Q) = p earning and sum 0, where p is stationary and p earning sums to 0.

        This is Poisson's equation forwards. Its solution is weighted by the probabilities, so it
        stays within a double's range where the bias does not. If even it overflows, it is infinite.
        """
        if len(self.chain) == 1 or not earning.data.any():
            return np.zeros(len(self.chain))
        probability, y = self.stationary(), self._best(lambda by: by.deviation(earning))
        with np.errstate(over="ignore"):
            is_in_range = np.isfinite(np.abs(y).sum())
        return y - probability * y.sum() if is_in_range else np.full(len(y), np.inf)

    def _best(self, solve: Callable[[Method], Array]) -> Array:
        """The first solution that is good enough, or else the best if that is tolerable."""
        best: tuple[Method, float, Array] | None = None
        failure = None
        for method, enough in self._methods():
            if best is not None and best[1] <= enough:
                break
            try:
                x = solve(method)
            except ConvergenceError as error:
                failure = error
                continue
            if best is None or method.error < best[1]:
                best = method, method.error, x
            if not isinstance(method, Iteration) or best[1] <= max(enough, self._proven_error):
                break
        if best is None or best[1] > max(self.tolerance, _TOLERABLE):
            raise failure or ConvergenceError(
                f"The iteration on {len(self.chain):,} states cannot reach the tolerance. Pass a "
                "larger one, or raise the limits `work` and `memory` so that it can be eliminated."
            )
        self._proven, self._proven_error = best[0], 2 * best[1]
        self.accuracy |= Accuracy(best[0].name, best[1])
        return best[2]

    def _methods(self) -> Iterator[tuple[Method, float]]:
        """The methods from cheap to dear, each with an error for which it is not worth trying."""
        wanted, tolerable = (max(self.tolerance, x) for x in (_GOOD_ENOUGH, _TOLERABLE))
        if self.chain.rates.nnz > _WORTH_ORDERING:  # every further method takes minutes
            wanted = tolerable
        if self._proven is not None:
            yield self._proven, wanted
        if self._uses > 1 and self._suits_sparse_lu():
            yield sparse_lu.SparseLU(self.chain), wanted
        if self._is_narrow():
            yield Direct(self.chain, self._envelope), wanted
        else:
            yield from ((method, wanted) for method in self._iterations(_HASTY))
            if self._fits(self._dissection.work, self._dissection.memory):
                is_quick = self._dissection.work < _QUICK_FRONTS
                yield Direct(self.chain, self._dissection), wanted if is_quick else tolerable
        if self._fits(extended_range.SLOWDOWN * self._envelope.work, 2 * self._envelope.memory):
            yield WideDirect(self.chain, self._envelope), tolerable
        yield from ((method, tolerable) for method in self._iterations(_PATIENT))

    def _iterations(self, steps: int) -> Iterator[Iteration]:
        chain, aim = self.chain, self.tolerance / _MARGIN
        if not chain.rates.nnz:
            return
        patience = int(min(steps, limits.current().work / step_cost(chain)))
        plain, aggregated = (Iteration(chain, aim, patience, x) for x in (None, self._smaller))
        yield from (aggregated, plain) if is_stiff(chain) else (plain, aggregated)

    def _smaller(self, chain: Chain) -> "Solver":
        return Solver(chain, self.tolerance / _MARGIN, uses=_SWEEPS)

    @cached_property
    def _envelope(self) -> Elimination:
        return Elimination(self.chain, reorder=not self._banded)

    @cached_property
    def _dissection(self) -> Dissection:
        return Dissection(self.chain.rates)

    def _fits(self, work: float, memory: float) -> bool:
        return work <= limits.current().work and memory <= limits.current().memory

    def _suits_sparse_lu(self) -> bool:
        return sparse_lu.suits(self.chain) and self._envelope.memory >= _SMALL_FACTORS

    def _is_narrow(self) -> bool:
        """Whether elimination inside the envelope is cheaper than iteration."""
        entries = self.chain.rates.nnz
        if entries > _WORTH_ORDERING and not self._banded:
            return False
        plan = self._envelope
        if self._banded or not self._fits(plan.work, plan.memory):
            return self._fits(plan.work, plan.memory)
        iterating = _SWEEPS * entries
        is_slow_to_use = plan.memory / 8 > iterating + 2 * _SMALL_FACTORS
        return not is_slow_to_use and plan.work <= max(_ALWAYS_ELIMINATE, iterating * self._uses)
