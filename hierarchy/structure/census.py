"""For each state of a plant's chain: the units that are down or waiting, and the busy crews."""

from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.multistate.element import Element
from hierarchy.structure.generate import Unfolded
from hierarchy.structure.policy import SHARED_POOL
from hierarchy.structure.rule_tables import MODE


class Census(NamedTuple):
    """Each has a column for each state. A unit that is never repaired does not count as waiting."""

    down: Array  # by the roster's names
    waiting: Array
    maintained: Array
    busy: Array  # by pool


def census(unfolded: Unfolded) -> Census:
    """Each count is a constant, and a weight for each field of a state."""
    layout, roster, pools = (
        unfolded.layout,
        unfolded.layout.roster,
        list(unfolded.layout.policy.crews),
    )
    names = len(roster.names)
    weights = np.zeros((2 * names + len(pools), len(layout.bounds) + 1), np.float32)
    numbers = [roster.names.index(column.name) for column in roster.columns]
    for (part, _, _), home, number in zip(roster.columns, layout.homes, numbers, strict=True):
        if isinstance(part, Element):
            weights[number, home.working] = ~part._up
            continue
        weights[number, -1] += part.units
        weights[number, [*home.working, *home.spare]] = -1
        if part.mttr is not None:
            weights[names + number, -1] += part.units
            weights[names + number, [*home.working, *home.spare, *home.in_repair]] = -1
        if pools and home.in_repair:
            weights[2 * names + pools.index(part.crew or SHARED_POOL), home.in_repair] = 1
    chunks = (rows.T.astype(np.float32) for rows in unfolded.states.chunks())
    counts = np.hstack([weights[:, :-1] @ fields + weights[:, -1:] for fields in chunks])
    down, waiting, busy = np.split(counts, [names, 2 * names])
    maintained = np.zeros(down.shape, np.float32)
    if unfolded.is_open is not None:
        mode = np.concatenate([rows[:, MODE] for rows in unfolded.states.chunks()])
        maintained[numbers] = ~unfolded.is_open[mode].T * weights[numbers, -1:]
    return Census(np.maximum(down, maintained), waiting, maintained, busy)
