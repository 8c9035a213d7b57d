"""Context for a solver's errors: the message is made to begin with the user's own call.

A solver knows only the problem that it was given, which may be one step of a larger analysis, so
its message alone does not tell the user which call or which argument to change.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from hierarchy.base.errors import ConvergenceError, TooLargeError

P = ParamSpec("P")
R = TypeVar("R")
_MAX_LISTED = 4  # A longer array is shown by its size and range.


def names_call_in_errors(analysis: Callable[P, R]) -> Callable[P, R]:
    """Decorate an analysis so that its size and convergence errors begin with the call."""
    signature = inspect.signature(analysis)

    @wraps(analysis)
    def with_context(*arguments: P.args, **options: P.kwargs) -> R:
        with call_named_in_errors(
            analysis.__name__, signature.bind(*arguments, **options).arguments
        ):
            return analysis(*arguments, **options)

    return with_context


@contextmanager
def call_named_in_errors(name: str, arguments: Mapping[str, Any]) -> Iterator[None]:
    """Begin any `TooLargeError` or `ConvergenceError` with the call `name(arguments)`."""
    try:
        yield
    except (TooLargeError, ConvergenceError) as error:
        error.args = (f"{_format_call(name, arguments)} is out of reach. {error}",)
        raise


def _format_call(name: str, arguments: Mapping[str, Any]) -> str:
    shown = (f"{key}={_abbreviate(value)}" for key, value in arguments.items() if key != "self")
    return f"{name}({', '.join(shown)})"


def _abbreviate(value: Any) -> str:
    """Return a short text for an argument, which may be a long array."""
    try:
        values = np.asarray(value)
    except ValueError:  # The value is a ragged list.
        return "[...]"
    if values.dtype.kind not in "iuf":
        return "[...]" if values.ndim else repr(value)
    if not values.ndim:
        return f"{values.item():.10g}"
    if values.size > _MAX_LISTED:
        return f"[{values.size:,} values from {values.min():.10g} to {values.max():.10g}]"
    return f"[{', '.join(f'{each:.10g}' for each in values.ravel().tolist())}]"
