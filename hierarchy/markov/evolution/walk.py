"""Following a timetabled chain from boundary to boundary, whatever is carried along.

Once a cycle only multiplies the solution by a factor, all later cycles are taken at once. No cycle
enlarges a misfit, so the error of that is at most their number times the misfit of one.
"""

from bisect import bisect_right, insort
from typing import NamedTuple, Protocol

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.timetable import Piece
from hierarchy.markov.chains.timetabled import Timetabled

_KEPT = 2**25  # bytes of the solutions that are kept for later questions
_WORTH_SKIPPING = 2  # cycles


class Stretch(NamedTuple):
    """The solution after some time, what has added up during it, and the error so far."""

    x: Array
    total: Array
    error: float = 0.0


class Carrier(Protocol):
    """Takes columns across pieces. A total counts time from the start of its own stretch."""

    nothing: Array  # the total of no time

    def cross(self, piece: Piece, x: Array) -> Stretch:
        """To the piece's end."""

    def delayed(self, total: Array, time: float) -> Array:
        """The total of a stretch that begins that much later."""

    def is_spent(self, x: Array) -> bool:
        """Whether nothing is left that matters."""

    def repeated(self, before: Array, cycle: Stretch, count: int) -> Stretch | None:
        """So many cycles after this one, if it has only scaled the solution."""


class Walk:
    """From `start`, which has a row for each state of the first piece's mode."""

    def __init__(self, chain: Timetabled, carrier: Carrier, start: Array) -> None:
        self._chain, self._table, self._carrier = chain, chain.table, carrier
        self._known = {0: Stretch(start, carrier.nothing)}
        self._numbers = [0]

    def _joined(self, first: Stretch, then: Stretch, time: float) -> Stretch:
        total = first.total + self._carrier.delayed(then.total, time)
        return Stretch(then.x, total, first.error + then.error)

    def _across(self, number: int, x: Array) -> Stretch:
        """A piece, and the jump into the next."""
        piece = self._table.piece(number)
        crossed = Stretch(x, self._carrier.nothing)
        if piece.length and x.size:
            crossed = self._carrier.cross(piece, x)
        return crossed._replace(x=self._chain.jumped(self._table.entry(number + 1), crossed.x))

    def _keep(self, number: int, state: Stretch) -> None:
        if len(self._numbers) * (state.x.nbytes + 500) > _KEPT:
            self._numbers = self._numbers[::2]
            self._known = {k: self._known[k] for k in self._numbers}
        if number not in self._known:
            insort(self._numbers, number)
            self._known[number] = state

    def cycle(self, x: Array) -> Stretch:
        """One whole cycle from any columns."""
        table, lap = self._table, Stretch(x, self._carrier.nothing)
        for number in range(table.lead, table.lead + table.count):
            elapsed = table.start(number) - table.start(table.lead)
            lap = self._joined(lap, self._across(number, lap.x), elapsed)
        return lap

    def state(self, wanted: int) -> Stretch:
        """From time 0 to the start of a piece."""
        table, number = self._table, self._numbers[bisect_right(self._numbers, wanted) - 1]
        state, lap = self._known[number], None
        while number < wanted:
            if self._carrier.is_spent(state.x):
                rows = len(self._chain.members[table.piece(wanted).mode])
                return state._replace(x=np.zeros((rows, state.x.shape[1]), state.x.dtype))
            if table.begins_a_cycle(number):
                before, began, lap = (
                    state.x,
                    table.start(number),
                    Stretch(state.x, self._carrier.nothing),
                )
            crossed, time = self._across(number, state.x), table.start(number)
            state, number = self._joined(state, crossed, time), number + 1
            lap = lap and self._joined(lap, crossed, time - began)
            self._keep(number, state)
            if lap and table.begins_a_cycle(number):
                count = (wanted - number) // table.count
                if count >= _WORTH_SKIPPING and (
                    rest := self._carrier.repeated(before, lap, count)
                ):
                    state = self._joined(state, rest, table.start(number))
                    self._keep(number := number + count * table.count, state)
        return state

    def visits(self, times: Array) -> "list[tuple[int, Array, Array]]":
        """Each piece that has some of the times, in order, with their indices and offsets."""
        numbers, offsets = self._table.locate(times)
        order = np.argsort(numbers, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
        return [(int(numbers[rows[0]]), rows, offsets[rows]) for rows in groups if len(rows)]
