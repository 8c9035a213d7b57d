"""Tools for the benchmarks: timers, checks of agreement, and the table of ratios and targets."""

import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")
Row = tuple[str, str, str, str]  # the comparison, the two measurements, their ratio, and the target


def timed(function: Callable[[], T], repeats: int = 3) -> tuple[float, T]:
    """Return the median time of `repeats` calls in seconds, and the result of the last call."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), result


def time_interleaved(*functions: Callable[[], Any], repeats: int = 5) -> list[float]:
    """Return each function's median time. They are called in turn, so drift affects all alike."""
    rounds = [[timed(function, 1)[0] for function in functions] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def ratio(
    label: str,
    numerator: float,
    denominator: float,
    *,
    least: float = 0,
    most: float = 0,
    unit: str = "s",
) -> Row:
    """Return a table row for a ratio, with its target if a bound `least` or `most` is given."""
    value = numerator / denominator
    target = ""
    if least:
        target = f">= {least:g}: {'met' if value >= least else 'MISSED'}"
    elif most:
        target = f"<= {most:g}: {'met' if value <= most else 'MISSED'}"
    return label, f"{numerator:.4g} / {denominator:.4g} {unit}", f"{value:.2f}", target


def print_ratios(title: str, rows: Iterable[Row]) -> None:
    """Print a benchmark's table."""
    # The import is local, so that it does not count towards the memory of a peer's process.
    from studies import report

    report.table(title, ("comparison", "measured", "ratio", "target"), rows)


def check_agreement(label: str, difference: float, allowed: float) -> None:
    """Exit with an error if the two sides' answers differ by more than `allowed`."""
    if not abs(difference) <= allowed:
        raise SystemExit(f"{label}: the answers differ by {difference:.3g}, more than {allowed:g}.")


@contextmanager
def one_core() -> Iterator[None]:
    """Keep the library's kernels, and BLAS, to one thread."""
    from threadpoolctl import threadpool_limits

    import hierarchy as hy

    with hy.limits(threads=1), threadpool_limits(1):
        yield


def peak_memory() -> float:
    """Return the peak resident memory of this process, in GB."""
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        * (1 if sys.platform == "darwin" else 1024)
        / 1e9
    )
