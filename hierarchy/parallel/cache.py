"""A disk cache of submodel solutions, keyed by a digest of the submodel and of its code.

The key comes from `fingerprint`, which gives a label and a digest to each function, class and
variable that the submodel uses. An entry also has a trace (see `traces`) of the files that the
solution read, and is stale once one of them changes. The cache's own reading and writing is kept
out of the trace by `traces.suspended`.
"""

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
from hierarchy.parallel.fingerprint import (
    ROOT_LABEL,
    Dependencies,
    combine_digests,
    find_dependencies,
)
from hierarchy.parallel.traces import InputTrace

Measures = dict[str, float]
# A scope is the labels of a submodel's dependencies. The submodels of one class share them, so a
# scope stands for the class.
Scope = tuple[str, ...]

# The changes that solving has itself made to a dependency, such as a counter of calls.
# It maps (scope, label, digest after solving) to the digest before solving.
_SIDE_EFFECTS: dict[tuple[Scope, str, str], str] = {}
# Everything that the submodels of a class have read in this process. The class may keep a file's
# content in memory, so that a later solve depends on the file without opening it.
_INPUTS_BY_SCOPE: dict[Scope, InputTrace] = {}


class CacheKey(NamedTuple):
    """The key of a submodel's solution, with the dependencies from which it was computed."""

    digest: str
    dependencies: Dependencies

    @classmethod
    def of(cls, submodel: object) -> "CacheKey":
        """Return the key for a submodel and its code as they are now.

        A variable that an earlier solve has changed counts with the digest that it had before.
        """
        with traces.suspended():
            dependencies = find_dependencies(submodel)
        scope = tuple(dependencies.parts)
        parts = {
            label: _SIDE_EFFECTS.get((scope, label, digest), digest)
            for label, digest in dependencies.parts.items()
        }
        digest = combine_digests(parts, dependencies.settings, dependencies.packages)
        return cls(digest, dependencies._replace(parts=parts))

    def record_side_effects(self, submodel: object) -> None:
        """Record what solving has changed, so that a counter in solve() does not alter the key.

        A change to the submodel itself, which has the label `ROOT_LABEL`, is not recorded.
        """
        with traces.suspended():
            after = find_dependencies(submodel).parts
        for label, before in self.dependencies.parts.items():
            if after.get(label, before) != before and label != ROOT_LABEL:
                _SIDE_EFFECTS[tuple(after), label, after[label]] = before


class CacheEntry(NamedTuple):
    """The solution of a submodel, as the cache returns it."""

    measures: Measures
    may_be_stale: bool = False  # whether it depends on something that has no digest
    write_error: str = ""  # the reason why it could not be saved, if it could not


@attrs.frozen
class SolutionCache:
    """A folder with one JSON file for each solution. A damaged entry is simply solved again."""

    folder: Path

    @classmethod
    def at(cls, location: Any) -> "SolutionCache":
        """Return the cache at the user's `location`, which is a path or a `joblib.Memory`."""
        location = getattr(location, "location", location)
        if not isinstance(location, str | os.PathLike):
            raise ModelError(f"cache= must be the path of a folder, got {location!r}.")
        return cls(Path(location).expanduser().absolute())

    def read(self, key: CacheKey) -> CacheEntry | None:
        """Return the entry, or None if it is absent or damaged, or an input file has changed."""
        try:
            with traces.suspended():
                saved = json.loads((self.folder / f"{key.digest}.json").read_bytes())
            trace = InputTrace.from_json(saved["trace"])
            is_intact = saved.pop("check") == _checksum(key, saved)
        except (OSError, ValueError, KeyError, TypeError):
            return None
        if not is_intact or trace.changed_inputs():
            return None
        traces.add_to_current(trace)  # The caller now depends on the entry's input files too.
        return CacheEntry(
            saved["measures"], may_be_stale=trace.has_untracked_input or key.dependencies.is_opaque
        )

    def read_or_solve(self, key: CacheKey, solve: Callable[[], Measures]) -> CacheEntry:
        """Return the entry. If it is missing or may be stale, call `solve` and save the result.

        A file lock makes several processes that need one entry take turns, so only one solves it.
        """
        from filelock import FileLock  # It is slow to import, and most runs have no cache.

        with ExitStack() as stack:
            try:
                with traces.suspended():
                    self.folder.mkdir(parents=True, exist_ok=True)
                    stack.enter_context(FileLock(self.folder / f"{key.digest}.lock"))
            except (OSError, NotImplementedError):
                pass  # Go on without a lock. If the folder is unwritable, saving will report it.
            if (entry := self.read(key)) is not None and not entry.may_be_stale:
                return entry
            with traces.tracing(key.dependencies.named_files) as trace:
                measures = solve()
            write_error = self._write(key, measures, _include_earlier_inputs(key, trace))
            return CacheEntry(measures, write_error=write_error)

    def _write(self, key: CacheKey, measures: Measures, trace: InputTrace) -> str:
        """Save an entry. Return the reason if that fails, and otherwise an empty string."""
        saved = {"measures": measures, "trace": trace.to_json()}
        content = json.dumps(saved | {"check": _checksum(key, saved)}).encode()
        try:
            with traces.suspended():
                write_atomically(self.folder / f"{key.digest}.json", content)
        except OSError as error:
            return error.strerror or str(error)
        return ""

    def warn_unwritable(self, reason: str) -> None:
        """Warn the user that solutions cannot be saved."""
        checks.warn(
            f"The cache {str(self.folder)!r} cannot be written: {reason}. The results are right, "
            "but will be solved again next time."
        )


def _include_earlier_inputs(key: CacheKey, trace: InputTrace) -> InputTrace:
    """Return `trace` together with what earlier submodels of the same class have read."""
    earlier = _INPUTS_BY_SCOPE.setdefault(tuple(key.dependencies.parts), InputTrace())
    # A file that the submodel's data or code names is recorded anew for each submodel that names
    # it. Such a file is therefore not counted among the inputs of later submodels.
    named = key.dependencies.named_files
    earlier.read |= {path: digest for path, digest in trace.read.items() if path not in named}
    earlier.has_untracked_input |= trace.has_untracked_input
    return InputTrace(earlier.read | trace.read, trace.written, earlier.has_untracked_input)


def _checksum(key: CacheKey, saved: object) -> str:
    return hashlib.sha256(json.dumps([key.digest, saved]).encode()).hexdigest()
