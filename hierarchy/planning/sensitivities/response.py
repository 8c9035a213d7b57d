"""What either engine finds of a reward's sensitivity."""

from typing import Any, NamedTuple

from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.markov.accuracy import Accuracy
from hierarchy.model.component import Component
from hierarchy.structure.equipment_index import EquipmentIndex
from hierarchy.structure.plant import Plant

PARAMETERS = ["mttf", "mttr"]
Parts = dict[str, Component]  # by name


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


def parts_of(plant: Plant, wanted: Any) -> Parts:
    """Those with an MTTF and an MTTR, or the `wanted` ones among them. Elements have neither."""
    columns = EquipmentIndex(plant.components).columns
    parts = {column.name: column.part for column in columns if isinstance(column.part, Component)}
    if wanted is None:
        return parts
    names = checks.sequence("sensitivity", "components", wanted, str)
    if unknown := [name for name in names if name not in parts]:
        raise checks.unknown_name_error("sensitivity", "component", unknown[0], parts)
    return {name: parts[name] for name in names}
