"""A sweep's finished points on disk; `docs/guides/sweeps.md` describes the format."""

import hashlib
import importlib.util
import io
import json
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from hierarchy.base.files import write_atomically
from hierarchy.markov.errors import ModelError
from hierarchy.output import results
from hierarchy.parallel.fingerprint import fingerprint
from hierarchy.planning.sweeps.assembly import Outcome
from hierarchy.planning.sweeps.grid import Label, Point
from hierarchy.version import __version__

FORMAT, VERSION = "performability sweep store", 1
_MANIFEST = "sweep.json"


def encoded(outcome: Outcome) -> bytes:
    """A point's result as netCDF."""
    variables = {results.storable(name): field for name, field in outcome.variables.items()}
    file = io.BytesIO()
    # Not to_netcdf: in a Dask worker that takes a lock across the cluster, even for a buffer.
    with xr.backends.H5NetCDFStore.open(file, mode="w", lock=False) as store:
        outcome._replace(variables=variables).dataset().dump_to_store(store)
    return file.getvalue()


def key_of(point: Point) -> str:
    """The name of a point's files. An object counts by its contents too, not by its label alone."""

    def spelt(label: Label, value: Any) -> Any:
        label = int(label) if isinstance(label, float) and label.is_integer() else label
        is_plain = isinstance(value, bool | int | float | str) and value == label
        return label if is_plain else [label, fingerprint(value, versions=False)]

    entries = {name: spelt(label, point.values[name]) for name, label in point.labels.items()}
    return hashlib.sha256(json.dumps(entries, sort_keys=True).encode()).hexdigest()[:32]


def _check(key: str, labels: object, content: bytes) -> str:
    return hashlib.sha256(json.dumps([key, labels]).encode() + content).hexdigest()


class Store:
    """A folder with a manifest, and a netCDF and a JSON file for each finished point."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ModelError(f"store= must be the path of a folder, got {path!r}.")
        if not all(importlib.util.find_spec(module) for module in ("h5netcdf", "h5py")):
            raise ModelError("A store needs h5netcdf and h5py. Install the package's `io` extra.")
        self._folder = Path(path).expanduser()
        self._name = f"The store {os.fspath(path)!r}"

    def manifest(self) -> dict[str, Any]:
        """The manifest, if this release can read the store."""
        try:
            manifest = json.loads((self._folder / _MANIFEST).read_bytes())
            if manifest["format"] != FORMAT or not isinstance(manifest["study_id"], str):
                raise ValueError("it is of another kind")
            version = manifest["format_version"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise ModelError(
                f"{self._name} has no readable {_MANIFEST} ({error}), so what it holds cannot be "
                "trusted. Restore that file, or use a new or empty folder."
            ) from None
        if version != VERSION:
            raise ModelError(
                f"{self._name} has format version {version!r}, and this release reads {VERSION}. "
                "Upgrade performability."
            )
        return manifest

    def claim(self, study_id: str, study_name: str) -> None:
        """Start the store for a study, or check that it is that study's."""
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            if all(entry.name.startswith(".") for entry in self._folder.iterdir()):
                manifest = {"format": FORMAT, "format_version": VERSION, "study_id": study_id}
                manifest |= {"study": study_name, "performability_version": __version__}
                write_atomically(self._folder / _MANIFEST, json.dumps(manifest, indent=1).encode())
        except OSError as error:
            raise ModelError(f"{self._name} cannot be used as a folder: {error}") from error
        if (manifest := self.manifest())["study_id"] != study_id:
            raise ModelError(
                f"{self._name} belongs to another study, {manifest.get('study')!r}: the code, the "
                "values that it refers to, or the version of Python differ. Use a new folder; or, "
                f"if its results still hold, pass study_id={manifest['study_id']!r}."
            )

    def write(self, key: str, labels: dict[str, Label], content: bytes) -> None:
        """Add a point. Its JSON file is written last, and marks it as finished."""
        entry = {"point": labels, "sha256": _check(key, labels, content)}
        write_atomically(self._folder / f"{key}.nc", content)
        write_atomically(self._folder / f"{key}.json", json.dumps(entry).encode())

    def _load(self, key: str) -> tuple[dict[str, Label], Outcome]:
        try:
            entry = json.loads((self._folder / f"{key}.json").read_bytes())
            content = (self._folder / f"{key}.nc").read_bytes()
            if entry["sha256"] != _check(key, entry["point"], content):
                raise ValueError("its checksum does not match")
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise ModelError(f"{self._name} has a damaged entry, {key}: {error}.") from None
        options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
        return entry["point"], Outcome.of(
            xr.load_dataset(io.BytesIO(content), engine="h5netcdf", **options)
        )

    def read(self, key: str) -> Outcome | None:
        """A finished point's result. A damaged one is set aside, with a warning."""
        if not (self._folder / f"{key}.json").exists():
            return None
        try:
            return self._load(key)[1]
        except ModelError as error:
            for file in (self._folder / f"{key}.{kind}" for kind in ("json", "nc")):
                if file.exists():
                    file.replace(f"{file}.damaged")
            warnings.warn(f"{error} It is set aside and computed again.", stacklevel=4)
            return None

    def __iter__(self) -> Iterator[tuple[dict[str, Label], Outcome]]:
        """Every finished point, oldest first."""
        entries = sorted(self._folder.glob("?" * 32 + ".json"), key=lambda f: f.stat().st_mtime_ns)
        return (self._load(entry.stem) for entry in entries)
