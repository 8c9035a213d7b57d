"""Records which files a running task reads and writes, by means of Python's audit events.

A cached or stored result is stale once a file that it read has changed. An input that has no
digest, such as a connection, a subprocess or a folder's listing, is only flagged as untracked.
"""

import hashlib
import os
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache
from typing import Any, NamedTuple

import attrs

from hierarchy.parallel.packages import is_installed_file, is_library_file, is_stdlib_file

ABSENT = "absent"  # the digest of a file that does not exist or cannot be read
_COMPILED_SUFFIXES = (".pyc", ".nbi", ".nbc")  # Python's and Numba's caches are not inputs.
_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/")
_CONNECTION_EVENTS = {"socket.connect", "sqlite3.connect"}
# Libraries cause these events for their own purposes, so they count only in the user's code.
_USER_EVENTS = {"subprocess.Popen", "os.system", "builtins.input", "os.listdir", "os.scandir"}
_EVENTS = {"open"} | _CONNECTION_EVENTS | _USER_EVENTS
_LARGE_FILE = 2**22  # bytes; a larger file is not hashed again while its status is unchanged


class _FileStatus(NamedTuple):
    """The metadata that shows whether a file has been modified."""

    size: int
    inode: int
    modified_ns: int
    changed_ns: int


@attrs.define
class InputTrace:
    """The inputs and outputs of a task."""

    read: dict[str, str] = attrs.Factory(dict)  # the digest of each file that was read
    written: set[str] = attrs.Factory(set)  # the absolute paths of the files that were written
    has_untracked_input: bool = False  # It used something without a digest, such as a database.

    def add(self, other: "InputTrace") -> None:
        """Merge another trace into this one. A file whose digests differ counts as changed."""
        for path, digest in other.read.items():
            # No file has an empty digest, so that value will never match.
            self.read[path] = digest if self.read.get(path, digest) == digest else ""
        self.written |= other.written
        self.has_untracked_input |= other.has_untracked_input

    def changed_inputs(self) -> dict[str, str]:
        """Return the present digest of each input file that has changed.

        A file that the task also wrote, such as a log, is not an input. Neither is this library's
        own source, which release 0.2.0 recorded if a task compiled a kernel.
        """
        inputs = (path for path in self.read if os.path.abspath(path) not in self.written)
        inputs = (path for path in inputs if not is_library_file(path))
        return {path: now for path in inputs if (now := file_digest(path)) != self.read[path]}

    def to_json(self) -> dict[str, Any]:
        """Return the trace in the form in which caches and stores save it."""
        written = sorted(self.written)
        return {"read": self.read, "written": written, "outside": self.has_untracked_input}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "InputTrace":
        """Return the trace that `to_json` described."""
        return cls(dict(saved["read"]), set(saved["written"]), bool(saved["outside"]))


_CURRENT: ContextVar[InputTrace | None] = ContextVar("trace", default=None)


def current() -> InputTrace | None:
    """Return the trace that is being recorded, if there is one."""
    return _CURRENT.get()


def add_to_current(trace: InputTrace | None) -> None:
    """Add the inputs of a worker, or of a cached result, to the trace that is being recorded."""
    if trace is not None and (recording := _CURRENT.get()) is not None:
        recording.add(trace)


@contextmanager
def suspended() -> Iterator[None]:
    """Record nothing inside this block, where the library handles its own files."""
    token = _CURRENT.set(None)
    try:
        yield
    finally:
        _CURRENT.reset(token)


@contextmanager
def tracing(named_files: Iterable[str] = ()) -> Iterator[InputTrace]:
    """Record a trace of this block, and add it to any enclosing trace.

    Compiled code can open a file without an audit event. So each of the `named_files` counts as
    read if it is unchanged after the block. If it has changed, it counts as written, unless an
    event shows that it was read.
    """
    _install_audit_hook()
    before = {path: (_file_status(path), file_digest(path)) for path in named_files}
    trace = InputTrace()
    token = _CURRENT.set(trace)
    try:
        yield trace
    finally:
        _CURRENT.reset(token)
    for path, (status, digest) in before.items():
        if _file_status(path) == status:
            trace.read.setdefault(path, digest)
        elif path not in trace.read:
            trace.written.add(os.path.abspath(path))
    add_to_current(trace)


def _file_status(path: str) -> _FileStatus | None:
    """Return the status of a regular file, or None if there is none at `path`."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    if not stat.S_ISREG(status.st_mode):
        return None
    return _FileStatus(status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns)


def file_digest(path: str) -> str:
    """Return the digest of a file's content, or `ABSENT`."""
    if (status := _file_status(path)) is None:
        return ABSENT
    return _hash_large_file(path, status) if status.size > _LARGE_FILE else _hash_file(path)


def _hash_file(path: str) -> str:
    try:
        with suspended(), open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:32]
    except OSError:
        return ABSENT


@lru_cache(maxsize=256)
def _hash_large_file(path: str, status: _FileStatus) -> str:
    """Return a file's digest, which is memoised for as long as its `status` stays the same."""
    return _hash_file(path)


@cache
def _install_audit_hook() -> None:
    """Install the hook once. It cannot be removed, so this waits until a trace is needed."""
    sys.addaudithook(_audit_hook)


def _audit_hook(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS or (trace := _CURRENT.get()) is None:
        return
    if event != "open":
        trace.has_untracked_input |= event in _CONNECTION_EVENTS or _is_caused_by_user_code()
    elif isinstance(arguments[0], str | bytes | os.PathLike):  # It may be a file descriptor.
        _record_open(trace, path=os.fsdecode(arguments[0]), flags=arguments[2])


def _record_open(trace: InputTrace, path: str, flags: int) -> None:
    is_ignored = path.endswith(_COMPILED_SUFFIXES) or path.startswith(_SYSTEM_FOLDERS)
    if is_ignored or is_installed_file(path):
        return
    if flags & (os.O_WRONLY | os.O_CREAT):
        trace.written.add(os.path.abspath(path))
    elif path not in trace.read:
        trace.read[path] = file_digest(path)


def _is_caused_by_user_code() -> bool:
    """Return whether the event's nearest caller outside the standard library is the user's code.

    An event that the import machinery causes does not count.
    """
    frame: Any = sys._getframe(2)  # This skips the frames of this function and of the hook.
    while frame and is_stdlib_file(file := frame.f_code.co_filename):
        if "importlib" in file:
            return False
        frame = frame.f_back
    return frame is not None and not is_installed_file(frame.f_code.co_filename)
