"""The transform by sparse products of the backward equations, with many frequencies in each pass.

The transform is E exp(i w Y(t)), for the accumulated reward Y. The module `problem` gives the
equations, whose solution x has one column for each frequency w. A DTMC takes one product for each
slot (step), and a CTMC takes the uniformised steps of the module `taylor`. Once the chain has
mixed, a step only multiplies each column by a constant ratio, as in power iteration. The later
steps are then extrapolated geometrically.
"""

from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.compilation import summing_kernel
from hierarchy.base.errors import OR_SIMULATE
from hierarchy.base.threads import run_in_slices
from hierarchy.markov.compute.sparse_product import SparseProduct
from hierarchy.markov.cost_model import SLOT_OVERHEAD
from hierarchy.markov.distributions.transforms import taylor
from hierarchy.markov.distributions.transforms.problem import FrequencyGrid, TransformProblem
from hierarchy.markov.distributions.transforms.taylor import TaylorPlan
from hierarchy.markov.evolution.uniformisation import poisson_weights

EARLIER_TIME_REMEDY = f"Ask for an earlier time or a larger tolerance, use bounds(), {OR_SIMULATE}"
_BATCH_COLUMNS = 4  # the number of frequencies in the smallest batch that is solved together
_LEAST_COST_TO_TEST_MIXING = 1e8  # If such a batch costs more, it pays to find the mixing time.
# `mixing_time` is the time to mix down to rounding error. This share of it suffices for an ordinary
# tolerance.
_MIXING_SHARE = 0.7
_STEPS_PER_MIXING_TIME = 5  # the least number of steps in that time, once the chain has mixed
_CHECK_INTERVAL = 64  # the number of slots between two checks for geometric columns
_RATIO_SAMPLE_ROWS = 1000  # the greatest number of rows from which a ratio is estimated
_RESIDUAL_BLOCK_ROWS = 4096  # the number of rows whose residuals are held at once


class _SteppingPhase(NamedTuple):
    """An interval of time with its Taylor steps."""

    start: float
    length: float
    plan: TaylorPlan
    likely_steps: int  # the steps that will probably be taken before the rest are extrapolated


def _phases(problem: TransformProblem, exponents: Array, horizon: float) -> list[_SteppingPhase]:
    """Return long steps until the chain has mixed, and then short ones that reveal the ratio.

    If that would not pay, return one phase of long steps for the whole horizon.
    """
    plan = taylor.plan(problem, exponents, horizon)
    whole = [_SteppingPhase(0.0, horizon, plan, plan.steps)]
    is_cheap = plan.cost(problem, _BATCH_COLUMNS) < _LEAST_COST_TO_TEST_MIXING
    if is_cheap or (mixed := problem.mixing_time(horizon)) is None:
        return whole
    mixed *= _MIXING_SHARE
    early = taylor.plan(problem, exponents, mixed)
    late = taylor.plan(problem, exponents, horizon - mixed, longest=mixed / _STEPS_PER_MIXING_TIME)
    # The ratio is assumed to have settled after a further half of the mixing time.
    likely_steps = min(late.steps, ceil(late.steps * mixed / (horizon - mixed) / 2))
    if early.steps * early.terms + likely_steps * late.terms > plan.steps * plan.terms:
        return whole
    return [
        _SteppingPhase(0.0, mixed, early, early.steps),
        _SteppingPhase(mixed, horizon - mixed, late, likely_steps),
    ]


def cost(problem: TransformProblem, grid: FrequencyGrid, horizon: float) -> float:
    """Return the cost of `discrete_transform` or of `continuous_transform`."""
    chain, columns = problem.chain, len(grid.frequencies)
    if chain.is_discrete:
        return horizon * (chain.entries * columns / 2 + SLOT_OVERHEAD)
    phases = _phases(problem, problem.exponents(grid), horizon)
    return sum(p.plan._replace(steps=p.likely_steps).cost(problem, columns) for p in phases)


