"""The matrix exponential by dense scaling and squaring, for small chains over any horizon.

Uniformisation gives the transition matrix of a short step as a sum of non-negative terms, and
squaring adds only such terms. The rows of each square are rescaled to their true sum, so errors do
not double with it. Every probability then keeps its relative accuracy, at a cost that is
logarithmic in the horizon. For a DTMC, the squaring starts from the matrix of one slot.

The module `equations` defines the equations of a CTMC, the scaled moments of the reward Y, their
order, and the matrices G[j]. A *jump* here is a transition of the uniformised chain.
"""

from math import factorial, frexp, log2

import attrs
import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.cost_model import DENSE_SPEEDUP, STEP_OVERHEAD
from hierarchy.markov.evolution.equations import MomentEquations, TransientSolution
from hierarchy.markov.evolution.uniformisation import poisson_weights

METHOD = "scaling and squaring"
TERMS = 22  # the length of the Poisson series for a step with at most one expected jump
_MOST_STATES = 2500
_SHORT_STEP_SQUARINGS = 10  # The first step's series costs about as much as this many squarings.
_QUICK_STEPPING = 1e8  # Up to this cost, a DTMC is always stepped slot by slot.


def short_step(rate: float) -> float:
    """Return the greatest power of two below 1 / rate. Any time splits into such steps exactly."""
    return 2.0 ** -frexp(rate)[1]


def cost(size: int, order: int, mean_steps: float, n_times: int) -> float:
    """Return the cost of `solve`, or infinity if the chain is too large for dense matrices.

    The unit is that of `cost_model`. `mean_steps` is the greatest exit rate times the horizon.
    """
    # There are order + 1 blocks and the occupation times. Each is allowed roughly four copies of
    # its matrix and three of its vector for each time, at 8 bytes for each entry.
    memory = 8 * size * (order + 2) * (4 * size + 3 * n_times)
    if size > _MOST_STATES or memory > limits.current().memory:
        return np.inf
    # A squaring multiplies the blocks as a power series, and at order 0 the occupation times too.
    products = (order + 1) * (order + 2) / 2 + (order == 0)
    # Each product acts on a matrix and on each time's vector, whose copying has a rough allowance.
    product_cost = (size + n_times) * size**2 / DENSE_SPEEDUP + 10 * n_times * size + STEP_OVERHEAD
    return (log2(mean_steps + 1) + _SHORT_STEP_SQUARINGS) * (products * product_cost)


@attrs.define
class TransitionMatrices:
    """The dense matrices of one time step. Rows are initial states unless they were transposed.

    Y is the reward that is earned during the step.
    """

    blocks: list[Array]  # Block k holds E[Y^k; final state] / k!, so block 0 holds probabilities.
    leaked: Array  # the probability, from each state, of leaving the chain for good in the step
    occupation: Array | None = None  # the expected time in each state

    def apply(self, x: Array) -> tuple[Array, Array]:
        """Return the scaled moments `x` after the step, and the integral of their column 0.

        The integral is 0 if there are no occupation times.
        """
        after = self.blocks[0] @ x
        for j, block in enumerate(self.blocks[1:], start=1):
            after[:, j:] += block @ x[:, :-j]
        return after, np.zeros(len(x)) if self.occupation is None else self.occupation @ x[:, 0]

    def square(self) -> None:
        """Replace the matrices by those of a step twice as long."""
        probabilities = self.blocks[0]
        self.leaked = self.leaked + probabilities @ self.leaked
        if self.occupation is not None:
            self.occupation = self.occupation + probabilities @ self.occupation
        self.blocks = _series_product(self.blocks, self.blocks)
        self.blocks[0] /= (self.blocks[0].sum(axis=1) + self.leaked)[:, None]
        for block in self.blocks:
            block[np.abs(block) < 1e-300] = 0  # Arithmetic on subnormal numbers is very slow.


def _series_product(left: list[Array], right: list[Array]) -> list[Array]:
    """Return the product of two power series of matrices, truncated to their order."""
    return [
        sum((left[j] @ right[k - j] for j in range(1, k + 1)), left[0] @ right[k])
        for k in range(len(left))
    ]


