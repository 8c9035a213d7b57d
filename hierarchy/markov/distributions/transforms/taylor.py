"""Uniformised Taylor steps for the equations of a transform, x' = A x with a complex A.

`problem` gives A, and x has one column for each frequency. With the uniformisation rate q, a step
of length h sums Poisson(k; q h) (I + A / q)^k x over k. The powers can grow, because A has
imaginary terms, so the step is kept short enough that little is lost to cancellation. The kernel
carries four frequencies in each vector register.

The `exponents` are the terms that A adds to the generator's diagonal, by reward level and column.
"""

from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel
from hierarchy.base.threads import run_in_slices
from hierarchy.markov.compute import simd
from hierarchy.markov.compute.csr import CsrArrays
from hierarchy.markov.compute.sparse_product import SparseProduct
from hierarchy.markov.cost_model import SWEEP_OVERHEAD
from hierarchy.markov.distributions.transforms.problem import FrequencyGrid, TransformProblem
from hierarchy.markov.evolution.uniformisation import poisson_limit, poisson_weights

_MOST_GROWTH = 8.0  # The terms of one step may grow by e to this power before they cancel.


class TaylorPlan(NamedTuple):
    """A number of equal `steps`, each uniformised at `rate` and truncated after `terms` terms."""

    steps: int
    rate: float
    terms: int

    def cost(self, problem: TransformProblem, columns: int) -> float:
        """Return the cost of taking all the steps with that many columns."""
        chain, n_amounts = problem.constant_chain, len(problem.amounts)
        # The weights of the work on each state and on each impulse are rough calibrations.
        entries = chain.rates.nnz + 6 * len(chain) * (1 + 2 * n_amounts)
        term_cost = entries * columns / 2 + SWEEP_OVERHEAD * (1 + n_amounts)
        return float(self.steps) * self.terms * term_cost


def centred_exponents(problem: TransformProblem, grid: FrequencyGrid) -> tuple[Array, Array]:
    """Return the exponents less each column's mid-range imaginary part, and what was subtracted.

    The subtraction slows the rotation of x, and a factor exp(rotation * t) undoes it.
    """
    exponents = problem.exponents(grid)
    rotation = 0.5j * (exponents.imag.max(axis=0) + exponents.imag.min(axis=0))
    return exponents - rotation, rotation


def plan(
    problem: TransformProblem,
    exponents: Array,
    horizon: float,
    most_terms: float = np.inf,
    longest: float = np.inf,
) -> TaylorPlan:
    """Return the candidate plan that reaches the horizon with the fewest terms in all.

    No step is longer than `longest`, or needs more than about `most_terms` terms.
    """
    chain = problem.constant_chain
    # This rate keeps the real part of the diagonal of I + A / q positive.
    least_rate = chain.exit_rates.max() - exponents.real.min() + 1 / horizon
    if problem.reward.impulses is not None:  # Self-loops that earn impulses count as jumps too.
        least_rate += problem.reward.impulses(0.0).matrix(np.ones(1), len(chain)).diagonal().max()
    frequency, plans = np.abs(exponents.imag).max(), []
    fewest = ceil(horizon * max(np.hypot(least_rate, frequency) / most_terms, 1 / longest)) or 1
    # The candidates start from steps so short that the growth needs no higher rate. Each further
    # one has two thirds as many steps.
    for steps in {
        max(ceil(frequency * horizon / _MOST_GROWTH / 1.5**k), fewest) for k in range(16)
    }:
        # The terms grow at the rate hypot(rate, frequency) - rate, which a higher rate lowers.
        allowed_growth = _MOST_GROWTH * steps / horizon
        # The second argument is the rate at which that growth equals the allowed one.
        rate = max(least_rate, (frequency**2 - allowed_growth**2) / (2 * allowed_growth))
        terms = poisson_limit(np.hypot(rate, frequency) * horizon / steps, 1e-16) + 1
        plans.append(TaylorPlan(steps, rate, terms))
    return min(plans, key=lambda each: (each.steps * each.terms, each))


def impulse_terms(
    problem: TransformProblem, grid: FrequencyGrid, *, forward: bool
) -> list[tuple[SparseProduct, Array]]:
    """Return, for each amount, the product with its events' rates, and exp(i w amount) - 1."""
    if problem.reward.impulses is None:
        return []
    events, terms = problem.reward.impulses(0.0), []
    for amount, factor in zip(problem.amounts, problem.impulse_factors(grid), strict=True):
        matrix = events.matrix(events.amount == amount, len(problem.chain))
        matrix.eliminate_zeros()
        terms.append((SparseProduct(matrix.T.tocsr() if forward else matrix), factor))
    return terms


