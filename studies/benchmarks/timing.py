"""Timing, and how a ratio is set against its target."""

import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")
Row = tuple[str, str, str, str]


def timed(work: Callable[[], T], repeats: int = 3) -> tuple[float, T]:
    """The median seconds of some runs, and the last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), result


def alternating(*works: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The median seconds of each piece of work, run in turn so that drift affects all alike."""
    rounds = [[timed(work, 1)[0] for work in works] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def ratio(
    what: str, above: float, below: float, *, least: float = 0, most: float = 0, unit: str = "s"
) -> Row:
    """A line of a benchmark's table."""
    value = above / below
    met = "met" if (value >= least if least else value <= most) else "MISSED"
    target = f"{'>=' if least else '<='} {least or most:g}: {met}" if least or most else ""
    return what, f"{above:.4g} / {below:.4g} {unit}", f"{value:.2f}", target


def show(title: str, rows: Iterable[Row]) -> None:
    """Print a benchmark's table."""
    from studies import report  # here, so that a peer's process does not count its memory

    report.table(title, ("comparison", "measured", "ratio", "target"), rows)


def agree(what: str, difference: float, allowed: float) -> None:
    """Stop, if two sides of a benchmark have different answers."""
    if not abs(difference) <= allowed:
        raise SystemExit(f"{what}: the answers differ by {difference:.3g}, more than {allowed:g}.")


@contextmanager
def one_core() -> Iterator[None]:
    """Keep the library's kernels, and BLAS, to one thread."""
    from threadpoolctl import threadpool_limits

    import hierarchy as hy

    with hy.limits(threads=1), threadpool_limits(1):
        yield


def peak_memory() -> float:
    """The most memory that this process has held, in GB."""
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        * (1 if sys.platform == "darwin" else 1024)
        / 1e9
    )