def short_step_matrices(
    system: MomentEquations, length: float, *, occupation: bool
) -> TransitionMatrices:
    """Return the matrices of a step with at most one expected jump, by uniformisation.

    Let R be the transition rates, A the matrix of the equations, q = 1 / length, and P = I + A / q.
    In round n, `power[k]` is the block of order k in P^n. The next round's is

        (1 - exit rates / q) power[k] + (R power[k] + sum over j of G[j] power[k - j]) / q.

    The blocks weight round n by the Poisson probability of n jumps. The occupation times weight it
    by the probability of more than n jumps, divided by q.
    """
    chain, size, rate = system.chain, len(system.chain), 1 / length
    terms = [chain.rates, *attrs.evolve(system, forward=False).couplings]
    weights = poisson_weights(np.ones(1), np.arange(TERMS + system.order))[0]
    tails = np.append(np.cumsum(weights[::-1])[-2::-1], 0)
    stay = (1 - chain.exit_rates / rate)[:, None]
    power = [np.eye(size)] + [np.zeros((size, size))] * system.order
    blocks, occupation_times = [0 * each for each in power], np.zeros((size, size))
    for weight, tail in zip(weights, tails, strict=True):
        occupation_times += tail / rate * power[0]
        for block, each in zip(blocks, power, strict=True):
            block += weight * each
        power = [
            stay * power[k]
            + sum(term @ power[k - j] for j, term in enumerate(terms[: k + 1])) / rate
            for k in range(len(power))
        ]
    leaked = occupation_times @ chain.leak
    return TransitionMatrices(blocks, leaked, occupation_times if occupation else None)


def _apply_powers(
    step: TransitionMatrices,
    x: Array,
    integrals: Array,
    counts: Array,
    observers: Sparse,
    *,
    forward: bool,
) -> TransientSolution:
    """Advance each x[:, t] by `counts[t]` steps, by binary exponentiation, and observe it.

    `x` has the shape (order + 1, times, states), and `integrals` the shape (times, states). Each
    row of `observers` weights the states for one observed value.
    """
    n_bits = 0
    while True:
        if (is_odd := counts % 2 == 1).any():
            rows = list(x[:, is_odd])
            if step.occupation is not None:
                integrals[is_odd] += rows[0] @ (step.occupation if forward else step.occupation.T)
            x[:, is_odd] = _series_product(rows, [b if forward else b.T for b in step.blocks])
        counts, n_bits = counts // 2, n_bits + 1
        if not counts.any():
            break
        step.square()
    values = np.stack([(observers @ each.T).T for each in x], axis=2)
    return TransientSolution(
        values, (observers @ integrals.T).T, Accuracy(METHOD, ROUNDING * (1 + n_bits))
    )


def solve(
    system: MomentEquations, start: Array, observers: Sparse, times: Array
) -> TransientSolution:
    """Solve the moment equations x' = A x from `start`, and observe them at each time.

    The integrals are valid only at order 0.
    """
    length = short_step(system.max_rate)
    # Uniformisation covers the part of each time that is not a whole number of short steps.
    # `step` applies P = I + length A, so `powers[k]` is P^k start.
    step = system.stepper(scale=length, keep=1.0)
    powers = np.empty((TERMS + system.order, *start.shape))
    powers[0] = start
    for k in range(1, len(powers)):
        step(powers[k - 1], powers[k])
    weights = poisson_weights(times % length / length, np.arange(len(powers)))
    x = np.moveaxis(np.tensordot(weights, powers, 1), 2, 0).copy()
    # With N Poisson, the integral is `length` times the mean of the sum of P^k start over k < N.
    integrals = length * weights[:, 1:] @ np.cumsum(powers[:-1, :, 0], axis=0)
    matrices = short_step_matrices(system, length, occupation=not system.order)
    return _apply_powers(matrices, x, integrals, times // length, observers, forward=system.forward)


def solve_discrete(
    chain: SlotChain, rate: Array, start: Array, observers: Sparse, slots: Array, *, forward: bool
) -> TransientSolution:
    """Solve a DTMC that earns `rate` in each slot, by squaring the matrices of one slot."""
    matrix, order = np.eye(len(chain)), start.shape[1] - 1
    for factor in chain.factors:  # Their product is the transition matrix of one slot.
        matrix = matrix @ factor
    blocks = [rate[:, None] ** k / float(factorial(k)) * matrix for k in range(order + 1)]
    deficit = 1 - matrix.sum(axis=1)
    leaked = np.where(deficit > 1e-15, deficit, 0)  # A smaller deficit is only rounding.
    slot = TransitionMatrices(blocks, leaked, occupation=None if order else np.eye(len(chain)))
    x = np.repeat(start.T[:, None], len(slots), axis=1)
    return _apply_powers(slot, x, np.zeros(x.shape[1:]), slots, observers, forward=forward)


def is_cheaper_than_stepping(chain: SlotChain, order: int, slots: Array) -> bool:
    """Return whether stepping a DTMC slot by slot is slow, and squaring is ten times cheaper."""
    stepping = slots.max() * (chain.entries * (order + 1) + STEP_OVERHEAD)
    return bool(
        stepping > max(_QUICK_STEPPING, 10 * cost(len(chain), order, slots.max(), len(slots)))
    )
