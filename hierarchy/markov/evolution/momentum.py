"""Uniformisation in fewer products, by steps that overshoot.

With F[k+1] = (1 + d) P F[k] - d F[k-1], a step of P takes F[k] to a mixture of F[k+1] and F[k-1].
So the powers of P are mixtures of the F[k], weighted by a random walk that steps back d times as
often as forth, and a walk of n steps gets less far than n. Chebyshev's polynomials have d = 1. Here
d is as large as it can be without the F[k] growing, which depends on how much the chain circulates.

Backward equations never enlarge the greatest entry. So the error is at most that entry of the last
F, times the chance that the walk gets there; and each visit to an F[k] adds its rounding.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.compilation import inlined, kernel
from hierarchy.base.threads import in_parts
from hierarchy.markov.accuracy import EPSILON, Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.compute.interleaved_rows import Interleaved, Sliced, dots, rows_of
from hierarchy.markov.compute.sparse_product import Product
from hierarchy.markov.evolution.equations import Equations, Path, System
from hierarchy.markov.evolution.uniformisation import planned, uniformise
from hierarchy.markov.linear.krylov import greatest

_WORTHWHILE = 5e8  # multiplications of the plain steps
_LOOK_EVERY = 4  # steps
_FIRST, _MORE, _LESS, _MOST = 0.3, 0.02, 0.7, 0.95  # the overshoot d, and how a look changes it
_SLIGHT = 0.01  # of the greatest entry: a figure that would drown in its rounding
_DISCOUNTS = np.geomspace(1e-6, 2, 96)  # per step, for Chernoff's bound on how far the walk gets


def suits(system: Equations, steps: float, observers: Sparse, tolerance: float) -> bool:
    """For one expectation on a large chain, if the tolerance leaves room for the added rounding."""
    if not isinstance(system, System) or system.forward or system.order or observers.shape[0] > 1:
        return False
    count, tail, _ = planned(system, steps, 0, tolerance)
    is_large = count * system.step_cost > _WORTHWHILE and system.step_cost > 100 * count
    return is_large and tail > 20 * count * EPSILON


def with_momentum(
    system: Equations, pace: float, start: Array, observers: Sparse, times: Array, tolerance: float
) -> Path:
    """The same as `uniformise`, to the same error; and by that wherever it falls short."""
    assert isinstance(system, System)  # as `suits` has seen
    count, tail, error = planned(system, pace * float(times.max()), 0, tolerance)
    terms = _terms(system, pace, start, observers, count, pace * float(times.max()), tail)
    if terms is None:
        return uniformise(system, pace, start, observers, times, tolerance)
    overshoots, seen, sizes = terms
    sizes *= abs(observers).sum()
    forth = pace / (1 + overshoots[:-1])  # the last term keeps the walk
    back = np.append((pace - forth)[1:], 0.0)
    walk = System(Chain.of(sparse.diags_array([forth, back], offsets=[1, -1])), forward=True)
    first, last = np.eye(1, len(seen)).T, np.eye(1, len(seen), len(seen) - 1)[0]
    watched = sparse.csr_array([seen, last * 2 * sizes[-1], sizes])
    mixed = uniformise(walk, pace, first, watched, times, tolerance / 100)
    values, integrals = mixed.values[:, :1], mixed.integrals[:, :1]
    doubts = mixed.values[:, 1, 0] + 2 * EPSILON * pace * mixed.integrals[:, 2]
    doubts += mixed.accuracy.error * mixed.values[:, 2, 0]
    is_short = ~(doubts <= error * np.abs(values[:, 0, 0]))
    is_short |= ~(doubts * times <= error * np.abs(integrals[:, 0]))
    if is_short.any():
        plain = uniformise(system, pace, start, observers, times[is_short], tolerance)
        values[is_short], integrals[is_short] = plain.values, plain.integrals
    return Path(values, integrals, Accuracy("uniformisation with momentum", error))


def _terms(
    system: System,
    pace: float,
    start: Array,
    observers: Sparse,
    count: int,
    steps: float,
    tail: float,
) -> Array | None:
    """For each F[k]: the overshoot from it, what is seen of it, and its greatest entry.

    Between two looks, that entry is the latest known. None if too little is seen.
    """
    step, observe = _stepper(system, pace), Product(observers)
    before, x = np.zeros_like(start), start.copy()
    first = size = greatest(start)
    terms, overshoot = [[0.0, observe(x).item(), size]], _FIRST
    passage, reached = np.zeros((2, len(_DISCOUNTS)))  # transforms: of one step forth, and of all
    while True:
        taken = terms[-1][0]
        passage = 1 / ((1 + taken) * (1 + _DISCOUNTS) - taken * passage)
        reached += np.log(passage)
        step(x[:, 0], taken, before[:, 0])
        before, x = x, before
        is_last = (reached + _DISCOUNTS * steps).min() < np.log(tail * _SLIGHT / 4)
        if is_last or len(terms) % _LOOK_EVERY == 0:
            earlier, size = size, greatest(x)
            if size <= first * (1 + 1e-9):
                overshoot = min(overshoot + _MORE, _MOST)
            elif size > earlier:
                overshoot *= _LESS
        terms.append([overshoot, observe(x).item(), size])
        if is_last:
            return np.array(terms).T
        if len(terms) == count // 8 and max(abs(term[1]) for term in terms) <= _SLIGHT * first:
            return None


def _stepper(system: System, pace: float) -> Callable[[Array, float, Array], None]:
    """It takes F[k] and d, and puts F[k+1] in the place of F[k-1]."""
    size, plain = len(system.chain), system.within_orders(1 / pace, 1.0)
    if isinstance(plain, Sliced):  # in one pass, which also halves the waits for a thread
        return partial(plain.run, _step_and_overshoot)
    stepped = np.empty((size, 1))

    def step(x: Array, overshoot: float, before: Array) -> None:
        plain(x[:, None], stepped)
        in_parts(_overshoot, size, 2 * size, stepped[:, 0], overshoot, before)

    return step


@inlined
def _beyond(stepped: float, overshoot: float, before: float) -> float:
    return stepped + overshoot * (stepped - before)


@kernel
def _overshoot(stepped: Array, overshoot: float, before: Array, first: int, last: int) -> None:
    for i in range(np.uint64(first), np.uint64(last)):
        before[i] = _beyond(stepped[i], overshoot, before[i])


@kernel
def _step_and_overshoot(
    matrix: Interleaved,
    diagonal: Array,
    x: Array,
    overshoot: float,
    before: Array,
    first: int,
    last: int,
) -> None:
    for group in range(first, last):
        (a, b, c, d), (i, j, k, m) = dots(matrix, group, x), rows_of(group, len(x))
        a = _beyond(a + diagonal[i] * x[i], overshoot, before[i])
        b = _beyond(b + diagonal[j] * x[j], overshoot, before[j])
        c = _beyond(c + diagonal[k] * x[k], overshoot, before[k])
        before[m] = _beyond(d + diagonal[m] * x[m], overshoot, before[m])
        before[k] = c
        before[j] = b
        before[i] = a
