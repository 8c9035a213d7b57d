"""Whom a configuration's loss is due to, for any `configure`: Shapley's value among those out."""

from collections.abc import Callable

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.composition.flow_binding import outputs
from hierarchy.multistate.element import Element
from hierarchy.structure.roster import Roster

_ORDERS = 4  # that are drawn where the value is not exact; each also serves in reverse


def best_row(roster: Roster) -> Array:
    """That with every unit up, and every element at its highest output."""
    parts = [column.part for column in roster.columns]
    return np.array([outputs(p).argmax() if isinstance(p, Element) else p.count for p in parts])


class Shapley:
    """The players are the roster's names. `output` gives the rate of a row.

    With up to `most` of them out the value is exact, by Hart and Mas-Colell's potential. Beyond
    that it is the mean over some orders of failing, which are drawn by the row alone.
    """

    def __init__(self, roster: Roster, output: Callable[[Array], float], most: float) -> None:
        self._roster, self._output, self._most = roster, output, most
        self.best = best_row(roster)
        number = {name: k for k, name in enumerate(roster.names)}
        self._players = np.array([number[column.name] for column in roster.columns])
        self._losses: dict[bytes, float] = {}
        self._potentials: dict[bytes, float] = {}
        self.ideal = output(self.best)

    def _restored(self, row: Array, player: int) -> Array:
        return np.where(self._players == player, self.best, row)

    def _out(self, row: Array) -> list[int]:
        return sorted(set(self._players[row != self.best].tolist()))

    def _loss(self, row: Array) -> float:
        if (key := row.tobytes()) not in self._losses:
            self._losses[key] = self.ideal - self._output(self._roster.sorted(row[None])[0])
        return self._losses[key]

    def _potential(self, row: Array) -> float:
        if (key := row.tobytes()) not in self._potentials:
            out = self._out(row)
            below = sum(self._potential(self._restored(row, player)) for player in out)
            self._potentials[key] = (self._loss(row) + below) / max(len(out), 1)
        return self._potentials[key]

    def shares(self, row: Array) -> dict[int, float]:
        """By the number of each name that is out. They add up to the row's loss."""
        out = self._out(row := row.astype(self.best.dtype))
        if len(out) <= self._most:
            whole = self._potential(row)
            return {player: whole - self._potential(self._restored(row, player)) for player in out}
        rng, shares = np.random.default_rng(row.tolist()), dict.fromkeys(out, 0.0)
        for drawn in (rng.permutation(out).tolist() for _ in range(_ORDERS)):
            for order in (drawn, drawn[::-1]):
                before = row
                for player in order:
                    after = self._restored(before, player)
                    shares[player] += (self._loss(before) - self._loss(after)) / (2 * _ORDERS)
                    before = after
        return shares
