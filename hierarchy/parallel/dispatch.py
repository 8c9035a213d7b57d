"""Run independent tasks through joblib, without making a small job slow."""

import contextlib
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Mapping, Sequence
from contextvars import ContextVar
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import attrs
import joblib
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from hierarchy.base import checks, limits
from hierarchy.base.errors import ModelError
from hierarchy.base.threads import in_parts, threads
from hierarchy.parallel import traces, workers

T = TypeVar("T")
R = TypeVar("R")

_PATIENCE = 0.4  # seconds of working alone before workers are considered
_START_UP = 1.5  # seconds of remaining work that repay starting them
_SUSPECTS = 8  # tasks that are tried alone after a kill, if no worker could leave a mark
# Inside a task: whether it runs beside others. Outside any: None.
_BESIDE_OTHERS: ContextVar[bool | None] = ContextVar("beside_others", default=None)
_ABANDONED: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


def progress_bar(total: int, description: str, progress: bool | None) -> Any:
    """A bar on standard error. By default it shows only on a terminal, after a second."""
    if progress is None:
        nested = _BESIDE_OTHERS.get() is not None
        return tqdm(total=total, desc=description, delay=1, leave=False, disable=nested or None)
    return tqdm(total=total, desc=description, disable=not progress)


def checked_jobs(n_jobs: int | None) -> int | None:
    """The user's `n_jobs`."""
    if n_jobs is not None and checks.whole("n_jobs=", "the number of jobs", n_jobs, None) == 0:
        raise ModelError("n_jobs cannot be 0. Use 1 to work serially, or -1 for every core.")
    return None if n_jobs is None else int(n_jobs)


class _Job(NamedTuple):
    """What every task is run with.

    If `beside_others`, what a task dispatches runs serially. A worker ends with its `parent`, takes
    a trace if `is_traced`, and keeps a mark in the folder `marks` while it is at a task.
    """

    function: Callable[[Any], Any]
    bounds: dict[str, float]
    beside_others: bool = True
    parent: int | None = None
    is_traced: bool = False
    marks: str | None = None


def _run(job: _Job, index: int, task: Any) -> tuple[int, Any]:
    """One task, under the caller's limits."""
    token = _BESIDE_OTHERS.set(job.beside_others)
    try:
        with limits.limits(**job.bounds):
            return index, job.function(task)
    finally:
        _BESIDE_OTHERS.reset(token)


def _run_remotely(job: _Job, index: int, task: Any) -> tuple[int, Any, traces.Trace | None]:
    workers.end_with(job.parent)
    if job.marks and Path(job.marks).is_dir():  # on a cluster, it is not there
        Path(job.marks, str(index)).touch()
    with traces.traced() if job.is_traced else contextlib.nullcontext() as trace:
        _, result = _run(job, index, task)
    if job.marks:
        Path(job.marks, str(index)).unlink(missing_ok=True)
    return index, result, trace


class _Batch:
    """Tasks that the caller works on alone, until those left are worth starting workers for.

    A watcher thread makes that decision, so it is made even while the first task runs.
    """

    def __init__(self, job: _Job, tasks: Mapping[int, Any], jobs: int) -> None:
        self._workers, self._waiting = workers.Workers(jobs), deque(tasks.items())
        self._job = job._replace(parent=self._workers.parent, is_traced=bool(traces.current()))
        self._lock, self._over = threading.Lock(), threading.Event()
        self._done = 0
        self._remote: Generator[tuple[int, Any, traces.Trace | None]] | Exception | None = None

    def _hand_over(self) -> None:
        with self._lock:
            tasks, self._waiting = self._waiting, deque()
        run = joblib.delayed(_run_remotely)
        try:
            if tasks:
                self._remote = self._workers(run(self._job, *task) for task in tasks)
        except Exception as error:
            self._remote = error

    def _watch(self) -> None:
        began = time.perf_counter()
        while not self._over.wait(_PATIENCE):
            elapsed = time.perf_counter() - began
            if not self._done or elapsed / self._done * len(self._waiting) > _START_UP:
                self._hand_over()
                return

    def _alone(self) -> Generator[tuple[int, Any]]:
        # BLAS threads spin while they wait, and would starve the workers that start meanwhile.
        with threadpool_limits(1, "blas"):
            while True:
                with self._lock:
                    if not self._waiting:
                        return
                    task = self._waiting.popleft()
                yield _run(self._job, *task)
                self._done += 1

    def results(self, *, at_once: bool) -> Generator[tuple[int, Any]]:
        watcher = threading.Thread(target=self._watch, daemon=True)
        if at_once:
            self._hand_over()
        watcher.start()
        try:
            try:
                if not at_once:
                    yield from self._alone()
            finally:
                self._over.set()
                watcher.join()
            if isinstance(self._remote, Exception):
                raise self._remote
            for index, result, trace in self._remote or ():
                traces.report(trace)
                yield index, result
        finally:
            if isinstance(self._remote, Generator):
                with contextlib.suppress(_Abandoned):
                    self._remote.throw(_Abandoned())  # joblib then stops its workers


