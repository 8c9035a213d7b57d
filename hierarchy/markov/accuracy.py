"""What a solver reports beside its answer."""

from math import isnan

import attrs

DEFAULT_TOLERANCE = 1e-10
EPSILON = 2.0**-52  # the spacing of doubles at 1
ROUNDING = 1e-14  # what a short, stable computation in doubles can be trusted to


def elimination_error(states: int) -> float:
    """An estimate for subtraction-free elimination: along a line of states, roundings add up."""
    return ROUNDING + 2 * EPSILON * states


@attrs.frozen
class Accuracy:
    """The method used, and the error: absolute in a probability, relative to scale otherwise."""

    method: str = ""
    error: float = 0.0

    def __or__(self, other: "Accuracy") -> "Accuracy":
        """The accuracy of a result that rests on both."""
        methods = dict.fromkeys([*self.method.split("; "), *other.method.split("; ")])
        error = other.error if isnan(other.error) else max(self.error, other.error)
        return Accuracy("; ".join(filter(None, methods)), error)
