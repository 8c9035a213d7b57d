"""Solving a timetabled chain from boundary to boundary, for probabilities, moments or transforms.

`chains.timetable` defines the pieces, their modes and the cycle in which they repeat. A
`PiecePropagator` crosses each piece, and this module applies the jumps between the pieces.

Once a cycle only multiplies the solution by a constant, all the later cycles are taken at once. The
residual is the amount by which the last cycle differs from such a multiplication. No cycle
amplifies it, so the error of skipping is at most the number of cycles times the residual.
"""

from bisect import bisect_right, insort
from typing import NamedTuple, Protocol

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.timetable import Piece
from hierarchy.markov.chains.timetabled import TimetabledChain

_CHECKPOINT_BYTES = 2**25  # the memory for solutions that are kept for later queries
_CHECKPOINT_OVERHEAD = 500  # the bytes of the Python objects around one such solution
_LEAST_CYCLES_TO_SKIP = 2


class Propagation(NamedTuple):
    """The result of propagating over an interval of time."""

    x: Array  # the solution at the end, with the shape (states of the current mode, columns)
    total: Array  # the quantity that the propagator accumulates over the interval
    error: float = 0.0


class PiecePropagator(Protocol):
    """A solver for single pieces. Its totals count time from the start of their own interval.

    A total is whatever the solver accumulates, such as an integral. If its integrand has powers of
    the time, `shift_total` moves it to a later start.
    """

    zero_total: Array  # the total over an empty interval

    def cross(self, piece: Piece, x: Array) -> Propagation:
        """Propagate `x` from the start of a piece to its end."""

    def shift_total(self, total: Array, delay: float) -> Array:
        """Return the total of the same interval if it begins `delay` later."""

    def is_negligible(self, x: Array) -> bool:
        """Return whether the solution is so small that it can be taken as 0 from now on."""

    def skip_cycles(self, before: Array, cycle: Propagation, count: int) -> Propagation | None:
        """Extrapolate `count` more cycles, given the last `cycle` and the solution `before` it.

        Return None unless that cycle has only scaled the solution.
        """


class TimetableSolver:
    """The solution on a timetable from `start`, at the beginning of the piece numbered `first`.

    `start` is on the states of that piece's mode, and the totals count time from there.
    """

    def __init__(
        self, chain: TimetabledChain, propagator: PiecePropagator, start: Array, first: int = 0
    ) -> None:
        self._chain, self._table, self._propagator = chain, chain.table, propagator
        self._origin = self._table.start(first)
        # A checkpoint is kept by the number of the piece that begins there.
        self._checkpoints = {first: self._empty(start)}
        self._checkpoint_numbers = [first]

    def _empty(self, x: Array) -> Propagation:
        """Return the propagation of `x` over no time."""
        return Propagation(x, self._propagator.zero_total)

    def _join(self, first: Propagation, second: Propagation, delay: float) -> Propagation:
        """Join two consecutive intervals, of which the second begins `delay` after the first."""
        total = first.total + self._propagator.shift_total(second.total, delay)
        return Propagation(second.x, total, first.error + second.error)

    def _cross_and_jump(self, number: int, x: Array) -> Propagation:
        """Cross a piece, and take the jump into the next one."""
        piece = self._table.piece(number)
        crossed = self._propagator.cross(piece, x) if piece.length and x.size else self._empty(x)
        return crossed._replace(
            x=self._chain.apply_jump(self._table.entry_jump(number + 1), crossed.x)
        )

    def _save(self, number: int, reached: Propagation) -> None:
        """Keep a checkpoint. If the memory is full, every second older one is dropped first."""
        size = reached.x.nbytes + _CHECKPOINT_OVERHEAD
        if len(self._checkpoint_numbers) * size > _CHECKPOINT_BYTES:
            self._checkpoint_numbers = self._checkpoint_numbers[::2]
            self._checkpoints = {k: self._checkpoints[k] for k in self._checkpoint_numbers}
        if number not in self._checkpoints:
            insort(self._checkpoint_numbers, number)
            self._checkpoints[number] = reached

    def cycle(self, x: Array) -> Propagation:
        """Propagate any columns `x` over the first cycle, which follows `n_lead_in` pieces."""
        table, cycle = self._table, self._empty(x)
        for number in range(table.n_lead_in, table.n_lead_in + table.pieces_per_cycle):
            elapsed = table.start(number) - table.start(table.n_lead_in)
            cycle = self._join(cycle, self._cross_and_jump(number, cycle.x), elapsed)
        return cycle

    def propagate_to(self, wanted: int) -> Propagation:
        """Propagate from the first piece to the start of the piece with the number `wanted`."""
        table, numbers = self._table, self._checkpoint_numbers
        number = numbers[bisect_right(numbers, wanted) - 1]
        reached = self._checkpoints[number]
        cycle = None  # the part of the current cycle so far, if its start has been seen
        while number < wanted:
            if self._propagator.is_negligible(reached.x):
                rows = len(self._chain.mode_states[table.piece(wanted).mode])
                return reached._replace(x=np.zeros((rows, reached.x.shape[1]), reached.x.dtype))
            time = table.start(number) - self._origin
            if table.begins_a_cycle(number):
                before, cycle_start, cycle = reached.x, time, self._empty(reached.x)
            crossed = self._cross_and_jump(number, reached.x)
            reached, number = self._join(reached, crossed, time), number + 1
            self._save(number, reached)
            if cycle is None:
                continue
            cycle = self._join(cycle, crossed, time - cycle_start)
            count = (wanted - number) // table.pieces_per_cycle
            may_skip = count >= _LEAST_CYCLES_TO_SKIP and table.begins_a_cycle(number)
            if may_skip and (skipped := self._propagator.skip_cycles(before, cycle, count)):
                reached = self._join(reached, skipped, table.start(number) - self._origin)
                number += count * table.pieces_per_cycle
                self._save(number, reached)
        return reached

    def _cross_part(self, number: int, x: Array, begin: float, end: float) -> Propagation:
        """Cross the part of a piece that lies between two offsets from its start."""
        if end <= begin or not x.size or self._propagator.is_negligible(x):
            return self._empty(x)
        mode, _, ages = self._table.piece(number)
        part = Piece(mode, end - begin, tuple(age + begin for age in ages))
        return self._propagator.cross(part, x)

    def total_between(self, start: float, end: float) -> Array:
        """Return the total over an interval, with time counted from the interval's start."""
        table = self._table
        (first, last), (begin, finish) = (x.tolist() for x in table.locate(np.array([start, end])))
        x = self._cross_part(first, self.propagate_to(first).x, 0.0, begin).x
        if first == last:
            return self._cross_part(first, x, begin, finish).total
        if start == self._origin:  # The checkpoints then also serve later queries.
            reached = self.propagate_to(last)
        else:
            head = self._cross_part(first, x, begin, table.piece(first).length)
            x = self._chain.apply_jump(table.entry_jump(first + 1), head.x)
            rest = TimetableSolver(self._chain, self._propagator, x, first + 1).propagate_to(last)
            reached = self._join(head, rest, table.start(first + 1) - start)
        tail = self._cross_part(last, reached.x, 0.0, finish)
        return self._join(reached, tail, table.start(last) - start).total

    def group_by_piece(self, times: Array) -> list[tuple[int, Array, Array]]:
        """Return, for each piece that holds some `times`, its number, their indices and offsets."""
        numbers, offsets = self._table.locate(times)
        order = np.argsort(numbers, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
        return [(int(numbers[rows[0]]), rows, offsets[rows]) for rows in groups if len(rows)]
