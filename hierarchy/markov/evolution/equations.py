"""The linear differential equations for the state probabilities and the moments of a reward.

Let Y be the accumulated reward, and m[k] = E[Y^k; state] / k! its *scaled moments*, so that m[0]
holds the state probabilities. Equation (6) of Angius, Horváth and Colledani, "Moments of
accumulated reward and completion time in Markovian models", then becomes

    m[k]' = m[k] Q + sum over j from 1 to k of m[k - j] G[j],

where Q is the generator. G[1] has the reward rates on its diagonal, and G[2] half the variance
rates of the Brownian noise. For each impulse reward, every G[j] also holds its event's rate times
amount^j / j!. The backward equations, one for each initial state, are the transpose. The solvers
write either form as x' = A x, where x has the shape (states, order + 1) and the *order* is that of
the highest moment. They report only the products of x with a matrix of *observers*, each row of
which is a linear function of the states.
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
from hierarchy.markov.compute.csr import CsrArrays
from hierarchy.markov.compute.sparse_product import Step, add_shifted_product, make_product
from hierarchy.markov.cost_model import STEP_OVERHEAD
from hierarchy.markov.linear.shifted_systems import ShiftedSystems

Resolvent = Callable[[Array], Array]


class AbsoluteErrors(NamedTuple):
    """The absolute error of each value and each integral of a `TransientSolution`."""

    values: Array
    integrals: Array


class TransientSolution(NamedTuple):
    """The observed solution x(t) at several times."""

    values: Array  # (times, observers, order + 1)
    integrals: Array  # (times, observers): the integral of column 0 from time 0
    accuracy: Accuracy
    errors: AbsoluteErrors | None = None  # given if the errors are not in proportion to the values


class LinearEquations(Protocol):
    """The interface through which the solvers use equations x' = A x with constant coefficients.

    `measures.completion` implements it too, with the output in the place of time.
    """

    @property
    def max_rate(self) -> float:
        """The fastest rate of change, which is the least valid uniformisation rate."""

    @property
    def step_cost(self) -> float:
        """The cost of one step, in the unit of `cost_model`."""

    @property
    def step_error(self) -> float:
        """The relative error that one step adds."""

    def stepper(self, scale: float, keep: float) -> Step:
        """Return the map x -> keep * x + scale * A x."""

    def resolvent_cost(self, uses: int) -> float:
        """Return the cost of building a resolvent and applying it `uses` times."""

    def resolvent(self, length: float) -> Resolvent:
        """Return the map (I - length * A)^-1."""


@attrs.frozen(eq=False, slots=False)
class MomentEquations:
    """The `LinearEquations` for the moments up to `order`, with the impulse rates of `time`."""

    chain: Chain
    forward: bool
    reward: Reward | None = None
    order: int = 0
    time: float = 0.0

    @property
    def _off_diagonal(self) -> Sparse:
        """The off-diagonal part of Q, transposed for the forward equations."""
        return self.chain.incoming if self.forward else self.chain.rates

    @property
    def max_rate(self) -> float:
        """The greatest exit rate, plus the greatest rate of self-loops that earn impulses."""
        rate = float(self.chain.exit_rates.max())
        if self.reward is not None and self.reward.impulses is not None and self.order:
            events = self.reward.impulses(self.time)
            loops = events.source == events.target
            rate += float(np.bincount(events.source[loops], events.rate[loops], minlength=1).max())
        return rate

    @cached_property
    def couplings(self) -> list[Sparse]:
        """The matrices G[1], G[2] and so on, as far as they can be non-zero."""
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
        # The couplings take a second pass, which counts as roughly three products for each state.
        is_coupled = bool(self.order)
        entries = self.chain.rates.nnz + len(self.chain) * (1 + 3 * is_coupled)
        return entries * (self.order + 1) + STEP_OVERHEAD * (1 + is_coupled)

    @property
    def step_error(self) -> float:
        return EPSILON

    @cached_property
    def _shifted_systems(self) -> ShiftedSystems:
        return ShiftedSystems(self.chain, np.ones(len(self.chain)), forward=self.forward)

    def resolvent_cost(self, uses: int) -> float:
        return self._shifted_systems.cost(uses * (self.order + 1))

    def resolvent(self, length: float) -> Resolvent:
        """Return the map (I - length * A)^-1, by block forward substitution over the orders.

        With h the length, column k solves (I / h - Q) y[k] = x[k] / h + sum of G[j] y[k - j].
        """
        solve = self._shifted_systems.solver(length)

        def resolve(x: Array) -> Array:
            y = np.empty_like(x)
            for k in range(self.order + 1):
                lower = enumerate(self.couplings[:k], start=1)
                y[:, k] = solve(x[:, k] / length + sum(term @ y[:, k - j] for j, term in lower))
            return y

        return resolve

    def assembled(self) -> Sparse:
        """Return A as one sparse matrix, for x flattened by rows."""
        generator = self._off_diagonal - sparse.diags_array(self.chain.exit_rates)
        terms = enumerate([generator, *self.couplings])
        return sum(sparse.kron(term, sparse.eye_array(self.order + 1, k=-j)) for j, term in terms)

    def uncoupled_stepper(self, scale: float, keep: float) -> Step:
        """Return the map of `stepper` without the couplings between the orders."""
        # The compact format is used only for a single column, which is the case at order 0.
        matrix = self._off_diagonal if self.order else self.chain.compact(forward=self.forward)
        return make_product(matrix, keep - scale * self.chain.exit_rates, scale)

    def stepper(self, scale: float, keep: float) -> Step:
        uncoupled = self.uncoupled_stepper(scale, keep)
        couplings = [CsrArrays.of(term) for term in self.couplings]

        def step(x: Array, out: Array) -> None:
            uncoupled(x, out)
            for j, coupling in enumerate(couplings, start=1):
                add_shifted_product(coupling, scale, x, j, out)

        return step
