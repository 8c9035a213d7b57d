"""The units in which the simulator holds a flow's capacities, and the grids that round them.

All rates and amounts are multiplied by one power of ten, the *scale*. It turns rates with a few
decimal places into whole numbers, so that 0.1 + 0.2 equals 0.3, and it keeps huge and tiny rates
away from overflow and underflow.

Each stage of the whole flow, with the branches in it, has its own *grid*: the multiples of a power
of two, on which its sums are exact. A huge stage therefore costs the others no accuracy. A stage
has no grid if rounding would distort its smallest member. `capacity_tree` then sums it in pairs.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from hierarchy.composition.flow_binding import BoundFlow, element_outputs
from hierarchy.model.flow import Flow
from hierarchy.model.flow_evaluation import HIGHEST_RATE
from hierarchy.multistate.element import Element
from hierarchy.structure.equipment_index import EquipmentIndex

# Where capacities differ by more than this factor, the larger leaves the smaller under nine digits.
WIDEST_RANGE = 1e7
_LARGEST_EXACT = 2.0**52  # Whole numbers up to this one add without rounding.
_LARGEST_SCALED = 1e280  # Below this, the integral of a capacity or a level does not overflow.
_ROUNDING = 1e-13  # A grid may change a capacity by this share, well within `TIE_RATIO`.
_ROUNDING_PER_MEMBER = 1e-14  # Many members need a coarser grid, even if they are of one size.


def on_grid(value: float, rounding_offset: float) -> float:
    """Round a value to a grid whose spacing is 2^-52 times the offset. An offset of 0 keeps it.

    The offset is a power of two, so its sum with a smaller value has no bits below that spacing.
    """
    return value + rounding_offset - rounding_offset


class FlowScaling:
    """The scale of a flow, and the grid of each of its stages.

    `rounding_offsets` has each stage's argument of `on_grid`, which is 0 if it has no grid. In the
    methods, `members` is a stage: a mapping from components to rates, or a sequence of branches.
    """

    def __init__(self, bound_flow: BoundFlow, index: EquipmentIndex, largest_level: float) -> None:
        """`largest_level` is the greatest level at which a buffer starts."""
        self._full_amounts = {name: x.item() for name, x in bound_flow.best.amounts.items()}
        # These are the factors on a component's rate: 1 for a unit, or an element's performances.
        self._unit_amounts: dict[str, list[float]] = defaultdict(list)
        for column in index.columns:
            part = column.part
            amounts = element_outputs(part).tolist() if isinstance(part, Element) else [1.0]
            self._unit_amounts[column.name] += amounts

        self.scale = 1.0  # The methods give true capacities until the scale is known.
        self._flow, stages = bound_flow.flow, bound_flow.flow.stages.values()
        largest = max(map(self._largest_sum, stages)) or 1.0
        # The scale is the largest at which whole numbers add exactly and nothing overflows. Sums
        # beyond `WIDEST_RANGE` times the least output need not be exact.
        scale = min(
            _LARGEST_EXACT / min(largest, WIDEST_RANGE * self.least_output()),
            _LARGEST_SCALED / max(largest, largest_level, 1.0),
        )
        self.scale = 10.0 ** math.floor(math.log10(scale))
        self.rounding_offsets = [self._rounding_offset(members) for members in stages]

    def scaled(self, rate: float) -> float:
        """Return a rate in the simulator's units."""
        return min(rate, HIGHEST_RATE) * self.scale

    def rounded(self, rate: float) -> float:
        """Return a scaled rate that is part of no sum, as a whole number if it is nearly one."""
        value = self.scaled(rate)
        whole = on_grid(value, _LARGEST_EXACT)
        return whole if abs(whole - value) <= _ROUNDING * value else value

    def full_output(self, flow: Flow) -> float:
        """Return the scaled output of a flow or a branch while everything is up."""
        demand = math.inf if flow.demand is None else self.scaled(flow.demand)
        return min(demand, *map(self._full_capacity, flow.stages.values()))

    def least_output(self) -> float:
        """Return a lower bound on the whole flow's scaled output while that is positive."""
        demand = self.scaled(self._flow.demand) if self._flow.demand else math.inf
        return min(demand, *map(self.least_capacity, self._flow.stages.values()))

    def least_capacity(self, members: Any) -> float:
        """Return a lower bound on a stage's scaled capacity while that is positive."""
        return min(filter(None, self._terms(members)), default=math.inf)

    def _full_capacity(self, members: Any) -> float:
        if isinstance(members, Mapping):
            return sum(self.scaled(r) * self._full_amounts[name] for name, r in members.items())
        return sum(map(self.full_output, members))

    def _largest_sum(self, members: Any) -> float:
        """Return the greatest full capacity of a stage or of any stage in its branches."""
        branches = () if isinstance(members, Mapping) else members
        inner = (self._largest_sum(each) for flow in branches for each in flow.stages.values())
        return max([self._full_capacity(members), *inner])

    def _terms(self, members: Any) -> Iterator[float]:
        """Yield the scaled values of which a stage's capacity can be a sum."""
        if isinstance(members, Mapping):
            for name, rate in members.items():
                yield from (self.scaled(rate) * amount for amount in self._unit_amounts[name])
            return
        for branch in members:
            if branch.demand is not None:
                yield self.full_output(branch)  # This is the demand, if that ever is the limit.
            for inner in branch.stages.values():
                yield from self._terms(inner)

    def _rounding_offset(self, members: Any) -> float:
        """Choose a stage's grid: the whole numbers, or else the finest with exact sums, or none."""
        largest, terms = self._largest_sum(members), list(filter(None, self._terms(members)))
        if largest > WIDEST_RANGE * min(terms, default=math.inf):
            return 0.0

        def distortion(offset: float) -> float:
            return max((abs(on_grid(term, offset) / term - 1) for term in terms), default=0.0)

        if largest <= _LARGEST_EXACT and distortion(_LARGEST_EXACT) <= _ROUNDING:
            return _LARGEST_EXACT
        finest = 2.0 ** math.frexp(largest)[1]  # the next power of two above `largest`
        allowed = max(_ROUNDING, _ROUNDING_PER_MEMBER * len(terms))
        return finest if distortion(finest) <= allowed else 0.0
