"""Conversion between delay distributions and the densities of GreatSPN's general transitions.

Three densities are supported. `I[d]` is the deterministic delay d, `Uniform[a, b]` is uniform
between a and b, and `Erlang[rate, stages]` has that rate in each stage.
"""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np

from hierarchy import Fixed, ModelError, PhaseType
from hierarchy.base import checks
from submodels.petri.expressions import Expression
from submodels.petri.formats.schema import unsupported_error
from submodels.simulated.delays import comparison_key

_ARGUMENT_COUNTS = {"I": 1, "Uniform": 2, "Erlang": 2}
_MAX_PHASES = 20  # An Erlang delay with more stages is quicker to sample by its inverse CDF.


def parse_density(transition: str, text: str, evaluate: Callable[[str], Expression]) -> Any:
    """Return the delay distribution that the density `text` describes.

    `transition` is the name for error messages, and `evaluate` gives the value of one argument.
    That value is text if it depends on the marking.
    """
    call = re.fullmatch(r"\s*(\w+)\s*\[(.*)\]\s*", text, re.DOTALL)
    arguments = _split_arguments(call[2]) if call else None
    if not (call and arguments) or len(arguments) != _ARGUMENT_COUNTS.get(call[1]):
        raise unsupported_error(
            f"the transition {transition!r} has a general distribution with the density {text!r}",
            "Use I[delay], Uniform[least, most] or Erlang[rate, stages].",
        )
    values: list[Any] = [evaluate(argument) for argument in arguments]
    if any(isinstance(value, str) for value in values):
        raise unsupported_error(
            f"the transition {transition!r} has the delay {text!r} that depends on the marking",
            "Use a transition with a guard for each value.",
        )
    owner = f"Transition {transition!r}"
    if call[1] == "I":
        remedy = "A transition that takes no time is immediate (IMM)."
        return Fixed(checks.positive(owner, f"the delay in {text!r}", values[0], remedy))
    return (_uniform_delay if call[1] == "Uniform" else _erlang_delay)(owner, text, *values)


def _split_arguments(text: str) -> list[str] | None:
    """Split the text between a call's brackets at the commas that are outside any inner bracket.

    Return None if the call's bracket closes before the end, as it does in a sum of densities.
    """
    depth, commas = 0, []
    for position, character in enumerate(text):
        depth += (character in "[({") - (character in "])}")
        if depth < 0:
            return None
        if character == "," and not depth:
            commas.append(position)
    return [text[a + 1 : b] for a, b in zip([-1, *commas], [*commas, len(text)], strict=True)]


def _uniform_delay(owner: str, text: str, lower: float, upper: float) -> Any:
    from scipy import stats  # slow to import

    if not (0 <= lower <= upper and upper > 0):
        raise ModelError(f"{owner}: {text!r} must have 0 <= least <= most, and most above 0.")
    # Decimal arithmetic gives the width that a user would type, so a written net reads back equal.
    width = float(Decimal(repr(upper)) - Decimal(repr(lower)))
    return stats.uniform(lower, width) if width else Fixed(upper)


def _erlang_delay(owner: str, text: str, rate: float, stages: float) -> Any:
    remedy = "In GreatSPN the rate comes first, and then the stages."
    stage_count = checks.whole(owner, f"the stages in {text!r}", stages, least=1, remedy=remedy)
    rate = checks.positive(owner, f"the rate in {text!r}", rate)
    if stage_count <= _MAX_PHASES:
        return _erlang_phase_type(rate, stage_count)
    from scipy import stats  # slow to import

    return stats.erlang(stage_count, scale=1 / rate)


def _erlang_phase_type(rate: float, stages: int) -> PhaseType:
    return PhaseType(initial=0, generator=rate * (np.eye(stages, k=1) - np.eye(stages)))


def format_density(transition: str, delay: Any, format_number: Callable[[float], str]) -> str:
    """Return GreatSPN's density for `delay`, or raise a `ModelError` that names `transition`."""
    if isinstance(delay, Fixed):
        return f"I[{format_number(float(delay.duration))}]"
    if isinstance(delay, PhaseType):
        rate, stage_count = -delay.generator[0][0], len(delay.initial)
        if delay == _erlang_phase_type(rate, stage_count):
            return f"Erlang[{format_number(rate)}, {stage_count}]"
    match comparison_key(delay):  # A SciPy distribution's key is ((family, *parameters), scale).
        case (("uniform", _), float(width)):
            lower = float(delay.support()[0])
            upper = float(Decimal(repr(lower)) + Decimal(repr(width)))
            return f"Uniform[{format_number(lower)}, {format_number(upper)}]"
        case (("erlang" | "gamma", ("a", float(stages)), ("loc", 0)), float(scale)) if (
            stages % 1 == 0
        ):
            return f"Erlang[{format_number(1 / scale)}, {stages:.0f}]"
    raise ModelError(
        f"Transition {transition!r}: a file can hold only a fixed, a uniform or an Erlang delay, "
        f"and not {delay!r}."
    )
