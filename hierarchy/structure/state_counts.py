"""The numbers of failed units, waiting units and busy crews in each state of a plant's CTMC.

They serve as reward rates, whose integrals are the downtime, the waiting time and the crews' work.
"""

from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.multistate.element import Element
from hierarchy.structure.chain_generation import GeneratedChain
from hierarchy.structure.operating_policy import SHARED_POOL
from hierarchy.structure.rule_tables import MODE_FIELD

_CONSTANT = -1  # the index in a row of coefficients of the constant term


class StateCounts(NamedTuple):
    """Arrays of the shape (component names, states), or for `busy` (pools of crews, states)."""

    down: Array  # units that have failed or are being maintained
    waiting: Array  # units that wait for a part or a crew, unless they have no repair time
    maintained: Array  # units that are out for maintenance
    busy: Array  # crews that are repairing, by pool


def state_counts(generated: GeneratedChain) -> StateCounts:
    """Return the counts in every state. Apart from maintenance, each is affine in the state."""
    layout, equipment = generated.layout, generated.layout.equipment
    pools, n_names = list(layout.policy.crews), len(equipment.names)
    # Each count is its row of coefficients times (state, 1). The units that are down, for example,
    # are all the units less those in the working and spare fields.
    coefficients = np.zeros((2 * n_names + len(pools), len(layout.bounds) + 1), np.float32)
    of_down, of_waiting, of_busy = np.split(coefficients, [n_names, 2 * n_names])  # views
    # A column is a component or an element in one copy of its group, and the copies share a name.
    # Its `fields` are its positions in the state vector.
    name_numbers = [equipment.names.index(column.name) for column in equipment.columns]
    columns = zip(equipment.columns, layout.column_fields, name_numbers, strict=True)
    for column, fields, k in columns:
        part = column.part
        if isinstance(part, Element):  # It has a field for each state, and the present one holds 1.
            of_down[k, fields.working] = ~part._up
            continue
        of_down[k, _CONSTANT] += part.units
        of_down[k, [*fields.working, *fields.spare]] = -1
        if part.mttr is not None:
            of_waiting[k, _CONSTANT] += part.units
            of_waiting[k, [*fields.working, *fields.spare, *fields.in_repair]] = -1
        if pools and fields.in_repair:
            of_busy[pools.index(part.crew or SHARED_POOL), fields.in_repair] = 1
    slopes, constants = coefficients[:, :_CONSTANT], coefficients[:, _CONSTANT:]
    counts = np.hstack(
        [slopes @ chunk.T.astype(np.float32) + constants for chunk in generated.states.chunks()]
    )
    down, waiting, busy = np.split(counts, [n_names, 2 * n_names])
    maintained = np.zeros(down.shape, np.float32)
    # On a timetable, `in_service[mode, column]` is false while the calendar has that column out for
    # maintenance.
    if generated.in_service is not None:
        modes = np.concatenate([chunk[:, MODE_FIELD] for chunk in generated.states.chunks()])
        n_units = constants[name_numbers]
        maintained[name_numbers] = ~generated.in_service[modes].T * n_units
    return StateCounts(np.maximum(down, maintained), waiting, maintained, busy)
