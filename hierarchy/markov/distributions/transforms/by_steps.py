"""The transform by sparse products, which carry many frequencies in each pass."""

from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.compute.compilation import Array, summing_kernel
from hierarchy.markov.compute.sparse_product import Product
from hierarchy.markov.compute.threads import in_parts
from hierarchy.markov.distributions.transforms.waves import Total, Waves
from hierarchy.markov.evolution.uniformisation import poisson_limit, poisson_weights

_GROWTH = 8.0  # the terms of one Taylor step may grow by e to this power before they cancel
_LOOK_EVERY = 64  # slots between two looks for columns that have become geometric


class Plan(NamedTuple):
    """Taylor steps of equal length, each uniformised at a pace and cut after so many terms."""

    steps: int
    pace: float
    terms: int


def unturned(total: Total, waves: Waves) -> tuple[Array, Array]:
    """The exponents less each column's middle rate of turning, and that rate."""
    exponents = total.exponents(waves)
    turn = 0.5j * (exponents.imag.max(axis=0) + exponents.imag.min(axis=0))
    return exponents - turn, turn


def plan(total: Total, exponents: Array, horizon: float, most_terms: float = np.inf) -> Plan:
    """The cheapest steps to a horizon."""
    chain = total.chain
    assert isinstance(chain, Chain)
    floor = chain.exit.max() - exponents.real.min() + 1 / horizon
    if total.reward.impulses is not None:
        floor += total.reward.impulses(0.0).matrix(np.ones(1), len(chain)).diagonal().max()
    swing, plans = np.abs(exponents.imag).max(), []
    fewest = ceil(np.hypot(floor, swing) * horizon / most_terms) or 1
    for steps in {max(ceil(swing * horizon / _GROWTH / 1.5**k), fewest) for k in range(16)}:
        slack = _GROWTH * steps / horizon
        pace = max(floor, (swing**2 - slack**2) / (2 * slack))
        terms = poisson_limit(np.hypot(pace, swing) * horizon / steps, 1e-16) + 1
        plans.append(Plan(steps, pace, terms))
    return min(plans, key=lambda each: (each.steps * each.terms, each))


def cost(total: Total, waves: Waves, horizon: float) -> float:
    """A rough count of the multiplications."""
    chain, columns = total.chain, len(waves.frequencies)
    if isinstance(chain, SlotChain):
        return horizon * (chain.entries * columns / 2 + 2e4)
    return cost_of(plan(total, total.exponents(waves), horizon), total, columns)


def cost_of(plan: Plan, total: Total, columns: int) -> float:
    """The same for a plan."""
    (steps, _, terms), chain = plan, total.chain
    assert isinstance(chain, Chain)
    entries = chain.rates.nnz + 6 * len(chain) * (1 + 2 * len(total.amounts))
    return float(steps) * terms * (entries * columns / 2 + 3e4 * (1 + len(total.amounts)))


def in_slots(total: Total, waves: Waves, times: Array, negligible: float) -> Array:
    """Slot by slot, and by repeating its ratio once a column has settled."""
    assert isinstance(total.chain, SlotChain)
    move, turns = total.chain.stepper(forward=False), np.exp(total.exponents(waves))
    observe = Product(sparse.csr_array(total.initial[None]))
    x, spare = total.start(waves), total.start(waves)
    slots, row = np.unique(times.astype(int), return_inverse=True)
    rows = {slot: k for k, slot in enumerate(slots.tolist())}
    seen, alive = np.tile(observe(x)[0], (len(slots), 1)), np.arange(x.shape[1])
    for slot in range(1, slots[-1] + 1):
        move(x, spare)
        x, spare = spare, x
        in_parts(_turn, len(x), x.size, turns, total.kind, x)
        if slot in rows:
            seen[rows[slot], alive] = observe(x)[0]
        if slot % _LOOK_EVERY:
            continue
        ratio, doubt = _geometric(spare, x, slots[-1] + 1 - slot)
        if (settled := doubt < negligible).sum() >= min(4, len(alive)):
            later = slots > slot
            ahead = ratio[settled] ** (slots[later, None] - slot)
            seen[np.ix_(later, alive[settled])] = observe(x)[0, settled] * ahead
            if settled.all():
                break
            alive, turns, x = alive[~settled], turns[:, ~settled].copy(), x[:, ~settled].copy()
            spare = np.empty_like(x)
    return seen[row]


