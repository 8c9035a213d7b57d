"""joblib's workers: results as they come from any backend, and no process left behind."""

import multiprocessing
import os
import threading
import time
from collections.abc import Generator, Iterable
from functools import cache
from itertools import islice
from typing import Any

import joblib

_LOOK_EVERY = 0.2  # seconds
_ROUND = 8  # tasks for each worker, on a backend that returns its results only all together


class Workers:
    """Runs `joblib.delayed` calls on the backend that is active when it is made."""

    def __init__(self, jobs: int) -> None:
        backend = joblib.parallel.get_active_backend()[0]
        self._count, self._streams = (
            joblib.effective_n_jobs(jobs),
            backend.supports_return_generator,
        )
        local = joblib.parallel.LokyBackend, joblib.parallel.MultiprocessingBackend
        self.parent = os.getpid() if isinstance(backend, local) else None
        options: dict[str, Any] = {"return_as": "generator_unordered"} if self._streams else {}
        if self.parent and "initializer" not in getattr(backend, "backend_kwargs", {}):
            options |= {"initializer": end_with, "initargs": (self.parent,)}
        self._parallel = joblib.Parallel(jobs, **options)

    def __call__(self, calls: Iterable[Any]) -> Generator[Any]:
        return self._parallel(calls) if self._streams else self._in_rounds(iter(calls))

    def _in_rounds(self, calls: Iterable[Any]) -> Generator[Any]:
        with self._parallel as parallel:
            while some := list(islice(calls, _ROUND * self._count)):
                yield from parallel(some)


def end_with(parent: int | None) -> None:
    """In a local worker: end this process once that one has, however it was ended."""
    if parent not in (None, os.getpid()) and os.name == "posix":
        _watch(parent, os.getpid())


@cache
def _watch(parent: int, own: int) -> None:
    is_served = multiprocessing.get_start_method(allow_none=True) == "forkserver"
    first = os.getppid() if is_served else parent

    def watch() -> None:
        try:
            while os.getppid() == first:
                os.kill(parent, 0)
                time.sleep(_LOOK_EVERY)
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def is_lost_worker(error: BaseException) -> bool:
    """Whether that is how loky or Dask says that a worker was killed."""
    return type(error).__name__ in ("TerminatedWorkerError", "KilledWorker")
