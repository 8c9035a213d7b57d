"""Size limits, which are checked before the memory or the time is spent.

The limits are held in a context variable, so a change applies only inside its `with` block.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf
from numbers import Real

import attrs

from hierarchy.base.errors import InputTooLargeError, ModelError, TooLargeError


@attrs.frozen(kw_only=True)
class Limits:
    """The value of every limit. The docstring of `limits` explains each."""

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
    log_bytes: float = 500_000_000
    log_rows: float = 2_000_000
    nesting: float = 50
    threads: float = inf


_CURRENT: ContextVar[Limits] = ContextVar("limits")
_DEFAULT = Limits()


def current() -> Limits:
    """Return the limits that are in force."""
    return _CURRENT.get(_DEFAULT)


@contextmanager
def limits(**changes: float) -> Iterator[Limits]:
    """Change the size limits inside a `with` block, and in the workers that it starts.

    Passing a limit raises `TooLargeError`, before the memory or the time is spent.

    Parameters
    ----------
    **changes : float
        New values, each at least 1. The limits, with their defaults, are:

        - `states` (5e6), `transitions` (6e7): of a plant, queue, net or line.
        - `configurations` (1e6): calls of `configure` or of the function of `combine`, and cells
          of a sweep's grid.
        - `reward_levels` (1e5): levels of an Lz-transform or an exact distribution, and totals in
          discrete time.
        - `population_vectors` (1e7): the product of (pallets + 1) over a network's part types.
        - `time_points` (1e5): entries of any one axis.
        - `order` (40): the order of moments.
        - `memory` (2**31): bytes of any one result or work space.
        - `work` (2e12): estimated multiplications of any one solve.
        - `file_bytes` (5e7): bytes of a net or a table, and of a workbook once unpacked.
        - `table_cells` (1e6): cells of an equipment table.
        - `log_bytes` (5e8), `log_rows` (2e6): bytes and rows of a log of stops.
        - `nesting` (50): depth of an expression.
        - `threads` (inf): threads of the compiled kernels, never more than `NUMBA_NUM_THREADS`.

    Returns
    -------
    context manager
        On entry it gives the limits in force, with an attribute for each.

    Raises
    ------
    ModelError
        On entry, if a name is unknown or a value is not a number of at least 1.

    Examples
    --------
    >>> import hierarchy as hy
    >>> with hy.limits(states=20_000_000) as allowed:
    ...     print(allowed.states, allowed.order)
    20000000 40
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


def limit_error(name: str, finding: str, remedy: str) -> TooLargeError:
    """Return the error for passing the limit `name`. `finding` is the clause that begins it."""
    is_input = name in ("file_bytes", "table_cells", "log_bytes", "log_rows", "nesting")
    return (InputTooLargeError if is_input else TooLargeError)(
        f"{finding}; the limit `{name}` is {getattr(current(), name):,.0f}. {remedy} "
        f"To raise the limit, run inside `with hy.limits({name}=...):`."
    )


def check(name: str, needed: float, subject: str, remedy: str) -> None:
    """Raise `TooLargeError` if `subject` needs more than the limit `name` allows."""
    if needed > getattr(current(), name):
        figure = f"{needed:,.0f}" if needed < 1e15 else f"{min(needed, 1e300):.1e}"
        unit = {"memory": "bytes", "work": "multiplications", "file_bytes": "bytes"}.get(name, name)
        unit = unit.removeprefix("log_")
        raise limit_error(name, f"{subject} needs {figure} {unit.replace('_', ' ')}", remedy)
