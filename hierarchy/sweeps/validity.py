"""Decides whether a store's points are still what the study would give.

The study is the user's function, a point is one call of it, and a store is a folder of the results.

There are three kinds of change. Different code or values mean another study, and the store is
refused. A changed input, such as a file, makes the points outdated. After a change that may or may
not matter, such as the upgrade of a package, one point is computed again as a spot check.

The manifest is the store's JSON record of its study. Its field "parts" holds the digest of each
function, class and variable that the study uses, by label (see `parallel.fingerprint`). "settings"
holds those of the environment variables and the command line, where the study may read them, and
"surroundings" describes the software environment. "left" holds the digests of the variables that
the study modifies, as the last run left them. A dependency is opaque if it cannot be inspected.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hierarchy.base import checks
from hierarchy.base.errors import ModelError
from hierarchy.parallel import packages, traces
from hierarchy.parallel.fingerprint import Dependencies, combine_digests, find_dependencies
from hierarchy.rewards import results
from hierarchy.sweeps import first_digest
from hierarchy.sweeps.grid import SweepPoint
from hierarchy.sweeps.point_result import Field, PointResult
from hierarchy.sweeps.store import SweepStore

_RELATIVE_TOLERANCE = 1e-9  # Two results may differ by this, beyond the errors that they state.
# A larger stated error is taken to be a simulation's sampling error. It does not widen the
# comparison, because the same seed repeats a run exactly.
_MAX_NUMERICAL_ERROR = 1e-4
# Two simulations may differ by this many standard errors. The margin is wide because a result can
# have thousands of entries.
_STANDARD_ERRORS = 6
_MAX_LISTED_CHANGES = 4  # in one message


class StoreStatus(NamedTuple):
    """The result of comparing a store with its study."""

    changes: list[str]  # the changes that make the points outdated
    needs_spot_check: bool  # whether something else may have changed them


class StoreValidator:
    """Compares a study with a store's manifest, and keeps that manifest up to date.

    Creating a validator creates the store if necessary. With a `study_id`, the user vouches for the
    points, and only that id is compared.
    """

    def __init__(
        self,
        store: SweepStore,
        study: Callable[..., Any],
        study_id: str | None,
        points: list[SweepPoint],
    ) -> None:
        self._store, self._study = store, study
        self._dependencies = find_dependencies(study) if study_id is None else None
        self.named_files: list[str] = []  # the files that the study or its parameters name
        self.environment_digest = ""
        name = getattr(study, "__qualname__", type(study).__name__)
        if self._dependencies is None:
            self._manifest = store.open_or_create({"study_id": str(study_id), "study": name})
            if self._manifest["study_id"] != str(study_id):
                raise self._another_study_error("it has another study_id")
            return
        self.environment_digest = combine_digests(_software_environment(self._dependencies))
        values = [value for point in points for value in point.values.values()]
        of_values = find_dependencies([value for value in values if not checks.is_number(value)])
        self.named_files = self._dependencies.named_files + of_values.named_files
        self._has_opaque_values = of_values.is_opaque
        fields = {"study_id": combine_digests(self._dependencies.parts), "study": name}
        self._manifest = store.open_or_create(fields | _manifest_fields(self._dependencies))

    def _another_study_error(self, reason: str) -> ModelError:
        return ModelError(
            f"{self._store.name} belongs to another study, {self._manifest.get('study')!r}: "
            f"{reason}. Use a new folder; or, if its results still hold, pass "
            f"study_id={self._manifest['study_id']!r}."
        )

    @property
    def is_upgraded(self) -> bool:
        """Whether the points were last confirmed by another version of this library."""
        recorded = self._manifest.get("surroundings", {}).get("hierarchy")
        return bool(recorded != packages.version("hierarchy"))

    def status(self) -> StoreStatus:
        """Return what has changed, or raise `ModelError` if the store belongs to another study."""
        if (dependencies := self._dependencies) is None:
            return StoreStatus(changes=[], needs_spot_check=False)
        changes = self._changed_variables(dependencies)
        recorded_settings = self._manifest.get("settings", dependencies.settings)
        changes += _differing_keys(recorded_settings, dependencies.settings)
        trace = self._store.combined_trace()
        files = trace.changed_inputs()  # A file that has disappeared calls only for a spot check.
        changes += [f"the file {path!r}" for path, now in files.items() if now != traces.ABSENT]
        needs_spot_check = (
            self._manifest.get("surroundings") != _software_environment(dependencies)
            or dependencies.is_opaque
            or self._has_opaque_values
            or trace.has_untracked_input
            or bool(files)
        )
        return StoreStatus(changes, needs_spot_check)

    def _changed_variables(self, dependencies: Dependencies) -> list[str]:
        """Return the variables that the study modifies and that are not as it found or left them.

        A change in any other part means another study, and raises `ModelError`.
        """
        # A manifest has no parts if release 0.1.0 wrote it, or if the user gave a study_id.
        if "parts" not in self._manifest:
            if self._manifest["study_id"] != first_digest.fingerprint(self._study):
                reason = "the code, its values, or the version of Python differ"
                raise self._another_study_error(reason)
            return []
        before_run, after_run = self._manifest["parts"], self._manifest.get("left", {})
        now = dependencies.parts
        changed = _differing_keys(before_run, now)
        if edited := [label for label in changed if label not in after_run]:
            in_both = [label for label in edited if label in before_run and label in now]
            reason = f"there is a change in {_list_briefly(in_both or edited)}"
            if any(label.startswith("function") for label in in_both):
                reason += ", or the version of Python"  # Bytecode differs between versions.
            raise self._another_study_error(reason)
        return [label for label in changed if now.get(label) != after_run[label]]

    def invalidate(self, changes: list[str]) -> None:
        """Archive every point, with a warning that names the `changes`."""
        if folder := self._store.archive_points():
            checks.warn(
                f"{self._store.name} is outdated by a change in {_list_briefly(changes)}. Its "
                f"points are moved to {folder!r}, and computed again."
            )
        if self._dependencies is not None:
            self._update_manifest({"parts": self._dependencies.parts})

    def confirm(self) -> None:
        """Record that the points are valid with the present settings and software environment."""
        if self._dependencies is not None:
            fields = _manifest_fields(self._dependencies)
            self._update_manifest(fields | {"parts": self._manifest.get("parts", fields["parts"])})

    def record_side_effects(self) -> None:
        """Record what running the study has done to its variables, such as a list of calls."""
        if self._dependencies is not None and "parts" in self._manifest:
            after = find_dependencies(self._study).parts
            modified = _differing_keys(self._dependencies.parts, after)
            if labels := [*self._manifest.get("left", {}), *modified]:
                self._update_manifest({"left": {label: after.get(label) for label in labels}})

    def _update_manifest(self, fields: dict[str, Any]) -> None:
        if self._manifest | fields != self._manifest:
            self._manifest |= fields
            self._store.update_manifest(self._manifest)


def _software_environment(dependencies: Dependencies) -> dict[str, str]:
    """Return the versions of the packages, and one digest of the user's script and modules.

    These can change a result in ways that no digest of the study shows.
    """
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    files = [*dependencies.module_files, *filter(None, [script])]
    sources = packages.hash_sequence(sorted(map(traces.file_digest, files)))
    return dependencies.packages | {"sources": sources, "hierarchy": packages.version("hierarchy")}


def _manifest_fields(dependencies: Dependencies) -> dict[str, Any]:
    return {
        "parts": dependencies.parts,
        "settings": dependencies.settings,
        "surroundings": _software_environment(dependencies),
    }


def _differing_keys(one: dict[str, str], other: dict[str, str]) -> list[str]:
    return [key for key in one | other if one.get(key) != other.get(key)]


def _list_briefly(labels: list[str]) -> str:
    listed, others = ", ".join(labels[:_MAX_LISTED_CHANGES]), len(labels) - _MAX_LISTED_CHANGES
    return f"{listed} and {others} more" if others > 0 else listed


def passes_spot_check(
    stored: PointResult, recompute: Callable[[], PointResult | str], *, is_upgraded: bool
) -> bool:
    """Return whether computing a point again reproduces its stored result.

    `recompute` returns the result, or the message of a failure. A variable that differs at every
    run, such as a timing, is ignored. If the library `is_upgraded`, a seed may give other random
    numbers, so a variable with a standard error need agree only statistically.
    """
    if isinstance(fresh := recompute(), str):
        return False
    differing = _differing_fields(stored, fresh)
    if is_upgraded:
        differing -= _statistically_equal_variables(stored, fresh)
    if not differing:
        return True
    if isinstance(repeated := recompute(), str):
        return False
    return differing <= _differing_fields(fresh, repeated)


def _statistically_equal_variables(old: PointResult, new: PointResult) -> set[str]:
    """Return the names of the variables that agree statistically, with their `_stderr` names."""
    names = set()
    for name in old.variables:
        pair = name, f"{name}_stderr"
        fields = [result.variables.get(key) for result in (old, new) for key in pair]
        arrays = [field[1] for field in fields if field is not None and field[1].dtype.kind == "f"]
        if len(arrays) == len(fields) and len({array.shape for array in arrays}) == 1:
            old_value, old_error, new_value, new_error = arrays
            allowed = np.nan_to_num(_STANDARD_ERRORS * np.hypot(old_error, new_error), posinf=0)
            if np.isclose(old_value, new_value, rtol=_RELATIVE_TOLERANCE, atol=allowed).all():
                names |= set(pair)
    return names


def _differing_fields(old: PointResult, new: PointResult) -> set[str]:
    """Return the names of the fields of `old` that `new` lacks or contradicts.

    A later release may add variables, so further fields of `new` do not count.
    """
    # Release 0.1.0 saved a field under its `storable_name` only, so `old` may use that name.
    fields = {results.storable_name(name): field for name, field in new.fields.items()} | new.fields
    errors = [result.attributes.get("error", 0) for result in (old, new)]
    error = sum(x for x in errors if checks.is_number(x) and 0 < x <= _MAX_NUMERICAL_ERROR)
    return {
        name
        for name, field in old.fields.items()
        if name not in fields or not _values_agree(field, fields[name], error)
    }


def _values_agree(old: Field, new: Field, error: float) -> bool:
    (_, one, _), (_, other, _) = old, new
    if one.shape != other.shape or not {one.dtype.kind, other.dtype.kind} <= set("biuf"):
        return np.array_equal(one.astype(str), other.astype(str))
    # A stated error is absolute for a probability, and relative for anything else.
    return np.allclose(one, other, rtol=_RELATIVE_TOLERANCE + error, atol=error, equal_nan=True)
