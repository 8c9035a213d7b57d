"""The standard measures: the unit of each, and how it is averaged over a plant's configurations.

A measure is one of a submodel's long-run results. Its name is `<measure>` or `<measure>.<item>`,
where the item is a station, a stage, a part type or the like. `_STANDARD_MEASURES` declares every
measure that a built-in submodel gives. Other modules ask `declaration` for a measure's properties.
"""

from enum import Enum, auto
from typing import NamedTuple

# The measure "stderr.<name>" is the standard error of the measure <name>, and has its properties.
STDERR_PREFIX = "stderr."


class MeasureKind(Enum):
    """What a measure stands for, which decides its average and the unit of its total."""

    RATE = auto()  # an amount per unit of time, whose integral over time is that amount
    SHARE = auto()  # a share of the time, whose integral is a time
    # A level, such as a queue length, is averaged over time. A configuration without a submodel
    # says nothing of where the parts are, so a level counts as 0 there, and also off shift.
    LEVEL = auto()
    # A property of a part, such as its lead time, is averaged over the parts that are made. Time in
    # which nothing is made has no weight in that average.
    PER_PART = auto()


class MeasureDeclaration(NamedTuple):
    """The properties of a measure."""

    kind: MeasureKind
    # This is the unit of the amount for a rate, and otherwise that of the measure itself. None
    # stands for the unit of time.
    base_unit: str | None = "1"
    weight: str | None = None  # for an average per part, the measure that counts those parts
    is_work_in_progress: bool = False  # whether it counts parts that are in the submodel

    def unit(self, time_unit: str) -> str:
        """Return the unit of the measure and of its averages."""
        unit = self.base_unit or time_unit
        return f"{unit}/{time_unit}" if self.kind is MeasureKind.RATE else unit

    def total_unit(self, time_unit: str) -> str:
        """Return the unit of the measure's integral over time."""
        unit = self.base_unit or time_unit
        if self.kind is MeasureKind.RATE:
            return unit
        return {"1": time_unit, time_unit: f"{time_unit}^2"}.get(unit, f"{unit}*{time_unit}")


_PARTS_PER_TIME = MeasureDeclaration(MeasureKind.RATE, "parts")
_MONEY_PER_TIME = MeasureDeclaration(MeasureKind.RATE)  # The library knows no currency.
_SHARE = MeasureDeclaration(MeasureKind.SHARE)
_WORK_IN_PROGRESS = MeasureDeclaration(MeasureKind.LEVEL, "parts", is_work_in_progress=True)
_LEVEL_WITHOUT_UNIT = MeasureDeclaration(MeasureKind.LEVEL)

_STANDARD_MEASURES = {
    # of any submodel, and of a Flow
    "throughput": _PARTS_PER_TIME,
    "utilization": _SHARE,
    "uptime": _SHARE,
    "variance_rate": MeasureDeclaration(MeasureKind.RATE, "parts^2"),
    # of ClosedNetwork, CellNetwork and Shop
    "lead_time": MeasureDeclaration(MeasureKind.PER_PART, None, weight="throughput"),
    "queue": _WORK_IN_PROGRESS,
    "blocking": _LEVEL_WITHOUT_UNIT,
    # of Line, and of a Subsystem with buffers
    "buffer": _WORK_IN_PROGRESS,
    "starved": _SHARE,
    "blocked": _SHARE,
    # of HedgingQueue
    "inventory": _WORK_IN_PROGRESS,
    "backlog": MeasureDeclaration(MeasureKind.LEVEL, "parts"),
    "rejection": _PARTS_PER_TIME,
    "idle": _SHARE,
    "machines_up": _LEVEL_WITHOUT_UNIT,
    "crews_busy": _LEVEL_WITHOUT_UNIT,
    "cost": _MONEY_PER_TIME,
    "profit": _MONEY_PER_TIME,
    # of PetriNet
    "tokens": _LEVEL_WITHOUT_UNIT,
    # of Subsystem
    "availability": _SHARE,
    "settling_time": MeasureDeclaration(MeasureKind.LEVEL, None),
    "settling_below": _LEVEL_WITHOUT_UNIT,
    "settling_error": _LEVEL_WITHOUT_UNIT,
}
# Any other reward is a user's own measure or a count of events. It accumulates without a unit.
_UNDECLARED = MeasureDeclaration(MeasureKind.RATE)


def declaration(name: str) -> MeasureDeclaration:
    """Return a measure's properties. A weight keeps the item: "lead_time.A" has "throughput.A"."""
    measure, dot, item = name.removeprefix(STDERR_PREFIX).partition(".")
    found = _STANDARD_MEASURES.get(measure, _UNDECLARED)
    return found._replace(weight=found.weight + dot + item) if found.weight else found


def is_standard(name: str) -> bool:
    """Return whether the library declares the measure."""
    return declaration(name) is not _UNDECLARED
