"""Why a net has no long run, in the same words whether it is solved or simulated."""

import math
from collections.abc import Iterable, Mapping

from hierarchy import ModelError
from submodels.petri.expressions import Expression

_REMEDY = "Correct the net, or study its life until then through reward_model()."


def deadlock(marking: Mapping[str, int]) -> ModelError:
    """Nothing can fire there."""
    return ModelError(
        f"The net deadlocks: nothing can fire in the marking {marking}, so it has no long-run "
        f"rates. {_REMEDY}"
    )


def stall(transition: str, marking: Mapping[str, int]) -> ModelError:
    """The output stops for good, while other transitions go on firing."""
    return ModelError(
        f"The net deadlocks in part: {transition!r} never fires again from the marking {marking}. "
        f"{_REMEDY}"
    )


def timeless(transitions: Iterable[str], marking: Mapping[str, int]) -> ModelError:
    """These fire for ever."""
    return ModelError(
        f"The immediate transitions {', '.join(map(repr, transitions))} fire in a loop with no "
        f"exit, from the marking {marking}, so time never passes. Make one of them timed, or give "
        "the loop a way out."
    )


def finite(name: str, measure: Expression, value: float) -> float:
    """A measure's value, unless it is none."""
    if not math.isfinite(value):
        raise ModelError(f"The measure {name!r}, {measure}, is {value}. Correct it.")
    return value