class _Abandoned(Exception):
    """The results of a batch are no longer wanted."""


def _despite_kills(
    job: _Job, tasks: dict[int, Any], jobs: int, if_killed: Any
) -> Generator[tuple[int, Any]]:
    """A killed worker ends its whole batch. So the tasks under way are then tried one by one."""
    suspects: list[int] = []
    while tasks:
        batch = {(k := suspects.pop()): tasks[k]} if suspects else tasks
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as marks:
            results = _Batch(job._replace(marks=marks), batch, jobs).results(at_once=True)
            try:
                with contextlib.closing(results):
                    for index, result in results:
                        del tasks[index]
                        yield index, result
            except Exception as error:
                if not workers.is_lost_worker(error):
                    raise
                if batch is tasks and len(tasks) > 1:
                    marked = [int(mark.name) for mark in Path(marks).iterdir()]
                    suspects = [k for k in marked if k in tasks] or list(islice(tasks, _SUSPECTS))
                else:
                    del tasks[index := next(iter(batch))]
                    yield index, if_killed


def dispatch(
    function: Callable[[T], R],
    tasks: Sequence[T],
    receive: Callable[[int, R], None],
    *,
    n_jobs: int | None,
    progress: bool | None,
    description: str,
    eager: bool = False,
    if_killed: R | None = None,
) -> None:
    """Call `receive(index, function(task))` for each task, in the order in which they finish.

    If `eager`, workers start at once and the caller takes no task itself. With `if_killed` too,
    that is the result of a task that kills its worker.
    """
    if not tasks:
        return
    backend, configured = joblib.parallel.get_active_backend()
    # Only local processes are slow to start; threads and clusters are there already.
    ready = not isinstance(backend, joblib.parallel.LokyBackend)
    jobs = n_jobs or configured or backend.default_n_jobs
    bounds, crowded = attrs.asdict(limits.current()), bool(_BESIDE_OTHERS.get())
    job, numbered = _Job(function, bounds), dict(enumerate(tasks))
    is_single = len(tasks) == 1 and not ready and if_killed is None
    has_ended = not threading.main_thread().is_alive()  # Python then starts no more workers
    results: Generator[tuple[int, R]]
    if jobs == 1 or crowded or is_single or has_ended or joblib.effective_n_jobs(jobs) == 1:
        results = (_run(job._replace(beside_others=crowded), *task) for task in numbered.items())
    else:
        if ready:  # joblib shares the cores out only among its own processes
            bounds["threads"] = 1
        if if_killed is None:
            results = _Batch(job, numbered, jobs).results(at_once=ready or eager)
        else:
            results = _despite_kills(job, numbered, jobs, if_killed)
    with progress_bar(len(tasks), description, progress) as bar, contextlib.closing(results):
        for index, result in results:
            receive(index, result)
            bar.update()


def is_local() -> bool:
    """Whether joblib's active backend keeps to this machine, so that threads can do its work."""
    kinds = (
        joblib.parallel.LokyBackend,
        joblib.parallel.MultiprocessingBackend,
        joblib.parallel.ThreadingBackend,
        joblib.parallel.SequentialBackend,
    )
    return isinstance(joblib.parallel.get_active_backend()[0], kinds)


def stop_if_abandoned() -> None:
    """In a long task of `on_threads`: end it, if another has failed or the user has interrupted."""
    if (event := _ABANDONED.get()) is not None and event.is_set():
        raise _Abandoned


def on_threads(
    function: Callable[[T], R],
    tasks: Sequence[T],
    receive: Callable[[int, R], None],
    *,
    n_jobs: int | None,
) -> None:
    """Like `dispatch`, for tasks that release the GIL. By default each core has a thread."""
    count = n_jobs or joblib.parallel.get_active_backend()[1] or -1
    count = min(count if count > 0 else max(threads() + 1 + count, 1), len(tasks))
    waiting, lock, abandoned = deque(enumerate(tasks)), threading.Lock(), threading.Event()

    def work(first: int, last: int) -> None:
        token = _ABANDONED.set(abandoned)
        try:
            while not abandoned.is_set():
                with lock:
                    if not waiting:
                        return
                    index, task = waiting.popleft()
                result = function(task)
                with lock:
                    receive(index, result)
        except BaseException as error:
            abandoned.set()
            if not isinstance(error, _Abandoned):
                raise
        finally:
            _ABANDONED.reset(token)

    try:
        in_parts(work, 1 if _BESIDE_OTHERS.get() else count, 1e300)
    finally:
        abandoned.set()
