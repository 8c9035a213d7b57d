"""Resource pools, which admit waiting units as soon as they have capacity.

One mechanism serves three resources: crews admit failed units, working positions admit spares, and
stocks admit units that need a part. A pool's actions take no time, like the immediate transitions
of a stochastic Petri net. They move units between fields, which are the counts in the state vector
that `rule_tables` lays out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array

UNLIMITED = 2**31 - 1  # a capacity that is never reached, or a priority above all others
NONE = -1  # in a table, stands for no field, no pool, no rate factor or no copy


class PoolAdmission(NamedTuple):
    """One way in which a pool admits a unit: from a waiting field to a field that it serves."""

    source: int
    priority: int
    target: int
    probability: float = 1.0  # of this target, among the admissions with the same source


class PoolOccupant(NamedTuple):
    """A field whose units take up a pool's capacity."""

    source: int
    priority: int
    preempted_to: int = NONE  # the field that receives a unit that is preempted
    weight: int = 1  # the capacity that each unit takes


class ResourcePool:
    """A capacity, with the ways of being admitted to it and the fields that occupy it."""

    def __init__(self, capacity: int, *, preemptive: bool = False) -> None:
        self.capacity, self.preemptive = capacity, preemptive
        self.admissions: list[PoolAdmission] = []
        self.occupants: list[PoolOccupant] = []

    @property
    def most_outcomes(self) -> int:
        """An upper bound on the states that can result when one unit arrives or leaves.

        The pool chooses one admission, and if it is preemptive also one occupant to displace.
        """
        preemptions = max(len(self.occupants), 1) if self.preemptive else 1
        return max(len(self.admissions), 1) * preemptions


class CrewPools(NamedTuple):
    """The resource pools and fields that represent one pool of crews.

    If the number on duty varies, each crew that is off duty occupies one unit of the capacity. A
    crew that goes off duty is put in the field `leaving`. The preemptive pool `off_duty_pool` then
    admits it to the field `absent`, and interrupts a repair if no crew is idle.
    """

    repair_pool: int  # NONE if there are no crews
    off_duty_pool: int = NONE
    leaving: int = NONE
    absent: int = NONE


def integer_table(rows: Sequence[Sequence[float]], width: int) -> Array:
    """Return the first `width` entries of each row as an int32 array, even if there are no rows."""
    return np.array([row[:width] for row in rows], np.int32).reshape(-1, width)


def pool_tables(pools: Sequence[ResourcePool]) -> tuple[Array, Array, Array, Array]:
    """Return the `pools`, `admissions`, `admission_probabilities` and `occupants` of `RuleTables`.

    A pool's admissions are sorted from the highest priority down, and its occupants from the lowest
    up, which are the orders in which units are admitted and preempted.
    """
    rows: list[tuple[int, ...]] = []
    admissions: list[PoolAdmission] = []
    occupants: list[PoolOccupant] = []
    for pool in pools:
        admission_range = len(admissions), len(admissions) + len(pool.admissions)
        occupant_range = len(occupants), len(occupants) + len(pool.occupants)
        rows.append((pool.capacity, pool.preemptive, *admission_range, *occupant_range))
        admissions += sorted(pool.admissions, key=lambda admission: -admission.priority)
        occupants += sorted(pool.occupants, key=lambda occupant: occupant.priority)
    return (
        integer_table(rows, width=6),
        integer_table(admissions, width=3),
        np.array([admission.probability for admission in admissions], float),
        integer_table(occupants, width=4),
    )
