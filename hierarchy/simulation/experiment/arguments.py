"""Checks of the arguments that every simulation takes."""

from collections.abc import Mapping
from typing import Any

from hierarchy.base import checks
from hierarchy.base.errors import ModelError
from hierarchy.model.flow import Flow
from hierarchy.structure.equipment_index import EquipmentIndex
from hierarchy.structure.plant import Plant

_BUFFER_PREFIX = "buffer."


def check_arguments(plant: Any, configure: Any, seed: Any) -> None:
    """Raise `ModelError` unless these are a plant, a `configure` and a seed."""
    if not isinstance(plant, Plant):
        raise ModelError(
            f"This needs a Plant, got {plant!r}. Wrap components in hy.Plant(...). For a Petri net "
            "or another structure, use hy.compose."
        )
    check_configure_and_seed(configure, seed)


def check_configure_and_seed(configure: Any, seed: Any) -> None:
    """Raise `ModelError` unless these are a `configure` and a seed."""
    if not callable(configure):
        raise ModelError(f"configure must be a Flow or a function of `up`, got {configure!r}.")
    checks.seed("The ", seed)


def split_initial(
    initial: Any, configure: Any, index: EquipmentIndex
) -> tuple[Any, dict[str, float]]:
    """Split the user's `initial` into the part for the plant, and the buffer levels by stage."""
    if not (isinstance(configure, Flow) and isinstance(initial, Mapping)):
        return initial, {}
    parts, rooms = {part.name for part in index.parts}, configure.buffers or {}
    failed, levels = {}, {}
    for name, value in initial.items():
        if name in parts or not str(name).startswith(_BUFFER_PREFIX):
            failed[name] = value
            continue
        if (stage := name.removeprefix(_BUFFER_PREFIX)) not in configure.stages:
            raise checks.unknown_name_error("initial=", "stage", stage, configure.stages)
        levels[stage] = checks.non_negative("initial=", repr(name), value)
        if levels[stage] > rooms.get(stage, 0):
            raise ModelError(
                f"initial= puts {value:g} after {stage!r}, where there is room for "
                f"{rooms.get(stage, 0):g}."
            )
    return failed, levels
