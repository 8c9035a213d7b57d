"""What a task reads as it runs, by Python's audit events."""

import hashlib
import os
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache
from typing import Any

import attrs

from hierarchy.parallel.packages import is_installed_file, is_standard_file

ABSENT = "absent"
_NOT_INPUT = (".pyc", ".nbi", ".nbc")
_SYSTEM = ("/proc/", "/sys/", "/dev/")
_CONNECTIONS = {"socket.connect", "sqlite3.connect"}
# Libraries do these for purposes of their own, so they count only when the user's code does them.
_LOOKS = {"subprocess.Popen", "os.system", "builtins.input", "os.listdir", "os.scandir"}
_EVENTS = {"open"} | _CONNECTIONS | _LOOKS
_LARGE = 2**22  # bytes, from which a file is not read again while its size and times stay

Stamp = tuple[int, ...] | None


@attrs.define
class Trace:
    """The digest of each file that was read, and the files that were written.

    It `looked_outside` if it used something that leaves no digest, such as another program.
    """

    read: dict[str, str] = attrs.Factory(dict)
    written: set[str] = attrs.Factory(set)
    looked_outside: bool = False

    def add(self, other: "Trace") -> None:
        """Join another. A file that the two saw differently matches no content."""
        for path, digest in other.read.items():
            self.read[path] = digest if self.read.get(path, digest) == digest else ""
        self.written |= other.written
        self.looked_outside |= other.looked_outside

    def changes(self) -> dict[str, str]:
        """The present digest of each input that differs. A log is no input."""
        inputs = (path for path in self.read if os.path.abspath(path) not in self.written)
        return {path: now for path in inputs if (now := file_digest(path)) != self.read[path]}

    def as_json(self) -> dict[str, Any]:
        """For a file."""
        return {"read": self.read, "written": sorted(self.written), "outside": self.looked_outside}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Trace":
        """From `as_json`."""
        return cls(dict(saved["read"]), set(saved["written"]), bool(saved["outside"]))


_ACTIVE: ContextVar[Trace | None] = ContextVar("trace", default=None)


def current() -> Trace | None:
    """The trace that is being taken."""
    return _ACTIVE.get()


def report(trace: Trace | None) -> None:
    """Count what was read elsewhere, by a worker or for a cached result, as read here."""
    if trace is not None and (active := _ACTIVE.get()) is not None:
        active.add(trace)


@contextmanager
def unwatched() -> Iterator[None]:
    """For the library's own files."""
    token = _ACTIVE.set(None)
    try:
        yield
    finally:
        _ACTIVE.reset(token)


@contextmanager
def traced(named: Iterable[str] = ()) -> Iterator[Trace]:
    """Watch a block. It may read the `named` files unseen, through compiled code."""
    _listen()
    before = {path: (_stamp(path), file_digest(path)) for path in named}
    token = _ACTIVE.set(trace := Trace())
    try:
        yield trace
    finally:
        _ACTIVE.reset(token)
    for path, (stamp, digest) in before.items():
        if _stamp(path) == stamp:
            trace.read.setdefault(path, digest)
        elif path not in trace.read:
            trace.written.add(os.path.abspath(path))
    report(trace)


def _stamp(path: str) -> Stamp:
    try:
        found = os.stat(path)
    except (OSError, ValueError):
        return None
    times = found.st_mtime_ns, found.st_ctime_ns
    return (found.st_size, found.st_ino, *times) if stat.S_ISREG(found.st_mode) else None


def file_digest(path: str) -> str:
    """Of its content, or ABSENT."""
    if (stamp := _stamp(path)) is None:
        return ABSENT
    return _remembered(path, stamp) if stamp[0] > _LARGE else _content_digest(path, stamp)


def _content_digest(path: str, stamp: Stamp) -> str:
    try:
        with unwatched(), open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:32]
    except OSError:
        return ABSENT


_remembered = lru_cache(maxsize=256)(_content_digest)


@cache
def _listen() -> None:
    """A hook cannot be removed, so it is added only once a store or a cache is used."""
    sys.addaudithook(_hear)


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS or (trace := _ACTIVE.get()) is None:
        return
    if event != "open":
        trace.looked_outside |= event in _CONNECTIONS or _is_the_users_doing()
    elif isinstance(arguments[0], str | bytes | os.PathLike):
        _opened(trace, os.fsdecode(arguments[0]), arguments[2])


def _opened(trace: Trace, path: str, flags: int) -> None:
    if path.endswith(_NOT_INPUT) or path.startswith(_SYSTEM) or is_installed_file(path):
        return
    if flags & (os.O_WRONLY | os.O_CREAT):
        trace.written.add(os.path.abspath(path))
    elif path not in trace.read:
        trace.read[path] = file_digest(path)


def _is_the_users_doing() -> bool:
    """Whether the nearest caller outside Python's own library is the user's code, and no import."""
    frame: Any = sys._getframe(2)
    while frame and is_standard_file(file := frame.f_code.co_filename):
        if "importlib" in file:
            return False
        frame = frame.f_back
    return frame is not None and not is_installed_file(frame.f_code.co_filename)
