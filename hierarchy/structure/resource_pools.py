"""Places that fill at once from waiting fields: crews, positions, and the parts of a stock."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array

ENDLESS = 2**31 - 1  # as places, or as a priority


class Pool:
    """`Tables` describes the rows of its `admissions` and `seats`."""

    def __init__(self, places: int, *, preemptive: bool = False) -> None:
        self.places, self.preemptive = places, preemptive
        self.admissions: list[tuple[int, int, int, float]] = []
        self.seats: list[tuple[int, int, int, int]] = []

    @property
    def fan_out(self) -> int:
        """The most outcomes of one unit's arrival or departure."""
        return max(len(self.admissions), 1) * (max(len(self.seats), 1) if self.preemptive else 1)


class Duty(NamedTuple):
    """A pool of crews, or -1. If they come and go: the pool that takes them off, and two fields."""

    pool: int
    relief: int = -1
    leaving: int = -1
    absent: int = -1


def table(rows: Sequence[Sequence[float]], width: int) -> Array:
    """The first columns of some rows."""
    return np.array([row[:width] for row in rows], np.int32).reshape(-1, width)


def pool_tables(pools: Sequence[Pool]) -> tuple[Array, Array, Array, Array]:
    """The pools, admissions, chances and seats of `Tables`."""
    rows: list[tuple[int, ...]] = []
    admissions: list[tuple[int, int, int, float]] = []
    seats: list[tuple[int, int, int, int]] = []
    for pool in pools:
        first = len(admissions), len(seats)
        admissions += sorted(pool.admissions, key=lambda row: -row[1])
        seats += sorted(pool.seats, key=lambda row: row[1])
        rows.append((pool.places, pool.preemptive, first[0], len(admissions), first[1], len(seats)))
    chances = np.array([row[3] for row in admissions], float)
    return table(rows, 6), table(admissions, 3), chances, table(seats, 4)
