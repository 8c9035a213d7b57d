"""A deterministic partition of time into pieces: a lead-in, and then a cycle that repeats.

Each piece has a mode, such as a shift, and may begin with a jump, which is an instantaneous
transition. Both are only numbers here, and `timetabled` gives them their states and matrices.
"""

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import OR_SIMULATE, TooLargeError
from hierarchy.base.identifiers import identified_as

NO_JUMP = -1
_BOUNDARY_ULPS = 8  # A time within this many units in the last place of a boundary is on it.
_BYTES_PER_PIECE = 100  # the memory that listing one piece takes


class Piece(NamedTuple):
    """An interval of time in one mode. `ages` has each Weibull hazard's age at its start."""

    mode: int
    length: float
    ages: tuple[float, ...]


# The decorator keeps the released names, by which stored sweeps recognise this class.
@identified_as("Timetable", entry_jumps="entries", n_lead_in="lead", aperiodic_reason="why")
@attrs.frozen(eq=False, slots=False)
class Timetable:
    """The pieces of the lead-in and of one cycle.

    A piece's *number* counts from time 0 through all the cycles, whereas its *index* points into
    these arrays. A time on a boundary belongs to the piece that begins there. A timetable without
    a cycle serves only the times before its last piece, which may be cut short.
    """

    starts: Array  # the start of each piece, followed by the end of the last
    modes: Array
    entry_jumps: Array  # the jump with which each piece begins, or NO_JUMP
    ages: Array  # (pieces, hazards)
    n_lead_in: int  # the number of pieces before the cycle
    aperiodic_reason: str = ""  # the reason why there is no cycle, as the start of an error message

    @property
    def pieces_per_cycle(self) -> int:
        """The number of pieces in a cycle."""
        return len(self.modes) - self.n_lead_in

    @property
    def period(self) -> float:
        """The length of a cycle."""
        return float(self.starts[-1] - self.starts[self.n_lead_in])

    @cached_property
    def lengths(self) -> Array:
        """The pieces' lengths, made equal where they differ only by the rounding of their ends."""
        lengths = np.diff(self.starts)
        # Lengths are grouped in bins a few rounding errors wide. Each is replaced by the first in
        # its bin if they differ only by rounding, so that the pieces can share transition matrices.
        bins = np.round(lengths / (4 * _BOUNDARY_ULPS * np.spacing(self.starts[-1])))
        _, first, group = np.unique(bins, return_index=True, return_inverse=True)
        shared = lengths[first][group]
        is_same = np.abs(shared - lengths) <= _BOUNDARY_ULPS * np.spacing(self.starts[1:])
        return np.where(is_same, shared, lengths)

    def _cycles_and_index(self, number: int) -> tuple[int, int]:
        """Return the number of whole cycles before a piece, and the piece's index."""
        if number < len(self.modes):
            return 0, number
        cycles, index = divmod(number - self.n_lead_in, self.pieces_per_cycle)
        return cycles, self.n_lead_in + index

    def _cycles_and_indices(self, numbers: Array) -> tuple[Array, Array]:
        """Return `_cycles_and_index` for an array of numbers."""
        cycles = ((numbers - self.n_lead_in) // max(self.pieces_per_cycle, 1)).clip(0)
        return cycles, numbers - cycles * self.pieces_per_cycle

    def piece(self, number: int) -> Piece:
        """Return the piece with this number."""
        k = self._cycles_and_index(number)[1]
        return Piece(int(self.modes[k]), float(self.lengths[k]), tuple(self.ages[k].tolist()))

    def entry_jump(self, number: int) -> int:
        """Return the jump with which a piece begins."""
        return int(self.entry_jumps[self._cycles_and_index(number)[1]])

    def start(self, number: int) -> float:
        """Return the time at which a piece begins."""
        cycles, index = self._cycles_and_index(number)
        return float(self.starts[index]) + cycles * self.period

    def begins_a_cycle(self, number: int) -> bool:
        """Return whether a piece is the first of a cycle."""
        return self.pieces_per_cycle > 0 and self._cycles_and_index(number)[1] == self.n_lead_in

    def locate(self, times: Array) -> tuple[Array, Array]:
        """Return the number of each time's piece, and the time's offset from the piece's start."""
        margin = _BOUNDARY_ULPS * np.spacing(times)
        cycles = np.zeros(len(times), np.int64)
        if self.pieces_per_cycle:
            cycles = (times + margin - self.starts[self.n_lead_in]) // self.period
            # The pieces' numbers must fit in 64 bits.
            cycles = cycles.clip(0, 2**62 // self.pieces_per_cycle)
        elif times.max(initial=0) >= self.starts[-2]:
            raise TooLargeError(
                f"{self.aperiodic_reason}, so it is laid out only until time "
                f"{self.starts[-2]:g}. Ask for an earlier time, {OR_SIMULATE}"
            )
        reduced = times - cycles * self.period
        index = self.starts.searchsorted(reduced + margin, "right") - 1
        index = index.clip(0, len(self.modes) - 1)
        offsets = (reduced - self.starts[index]).clip(0, self.lengths[index])
        numbers = index + cycles.astype(np.int64) * self.pieces_per_cycle
        return numbers, np.where(offsets > margin, offsets, 0)

    def integral(self, by_mode: Array, times: Array) -> Array:
        """Return the integral, from 0 to each time, of a rate that has one value in each mode."""
        numbers, offsets = self.locate(times)
        cycles, index = self._cycles_and_indices(numbers)
        sums = np.append(0, np.cumsum(by_mode[self.modes] * self.lengths))
        per_cycle = sums[-1] - sums[self.n_lead_in]
        return sums[index] + cycles * per_cycle + by_mode[self.modes[index]] * offsets

    def pieces_until(self, horizon: float) -> tuple[Array, Array]:
        """Return the boundaries from 0 to the horizon itself, and each piece's index."""
        last = int(self.locate(np.array([horizon]))[0][0])
        limits.check("memory", _BYTES_PER_PIECE * last, "The calendar", "Ask for an earlier time.")
        cycles, index = self._cycles_and_indices(np.arange(last + 1))
        starts = np.minimum(self.starts[index] + cycles * self.period, horizon)
        return np.append(starts, horizon), index
