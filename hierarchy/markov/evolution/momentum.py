"""Uniformisation with fewer sparse products, by a three-term recurrence with momentum.

The recurrence is that of the heavy-ball method, or second-order Richardson iteration. Its use for
uniformisation, and the error bound below, are derived here.

Let P = I + Q / rate be the matrix of `uniformisation`, and F[0] the start. With the momentum d, let

    F[k+1] = (1 + d) P F[k] - d F[k-1],  so that  P F[k] = (F[k+1] + d F[k-1]) / (1 + d).

So P^n F[0] is the mean of F[K], where K is the position after n steps of a random walk that steps
back d times as often as forward. That walk gets less far than n, so fewer F[k] are needed than
powers of P. At k = 0 the momentum is 0, so the walk stays at or above 0. After that, Chebyshev
polynomials have d = 1. Here d is adapted during the run, to be as large as it can without the F[k]
growing. That depends on how far the chain is from reversible.

The F[k] are vectors of the backward equations. A walk that reaches the last one is stopped there,
and the exact evolution from it could not have increased its maximum norm. The error is therefore at
most twice that norm times the probability of getting there, plus the rounding of each F[k].

This method is kept beside plain uniformisation for its speed. For the reward to time 100 of the
Kanban net with 454,475 states, at tolerance 1e-6 on one thread, it is 1.9 times as fast. The
default tolerance rarely leaves room for its added rounding.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.compilation import inlined, kernel
from hierarchy.base.threads import run_in_slices
from hierarchy.markov.accuracy import EPSILON, Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.compute.interleaved_rows import (
    SlicedEllpack,
    SlicedProduct,
    slice_dots,
    slice_rows,
)
from hierarchy.markov.compute.sparse_product import SparseProduct
from hierarchy.markov.evolution.equations import LinearEquations, MomentEquations, TransientSolution
from hierarchy.markov.evolution.uniformisation import truncation, uniformise
from hierarchy.markov.linear.krylov import max_norm

_LEAST_COST = 5e8  # Cheaper runs are left to plain uniformisation.
_CHECK_INTERVAL = 4  # the number of steps between two checks of the norm
_INITIAL_MOMENTUM, _MOST_MOMENTUM = 0.3, 0.95
_INCREMENT = 0.02  # It is added to the momentum while the norm is within its initial value.
_BACK_OFF = 0.7  # It multiplies the momentum while the norm is above that value and growing.
_LEAST_SIGNAL = 0.01  # A result below this share of the norm would be lost in the rounding.
# The Chernoff bound in `_run_recurrence` takes the best of these values of its parameter s.
_DISCOUNTS = np.geomspace(1e-6, 2, 96)


def is_worthwhile(
    system: LinearEquations, mean_steps: float, observers: Sparse, tolerance: float
) -> bool:
    """Return whether the method applies and pays.

    It needs one expectation of a large chain, by the backward equations, and a tolerance that
    leaves room for the added rounding.
    """
    if (
        not isinstance(system, MomentEquations)
        or system.forward
        or system.order
        or observers.shape[0] > 1
    ):
        return False
    terms, tail, _ = truncation(system, mean_steps, order=0, tolerance=tolerance)
    # The second condition keeps the cost of solving the walk small beside that of the chain. The
    # factors 100 and 20 are heuristic margins.
    is_large = terms * system.step_cost > _LEAST_COST and system.step_cost > 100 * terms
    return is_large and tail > 20 * terms * EPSILON


def uniformise_with_momentum(
    system: LinearEquations,
    rate: float,
    start: Array,
    observers: Sparse,
    times: Array,
    tolerance: float,
) -> TransientSolution:
    """Return the result of `uniformise`, to the same error.

    Any time at which the error bound is too large is solved again by `uniformise` itself.
    """
    assert isinstance(system, MomentEquations)
    mean_steps = rate * float(times.max())
    # For an expectation (order 0), plain uniformisation would take these terms, leave out a Poisson
    # tail of probability `tail`, and state the relative error `error`. This method must match it.
    plain_terms, tail, error = truncation(system, mean_steps, order=0, tolerance=tolerance)
    history = _run_recurrence(system, rate, start, observers, plain_terms, mean_steps, tail)
    if history is None:
        return uniformise(system, rate, start, observers, times, tolerance)
    momenta, observed, norms = history
    norms *= abs(observers).sum()  # They now bound the observed values.

    # In continuous time the walk is a birth-death chain on the terms, and the last term absorbs.
    births = rate / (1 + momenta[:-1])
    deaths = np.append((rate - births)[1:], 0.0)
    walk = MomentEquations(
        Chain.from_matrix(sparse.diags_array([births, deaths], offsets=[1, -1])), forward=True
    )
    at_first, at_last = np.eye(1, len(norms)).T, np.eye(1, len(norms), len(norms) - 1)[0]
    # An observer is a row of weights on the states. These three give the result, the truncation
    # error and the expected norm. An absorbed walk uses the last term in place of a later one, and
    # the two differ by at most twice the norm. The walk gets a hundredth of the tolerance.
    walk_observers = sparse.csr_array([observed, at_last * 2 * norms[-1], norms])
    mixed = uniformise(walk, rate, at_first, walk_observers, times, tolerance / 100)
    values, integrals = mixed.values[:, :1], mixed.integrals[:, :1]
    # Values are by time, observer and order, and integrals by time and observer. The error is the
    # truncation, plus the rounding of each step, plus the error in the walk's own solution.
    errors = mixed.values[:, 1, 0] + 2 * EPSILON * rate * mixed.integrals[:, 2]
    errors += mixed.accuracy.error * mixed.values[:, 2, 0]

    misses = ~(errors <= error * np.abs(values[:, 0, 0]))  # A NaN is a miss too.
    misses |= ~(errors * times <= error * np.abs(integrals[:, 0]))
    if misses.any():
        plain = uniformise(system, rate, start, observers, times[misses], tolerance)
        values[misses], integrals[misses] = plain.values, plain.integrals
    return TransientSolution(values, integrals, Accuracy("uniformisation with momentum", error))


def _run_recurrence(
    system: MomentEquations,
    rate: float,
    start: Array,
    observers: Sparse,
    plain_terms: int,
    mean_steps: float,
    tail: float,
) -> Array | None:
    """Return three rows over k: the momentum used from F[k], its observed value, and its norm.

    Between two checks, the norm is the latest one known. The result is None if the observed values
    are still too small after an eighth of the `plain_terms` that uniformisation would take.
    """
    step, observe = _stepper(system, rate), SparseProduct(observers)
    previous, x = np.zeros_like(start), start.copy()
    initial_norm = norm = max_norm(start)
    terms, momentum = [[0.0, observe(x).item(), norm]], _INITIAL_MOMENTUM
    # `passage` is the Laplace transform of the walk's first-passage time from term k to k + 1:
    #     passage[k] = 1 / ((1 + d) (1 + s) - d passage[k-1]).
    # By Chernoff's bound, the walk passes term k within the horizon with a probability of at most
    # exp(s * mean_steps) times the product of these. `log_passage` is that product's logarithm.
    passage, log_passage = np.zeros((2, len(_DISCOUNTS)))
    while True:
        used = terms[-1][0]  # the momentum for this step
        passage = 1 / ((1 + used) * (1 + _DISCOUNTS) - used * passage)
        log_passage += np.log(passage)
        step(x[:, 0], used, previous[:, 0])
        previous, x = x, previous
        log_chernoff_bound = (log_passage + _DISCOUNTS * mean_steps).min()
        # The result may be as small as _LEAST_SIGNAL of the norm. The factor 4 is a margin.
        is_last = log_chernoff_bound < np.log(tail * _LEAST_SIGNAL / 4)
        if is_last or len(terms) % _CHECK_INTERVAL == 0:
            earlier_norm, norm = norm, max_norm(x)
            if norm <= initial_norm * (1 + 1e-9):  # The factor allows for rounding.
                momentum = min(momentum + _INCREMENT, _MOST_MOMENTUM)
            elif norm > earlier_norm:
                momentum *= _BACK_OFF
        terms.append([momentum, observe(x).item(), norm])
        if is_last:
            return np.array(terms).T
        if len(terms) == plain_terms // 8:
            signal = max(abs(value) for _, value, _ in terms)
            if signal <= _LEAST_SIGNAL * initial_norm:
                return None


def _stepper(system: MomentEquations, rate: float) -> Callable[[Array, float, Array], None]:
    """Return the function of F[k], d and F[k-1] that overwrites F[k-1] with F[k+1]."""
    # `plain` multiplies by P = I + Q / rate, which is one step of plain uniformisation.
    size, plain = len(system.chain), system.uncoupled_stepper(scale=1 / rate, keep=1.0)
    if isinstance(plain, SlicedProduct):  # One fused pass also halves the waits for the threads.
        return partial(plain.run, _step_with_momentum)
    stepped = np.empty((size, 1))

    def step(x: Array, momentum: float, previous: Array) -> None:
        plain(x[:, None], stepped)
        run_in_slices(_add_momentum, size, 2 * size, stepped[:, 0], momentum, previous)

    return step


@inlined
def _extrapolate(stepped: float, momentum: float, previous: float) -> float:
    """Return one entry of F[k+1], from that entry of P F[k] and of F[k-1]."""
    return stepped + momentum * (stepped - previous)


@kernel
def _add_momentum(stepped: Array, momentum: float, previous: Array, first: int, last: int) -> None:
    """Overwrite rows of F[k-1] with (1 + d) P F[k] - d F[k-1], where `stepped` is P F[k]."""
    for i in range(np.uint64(first), np.uint64(last)):
        previous[i] = _extrapolate(stepped[i], momentum, previous[i])


@kernel
def _step_with_momentum(
    matrix: SlicedEllpack,
    diagonal: Array,
    x: Array,
    momentum: float,
    previous: Array,
    first: int,
    last: int,
) -> None:
    """Overwrite F[k-1] with F[k+1] of the recurrence, for groups of four interleaved rows.

    `compute.interleaved_rows` describes the format. Below, a to d are the four rows' sums.
    """
    for group in range(first, last):
        (a, b, c, d), (i, j, k, m) = slice_dots(matrix, group, x), slice_rows(group, len(x))
        # The last group may repeat a row, so all four are read before any is written.
        a = _extrapolate(a + diagonal[i] * x[i], momentum, previous[i])
        b = _extrapolate(b + diagonal[j] * x[j], momentum, previous[j])
        c = _extrapolate(c + diagonal[k] * x[k], momentum, previous[k])
        previous[m] = _extrapolate(d + diagonal[m] * x[m], momentum, previous[m])
        previous[k] = c
        previous[j] = b
        previous[i] = a