def _padded(columns: Array) -> Array:
    """Return an aligned copy, with columns added to fill whole vector registers."""
    padded = simd.aligned_zeros(*columns.shape)
    padded[:, : columns.shape[1]] = columns
    return padded


class _UniformisedMatrix(NamedTuple):
    """I + A / q without the impulses, for complex columns that are laid out as pairs of doubles."""

    rates: CsrArrays
    stay: Array  # 1 - exit rate / q, for each state
    level: Array  # the reward level of each state
    real_factors: Array  # (levels, doubles): the factors of a state's own entries
    imaginary_factors: Array  # the factors of those entries with their two parts exchanged


class TaylorStepper:
    """The steps of a `TaylorPlan` over a `horizon`.

    To observe x is to reduce it to the transform: `initial @ x` for the backward equations, and
    `final @ x` for the forward ones.
    """

    def __init__(
        self,
        problem: TransformProblem,
        grid: FrequencyGrid,
        exponents: Array,
        plan: TaylorPlan,
        horizon: float,
        *,
        forward: bool,
    ) -> None:
        chain, rate = problem.constant_chain, plan.rate
        self.length, self._scale = horizon / plan.steps, 1 / rate
        self._weights = poisson_weights(np.array([rate * self.length]), np.arange(plan.terms))[0]
        # On pairs of doubles, (a + i b) (u + i v) is (a, a) * (u, v) + (-b, b) * (v, u).
        self._matrix = _UniformisedMatrix(
            CsrArrays.of(chain.incoming if forward else chain.rates),
            1 - chain.exit_rates / rate,
            problem.level,
            _padded(exponents.real / rate * (1 + 1j)).view(float),
            _padded(exponents.imag / rate * (-1 + 1j)).view(float),
        )
        observer = problem.final if forward else problem.initial
        self._observe = SparseProduct(sparse.csr_array(observer[None]))
        self._impulses = [
            (events, _padded(factor[None] / rate))
            for events, factor in impulse_terms(problem, grid, forward=forward)
        ]

    def step(self, start: Array) -> tuple[Array, Array]:
        """Return the columns one step later, and the observed powers as (terms, columns)."""
        (size, columns), has_impulses = start.shape, bool(self._impulses)
        # x is the latest power, `spare` receives the next, and `total` is their weighted sum.
        x, spare, total = (_padded(start * factor) for factor in (1, 0, self._weights[0]))
        observed = np.empty((len(self._weights), x.shape[1]), complex)
        self._observe(x, observed[:1])
        work = (len(self._matrix.rates.indices) + 4 * size) * x.shape[1] / 2
        operator = self._matrix, self._scale, has_impulses
        for k in range(1, len(observed)):
            if has_impulses:
                spare[:] = sum(events(x) * factor for events, factor in self._impulses)
            arrays = x.view(float), spare.view(float), total.view(float)
            run_in_slices(_add_term, size, work, *operator, self._weights[k], *arrays)
            x, spare = spare, x
            self._observe(x, observed[k : k + 1])
        return np.ascontiguousarray(total[:, :columns]), np.ascontiguousarray(observed[:, :columns])


@kernel
def _add_term(
    matrix: _UniformisedMatrix,
    scale: float,
    adds_to_out: bool,
    weight: float,
    x: Array,
    out: Array,
    total: Array,
    first: int,
    last: int,
) -> None:
    """Compute rows of one Taylor term, out = matrix x, and then add weight * out to `total`.

    `scale` is 1 / q. If `adds_to_out`, then `out` already holds the impulses' part of the term.
    """
    indptr, indices, data = matrix.rates.indptr, matrix.rates.indices, matrix.rates.data
    width = x.shape[1]
    for row in range(first, last):
        begin, end = indptr[np.uint64(row)], indptr[np.uint64(row + 1)]
        stay, level_start = matrix.stay[np.uint64(row)], matrix.level[np.uint64(row)] * width
        for column in range(0, width, simd.WIDTH):
            moved, at = simd.zeros(), row * width + column
            for entry in range(begin, end):
                block = simd.load(x, indices[entry] * width + column)
                moved = simd.add_scaled(moved, data[entry], block)
            own = simd.load(x, at)
            real = simd.load(matrix.real_factors, level_start + column)
            imaginary = simd.load(matrix.imaginary_factors, level_start + column)
            term = simd.add_scaled(simd.load(out, at) if adds_to_out else simd.zeros(), stay, own)
            term = simd.add_product(term, real, own)
            term = simd.add_product(term, imaginary, simd.swap_parts(own))
            term = simd.add_scaled(term, scale, moved)
            simd.store(out, at, term)
            simd.store(total, at, simd.add_scaled(simd.load(total, at), weight, term))
