"""The delays of GreatSPN's general transitions, which it gives as densities.

`I[d]` is fixed at d, `Uniform[a, b]` lies between a and b, and `Erlang[rate, stages]` has that rate
in each stage.
"""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np

from hierarchy import Fixed, ModelError, PhaseType
from hierarchy.base import checks
from submodels.petri.expressions import Expression
from submodels.petri.formats.schema import unsupported
from submodels.simulated.delays import key_of

_ARGUMENTS = {"I": 1, "Uniform": 2, "Erlang": 2}
_REMEDY = "Use I[delay], Uniform[least, most] or Erlang[rate, stages]."
_MOST_PHASES = 20  # beyond which an Erlang time is quicker to draw from its quantiles


def _arguments(inside: str) -> list[str] | None:
    """None if the first bracket closes before the end, as in a sum of densities."""
    depth, cuts = 0, [-1]
    for place, character in enumerate(inside):
        depth += (character in "[({") - (character in "])}")
        if depth < 0:
            return None
        if character == "," and not depth:
            cuts.append(place)
    return [inside[a + 1 : b] for a, b in zip(cuts, [*cuts[1:], len(inside)], strict=True)]


def read(name: str, text: str, value_of: Callable[[str], Expression]) -> Any:
    """The delay of the transition `name`."""
    found, owner = re.fullmatch(r"\s*(\w+)\s*\[(.*)\]\s*", text, re.DOTALL), f"Transition {name!r}"
    arguments = _arguments(found[2]) if found else None
    if not (found and arguments) or len(arguments) != _ARGUMENTS.get(found[1]):
        what = f"the transition {name!r} has a general distribution with the density {text!r}"
        raise unsupported(what, _REMEDY)
    values: list[Any] = [value_of(each) for each in arguments]
    if any(isinstance(value, str) for value in values):
        what = f"the transition {name!r} has the delay {text!r} that depends on the marking"
        raise unsupported(what, "Use a transition with a guard for each value.")
    if found[1] == "I":
        remedy = "A transition that takes no time is immediate (IMM)."
        return Fixed(checks.positive(owner, f"the delay in {text!r}", values[0], remedy))
    return (_uniform if found[1] == "Uniform" else _erlang)(owner, text, *values)


def _uniform(owner: str, text: str, least: float, most: float) -> Any:
    from scipy import stats  # slow to import

    if not 0 <= least <= most > 0:
        raise ModelError(f"{owner}: {text!r} must have 0 <= least <= most, and most above 0.")
    width = float(Decimal(repr(most)) - Decimal(repr(least)))  # as it would be typed
    return stats.uniform(least, width) if width else Fixed(most)


def _erlang(owner: str, text: str, rate: float, stages: float) -> Any:
    remedy = "In GreatSPN the rate comes first, and then the stages."
    count = checks.whole(owner, f"the stages in {text!r}", stages, 1, remedy)
    rate = checks.positive(owner, f"the rate in {text!r}", rate)
    if count <= _MOST_PHASES:
        return _stages(rate, count)
    from scipy import stats  # slow to import

    return stats.erlang(count, scale=1 / rate)


def _stages(rate: float, count: int) -> PhaseType:
    return PhaseType(0, rate * (np.eye(count, k=1) - np.eye(count)))


def written(name: str, delay: Any, number: Callable[[float], str]) -> str:
    """The density of the transition `name`."""
    if isinstance(delay, Fixed):
        return f"I[{number(float(delay.duration))}]"
    if isinstance(delay, PhaseType):
        rate, count = -delay.generator[0][0], len(delay.initial)
        if delay == _stages(rate, count):
            return f"Erlang[{number(rate)}, {count}]"
    match key_of(delay):
        case (("uniform", _), float(width)):
            least = float(delay.support()[0])
            most = float(Decimal(repr(least)) + Decimal(repr(width)))
            return f"Uniform[{number(least)}, {number(most)}]"
        case (("erlang" | "gamma", ("a", float(stages)), ("loc", 0)), float(scale)) if (
            stages % 1 == 0
        ):
            return f"Erlang[{number(1 / scale)}, {stages:.0f}]"
    raise ModelError(
        f"Transition {name!r}: a file can hold only a fixed, a uniform or an Erlang delay, and "
        f"not {delay!r}."
    )