def earnings(total: Total, waves: Waves, *, forward: bool) -> list[tuple[Product, Array]]:
    """For each amount: its events' rates, and the share of them that it adds to each column."""
    if total.reward.impulses is None:
        return []
    events, terms = total.reward.impulses(0.0), []
    for amount, turn in zip(total.amounts, total.turns(waves), strict=True):
        matrix = events.matrix(events.amount == amount, len(total.chain))
        matrix.eliminate_zeros()
        terms.append((Product(matrix.T.tocsr() if forward else matrix), turn))
    return terms


class Taylor:
    """Steps of the uniformised equations. Backward they observe the start, and forward the end."""

    def __init__(
        self,
        total: Total,
        waves: Waves,
        exponents: Array,
        plan: Plan,
        horizon: float,
        *,
        forward: bool,
    ) -> None:
        chain, pace = total.chain, plan.pace
        assert isinstance(chain, Chain)
        self.length, self._kind, self._exponents = (
            horizon / plan.steps,
            total.kind,
            exponents / pace,
        )
        self._weights = poisson_weights(np.array([pace * self.length]), np.arange(plan.terms))[0]
        self._move = Product(
            chain.incoming if forward else chain.rates, 1 - chain.exit / pace, 1 / pace
        )
        self._observe = Product(sparse.csr_array((total.final if forward else total.initial)[None]))
        self._earnings = [
            (events, turn / pace) for events, turn in earnings(total, waves, forward=forward)
        ]

    def step(self, start: Array) -> tuple[Array, Array]:
        """The columns a step later, and what is seen of each term."""
        x, spare, reached = start.copy(), np.empty_like(start), start * self._weights[0]
        seen = np.empty((len(self._weights), x.shape[1]), complex)
        self._observe(x, seen[:1])
        for k in range(1, len(seen)):
            self._move(x, spare)
            for events, turn in self._earnings:
                spare += events(x) * turn
            arrays = self._exponents, self._kind, x, spare, self._weights[k], reached
            in_parts(_add_diagonal, len(x), 2 * x.size, *arrays)
            x, spare = spare, x
            self._observe(x, seen[k : k + 1])
        return reached, seen


def by_taylor(total: Total, waves: Waves, times: Array, negligible: float) -> Array:
    """In continuous time, by Taylor steps of the backward equations."""
    horizon, exponents, x = float(times.max()), total.exponents(waves), total.start(waves)
    steps, pace, terms = chosen = plan(total, exponents, horizon)
    taylor = Taylor(total, waves, exponents, chosen, horizon, forward=False)
    result = np.zeros((len(times), x.shape[1]), complex)
    step_of = np.minimum(times // taylor.length, steps - 1)
    for step in range(steps):
        (x, seen), inside = taylor.step(x), step_of == step
        means = pace * (times[inside] - step * taylor.length)
        result[inside] = poisson_weights(means, np.arange(terms)) @ seen
        if np.abs(x).max() < negligible:
            break
    return result


def _geometric(before: Array, after: Array, slots: int) -> tuple[Array, Array]:
    """Each column's ratio over a slot, and the most by which repeating it can be wrong.

    A slot never enlarges a vector's largest entry, so the misfit of one slot only adds up.
    """
    sample = slice(None, None, len(before) // 1000 + 1)
    size = (np.abs(before[sample]) ** 2).sum(axis=0)
    ratio = (after[sample] * before[sample].conj()).sum(axis=0) / np.maximum(size, 1e-300)
    ratio /= np.maximum(np.abs(ratio), 1)
    misfit = np.zeros(len(ratio))
    for first in range(0, len(before), 4096):
        rows = slice(first, first + 4096)
        misfit = np.maximum(misfit, np.abs(after[rows] - ratio * before[rows]).max(axis=0))
    return ratio, misfit / np.maximum(1 - np.abs(ratio), 1 / slots)


@summing_kernel
def _turn(turns: Array, kind: Array, x: Array, first: int, last: int) -> None:
    for row in range(np.uint64(first), np.uint64(last)):
        own = np.uint64(kind[row])
        for column in range(np.uint64(x.shape[1])):
            x[row, column] *= turns[own, column]


@summing_kernel
def _add_diagonal(
    exponents: Array,
    kind: Array,
    x: Array,
    out: Array,
    weight: float,
    total: Array,
    first: int,
    last: int,
) -> None:
    """out += exponents * x, which completes a Taylor term; then total += weight * out."""
    for row in range(np.uint64(first), np.uint64(last)):
        own = np.uint64(kind[row])
        for column in range(np.uint64(x.shape[1])):
            term = out[row, column] + exponents[own, column] * x[row, column]
            out[row, column] = term
            total[row, column] += complex(weight * term.real, weight * term.imag)
