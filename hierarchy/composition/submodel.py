"""The protocol that a submodel follows, and the validation of the measures that it returns."""

import math
from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

from hierarchy.base.errors import ConvergenceError, ModelError, TooLargeError


@runtime_checkable
class Submodel(Protocol):
    """Any hashable, picklable object with `solve()`. Equal submodels are solved once.

    A submodel's fields should therefore hold everything that its result depends on, and the work
    should be done in `solve()`. Its class need not inherit from this protocol.

    Two more methods are optional. `variance_rate()` returns the limit of Var(output by t) / t, for
    processing noise. `canonical()` returns a pair: a key that equivalent submodels share, and a
    mapping from the names of this one's measures to names that they share too.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import hierarchy as hy
    >>> @dataclass(frozen=True)
    ... class Presses:
    ...     running: int
    ...     def solve(self):
    ...         return {"throughput": 8 * self.running}
    >>> plant = hy.Plant([hy.Component("press", mttf=1, mttr=1, count=3)])
    >>> model = hy.compose(plant, lambda up: Presses(min(up["press"], 2)))
    >>> model.n_submodels, round(model.steady_state().steady_rate.item(), 3)
    (3, 11.0)
    """

    def solve(self) -> Mapping[str, float]:
        """Return the long-run measures, each of which becomes a reward of the composed model.

        Returns
        -------
        mapping of str to float
            Each measure is a finite number. `throughput` is the default reward, and 0 means that
            the plant is down. `utilization.<component>` scales operation-dependent failures.

        Examples
        --------
        >>> import submodels as sm
        >>> submodel = sm.ClosedNetwork([sm.Station("press", service_time=0.1)], population=1)
        >>> round(submodel.solve()["throughput"], 3)
        10.0
        """
        ...


def checked_measures(measures: Any) -> dict[str, float]:
    """Validate measures, and return them as a dictionary from names to finite floats."""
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


def error_with_context(context: str, error: Exception) -> Exception:
    """Return an error whose message is `context` followed by that of `error`.

    One of the library's own errors keeps its type, and any other becomes a `ModelError`.
    """
    for error_type in (TooLargeError, ConvergenceError, ModelError):
        if isinstance(error, error_type):
            return error_type(f"{context}: {error}")
    return ModelError(f"{context}: {type(error).__name__}: {error}")
