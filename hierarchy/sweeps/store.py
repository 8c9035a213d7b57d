"""A sweep's finished points on disk; `docs/guides/sweeps.md` describes the format."""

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
from hierarchy.parallel.traces import Trace
from hierarchy.sweeps import first_digest
from hierarchy.sweeps.grid import Point
from hierarchy.sweeps.labels import KINDS, Label
from hierarchy.sweeps.point_result import Field
from hierarchy.sweeps.point_result import Outcome
from hierarchy.sweeps.point_result import free_names
from hierarchy.version import __version__

FORMAT, VERSION = "performability sweep store", 1
_MANIFEST = "sweep.json"
_LAYOUT = "performability_layout"  # the attribute with what netCDF would have changed


def encoded(outcome: Outcome) -> bytes:
    """A point's result as netCDF."""
    names, fields = free_names(outcome.names()), outcome.variables | outcome.coordinates
    layout = {
        "names": {stored: own for own, stored in names.items() if stored != own},
        "dates": {names[n]: x.dtype.str for n, (_, x, _) in fields.items() if x.dtype.kind in "Mm"},
    }

    def stored(name: str, field: Field) -> tuple[str, Field]:
        dims, values, attributes = field
        values = values.astype("int64") if names[name] in layout["dates"] else values
        return names[name], (tuple(names[dim] for dim in dims), values, attributes)

    dataset, file = outcome.changed(stored).dataset(), io.BytesIO()
    if any(layout.values()):
        dataset.attrs[_LAYOUT] = json.dumps(layout)
    # Not to_netcdf: in a Dask worker that takes a lock across the cluster, even for a buffer.
    with xr.backends.H5NetCDFStore.open(file, mode="w", lock=False) as store:
        dataset.dump_to_store(store)
    return file.getvalue()


def _decoded(content: bytes) -> Outcome:
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    dataset = xr.load_dataset(io.BytesIO(content), engine="h5netcdf", **options)
    layout = json.loads(dataset.attrs.pop(_LAYOUT, '{"names": {}, "dates": {}}'))
    names, dates = layout["names"], layout["dates"]

    def own(name: str, field: Field) -> tuple[str, Field]:
        dims, values, attributes = field
        values = values.astype(dates[name]) if name in dates else values
        return names.get(name, name), (tuple(names.get(d, d) for d in dims), values, attributes)

    return Outcome.of(dataset).changed(own)


def _key(point: Point, digest: Callable[[Any], str]) -> str:
    """The name of a point's files. An object counts by its contents too, not by its label alone."""

    def spelt(label: Label, value: Any) -> Any:
        label = int(label) if isinstance(label, float) and label.is_integer() else label
        is_plain = isinstance(value, bool | int | float | str) and value == label
        return label if is_plain else [label, digest(value)]

    entries = {name: spelt(label, point.values[name]) for name, label in point.labels.items()}
    return hashlib.sha256(json.dumps(entries, sort_keys=True).encode()).hexdigest()[:32]


def _once_each(digest: Callable[[Any], str]) -> Callable[[Any], str]:
    """A grid repeats each of its values many times."""
    known: dict[int, str] = {}
    return lambda value: known.get(id(value)) or known.setdefault(id(value), digest(value))


def _check(key: str, labels: object, content: bytes) -> str:
    return hashlib.sha256(json.dumps([key, labels]).encode() + content).hexdigest()


