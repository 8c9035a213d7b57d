"""The dials of a plant, and where each has its tournament."""

from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.simulation.core import world
from hierarchy.simulation.rules import Rules, power_of_two


class Tournaments(NamedTuple):
    """The dials, the owner of each leaf, and the length of all tournaments, the pools' too."""

    dials: Array
    owners: Array
    length: int
    wall: int  # where the wall clock's begins
    wall_size: int


class Dials:
    """Collects dials. Each has its slope with everything up; dial 0 is time."""

    def __init__(self) -> None:
        self._parents, self.slopes = [0], [1.0]

    def add(self, parent: int) -> int:
        """A dial that turns with that one."""
        self._parents.append(parent)
        self.slopes.append(0.0)
        return len(self._parents) - 1

    def lay_out(self, rules: Rules, stages: int, clocks: int) -> Tournaments:
        """Also gives a leaf to each unit that wears with its load, unless it is thinned."""
        units, dials = rules.units, np.zeros(len(self._parents), world.DIAL)
        dials["parent"], dials["first_slope"] = self._parents, self.slopes
        first_dial = len(units) + stages
        members: list[list[int]] = [list(range(first_dial)), *([] for _ in dials[1:])]
        for k in np.flatnonzero(rules.wears_with_load & ~units["thinned"]):
            number = units["dial"][k] = rules.columns["dial"][units["column"][k]]
            units["leaf"][k] = len(members[number])
            members[number].append(int(k))
        for number in range(len(dials) - 1, 0, -1):  # children come after their parents
            if members[number]:
                siblings = members[self._parents[number]]
                dials["has_timers"][number], dials["leaf"][number] = True, len(siblings)
                siblings.append(first_dial + number)
        for number in range(1, len(dials)):
            dials["depth"][number] = dials["depth"][self._parents[number]] + 1
        dials["size"] = [power_of_two(len(each)) for each in members]
        dials["tree"] = np.cumsum(2 * dials["size"]) - 2 * dials["size"]
        wall, wall_size = (
            2 * int(dials["size"].sum()),
            power_of_two(len(units) + clocks) * bool(clocks),
        )
        owners = np.zeros(wall + 2 * wall_size, np.int64)
        for dial, own in zip(dials, members, strict=True):
            owners[dial["tree"] + dial["size"] :][: len(own)] = own
        sizes = 4 * rules.pools["size"]
        rules.pools["tree"] = len(owners) + np.cumsum(sizes) - sizes
        return Tournaments(dials, owners, len(owners) + int(sizes.sum()), wall, wall_size)
