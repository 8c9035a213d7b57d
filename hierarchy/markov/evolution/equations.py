"""The linear differential equations for state probabilities and the moments of a reward.

With m[k] = E[Y^k; state] / k!, equation (6) of Angius, Horváth and Colledani, "Moments of
accumulated reward and completion time in Markovian models", becomes

    m[k]' = m[k] Q + sum over j of m[k - j] G[j].

G[1] holds the reward rates, G[2] half the noise, and each G[j] the events' rates times
amount^j / j!. The backward equations, one for each initial state, are the transpose.
"""

from collections.abc import Callable
from functools import cached_property
from math import factorial
from typing import NamedTuple, Protocol

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.accuracy import EPSILON, Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.compute.coded_rows import Rows
from hierarchy.markov.compute.sparse_product import Step, add_shifted, product_of
from hierarchy.markov.linear.shifted_systems import Shifted

Resolvent = Callable[[Array], Array]


class Doubts(NamedTuple):
    """The absolute error of each value and each integral of a `Path`."""

    values: Array
    integrals: Array


class Path(NamedTuple):
    """What the observers saw of a solution x(t), whose shape is (states, order + 1)."""

    values: Array  # (time, observer, order + 1)
    integrals: Array  # (time, observer): the integral of column 0
    accuracy: Accuracy
    doubts: Doubts | None = None  # from a method whose error is not in proportion to each figure


class Equations(Protocol):
    """Linear equations x' = A x with constant coefficients, as the solvers see them."""

    @property
    def pace(self) -> float:
        """The fastest rate of change."""

    @property
    def step_cost(self) -> float:
        """The multiplications in one step, with its fixed cost."""

    @property
    def step_error(self) -> float:
        """The relative error that one step adds."""

    def stepper(self, scale: float, keep: float) -> Step:
        """The map x -> keep * x + scale * A x."""

    def resolvent_cost(self, uses: int) -> float:
        """The multiplications to make a resolvent and apply it so often."""

    def resolvent(self, length: float) -> Resolvent:
        """The map (I - length * A)^-1."""


@attrs.frozen(eq=False, slots=False)
class System:
    """The equations x' = A x for the moments up to `order`, as they stand at `time`."""

    chain: Chain
    forward: bool
    reward: Reward | None = None
    order: int = 0
    time: float = 0.0

    @property
    def matrix(self) -> Sparse:
        """The off-diagonal part of A within one order."""
        return self.chain.incoming if self.forward else self.chain.rates

    @property
    def pace(self) -> float:
        """The fastest rate of change."""
        pace = float(self.chain.exit.max())
        if self.reward is not None and self.reward.impulses is not None and self.order:
            events = self.reward.impulses(self.time)
            loops = events.source == events.target
            pace += float(np.bincount(events.source[loops], events.rate[loops], 1).max())
        return pace

    @cached_property
    def couplings(self) -> list[Sparse]:
        """G[1], G[2] and so on, as far as they are not zero."""
        if self.reward is None:
            return []
        size = len(self.chain)
        diagonals = [self.reward.rate]
        if self.reward.noise is not None:
            diagonals.append(self.reward.noise / 2)
        terms = [sparse.diags_array(values, format="csr") for values in diagonals[: self.order]]
        if self.reward.impulses is not None:
            events = self.reward.impulses(self.time)
            terms += [sparse.csr_array((size, size))] * (self.order - len(terms))
            for j in range(1, self.order + 1):
                matrix = events.matrix(events.amount**j / float(factorial(j)), size)
                terms[j - 1] = (terms[j - 1] + (matrix.T if self.forward else matrix)).tocsr()
        return terms

    @property
    def step_cost(self) -> float:
        """The multiplications in one step, with its fixed cost."""
        entries = self.chain.rates.nnz + len(self.chain) * (1 + 3 * bool(self.order))
        return entries * (self.order + 1) + 1e4 * (1 + bool(self.order))

    @property
    def step_error(self) -> float:
        """The relative error that one step adds."""
        return EPSILON

    def resolvent_cost(self, uses: int) -> float:
        """The multiplications to make a resolvent and apply it so often."""
        return self._plan.cost(uses * (self.order + 1))

    @cached_property
    def _plan(self) -> Shifted:
        return Shifted(self.chain, np.ones(len(self.chain)), forward=self.forward)

    def resolvent(self, length: float) -> Resolvent:
        """The map (I - length * A)^-1, one order after another."""
        solve = self._plan.solver(length)

        def resolve(x: Array) -> Array:
            y = np.empty_like(x)
            for k in range(self.order + 1):
                lower = enumerate(self.couplings[:k], start=1)
                y[:, k] = solve(x[:, k] / length + sum(term @ y[:, k - j] for j, term in lower))
            return y

        return resolve

    def assembled(self) -> Sparse:
        """A as one matrix, for x flattened by rows."""
        own = self.matrix - sparse.diags_array(self.chain.exit)
        terms = enumerate([own, *self.couplings])
        return sum(sparse.kron(term, sparse.eye_array(self.order + 1, k=-j)) for j, term in terms)

    def within_orders(self, scale: float, keep: float) -> Step:
        """The same as `stepper`, without the couplings."""
        matrix = self.matrix if self.order else self.chain.compact(forward=self.forward)
        return product_of(matrix, keep - scale * self.chain.exit, scale)

    def stepper(self, scale: float, keep: float) -> Step:
        """The map x -> keep * x + scale * A x."""
        main = self.within_orders(scale, keep)
        couplings = [Rows.of(term) for term in self.couplings]

        def step(x: Array, out: Array) -> None:
            main(x, out)
            for j, coupling in enumerate(couplings, start=1):
                add_shifted(coupling, scale, x, j, out)

        return step
