"""Time cut into pieces: a lead-in, and then a cycle that repeats for ever."""

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import OR_SIMULATE, TooLargeError

NO_JUMP = -1
_NEAR = 8  # last bits, within which a time is on a boundary


class Piece(NamedTuple):
    """`ages` has that of each hazard at its start."""

    mode: int
    length: float
    ages: tuple[float, ...]


@attrs.frozen(eq=False, slots=False)
class Timetable:
    """Pieces are numbered from time 0 on, through all the cycles. A boundary begins a piece.

    `entries` has the jump with which each piece begins. The cycle is all after the first `lead`.
    If there is none, `why` says so, and the timetable ends with its last piece.
    """

    starts: Array  # and the end of the last
    modes: Array
    entries: Array
    ages: Array  # (pieces, hazards)
    lead: int
    why: str = ""

    @property
    def count(self) -> int:
        """The pieces of a cycle."""
        return len(self.modes) - self.lead

    @property
    def period(self) -> float:
        """Its length."""
        return float(self.starts[-1] - self.starts[self.lead])

    @cached_property
    def lengths(self) -> Array:
        """Those that differ only by the rounding of their ends are the same."""
        lengths = np.diff(self.starts)
        grains = np.round(lengths / (4 * _NEAR * np.spacing(self.starts[-1])))
        _, first, alike = np.unique(grains, return_index=True, return_inverse=True)
        is_same = np.abs(lengths[first][alike] - lengths) <= _NEAR * np.spacing(self.starts[1:])
        return np.where(is_same, lengths[first][alike], lengths)

    def _place(self, number: int) -> tuple[int, int]:
        """The cycles before a piece, and its index."""
        if number < len(self.modes):
            return 0, number
        laps, index = divmod(number - self.lead, self.count)
        return laps, self.lead + index

    def piece(self, number: int) -> Piece:
        """By its number."""
        k = self._place(number)[1]
        return Piece(int(self.modes[k]), float(self.lengths[k]), tuple(self.ages[k].tolist()))

    def entry(self, number: int) -> int:
        """The jump with which it begins."""
        return int(self.entries[self._place(number)[1]])

    def start(self, number: int) -> float:
        """Its time."""
        laps, k = self._place(number)
        return float(self.starts[k]) + laps * self.period

    def begins_a_cycle(self, number: int) -> bool:
        """Whether that piece is a cycle's first."""
        return self.count > 0 and self._place(number)[1] == self.lead

    def locate(self, times: Array) -> tuple[Array, Array]:
        """Each time's piece, and how far into it."""
        reach = _NEAR * np.spacing(times)
        laps = np.zeros(len(times), np.int64)
        if self.count:
            laps = ((times + reach - self.starts[self.lead]) // self.period).clip(
                0, 2**62 // self.count
            )
        elif times.max(initial=0) >= self.starts[-2]:
            raise TooLargeError(
                f"{self.why}, so it is laid out only until time {self.starts[-2]:g}. Ask for an "
                f"earlier time, {OR_SIMULATE}"
            )
        within = times - laps * self.period
        index = (self.starts.searchsorted(within + reach, "right") - 1).clip(0, len(self.modes) - 1)
        offsets = (within - self.starts[index]).clip(0, self.lengths[index])
        return index + laps.astype(np.int64) * self.count, np.where(offsets > reach, offsets, 0)

    def total(self, by_mode: Array, times: Array) -> Array:
        """The integral until each time of what has one value in each mode."""
        numbers, offsets = self.locate(times)
        sums = np.append(0, np.cumsum(by_mode[self.modes] * self.lengths))
        laps = ((numbers - self.lead) // max(self.count, 1)).clip(0)
        index = numbers - laps * self.count
        return (
            sums[index] + laps * (sums[-1] - sums[self.lead]) + by_mode[self.modes[index]] * offsets
        )

    def until(self, horizon: float) -> tuple[Array, Array]:
        """The boundaries from 0 to the horizon itself, and the index of each piece between."""
        last = int(self.locate(np.array([horizon]))[0][0])
        limits.check("memory", 100 * last, "The calendar", "Ask for an earlier time.")
        numbers = np.arange(last + 1)
        laps = ((numbers - self.lead) // max(self.count, 1)).clip(0)
        index = numbers - laps * self.count
        starts = np.minimum(self.starts[index] + laps * self.period, horizon)
        return np.append(starts, horizon), index
