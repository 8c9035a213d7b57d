"""The transform by sparse products, which carry many frequencies in each pass.

Once the chain has mixed, a stretch of time only multiplies a column by a ratio, which is repeated.
"""

from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.compilation import summing_kernel
from hierarchy.base.errors import OR_SIMULATE
from hierarchy.base.threads import in_parts
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.compute.sparse_product import Product
from hierarchy.markov.distributions.transforms import taylor
from hierarchy.markov.distributions.transforms.waves import Total, Waves
from hierarchy.markov.evolution.uniformisation import poisson_weights

_BATCH = 4  # columns
_WORTH_A_LOOK = 1e8  # multiplications for them, from which to ask how soon the chain mixes
_ENOUGH = 0.7  # of the time to mix to rounding, for an ordinary tolerance
_LOOKS = 5  # short steps in that time
EARLIER = f"Ask for an earlier time or a larger tolerance, use bounds(), {OR_SIMULATE}"
_LOOK_EVERY = 64  # slots between two looks for columns that have become geometric


class _Leg(NamedTuple):
    """A stretch of time, and how many of its steps are likely to be taken."""

    start: float
    length: float
    plan: taylor.Plan
    likely: int


def _legs(total: Total, exponents: Array, horizon: float) -> list[_Leg]:
    """Long steps until the chain has mixed, and then short ones that show the ratio."""
    plan = taylor.plan(total, exponents, horizon)
    whole = [_Leg(0.0, horizon, plan, plan.steps)]
    is_cheap = taylor.cost_of(plan, total, _BATCH) < _WORTH_A_LOOK
    if is_cheap or (mixed := total.mixing_time(horizon)) is None:
        return whole
    mixed *= _ENOUGH
    first = taylor.plan(total, exponents, mixed)
    then = taylor.plan(total, exponents, horizon - mixed, longest=mixed / _LOOKS)
    likely = min(then.steps, ceil(then.steps * mixed / (horizon - mixed) / 2))
    if first.steps * first.terms + likely * then.terms > plan.steps * plan.terms:
        return whole
    return [_Leg(0.0, mixed, first, first.steps), _Leg(mixed, horizon - mixed, then, likely)]


def cost(total: Total, waves: Waves, horizon: float) -> float:
    """A rough count of the multiplications."""
    chain, columns = total.chain, len(waves.frequencies)
    if isinstance(chain, SlotChain):
        return horizon * (chain.entries * columns / 2 + 2e4)
    legs = _legs(total, total.exponents(waves), horizon)
    return sum(taylor.cost_of(leg.plan._replace(steps=leg.likely), total, columns) for leg in legs)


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


def by_taylor(
    total: Total, waves: Waves, times: Array, negligible: float, batches: int = 1
) -> Array:
    """In continuous time, by Taylor steps of the backward equations until they repeat in ratio.

    That may take longer than its cost foresaw. So many `batches` share the limit on work.
    """
    horizon, exponents, x = float(times.max()), total.exponents(waves), total.start(waves)
    result = np.zeros((len(times), x.shape[1]), complex)
    for leg in (legs := _legs(total, exponents, horizon)):
        (steps, pace, terms), offsets = leg.plan, times - leg.start
        stepper = taylor.Taylor(total, waves, exponents, leg.plan, leg.length, forward=False)
        step_of = offsets // stepper.length
        if leg is legs[-1]:
            step_of = np.minimum(step_of, steps - 1)
        else:
            step_of = np.where(times < legs[-1].start, np.minimum(step_of, steps - 1), -1)
        each = batches * taylor.cost_of(leg.plan._replace(steps=1), total, x.shape[1])
        for step in range(steps):
            if step > leg.likely:
                limits.check("work", step * each, f"The distribution at time {horizon:g}", EARLIER)
            before, (x, seen) = x, stepper.step(x)
            ratio, doubt = _geometric(before, x, steps - step) if leg.start else (1, np.inf)
            has_settled = np.max(doubt) < negligible
            inside = step_of >= step if has_settled else step_of == step
            means = pace * np.maximum(offsets[inside] - step_of[inside] * stepper.length, 0)
            result[inside] = poisson_weights(means, np.arange(terms)) @ seen
            result[inside] *= ratio ** (step_of[inside, None] - step)
            if has_settled or np.abs(x).max() < negligible:
                return result
    return result


def _geometric(before: Array, after: Array, slots: int) -> tuple[Array, Array]:
    """Each column's ratio over a slot or step, and the most by which repeating it can be wrong.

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
