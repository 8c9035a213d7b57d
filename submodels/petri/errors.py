"""The errors for a net without long-run measures, which the exact solver and simulation share."""

import math
from collections.abc import Iterable, Mapping

from hierarchy import ModelError
from submodels.petri.expressions import Expression

_REMEDY = "Correct the net, or study its behaviour until then with reward_model()."


def deadlock_error(marking: Mapping[str, int]) -> ModelError:
    """Return the error for a reachable marking in which no transition can fire."""
    return ModelError(
        f"The net deadlocks: nothing can fire in the marking {marking}, so it has no long-run "
        f"rates. {_REMEDY}"
    )


def partial_deadlock_error(transition: str, marking: Mapping[str, int]) -> ModelError:
    """Return the error for a net whose output stops for good while other transitions still fire."""
    return ModelError(
        f"The net deadlocks in part: {transition!r} never fires again from the marking {marking}. "
        f"{_REMEDY}"
    )


def timeless_trap_error(transitions: Iterable[str], marking: Mapping[str, int]) -> ModelError:
    """Return the error for a timeless trap, in which immediate transitions fire for ever."""
    return ModelError(
        f"The immediate transitions {', '.join(map(repr, transitions))} fire in a loop with no "
        f"exit, from the marking {marking}, so time never passes. Make one of them timed, or give "
        "the loop a way out."
    )


def check_finite_measure(name: str, measure: Expression, value: float) -> float:
    """Return the value of a measure, or raise a `ModelError` if it is infinite or NaN."""
    if not math.isfinite(value):
        raise ModelError(f"The measure {name!r}, {measure}, is {value}. Correct it.")
    return value
