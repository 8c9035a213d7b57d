"""The rare events of a shop: the operations that have seldom started on one of their machines.

Such an operation belongs to a type with a tiny share of the mix or a very long route, or its
machine is an alternative that is used only when all quicker ones are busy. A rare, very long draw
of a processing time has the same effect. That effect is bounded from the layout: at worst, every
type that needs the machine or the pallet stands still for as long as the operation lasts.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from hierarchy.base.arrays import Array
from submodels.shop.layout import ShopLayout, ShopPartType
from submodels.simulated.batch_means import BatchMeans
from submodels.simulated.rare_events import (
    MIN_OCCURRENCES,
    UNSEEN_COUNT_ERROR,
    RareEvent,
    poisson_count_error,
    unsampled_tail_time,
)
from submodels.simulated.run_length import PROMINENT_SHARE

if TYPE_CHECKING:
    from submodels.shop.simulation import ShopSimulator


def rare_operations(
    run: "ShopSimulator", layout: ShopLayout, means: BatchMeans
) -> Iterator[RareEvent]:
    """Yield an event for each alternative that is seldom used, or whose tail may be unsampled."""
    type_of = [k for k, part_type in enumerate(layout.part_types) for _ in part_type.route]
    for operation, machine, time, sampled in run.alternatives():
        part_type, draws = type_of[operation], sampled.draws
        if draws >= MIN_OCCURRENCES:
            if sampled.is_heavy_tailed and not run.is_prominent(time, draws):
                duration = unsampled_tail_time(time, draws)
                description = f"{sampled.subject} has too long a tail for {draws:,.0f} draws"
                effect = _effect(run, layout, means, part_type, machine, duration)
                yield RareEvent(description, 1, effect)
        elif _may_be_chosen(layout, operation, machine):
            description = (
                f"an operation that takes {time.mean:g} had started only {draws:.0f} times"
            )
            effect = _effect(run, layout, means, part_type, machine, time.mean)
            effect[run.output_columns[part_type]] += 1  # The part itself is missing or extra.
            parts = _most_parts(run, layout, means, layout.part_types[part_type])
            # The operation starts at most once for each part, so `parts` bounds its mean count.
            if not draws and parts < UNSEEN_COUNT_ERROR:
                yield RareEvent(description, parts, effect, is_bias=True)
            else:
                yield RareEvent(description, poisson_count_error(draws), effect)


def _machines(part_type: ShopPartType) -> set[int]:
    return {machine for operation in part_type.route for machine, _ in operation}


def _may_be_chosen(layout: ShopLayout, operation: int, machine: int) -> bool:
    """Return whether enough pallets exist for a part to find every quicker alternative busy."""
    times = dict(layout.operations[operation])
    quicker = {other for other, time in times.items() if time.mean < times[machine].mean}
    visitors = [each for each in layout.part_types if not quicker.isdisjoint(_machines(each))]
    pallets = sum(each.pallets for each in visitors) or layout.pallets  # With a mix the sum is 0.
    return sum(layout.servers[other] for other in quicker) < pallets


def _most_parts(
    run: "ShopSimulator", layout: ShopLayout, means: BatchMeans, part_type: ShopPartType
) -> float:
    """Return a bound on the parts of a type that a run of this duration makes, on average."""
    if part_type.share:
        share = part_type.share / sum(each.share for each in layout.part_types)
        return share * float(means.rates[run.counts].sum()) * means.time
    quickest_route = sum(operation[0][1].mean for operation in part_type.route)
    return part_type.pallets * means.time / quickest_route


def _effect(
    run: "ShopSimulator",
    layout: ShopLayout,
    means: BatchMeans,
    part_type: int,
    machine: int,
    duration: float,
) -> Array:
    """Return a bound on how far each column's total moves if a part holds `machine` so long.

    The entries are magnitudes, so output that is lost during `duration` counts as positive.
    """
    own = layout.part_types[part_type]
    users = [k for k, each in enumerate(layout.part_types) if machine in _machines(each)]
    pallets = sum(layout.part_types[k].pallets for k in users) or layout.pallets
    # No part waits for a spare machine, which is nearly always idle and is never the quickest.
    is_spare = means.rates[run.busy_columns[machine]] < PROMINENT_SHARE and all(
        operation[0][0] != machine for operation in layout.operations
    )
    blocks_others = layout.servers[machine] < pallets and not is_spare
    # With a mix all types share the pallets, and so all are held up.
    held = range(len(layout.part_types)) if own.share else users if blocks_others else [part_type]
    change = np.zeros(run.columns)
    outputs = [run.output_columns[k] for k in held]
    change[outputs] = means.rates[outputs]
    for other in set().union(*(_machines(layout.part_types[k]) for k in held)):
        change[run.busy_columns[other]] = means.rates[run.busy_columns[other]]
    if not blocks_others:  # Only one pallet is missing, which costs at most its share.
        change /= own.pallets or layout.pallets
    change[run.busy_columns[machine]] = max(change[run.busy_columns[machine]], 1)
    # The parts that would have been finished meanwhile leave their queues to wait for the machine.
    waiting = min(pallets - 1, change[run.counts].sum() * duration) if blocks_others else 0
    for column, operation in zip(run.queue_columns, layout.operations, strict=True):
        is_behind = machine in dict(operation)
        change[column] = waiting if is_behind else min(waiting, means.rates[column])
    return change * duration
