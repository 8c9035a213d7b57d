"""Solutions on disk, filed by the identity of the submodel and of the code that solves it."""

import hashlib
import json
import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import attrs

from hierarchy.base import checks
from hierarchy.base.errors import ModelError
from hierarchy.base.files import write_atomically
from hierarchy.parallel import traces
from hierarchy.parallel.fingerprint import ROOT, Identity, digest_of, identify
from hierarchy.parallel.traces import Trace

Measures = dict[str, float]
Scope = tuple[str, ...]  # the labels of an identity's parts, which the submodels of a class share

# What solving has itself done to a part, such as a counter: (scope, label, after) -> before.
_SIDE_EFFECTS: dict[tuple[Scope, str, str], str] = {}
# All that a class has read in this process, since it may keep a file's content for later solves.
_READ: dict[Scope, Trace] = {}


class Ticket(NamedTuple):
    """Where a submodel's solution is filed."""

    digest: str
    identity: Identity

    @classmethod
    def of(cls, submodel: object) -> "Ticket":
        """For the submodel and its code as they are now."""
        with traces.unwatched():
            identity = identify(submodel)
        scope = tuple(identity.parts)
        parts = {key: _SIDE_EFFECTS.get((scope, key, x), x) for key, x in identity.parts.items()}
        digest = digest_of(parts, identity.settings, identity.packages)
        return cls(digest, identity._replace(parts=parts))

    def note_side_effects(self, submodel: object) -> None:
        """After solving. A counter that solve() keeps is then no reason to solve again."""
        with traces.unwatched():
            after = identify(submodel).parts
        for label, before in self.identity.parts.items():
            if after.get(label, before) != before and label != ROOT:
                _SIDE_EFFECTS[tuple(after), label, after[label]] = before


class Entry(NamedTuple):
    """A solution. It `is_doubtful` if it rests on something that has no digest."""

    measures: Measures
    is_doubtful: bool = False
    problem: str = ""  # why it could not be saved


@attrs.frozen
class Cache:
    """A folder of JSON files. It only saves time: a damaged entry is solved again."""

    folder: Path

    @classmethod
    def at(cls, location: Any) -> "Cache":
        """The cache in the user's folder."""
        location = getattr(location, "location", location)  # a joblib.Memory names its folder
        if not isinstance(location, str | os.PathLike):
            raise ModelError(f"cache= must be the path of a folder, got {location!r}.")
        return cls(Path(location).expanduser().absolute())

    def read(self, ticket: Ticket) -> Entry | None:
        """The solution, if it is there and whole, and no file that it was made from has changed."""
        try:
            with traces.unwatched():
                saved = json.loads((self.folder / f"{ticket.digest}.json").read_bytes())
            trace = Trace.from_json(saved["trace"])
            is_whole = saved.pop("check") == _check(ticket, saved)
        except (OSError, ValueError, KeyError, TypeError):
            return None
        if not is_whole or trace.changes():
            return None
        traces.report(trace)
        return Entry(saved["measures"], trace.looked_outside or ticket.identity.is_opaque)

    def fetch(self, ticket: Ticket, solve: Callable[[], Measures]) -> Entry:
        """The solution, solved now if in doubt. Of several processes, only one solves it."""
        from filelock import FileLock  # slow to import, and most runs have no cache

        with ExitStack() as stack:
            try:
                with traces.unwatched():
                    self.folder.mkdir(parents=True, exist_ok=True)
                    stack.enter_context(FileLock(self.folder / f"{ticket.digest}.lock"))
            except (OSError, NotImplementedError):  # saving will show whether it matters
                pass
            if (entry := self.read(ticket)) is not None and not entry.is_doubtful:
                return entry
            with traces.traced(ticket.identity.named_files) as trace:
                measures = solve()
            return Entry(
                measures, problem=self._write(ticket, measures, _with_earlier(ticket, trace))
            )

    def _write(self, ticket: Ticket, measures: Measures, trace: Trace) -> str:
        saved = {"measures": measures, "trace": trace.as_json()}
        content = json.dumps(saved | {"check": _check(ticket, saved)}).encode()
        try:
            with traces.unwatched():
                write_atomically(self.folder / f"{ticket.digest}.json", content)
        except OSError as error:
            return error.strerror or str(error)
        return ""

    def warn(self, problem: str) -> None:
        """Tell the user that solutions are not being kept."""
        checks.warn(
            f"The cache {str(self.folder)!r} cannot be written: {problem}. The results are right, "
            "but will be solved again next time."
        )


def _with_earlier(ticket: Ticket, trace: Trace) -> Trace:
    earlier = _READ.setdefault(tuple(ticket.identity.parts), Trace())
    earlier.read |= {k: x for k, x in trace.read.items() if k not in ticket.identity.named_files}
    earlier.looked_outside |= trace.looked_outside
    return Trace(earlier.read | trace.read, trace.written, earlier.looked_outside)


def _check(ticket: Ticket, saved: object) -> str:
    return hashlib.sha256(json.dumps([ticket.digest, saved]).encode()).hexdigest()
