"""The method and the error that a solver reports with its answer, and the floors on that error."""

from math import isnan

import attrs

DEFAULT_TOLERANCE = 1e-10
EPSILON = 2.0**-52  # the spacing of doubles at 1
ROUNDING = 1e-14  # the rounding error of a short, stable computation in double precision


def elimination_error(states: int) -> float:
    """Estimate the error of subtraction-free (GTH) elimination, which rounds at every state."""
    return ROUNDING + 2 * EPSILON * states


@attrs.frozen
class Accuracy:
    """The methods that gave a result, separated by semicolons, and the result's error.

    The error is absolute for a probability, and otherwise relative to the size of the result.
    """

    method: str = ""
    error: float = 0.0

    def __or__(self, other: "Accuracy") -> "Accuracy":
        """Return the accuracy of a result that depends on both: all methods, the larger error."""
        methods = dict.fromkeys([*self.method.split("; "), *other.method.split("; ")])
        # A NaN must propagate, but `max` returns one only if it is the first argument.
        error = other.error if isnan(other.error) else max(self.error, other.error)
        return Accuracy("; ".join(filter(None, methods)), error)
