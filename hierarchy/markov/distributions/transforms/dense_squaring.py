"""The transform for a small chain at any horizon, by scaling and squaring of dense matrices.

Each column (frequency) has its own matrix A, which `problem` gives. Uniformisation gives exp(h A)
for a short step h, and each squaring doubles h.
"""

from collections.abc import Iterator
from functools import lru_cache
from math import log2

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.cost_model import CALL_OVERHEAD
from hierarchy.markov.distributions.transforms.problem import FrequencyGrid, TransformProblem
from hierarchy.markov.evolution import squaring
from hierarchy.markov.evolution.equations import MomentEquations
from hierarchy.markov.evolution.uniformisation import poisson_weights

_MOST_STATES = 1500
_POWERS = np.arange(squaring.TERMS + 8)  # for the first step's series; the 8 is a margin
_SHORT_STEP_SQUARINGS = 25  # That series costs about as much as this many squarings.


def cost(problem: TransformProblem, grid: FrequencyGrid, exit_rate: float, times: Array) -> float:
    """Return the cost for rates up to `exit_rate`, or infinity if the chain is too large."""
    if (size := len(problem.chain)) > _MOST_STATES:
        return np.inf
    rate = exit_rate + np.abs(problem.exponents(grid)).max()
    # The weights of a squaring, of the work on each entry and of each time are rough calibrations.
    column_cost = size**3 / 2.5 + 30 * size**2 + 10 * size * len(times) + 600
    squarings = log2(rate * times.max() + 1) + _SHORT_STEP_SQUARINGS
    return squarings * (len(grid.frequencies) * column_cost + CALL_OVERHEAD)


class _TransformMatrices:
    """Each column's transition matrix over a short step, which `square` then doubles in length.

    The step is `span` divided by a power of 2, and the impulses have the rates of `time`. A matrix
    is kept as P + D, where P is the chain's own transition matrix, and D is squared apart from it.
    D can start far below the rounding error of P, and would otherwise be lost in it. A squaring
    replaces D by P D + D (P + D).
    """

    def __init__(
        self, problem: TransformProblem, grid: FrequencyGrid, chain: Chain, time: float, span: float
    ) -> None:
        size, exponents = len(chain), problem.exponents(grid)
        perturbation = exponents[problem.level].T[:, :, None] * np.eye(size)
        if problem.reward.impulses is not None:
            events = problem.reward.impulses(time)
            for amount, factor in zip(problem.amounts, problem.impulse_factors(grid), strict=True):
                rates = events.matrix(events.amount == amount, size).toarray()
                perturbation += factor[:, None, None] * rates
        rate = chain.exit_rates.max() + np.abs(perturbation).sum(axis=2).max()
        self.length = span * min(squaring.short_step(rate * span), 1)
        generator = chain.rates.toarray() - np.diag(chain.exit_rates)
        # The uniformisation rate is 1 / length, so the number of jumps in the step has mean 1.
        self._uniformised = np.eye(size) + self.length * generator
        self._perturbation = self.length * perturbation
        system = MomentEquations(chain, forward=False)
        # `_plain.blocks[0]` is P, and `_difference` is D.
        self._plain = squaring.short_step_matrices(system, self.length, occupation=False)
        self._difference = np.zeros_like(perturbation)
        # Only a Laplace transform, whose frequencies are complex, is treated as damped.
        # `exponents` has the shape (levels, columns), and the first column sets the damping.
        self._damping = -exponents[:, 0].real.min() if np.iscomplexobj(grid.frequencies) else 0
        self.matrices = self._difference  # (columns, states, states), once `powers` has run

    def powers(self) -> Iterator[Array]:
        """Yield the powers of the uniformised matrices, while summing them into `matrices`.

        The iterator must be exhausted before `square` is called.
        """
        plain, difference = np.eye(len(self._uniformised)), np.zeros_like(self._perturbation)
        for weight in poisson_weights(np.ones(1), _POWERS)[0]:
            power = plain + difference
            yield power
            self._difference += weight * difference
            plain = self._uniformised @ plain
            difference = self._uniformised @ difference + self._perturbation @ power
        self.matrices = self._plain.blocks[0] + self._difference

    def square(self) -> None:
        """Replace the matrices by those of a step twice as long."""
        if self._damping * self.length > 1:
            # Once damping has shrunk a matrix, only its own square keeps its relative accuracy.
            self.matrices = self.matrices @ self.matrices
        else:
            plain, difference = self._plain.blocks[0], self._difference
            self._difference = plain @ difference + difference @ self.matrices
            self._plain.square()
            self.matrices = self._plain.blocks[0] + self._difference
        self.length *= 2


def transform(
    problem: TransformProblem, grid: FrequencyGrid, times: Array, negligible: float
) -> Array:
    """Return the transform, with the shape (times, columns). This method ignores `negligible`."""
    chain = problem.constant_chain
    # The span is a power of 2 above the last time, so every time splits into steps exactly.
    span = 1 / squaring.short_step(times.max())
    step = _TransformMatrices(problem, grid, chain, time=0.0, span=span)
    # Uniformisation covers each time's remainder, and binary exponentiation its whole steps.
    counts, remainders = np.divmod(times, step.length)
    x = np.zeros((len(grid.frequencies), len(times), len(chain)), complex)
    weights = poisson_weights(remainders / step.length, _POWERS)
    for power, weight in zip(step.powers(), weights.T, strict=True):
        x += weight[:, None] * (problem.initial.T[..., None, :] @ power)
    while counts.any():
        is_odd = counts % 2 == 1
        x[:, is_odd] = x[:, is_odd] @ step.matrices
        counts //= 2
        step.square()
    return (x @ problem.final).T


def piece_matrices(
    problem: TransformProblem,
    grid: FrequencyGrid,
    chain: Chain,
    time: float,
    length: float,
    order: int,
) -> tuple[Array, Array]:
    """Return each column's transition matrix over a piece, and the integrals of its row sums.

    The piece has the rates of `chain`, and the impulse rates of `time`. The integrals are weighted
    by t^j / j! for j below `order`, and have the shape (columns, states, order).
    """
    step, j = _TransformMatrices(problem, grid, chain, time, length), np.arange(order)
    integrals = np.zeros((len(grid.frequencies), len(chain), order), complex)
    for power, k in zip(step.powers(), _POWERS, strict=True):
        # These weights are the integrals of t^j / j! times the Poisson probability of k.
        weights = step.length ** (j + 1) * special.comb(k + j, j) * special.gammainc(k + j + 1, 1)
        integrals += power.sum(axis=2, keepdims=True) * weights
    while step.length < length:
        # The second half of the doubled step adds the same integrals, delayed by the first half.
        integrals = integrals + step.matrices @ integrals @ time_shift(step.length, order)
        step.square()
    return step.matrices, integrals


@lru_cache(1024)
def time_shift(delay: float, order: int) -> Array:
    """Return the matrix that maps a row of the terms t^j / j! to those of (t + delay)^j / j!."""
    lags = np.abs(np.arange(order) - np.arange(order)[:, None])
    return np.triu(delay**lags / special.factorial(lags))
