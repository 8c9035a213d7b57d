"""What a submodel is, and how its answer is checked."""

import math
from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

from hierarchy.markov.errors import ConvergenceError, ModelError, TooLargeError


@runtime_checkable
class Submodel(Protocol):
    """Any hashable, picklable object with `solve()`. Equal submodels are solved once.

    It may have `variance_rate()`, the limit of Var(output by t) / t, for processing noise.
    It may also have `canonical()`, which returns a key that equivalent submodels share, and a
    mapping from the names of its measures to names that they share too.
    """

    def solve(self) -> Mapping[str, float]:
        """The long-run measures, such as `throughput`."""
        ...


def checked_measures(measures: Any) -> dict[str, float]:
    """Measures as a plain mapping from names to finite floats."""
    if not isinstance(measures, Mapping):
        raise ModelError(
            f"solve() must return a mapping such as {{'throughput': 20}}, got {measures!r}."
        )
    result = {}
    for name, value in measures.items():
        try:
            number = math.nan if isinstance(value, str | bytes) else float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not isinstance(name, str) or not math.isfinite(number):
            raise ModelError(
                f"the measure {name!r} is {value!r}. Measures map names to finite numbers."
            )
        result[name] = number
    return result


def blamed(subject: str, error: Exception) -> Exception:
    """`error`, retold about `subject`. The library's own kinds of error keep their kind."""
    for kind in (TooLargeError, ConvergenceError, ModelError):
        if isinstance(error, kind):
            return kind(f"{subject}: {error}")
    return ModelError(f"{subject}: {type(error).__name__}: {error}")