def discrete_transform(
    problem: TransformProblem, grid: FrequencyGrid, times: Array, negligible: float
) -> Array:
    """Return the transform for a DTMC, with the shape (times, columns).

    Each slot takes x to exp(i w rate) * (P x), where P is the transition matrix. `active` lists the
    columns that have not yet been extrapolated.
    """
    assert problem.chain.is_discrete
    move, factors = problem.chain.stepper(forward=False), np.exp(problem.exponents(grid))
    observe = SparseProduct(sparse.csr_array(problem.initial[None]))
    x, previous = problem.backward_start(grid), problem.backward_start(grid)
    slots, row_of_time = np.unique(times.astype(int), return_inverse=True)
    row_of_slot = {slot: k for k, slot in enumerate(slots.tolist())}
    values, active = np.tile(observe(x)[0], (len(slots), 1)), np.arange(x.shape[1])
    for slot in range(1, slots[-1] + 1):
        move(x, previous)
        x, previous = previous, x
        run_in_slices(_scale_rows, len(x), x.size, factors, problem.level, x)
        if slot in row_of_slot:
            values[row_of_slot[slot], active] = observe(x)[0]
        if slot % _CHECK_INTERVAL:
            continue
        ratio, error = _geometric_ratio(previous, x, slots[-1] + 1 - slot)
        done = error < negligible
        if done.sum() >= min(4, len(active)):  # Dropping fewer columns does not repay the copy.
            later = slots > slot
            growth = ratio[done] ** (slots[later, None] - slot)
            values[np.ix_(later, active[done])] = observe(x)[0, done] * growth
            if done.all():
                break
            active, factors, x = active[~done], factors[:, ~done].copy(), x[:, ~done].copy()
            previous = np.empty_like(x)
    return values[row_of_time]


def continuous_transform(
    problem: TransformProblem,
    grid: FrequencyGrid,
    times: Array,
    negligible: float,
    batches: int = 1,
) -> Array:
    """Return the transform for a CTMC, with the shape (times, columns).

    It may take more steps than `cost` foresaw, so it checks the limit `work` as it goes. That limit
    is shared by `batches` calls of the same size.
    """
    horizon, exponents = float(times.max()), problem.exponents(grid)
    x, phases = problem.backward_start(grid), _phases(problem, exponents, horizon)
    result = np.zeros((len(times), x.shape[1]), complex)
    for phase in phases:
        (steps, rate, terms), offsets = phase.plan, times - phase.start
        stepper = taylor.TaylorStepper(
            problem, grid, exponents, phase.plan, phase.length, forward=False
        )
        step_of_time = np.minimum(offsets // stepper.length, steps - 1)  # negative for no step
        if phase is not phases[-1]:
            step_of_time = np.where(times < phases[-1].start, step_of_time, -1)
        step_cost = batches * phase.plan._replace(steps=1).cost(problem, x.shape[1])
        for step in range(steps):
            if step > phase.likely_steps:
                subject = f"The distribution at time {horizon:g}"
                limits.check("work", step * step_cost, subject, EARLIER_TIME_REMEDY)
            previous = x
            # `observed_terms` has the product of `initial` with each unweighted term of the step.
            x, observed_terms = stepper.step(x)
            has_mixed = phase.start > 0
            ratio, error = _geometric_ratio(previous, x, steps - step) if has_mixed else (1, np.inf)
            is_geometric = np.max(error) < negligible
            # A time inside a step reuses its terms with other Poisson weights. Once the columns are
            # geometric, so do the times in all later steps, scaled by powers of the ratio.
            served = step_of_time >= step if is_geometric else step_of_time == step
            into_step = np.maximum(offsets[served] - step_of_time[served] * stepper.length, 0)
            result[served] = poisson_weights(rate * into_step, np.arange(terms)) @ observed_terms
            result[served] *= ratio ** (step_of_time[served, None] - step)
            if is_geometric or np.abs(x).max() < negligible:
                return result
    return result


def _geometric_ratio(before: Array, after: Array, remaining_steps: int) -> tuple[Array, Array]:
    """Return each column's least-squares ratio over a step, and an error bound for repeating it.

    A step never increases the maximum norm, so the residuals of the steps only add up. They shrink
    by the ratio at each step, so they form a geometric series of `remaining_steps` terms.
    """
    sample = slice(None, None, len(before) // _RATIO_SAMPLE_ROWS + 1)
    squared_norm = (np.abs(before[sample]) ** 2).sum(axis=0)
    ratio = (after[sample] * before[sample].conj()).sum(axis=0) / np.maximum(squared_norm, 1e-300)
    ratio /= np.maximum(np.abs(ratio), 1)
    residual = np.zeros(len(ratio))
    for first in range(0, len(before), _RESIDUAL_BLOCK_ROWS):
        rows = slice(first, first + _RESIDUAL_BLOCK_ROWS)
        residual = np.maximum(residual, np.abs(after[rows] - ratio * before[rows]).max(axis=0))
    return ratio, residual / np.maximum(1 - np.abs(ratio), 1 / remaining_steps)


@summing_kernel
def _scale_rows(factors: Array, levels: Array, x: Array, first: int, last: int) -> None:
    """Multiply each x[row] by factors[levels[row]], which adds one slot's reward."""
    for row in range(np.uint64(first), np.uint64(last)):
        level = np.uint64(levels[row])
        for column in range(np.uint64(x.shape[1])):
            x[row, column] *= factors[level, column]
