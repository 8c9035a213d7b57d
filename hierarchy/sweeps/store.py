"""Keeps the finished points of a sweep on disk. `docs/guides/sweeps.md` describes the format.

A point is one call of the study, and its key is a hash of its arguments. The manifest identifies
the study, and the module `validity` fills it in and checks it. A label is the coordinate by which
the result shows an argument's value.
"""

import hashlib
import io
import json
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import xarray as xr

from hierarchy.base import checks, extras
from hierarchy.base.errors import ModelError
from hierarchy.base.files import write_atomically
from hierarchy.parallel.fingerprint import fingerprint
from hierarchy.parallel.traces import InputTrace
from hierarchy.sweeps import first_digest
from hierarchy.sweeps.grid import SweepPoint
from hierarchy.sweeps.labels import LABEL_TYPES, Label
from hierarchy.sweeps.point_result import Field, PointResult, storable_names
from hierarchy.version import __version__

FORMAT, FORMAT_VERSION = "performability sweep store", 1
_MANIFEST = "sweep.json"
_KEY_LENGTH = 32  # hexadecimal digits
# This netCDF attribute records the original names and date types, which the file cannot hold.
_LAYOUT_ATTRIBUTE = "performability_layout"


def to_netcdf(result: PointResult) -> bytes:
    """Return a point's result as the content of a netCDF file. Dates are stored as integers."""
    names = storable_names(result.names())
    layout = {
        "names": {stored: original for original, stored in names.items() if stored != original},
        "dates": {
            names[name]: values.dtype.str
            for name, (_, values, _) in result.fields.items()
            if values.dtype.kind in "Mm"
        },
    }

    def encode(name: str, field: Field) -> tuple[str, Field]:
        dims, values, attributes = field
        values = values.astype("int64") if names[name] in layout["dates"] else values
        return names[name], (tuple(names[dim] for dim in dims), values, attributes)

    dataset, file = result.map_fields(encode).to_dataset(), io.BytesIO()
    if any(layout.values()):
        dataset.attrs[_LAYOUT_ATTRIBUTE] = json.dumps(layout)
    # In a Dask worker, Dataset.to_netcdf would take a lock across the cluster, even for a buffer.
    with xr.backends.H5NetCDFStore.open(file, mode="w", lock=False) as store:
        dataset.dump_to_store(store)
    return file.getvalue()


def _from_netcdf(content: bytes) -> PointResult:
    """Return the result that `to_netcdf` encoded."""
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    dataset = xr.load_dataset(io.BytesIO(content), engine="h5netcdf", **options)
    layout = json.loads(dataset.attrs.pop(_LAYOUT_ATTRIBUTE, '{"names": {}, "dates": {}}'))
    names, dates = layout["names"], layout["dates"]

    def decode(name: str, field: Field) -> tuple[str, Field]:
        dims, values, attributes = field
        values = values.astype(dates[name]) if name in dates else values
        return names.get(name, name), (tuple(names.get(d, d) for d in dims), values, attributes)

    return PointResult.convert(dataset).map_fields(decode)


def _point_key(point: SweepPoint, digest: Callable[[Any], str]) -> str:
    """Return the name of a point's files, a hash of its labels and of its objects' contents."""

    def describe(label: Label, value: Any) -> Any:
        # The values 2 and 2.0 are the same point.
        label = int(label) if isinstance(label, float) and label.is_integer() else label
        is_own_label = isinstance(value, bool | int | float | str) and value == label
        return label if is_own_label else [label, digest(value)]

    entries = {name: describe(label, point.values[name]) for name, label in point.labels.items()}
    return hashlib.sha256(json.dumps(entries, sort_keys=True).encode()).hexdigest()[:_KEY_LENGTH]


def _memoise_by_id(digest: Callable[[Any], str]) -> Callable[[Any], str]:
    """Return `digest` with a cache, because a grid repeats each of its values many times."""
    known: dict[int, str] = {}
    return lambda value: known.get(id(value)) or known.setdefault(id(value), digest(value))


def _checksum(key: str, labels: object, content: bytes) -> str:
    return hashlib.sha256(json.dumps([key, labels]).encode() + content).hexdigest()


