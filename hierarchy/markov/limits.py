"""Size limits, checked before the memory or the time is spent."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf
from numbers import Real

import attrs

from hierarchy.markov.errors import InputTooLargeError, ModelError, TooLargeError


@attrs.frozen(kw_only=True)
class Limits:
    """The limits in force; `docs/reference/limits.md` explains each."""

    states: float = 5_000_000
    transitions: float = 60_000_000
    configurations: float = 1_000_000
    reward_levels: float = 100_000
    population_vectors: float = 10_000_000
    time_points: float = 100_000
    order: float = 40
    memory: float = 2**31
    work: float = 2e12
    file_bytes: float = 50_000_000
    table_cells: float = 1_000_000
    nesting: float = 50
    threads: float = inf


_CURRENT: ContextVar[Limits] = ContextVar("limits")
_DEFAULT = Limits()


def current() -> Limits:
    """The limits in force."""
    return _CURRENT.get(_DEFAULT)


@contextmanager
def limits(**changes: float) -> Iterator[Limits]:
    """Change limits inside a `with` block: `with hy.limits(states=20_000_000): ...`.

    The block's limits also hold in the workers that it starts.
    """
    known = attrs.fields_dict(Limits)
    for name, value in changes.items():
        if name not in known:
            raise ModelError(f"There is no limit {name!r}. Use one of: {', '.join(known)}.")
        if not isinstance(value, Real) or not value >= 1:
            raise ModelError(f"The limit {name!r} must be a number of at least 1, got {value!r}.")
    token = _CURRENT.set(attrs.evolve(current(), **changes))
    try:
        yield current()
    finally:
        _CURRENT.reset(token)


def refusal(name: str, finding: str, remedy: str) -> TooLargeError:
    """The error for a `finding` that is past the limit `name`."""
    is_input = name in ("file_bytes", "table_cells", "nesting")
    return (InputTooLargeError if is_input else TooLargeError)(
        f"{finding}; the limit `{name}` is {getattr(current(), name):,.0f}. {remedy} "
        f"To raise the limit, run inside `with hy.limits({name}=...):`."
    )


def check(name: str, needed: float, subject: str, remedy: str) -> None:
    """Refuse when `subject` needs more than the limit `name` allows."""
    if needed > getattr(current(), name):
        figure = f"{needed:,.0f}" if needed < 1e15 else f"{min(needed, 1e300):.1e}"
        unit = {"memory": "bytes", "work": "multiplications", "file_bytes": "bytes"}.get(name, name)
        raise refusal(name, f"{subject} needs {figure} {unit.replace('_', ' ')}", remedy)
