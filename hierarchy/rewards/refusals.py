"""Refusals that begin with the user's own question.

A solver knows only the problem that it was handed, which may be one step of something else.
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
_LISTED = 4  # values of an axis, beyond which its ends stand for it


def naming_the_question(analysis: Callable[P, R]) -> Callable[P, R]:
    """The method `analysis`, with the call itself at the head of each of its refusals."""
    signature = inspect.signature(analysis)

    @wraps(analysis)
    def naming(*arguments: P.args, **options: P.kwargs) -> R:
        with named(analysis.__name__, signature.bind(*arguments, **options).arguments):
            return analysis(*arguments, **options)

    return naming


@contextmanager
def named(name: str, given: Mapping[str, Any]) -> Iterator[None]:
    """Put a call with these arguments at the head of any refusal."""
    try:
        yield
    except (TooLargeError, ConvergenceError) as refusal:
        refusal.args = (f"{_call(name, given)} is out of reach. {refusal}",)
        raise


def _call(name: str, given: Mapping[str, Any]) -> str:
    shown = (f"{key}={_brief(value)}" for key, value in given.items() if key != "self")
    return f"{name}({', '.join(shown)})"


def _brief(value: Any) -> str:
    try:
        values = np.asarray(value)
    except ValueError:  # a ragged list
        return "[...]"
    if values.dtype.kind not in "iuf":
        return "[...]" if values.ndim else repr(value)
    if not values.ndim:
        return f"{values.item():.10g}"
    if values.size > _LISTED:
        return f"[{values.size:,} values from {values.min():.10g} to {values.max():.10g}]"
    return f"[{', '.join(f'{each:.10g}' for each in values.ravel().tolist())}]"
