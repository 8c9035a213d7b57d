"""The state probabilities of a DTMC and the moments of its reward, computed slot by slot.

A slot is one step of the DTMC. The solution x has the shape (states, order + 1), and holds the
scaled moments E[Y^k; state] / k! of the accumulated reward Y. A `Step` is called as
step(x, out), and writes the next solution into `out`. Each row of `observers` is a linear function
of the states, and only its product with x is reported.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.compilation import kernel
from hierarchy.base.threads import run_in_slices
from hierarchy.markov.accuracy import EPSILON, ROUNDING, Accuracy
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.compute import simd
from hierarchy.markov.compute.sparse_product import Step
from hierarchy.markov.evolution.equations import TransientSolution
from hierarchy.markov.evolution.uniformisation import observed_powers


def solve(step: Step, start: Array, observers: Sparse, slots: Array) -> TransientSolution:
    """Apply `step` once for each slot, and observe the solution at the given `slots`."""
    values = np.zeros((len(slots), observers.shape[0], start.shape[1]))
    integrals, count = np.zeros(values.shape[:2]), int(slots.max()) + 1
    for first, block, sums in observed_powers(step, start, observers, count):
        inside = (slots >= first) & (slots < first + len(block))
        rows = slots[inside].astype(int) - first
        values[inside], integrals[inside] = block[rows], sums[rows]
    return TransientSolution(
        values, integrals, Accuracy("slot recursion", ROUNDING + count * EPSILON)
    )


def moment_stepper(
    chain: SlotChain, rate: Array, centres: Array, order: int, *, forward: bool
) -> Step:
    """Return the step for the scaled moments. In slot n the reward is `rate - centres[n]`.

    The step counts its own calls to know n. It applies theorem 3 (forward) or 4 (backward) of
    Angius, Horváth and Colledani, whose paper `equations` cites.
    """
    # `levels` are the distinct rates, and `level` is each state's index among them.
    levels, level = np.unique(rate, return_inverse=True)
    move, spare = chain.stepper(forward=forward), np.empty((len(chain), order + 1))
    remaining_centres = iter(centres)

    def step(x: Array, out: Array) -> None:
        amounts = levels - next(remaining_centres)
        if forward:
            add_amounts(x, amounts, level, spare)
            move(spare, out)
        else:
            move(x, spare)
            add_amounts(spare, amounts, level, out)

    return step


def add_amounts(x: Array, amounts: Array, level: Array, out: Array) -> None:
    """Given the scaled moments of Y in each row of `x`, write those of Y + amounts[level[row]].

    By the binomial theorem, out[row, k] is the sum over j of x[row, j] a^(k - j) / (k - j)!, where
    a is the row's amount.
    """
    orders = np.arange(x.shape[1])
    # Each row holds a^n / n!, after as many zeros, which stand for the negative powers.
    series = np.zeros((len(amounts), 2 * len(orders)))
    series[:, len(orders) :] = amounts[:, None] ** orders / special.factorial(orders)
    convolve: Callable[..., None] = _convolve_wide if len(orders) >= simd.WIDTH else _convolve
    rough_work = x.size * len(orders) / 8  # in multiplications, with a heuristic divisor
    run_in_slices(convolve, len(x), rough_work, x, series, level, out)


@kernel
def _convolve(x: Array, series: Array, level: Array, out: Array, first: int, last: int) -> None:
    """Convolve rows of `x` with their zero-padded `series`, as `add_amounts` describes."""
    columns = x.shape[1]
    for row in range(first, last):
        for k in range(columns):
            total = 0.0
            for j in range(k + 1):
                total += x[row, j] * series[level[row], columns + k - j]
            out[row, k] = total


@kernel
def _convolve_wide(
    x: Array, series: Array, level: Array, out: Array, first: int, last: int
) -> None:
    """Do the work of `_convolve` for `simd.WIDTH` orders at a time."""
    columns = x.shape[1]
    for row in range(first, last):
        origin = (2 * level[row] + 1) * columns  # the flat index of the series' constant term
        # Each pass writes the orders from k on. The last pass may overlap the one before it.
        for end in range(columns, 0, -simd.WIDTH):
            k = max(end - simd.WIDTH, 0)
            even = odd = simd.zeros()  # The sums over even and odd j can run in parallel.
            for j in range(0, k + simd.WIDTH - 1, 2):
                even = simd.add_scaled(even, x[row, j], simd.load(series, origin + k - j))
                odd = simd.add_scaled(odd, x[row, j + 1], simd.load(series, origin + k - j - 1))
            if k % 2:
                j = k + simd.WIDTH - 1
                even = simd.add_scaled(even, x[row, j], simd.load(series, origin + k - j))
            simd.store(out, row * columns + k, simd.add_scaled(even, 1.0, odd))