class SweepStore:
    """A folder with a manifest, and with a netCDF file and a JSON file for each finished point.

    `name` is the subject of the messages about it.
    """

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ModelError(f"store= must be the path of a folder, got {path!r}.")
        extras.require_packages("A store", "h5netcdf", "h5py")
        self._folder = Path(path).expanduser()
        self.name = f"The store {os.fspath(path)!r}"

    def read_manifest(self) -> dict[str, Any]:
        """Return the manifest, or raise `ModelError` if this release cannot read the store."""
        try:
            manifest = json.loads((self._folder / _MANIFEST).read_bytes())
            if manifest["format"] != FORMAT or not isinstance(manifest["study_id"], str):
                raise ValueError("it is not the manifest of a sweep store")
            version = manifest["format_version"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise ModelError(
                f"{self.name} has no readable {_MANIFEST} ({error}), so what it holds cannot be "
                "trusted. Restore that file, or use a new or empty folder."
            ) from None
        if version != FORMAT_VERSION:
            raise ModelError(
                f"{self.name} has format version {version!r}, and this release reads "
                f"{FORMAT_VERSION}. Upgrade performability."
            )
        return manifest

    def open_or_create(self, study_fields: dict[str, Any]) -> dict[str, Any]:
        """Return the manifest. If the folder is new or empty, first write one with these fields."""
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            if all(entry.name.startswith(".") for entry in self._folder.iterdir()):
                header = {
                    "format": FORMAT,
                    "format_version": FORMAT_VERSION,
                    "performability_version": __version__,
                }
                self._write_manifest(header | study_fields)
        except OSError as error:
            raise ModelError(f"{self.name} cannot be used as a folder: {error}") from error
        return self.read_manifest()

    def update_manifest(self, manifest: dict[str, Any]) -> None:
        """Replace the manifest if possible. A read-only store is just checked again next time."""
        with suppress(OSError):
            self._write_manifest(manifest)

    def _write_manifest(self, manifest: dict[str, Any]) -> None:
        write_atomically(self._folder / _MANIFEST, json.dumps(manifest, indent=1).encode())

    def look_up(
        self, points: list[SweepPoint]
    ) -> tuple[list[str], dict[int, PointResult], dict[int, str]]:
        """Return the key of every point, the stored results, and the legacy keys.

        Both dictionaries are keyed by the point's index. The second lists the points that were
        found only under the key that release 0.1.0 gave them.
        """
        digest = _memoise_by_id(fingerprint)
        legacy_digest = _memoise_by_id(first_digest.fingerprint)
        keys = [_point_key(point, digest) for point in points]
        found = {k: result for k, key in enumerate(keys) if (result := self._read(key))}
        legacy_keys = {}
        # Legacy keys are worth computing only if some stored point has not been matched.
        if len(found) < len(self._entry_files()):
            for k, point in enumerate(points):
                if k in found:
                    continue
                key = _point_key(point, legacy_digest)
                if key != keys[k] and (result := self._read(key)):
                    found[k], legacy_keys[k] = result, key
        return keys, found, legacy_keys

    def write(
        self,
        key: str,
        labels: dict[str, Label],
        content: bytes,
        trace: InputTrace,
        environment_digest: str,
    ) -> None:
        """Add a point. Its JSON file is written last, and marks it as finished.

        `content` is its netCDF file, and `trace` records the files that it read and wrote.
        """
        # JSON would lose the types of date and duration labels, so they are recorded apart.
        kinds = {
            name: kind
            for name, label in labels.items()
            for kind, label_type in LABEL_TYPES.items()
            if type(label) is label_type
        }
        entry = {
            "point": labels,
            "sha256": _checksum(key, labels, content),
            "trace": trace.to_json(),
            "kinds": kinds,
            "made_in": environment_digest,
        }
        write_atomically(self._folder / f"{key}.nc", content)
        write_atomically(self._folder / f"{key}.json", json.dumps(entry).encode())

    def rename(self, old_key: str, key: str) -> None:
        """Move a finished point to another key, if the store can be written."""
        with suppress(OSError):
            content = (self._folder / f"{old_key}.nc").read_bytes()
            labels, _ = self._load(old_key)
            self.write(key, labels, content, InputTrace(), environment_digest="")
            for suffix in ("json", "nc"):
                (self._folder / f"{old_key}.{suffix}").unlink()

    def environment_digest(self, key: str) -> str | None:
        """Return the digest of the software environment in which a finished point was computed."""
        return json.loads((self._folder / f"{key}.json").read_bytes()).get("made_in")

    def _entry_files(self) -> list[Path]:
        return list(self._folder.glob("?" * _KEY_LENGTH + ".json"))

    def combined_trace(self) -> InputTrace:
        """Return the files that any stored point has read.

        A study may keep a file's content in memory, so a file that one point read can affect all.
        """
        combined = InputTrace()
        for file in self._entry_files():
            # A damaged entry is skipped here, and set aside when it is read.
            with suppress(OSError, ValueError, KeyError, TypeError):
                combined.add(InputTrace.from_json(json.loads(file.read_bytes())["trace"]))
        return combined

    def archive_points(self) -> str | None:
        """Move the points, if there are any, to a new store in a subfolder, and return its path."""
        if not (entries := self._entry_files()):
            return None
        candidates = (self._folder / f"outdated-{k}" for k in count(1))
        archive = next(folder for folder in candidates if not folder.exists())
        try:
            archive.mkdir()
            write_atomically(archive / _MANIFEST, (self._folder / _MANIFEST).read_bytes())
            for entry in entries:
                for file in (entry, entry.with_suffix(".nc")):
                    with suppress(FileNotFoundError):
                        file.replace(archive / file.name)
        except OSError as error:
            raise ModelError(f"{self.name} is outdated, and cannot be changed: {error}") from error
        return str(archive)

    def _load(self, key: str) -> tuple[dict[str, Label], PointResult]:
        """Return a finished point's labels and result, or raise `ModelError` if it is damaged."""
        try:
            entry = json.loads((self._folder / f"{key}.json").read_bytes())
            content, labels = (self._folder / f"{key}.nc").read_bytes(), entry["point"]
            if entry["sha256"] != _checksum(key, labels, content):
                raise ValueError("its checksum does not match")
            for name, kind in entry.get("kinds", {}).items():
                labels[name] = LABEL_TYPES[kind](labels[name])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise ModelError(f"{self.name} has a damaged entry, {key}: {error}.") from None
        return labels, _from_netcdf(content)

    def _read(self, key: str) -> PointResult | None:
        """Return a point's result if it is stored. A damaged one is set aside, with a warning."""
        if not (self._folder / f"{key}.json").exists():
            return None
        try:
            return self._load(key)[1]
        except ModelError as error:
            for file in (self._folder / f"{key}.{suffix}" for suffix in ("json", "nc")):
                if file.exists():
                    file.replace(f"{file}.damaged")
            checks.warn(f"{error} It is set aside and computed again.")
            return None

    def __iter__(self) -> Iterator[tuple[dict[str, Label], PointResult]]:
        """Yield the labels and the result of every finished point, oldest first."""
        entries = sorted(self._entry_files(), key=lambda file: file.stat().st_mtime_ns)
        return (self._load(entry.stem) for entry in entries)
