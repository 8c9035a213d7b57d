"""Whether a store's points are still what the study would give. Doubt never leads to an old result.

Other code or other values mean another study, which is refused. A changed input makes the points
outdated. Where something has changed that may or may not matter, one point is solved again.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hierarchy.base import checks
from hierarchy.base.errors import ModelError
from hierarchy.parallel import packages, traces
from hierarchy.parallel.fingerprint import Identity, digest_of, identify
from hierarchy.rewards import results
from hierarchy.sweeps import first_digest
from hierarchy.sweeps.grid import Point
from hierarchy.sweeps.point_result import Field
from hierarchy.sweeps.point_result import Outcome
from hierarchy.sweeps.store import Store

_AGREEMENT = 1e-9  # relative, beyond the errors that two results state
_WIDEST = 1e-4  # of those errors; a wider one is a simulation's, which its seed repeats exactly
_ERRORS = 6  # standard errors by which two samples may differ, in any of thousands of entries
_LISTED = 4


class Verdict(NamedTuple):
    """What has changed that makes the points outdated; or else whether to check one."""

    changes: list[str]
    is_doubtful: bool


class Claim:
    """A study's hold on a store. With a `study_id`, the user vouches for the points."""

    def __init__(
        self, store: Store, study: Callable[..., Any], study_id: str | None, points: list[Point]
    ) -> None:
        self._store, self._study = store, study
        self.identity = identify(study) if study_id is None else None
        self.named_files: list[str] = []
        self.surroundings = digest_of(_surroundings(self.identity)) if self.identity else ""
        name = getattr(study, "__qualname__", type(study).__name__)
        if self.identity is None:
            self._manifest = store.start({"study_id": str(study_id), "study": name})
            if self._manifest["study_id"] != str(study_id):
                raise self._refusal("it has another study_id")
        else:
            given = identify(
                [x for point in points for x in point.values.values() if not checks.is_number(x)]
            )
            self.named_files = self.identity.named_files + given.named_files
            self._has_opaque_values = given.is_opaque
            own = {"study_id": digest_of(self.identity.parts), "study": name}
            self._manifest = store.start(own | _record(self.identity))

    def _refusal(self, finding: str) -> ModelError:
        return ModelError(
            f"{self._store.name} belongs to another study, {self._manifest.get('study')!r}: "
            f"{finding}. Use a new folder; or, if its results still hold, pass "
            f"study_id={self._manifest['study_id']!r}."
        )

    @property
    def is_upgraded(self) -> bool:
        """Whether the points were last confirmed by another version of the library."""
        then = self._manifest.get("surroundings", {}).get("hierarchy")
        return bool(then != packages.version("hierarchy"))

    def verdict(self) -> Verdict:
        """Raises if the store is another study's."""
        if (identity := self.identity) is None:
            return Verdict([], False)
        changes = self._changed_variables(identity)
        saved = self._manifest.get("settings", identity.settings)
        changes += _differences(saved, identity.settings)
        trace = self._store.trace()
        files = trace.changes()
        changes += [f"the file {path!r}" for path, now in files.items() if now != traces.ABSENT]
        has_moved = self._manifest.get("surroundings") != _surroundings(identity)
        is_blind = identity.is_opaque or self._has_opaque_values or trace.looked_outside
        return Verdict(changes, has_moved or is_blind or bool(files))

    def _changed_variables(self, identity: Identity) -> list[str]:
        """Those that the study itself alters, if they are not as it found or left them."""
        if "parts" not in self._manifest:
            if self._manifest["study_id"] != first_digest.fingerprint(self._study):
                raise self._refusal("the code, its values, or the version of Python differ")
            return []
        first, left = self._manifest["parts"], self._manifest.get("left", {})
        if not (changed := _differences(first, identity.parts)):
            return []
        if others := [label for label in changed if label not in left]:
            named = [label for label in others if label in first and label in identity.parts]
            hint = ", or the version of Python" * any(n.startswith("function") for n in named)
            raise self._refusal(f"there is a change in {_listed(named or others)}{hint}")
        return [label for label in changed if identity.parts.get(label) != left[label]]

    def outdate(self, changes: list[str]) -> None:
        """Set every point aside."""
        if folder := self._store.set_aside():
            checks.warn(
                f"{self._store.name} is outdated by a change in {_listed(changes)}. Its points are "
                f"moved to {folder!r}, and computed again."
            )
        if self.identity is not None:
            self._update({"parts": self.identity.parts})

    def confirm(self) -> None:
        """Note that the points hold in the present surroundings."""
        if self.identity is not None:
            record = _record(self.identity)
            self._update(record | {"parts": self._manifest.get("parts", record["parts"])})

    def note_side_effects(self) -> None:
        """Note what running has done to the study's variables, such as a list of calls."""
        if self.identity is not None and "parts" in self._manifest:
            after = identify(self._study).parts
            labels = [*self._manifest.get("left", {}), *_differences(self.identity.parts, after)]
            self._update({"left": {label: after.get(label) for label in labels}} if labels else {})

    def _update(self, fields: dict[str, Any]) -> None:
        if self._manifest | fields != self._manifest:
            self._manifest |= fields
            self._store.revise(self._manifest)


