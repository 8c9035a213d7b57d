"""What either engine finds of a reward's sensitivity."""

from typing import Any, NamedTuple

from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.compute.compilation import Array
from hierarchy.structure.component import Component
from hierarchy.structure.plant import Plant
from hierarchy.structure.roster import Roster

PARAMETERS = ["mttf", "mttr"]


class Response(NamedTuple):
    """A reward, and its derivatives with respect to the logarithm of each mean time.

    In the long run there is one time, and the reward is a rate.
    """

    baseline: Array  # (times,)
    changes: Array  # (times, components, parameters)
    baseline_error: Array
    errors: Array
    is_share: bool  # whether the reward is the availability
    accuracy: Accuracy
    facts: dict[str, Any]


def components(plant: Plant) -> dict[str, Component]:
    """The parts that have an MTTF and an MTTR, by name. Elements have neither."""
    columns = Roster(plant.components).columns
    return {column.name: column.part for column in columns if isinstance(column.part, Component)}
