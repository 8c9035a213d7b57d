"""Dense scaling and squaring, for small chains over any horizon.

The transition matrix of a short step is a sum of non-negative terms, and squaring adds only such
terms. Each square has its rows rescaled to their true sum, so errors do not double with it. Every
probability then keeps its relative accuracy, at a cost logarithmic in the horizon.
"""

from math import factorial, frexp, log2

import attrs
import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.evolution.equations import Path, System
from hierarchy.markov.evolution.uniformisation import poisson_weights

TERMS = 22  # of the series for a step in which at most one jump is expected
_MOST_STATES = 2500


def short_step(pace: float) -> float:
    """A power of two, so that every time splits into such steps exactly."""
    return 2.0 ** -frexp(pace)[1]


def cost(size: int, order: int, steps: float, times: int) -> float:
    """In sparse multiplications, of which BLAS does some twenty at once; infinite if too large."""
    if (
        size > _MOST_STATES
        or 8 * size * (order + 2) * (4 * size + 3 * times) > limits.current().memory
    ):
        return np.inf
    products = (order + 1) * (order + 2) / 2 + (order == 0)
    each = products * ((size + times) * size**2 / 20 + 10 * times * size + 1e4)
    return (log2(steps + 1) + 10) * each


@attrs.define
class Leap:
    """A step's backward matrices by order, the chance of leaking, and the occupation times."""

    blocks: list[Array]
    gone: Array
    occupation: Array | None = None

    def applied(self, x: Array) -> tuple[Array, Array]:
        """The columns of moments after it; and if it has occupation times, their integral."""
        after = self.blocks[0] @ x
        for j, block in enumerate(self.blocks[1:], start=1):
            after[:, j:] += block @ x[:, :-j]
        return after, np.zeros(len(x)) if self.occupation is None else self.occupation @ x[:, 0]

    def double(self) -> None:
        """Become the step of twice the length."""
        first = self.blocks[0]
        self.gone = self.gone + first @ self.gone
        if self.occupation is not None:
            self.occupation = self.occupation + first @ self.occupation
        self.blocks = _product(self.blocks, self.blocks)
        self.blocks[0] /= (self.blocks[0].sum(axis=1) + self.gone)[:, None]
        for block in self.blocks:
            block[np.abs(block) < 1e-300] = 0  # subnormal numbers are very slow


def _product(left: list[Array], right: list[Array]) -> list[Array]:
    """The product of two power series of matrices, to the same order."""
    return [
        sum((left[j] @ right[k - j] for j in range(1, k + 1)), left[0] @ right[k])
        for k in range(len(left))
    ]


def first_leap(system: System, length: float, *, occupation: bool) -> Leap:
    """The `Leap` of a short step, by uniformisation."""
    chain, size, pace = system.chain, len(system.chain), 1 / length
    backward = attrs.evolve(system, forward=False)
    weights = poisson_weights(np.ones(1), np.arange(TERMS + system.order))[0]
    beyond = np.append(np.cumsum(weights[::-1])[-2::-1], 0)
    stay, power = (
        (1 - chain.exit / pace)[:, None],
        [np.eye(size)] + [np.zeros((size, size))] * system.order,
    )
    leap = Leap([0 * each for each in power], np.zeros(size), np.zeros((size, size)))
    assert leap.occupation is not None
    for weight, later in zip(weights, beyond, strict=True):
        leap.occupation += later / pace * power[0]
        for block, each in zip(leap.blocks, power, strict=True):
            block += weight * each
        terms = [chain.rates, *backward.couplings]
        power = [
            stay * power[k]
            + sum(term @ power[k - j] for j, term in enumerate(terms[: k + 1])) / pace
            for k in range(len(power))
        ]
    leap.gone = leap.occupation @ chain.leak
    leap.occupation = leap.occupation if occupation else None
    return leap


def _leap_on(
    leap: Leap, x: Array, total: Array, counts: Array, observers: Sparse, *, forward: bool
) -> Path:
    """Take `counts[t]` leaps from each x[:, t], of shape (order + 1, times, states)."""
    levels = 0
    while True:
        if (chosen := counts % 2 == 1).any():
            rows = list(x[:, chosen])
            if leap.occupation is not None:
                total[chosen] += rows[0] @ (leap.occupation if forward else leap.occupation.T)
            x[:, chosen] = _product(rows, [each if forward else each.T for each in leap.blocks])
        counts, levels = counts // 2, levels + 1
        if not counts.any():
            break
        leap.double()
    values = np.stack([(observers @ each.T).T for each in x], axis=2)
    accuracy = Accuracy("scaling and squaring", ROUNDING * (1 + levels))
    return Path(values, (observers @ total.T).T, accuracy)


def by_squaring(system: System, start: Array, observers: Sparse, times: Array) -> Path:
    """Solve the system; integrals are given for order 0 only."""
    length = short_step(system.pace)
    step, series = system.stepper(length, 1.0), np.empty((TERMS + system.order, *start.shape))
    series[0] = start
    for k in range(1, len(series)):
        step(series[k - 1], series[k])
    weights = poisson_weights(times % length / length, np.arange(len(series)))
    x = np.moveaxis(np.tensordot(weights, series, 1), 2, 0).copy()
    total = length * weights[:, 1:] @ np.cumsum(series[:-1, :, 0], axis=0)
    leap = first_leap(system, length, occupation=not system.order)
    return _leap_on(leap, x, total, times // length, observers, forward=system.forward)


def in_slots(
    chain: SlotChain, rate: Array, start: Array, observers: Sparse, slots: Array, *, forward: bool
) -> Path:
    """The same in discrete time, where the first leap is one slot that earns `rate`."""
    matrix, order = np.eye(len(chain)), start.shape[1] - 1
    for factor in chain.factors:
        matrix = matrix @ factor
    blocks = [rate[:, None] ** k / float(factorial(k)) * matrix for k in range(order + 1)]
    gone = 1 - matrix.sum(axis=1)
    leap = Leap(blocks, np.where(gone > 1e-15, gone, 0), None if order else np.eye(len(chain)))
    x = np.repeat(start.T[:, None], len(slots), axis=1)
    return _leap_on(leap, x, np.zeros(x.shape[1:]), slots, observers, forward=forward)


def suits(chain: SlotChain, order: int, slots: Array) -> bool:
    """Whether squaring is much cheaper than taking the slots one by one."""
    stepping = slots.max() * (chain.entries * (order + 1) + 1e4)
    return bool(stepping > max(1e8, 10 * cost(len(chain), order, slots.max(), len(slots))))