def _surroundings(identity: Identity) -> dict[str, str]:
    """What can change a result in ways that no digest of the study shows."""
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    files = [*identity.modules, *filter(None, [script])]
    sources = {"sources": packages.hashed(sorted(map(traces.file_digest, files)))}
    return identity.packages | sources | {"hierarchy": packages.version("hierarchy")}


def _record(identity: Identity) -> dict[str, Any]:
    surroundings = _surroundings(identity)
    return {"parts": identity.parts, "settings": identity.settings, "surroundings": surroundings}


def _differences(one: dict[str, str], other: dict[str, str]) -> list[str]:
    return [label for label in one | other if one.get(label) != other.get(label)]


def _listed(labels: list[str]) -> str:
    more = f" and {len(labels) - _LISTED} more" * (len(labels) > _LISTED)
    return ", ".join(labels[:_LISTED]) + more


def still_holds(stored: Outcome, solve: Callable[[], Outcome | str], *, is_upgraded: bool) -> bool:
    """Whether solving again gives the stored result, in all that is not different every time.

    If the library `is_upgraded`, a seed may stand for other random numbers.
    """
    if isinstance(fresh := solve(), str):
        return False
    differing = _disagreements(stored, fresh) - (
        _resampled(stored, fresh) if is_upgraded else set()
    )
    if not differing:
        return True
    return not isinstance(again := solve(), str) and differing <= _disagreements(fresh, again)


def _resampled(old: Outcome, new: Outcome) -> set[str]:
    """The variables that agree within their standard errors, and those errors."""
    names = set()
    for name in old.variables:
        keys = name, f"{name}_stderr"
        fields = [each.variables.get(key) for each in (old, new) for key in keys]
        values = [field[1] for field in fields if field is not None and field[1].dtype.kind == "f"]
        if len(values) == len(fields) and len({each.shape for each in values}) == 1:
            one, own_error, other, other_error = values
            allowed = np.nan_to_num(_ERRORS * np.hypot(own_error, other_error), posinf=0)
            if np.isclose(one, other, rtol=_AGREEMENT, atol=allowed).all():
                names |= set(keys)
    return names


def _disagreements(old: Outcome, new: Outcome) -> set[str]:
    """A release may add variables, and 0.1.0 changed the names that it could not store."""
    fields = new.variables | new.coordinates
    fields = {results.storable(name): field for name, field in fields.items()} | fields
    errors = [each.attributes.get("error", 0) for each in (old, new)]
    stated = sum(error for error in errors if checks.is_number(error) and 0 < error <= _WIDEST)
    return {
        name
        for name, field in (old.variables | old.coordinates).items()
        if name not in fields or not _agree(field, fields[name], stated)
    }


def _agree(old: Field, new: Field, stated: float) -> bool:
    one, other = old[1], new[1]
    if one.shape != other.shape or not {one.dtype.kind, other.dtype.kind} <= set("biuf"):
        return np.array_equal(one.astype(str), other.astype(str))
    # A stated error is absolute in a probability.
    return np.allclose(one, other, rtol=_AGREEMENT + stated, atol=stated, equal_nan=True)