class Store:
    """A folder with a manifest, and a netCDF and a JSON file for each finished point."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ModelError(f"store= must be the path of a folder, got {path!r}.")
        extras.need("A store", "h5netcdf", "h5py")
        self._folder = Path(path).expanduser()
        self.name = f"The store {os.fspath(path)!r}"

    def manifest(self) -> dict[str, Any]:
        """The manifest, if this release can read the store."""
        try:
            manifest = json.loads((self._folder / _MANIFEST).read_bytes())
            if manifest["format"] != FORMAT or not isinstance(manifest["study_id"], str):
                raise ValueError("it is of another kind")
            version = manifest["format_version"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise ModelError(
                f"{self.name} has no readable {_MANIFEST} ({error}), so what it holds cannot be "
                "trusted. Restore that file, or use a new or empty folder."
            ) from None
        if version != VERSION:
            raise ModelError(
                f"{self.name} has format version {version!r}, and this release reads {VERSION}. "
                "Upgrade performability."
            )
        return manifest

    def start(self, study: dict[str, Any]) -> dict[str, Any]:
        """The manifest, which is written for this study if the folder is empty."""
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            if all(entry.name.startswith(".") for entry in self._folder.iterdir()):
                manifest = {"format": FORMAT, "format_version": VERSION}
                self._write_manifest(manifest | {"performability_version": __version__} | study)
        except OSError as error:
            raise ModelError(f"{self.name} cannot be used as a folder: {error}") from error
        return self.manifest()

    def revise(self, manifest: dict[str, Any]) -> None:
        """Replace the manifest. A store that can only be read is checked again next time."""
        with suppress(OSError):
            self._write_manifest(manifest)

    def _write_manifest(self, manifest: dict[str, Any]) -> None:
        write_atomically(self._folder / _MANIFEST, json.dumps(manifest, indent=1).encode())

    def find(self, points: list[Point]) -> tuple[list[str], dict[int, Outcome], dict[int, str]]:
        """Each point's key; the finished points; and the keys of release 0.1.0 that were used."""
        digest, first = _once_each(fingerprint), _once_each(first_digest.fingerprint)
        keys = [_key(point, digest) for point in points]
        found = {k: outcome for k, key in enumerate(keys) if (outcome := self.read(key))}
        inherited = {}
        if len(found) < len(self._entries()):
            for k in (k for k in range(len(points)) if k not in found):
                if (key := _key(points[k], first)) != keys[k] and (outcome := self.read(key)):
                    found[k], inherited[k] = outcome, key
        return keys, found, inherited

    def write(
        self, key: str, labels: dict[str, Label], content: bytes, trace: Trace, made_in: str
    ) -> None:
        """Add a point. Its JSON file is written last, and marks it as finished."""
        entry = {"point": labels, "sha256": _check(key, labels, content), "trace": trace.as_json()}
        kinds = {n: k for n, x in labels.items() for k, kind in KINDS.items() if type(x) is kind}
        entry |= {"kinds": kinds, "made_in": made_in}
        write_atomically(self._folder / f"{key}.nc", content)
        write_atomically(self._folder / f"{key}.json", json.dumps(entry).encode())

    def move(self, old: str, key: str) -> None:
        """File a finished point under another key."""
        with suppress(OSError):
            content, labels = (self._folder / f"{old}.nc").read_bytes(), self._load(old)[0]
            self.write(key, labels, content, Trace(), "")
            for ending in ("json", "nc"):
                (self._folder / f"{old}.{ending}").unlink()

    def made_in(self, key: str) -> str | None:
        """The digest of the surroundings in which a finished point was computed."""
        return json.loads((self._folder / f"{key}.json").read_bytes()).get("made_in")

    def _entries(self) -> list[Path]:
        return list(self._folder.glob("?" * 32 + ".json"))

    def trace(self) -> Trace:
        """What any of its points has read. A study may keep a file's content for later points."""
        total = Trace()
        for file in self._entries():
            with suppress(OSError, ValueError, KeyError, TypeError):  # `read` sets it aside
                total.add(Trace.from_json(json.loads(file.read_bytes())["trace"]))
        return total

    def set_aside(self) -> str | None:
        """Move all its points into a new store within it. Gives that folder, if there are any."""
        if not (entries := self._entries()):
            return None
        folder = next(f for k in count(1) if not (f := self._folder / f"outdated-{k}").exists())
        try:
            folder.mkdir()
            write_atomically(folder / _MANIFEST, (self._folder / _MANIFEST).read_bytes())
            for file in (f for entry in entries for f in (entry, entry.with_suffix(".nc"))):
                with suppress(FileNotFoundError):
                    file.replace(folder / file.name)
        except OSError as error:
            raise ModelError(f"{self.name} is outdated, and cannot be changed: {error}") from error
        return str(folder)

    def _load(self, key: str) -> tuple[dict[str, Label], Outcome]:
        try:
            entry = json.loads((self._folder / f"{key}.json").read_bytes())
            content, labels = (self._folder / f"{key}.nc").read_bytes(), entry["point"]
            if entry["sha256"] != _check(key, labels, content):
                raise ValueError("its checksum does not match")
            labels |= {n: KINDS[kind](labels[n]) for n, kind in entry.get("kinds", {}).items()}
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise ModelError(f"{self.name} has a damaged entry, {key}: {error}.") from None
        return labels, _decoded(content)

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
            checks.warn(f"{error} It is set aside and computed again.")
            return None

    def __iter__(self) -> Iterator[tuple[dict[str, Label], Outcome]]:
        """Every finished point, oldest first."""
        entries = sorted(self._entries(), key=lambda file: file.stat().st_mtime_ns)
        return (self._load(entry.stem) for entry in entries)
