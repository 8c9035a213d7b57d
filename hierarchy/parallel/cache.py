"""Solutions on disk, filed by the fingerprint of the submodel and of the code that solves it."""

import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import attrs

from hierarchy.base.files import write_atomically
from hierarchy.markov.errors import ModelError


@attrs.frozen
class Cache:
    """A folder of JSON files. It only saves time: a damaged entry is solved again."""

    folder: Path

    @classmethod
    def at(cls, location: Any) -> "Cache":
        """The cache in the user's folder, which is made if need be."""
        location = getattr(location, "location", location)  # a joblib.Memory names its folder
        if not isinstance(location, str | os.PathLike):
            raise ModelError(f"cache= must be the path of a folder, got {location!r}.")
        folder = Path(location).expanduser().absolute()
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ModelError(f"cache= cannot use the folder {str(folder)!r}: {error}") from error
        return cls(folder)

    def read(self, key: str) -> dict[str, float] | None:
        """The solution filed under `key`, if it is there and whole."""
        try:
            entry = json.loads((self.folder / f"{key}.json").read_bytes())
            return entry["measures"] if entry["check"] == _check(key, entry["measures"]) else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def fetch(self, key: str, solve: Callable[[], dict[str, float]]) -> dict[str, float]:
        """The solution under `key`. Of several processes that want it, only one solves it."""
        from filelock import FileLock  # slow to import, and most runs have no cache

        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder / f"{key}.lock"):
            if (measures := self.read(key)) is None:
                measures = solve()
                entry = {"measures": measures, "check": _check(key, measures)}
                write_atomically(self.folder / f"{key}.json", json.dumps(entry).encode())
        return measures


def _check(key: str, measures: object) -> str:
    return hashlib.sha256(json.dumps([key, measures]).encode()).hexdigest()
