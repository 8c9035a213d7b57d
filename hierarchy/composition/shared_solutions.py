"""An in-memory cache of solutions that outlives one call of `compose`.

Within a sweep it lets each process solve a submodel only once. A simulation also keeps here the
solutions of the working configurations that its runs meet; see `configuration_cache` in
`simulation.experiment`. A token identifies the sweep or the simulation to which solutions belong.
"""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

Solutions = dict[Hashable, Mapping[str, float]]

_CURRENT: ContextVar[Solutions | None] = ContextVar("solutions", default=None)
# A worker process outlives a sweep, so it keeps the solutions of the latest token only.
_BY_TOKEN: dict[str, Solutions] = {}


def current() -> Solutions:
    """Return the solutions that are being shared, or a new empty dictionary if there are none."""
    solutions = _CURRENT.get()
    return {} if solutions is None else solutions


@contextmanager
def share_solutions(token: str) -> Iterator[None]:
    """Share solutions among all the `with` blocks in this process that have the same token.

    A block that is nested within another uses the outer block's solutions.
    """
    if (solutions := _CURRENT.get()) is None:
        for other in set(_BY_TOKEN) - {token}:
            release_solutions(other)
        solutions = _BY_TOKEN.setdefault(token, {})
    previous = _CURRENT.set(solutions)
    try:
        yield
    finally:
        _CURRENT.reset(previous)


def release_solutions(token: str) -> None:
    """Free the solutions that belong to a token."""
    _BY_TOKEN.pop(token, None)
