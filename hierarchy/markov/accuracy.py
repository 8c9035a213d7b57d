"""What a solver reports beside its answer."""

import attrs

DEFAULT_TOLERANCE = 1e-10
ROUNDING = 1e-14  # what a short, stable computation in doubles can be trusted to


@attrs.frozen
class Accuracy:
    """The method used, and the error: absolute in a probability, relative to scale otherwise."""

    method: str = ""
    error: float = 0.0

    def __or__(self, other: "Accuracy") -> "Accuracy":
        """The accuracy of a result that rests on both."""
        methods = dict.fromkeys([*self.method.split("; "), *other.method.split("; ")])
        return Accuracy("; ".join(filter(None, methods)), max(self.error, other.error))
