"""Solutions that outlive one `compose`: within a sweep, each process solves a submodel once.

A simulation keeps the configurations that it has met here too.
"""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

Solutions = dict[Hashable, Mapping[str, float]]

_CURRENT: ContextVar[Solutions | None] = ContextVar("solutions", default=None)
_LATEST: dict[str, Solutions] = {}  # a worker outlives a sweep, so it keeps only the latest one's


def current() -> Solutions:
    """The solutions of the sweep that is running; outside one, none."""
    solutions = _CURRENT.get()
    return {} if solutions is None else solutions


@contextmanager
def shared(token: str) -> Iterator[None]:
    """Share solutions with the other blocks of this process that have the same token."""
    if (solutions := _CURRENT.get()) is None:
        for other in set(_LATEST) - {token}:
            forget(other)
        solutions = _LATEST.setdefault(token, {})
    reset = _CURRENT.set(solutions)
    try:
        yield
    finally:
        _CURRENT.reset(reset)


def forget(token: str) -> None:
    """Free a sweep's solutions."""
    _LATEST.pop(token, None)
