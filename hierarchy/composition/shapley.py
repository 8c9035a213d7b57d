"""The attribution of lost output to the components that are down, by the Shapley value.

It needs only the output of each configuration. The players are the components that are not fully
up, and the value of a coalition is the output that is lost when only its members are down.

A configuration is a row of integers, as in `structure.equipment_index`. Each entry, or column, is a
component's number of working units or the index of an element's state. A player is one name in
`EquipmentIndex.names`, so a part of a group is one player with a column in each copy of the group.
"""

from collections.abc import Callable

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.composition.flow_binding import element_outputs
from hierarchy.multistate.element import Element
from hierarchy.structure.equipment_index import EquipmentIndex

_SAMPLED_PERMUTATIONS = 4  # Each is also used in reverse, as an antithetic sample.


def all_up_row(equipment: EquipmentIndex) -> Array:
    """Return the configuration with every unit up, and every element at its highest output."""
    parts = [column.part for column in equipment.columns]
    return np.array(
        [element_outputs(p).argmax() if isinstance(p, Element) else p.count for p in parts]
    )


class ShapleyAttribution:
    """The Shapley values of the lost output, with the outputs of configurations memoised.

    `output` gives the output rate of a row in which each group's copies are sorted. With at most
    `max_exact` components down the values are exact, by the potential of Hart and Mas-Colell. With
    more they are estimated from a few random permutations. The row itself is the random seed, so a
    row always gets the same values.

    `best` is the configuration with everything up, and `ideal` is its output rate.
    """

    def __init__(
        self, equipment: EquipmentIndex, output: Callable[[Array], float], max_exact: float
    ) -> None:
        self._equipment, self._output, self._max_exact = equipment, output, max_exact
        self.best = all_up_row(equipment)
        positions = {name: k for k, name in enumerate(equipment.names)}
        self._player_of_column = np.array([positions[column.name] for column in equipment.columns])
        self._losses: dict[bytes, float] = {}
        self._potentials: dict[bytes, float] = {}
        self.ideal = output(self.best)

    def shares(self, row: Array) -> dict[int, float]:
        """Return the loss due to each component that is down, by the index of its name.

        The values add up to the configuration's loss.
        """
        row = row.astype(self.best.dtype)  # Rows are memoised by their bytes.
        players = self._players_down(row)
        if len(players) > self._max_exact:
            return self._sampled_values(row, players)
        potential = self._potential(row)
        return {
            player: potential - self._potential(self._repaired(row, player)) for player in players
        }

    def _sampled_values(self, row: Array, players: list[int]) -> dict[int, float]:
        """Return each player's mean marginal contribution over some random orders of repair."""
        rng, values = np.random.default_rng(row.tolist()), dict.fromkeys(players, 0.0)
        for _ in range(_SAMPLED_PERMUTATIONS):
            permutation = rng.permutation(players).tolist()
            for order in (permutation, permutation[::-1]):
                before = row
                for player in order:
                    after = self._repaired(before, player)
                    contribution = self._loss(before) - self._loss(after)
                    values[player] += contribution / (2 * _SAMPLED_PERMUTATIONS)
                    before = after
        return values

    def _potential(self, row: Array) -> float:
        """Return P(S) = (loss(S) + the sum over i in S of P(S - i)) / |S|, for the players S down.

        The Shapley value of the player i is P(S) - P(S - i).
        """
        if (key := row.tobytes()) not in self._potentials:
            players = self._players_down(row)
            of_subsets = sum(self._potential(self._repaired(row, player)) for player in players)
            self._potentials[key] = (self._loss(row) + of_subsets) / max(len(players), 1)
        return self._potentials[key]

    def _loss(self, row: Array) -> float:
        if (key := row.tobytes()) not in self._losses:
            # A repair can upset the order of a group's copies, so they are sorted again.
            self._losses[key] = self.ideal - self._output(self._equipment.sorted(row[None])[0])
        return self._losses[key]

    def _players_down(self, row: Array) -> list[int]:
        return sorted(set(self._player_of_column[row != self.best].tolist()))

    def _repaired(self, row: Array, player: int) -> Array:
        """Return the configuration with all of one player's columns restored to their best."""
        return np.where(self._player_of_column == player, self.best, row)
