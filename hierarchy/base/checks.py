"""Validation of users' arguments, with errors that name the object, the value and the remedy.

Most checks take the same leading arguments: `owner` names the object, such as "Component 'robot'",
`field` names its argument, and `value` is what the user gave. `remedy` is a sentence that ends the
message. A check that fails raises `ModelError`. Most return the value in its normal form.
"""

import difflib
import inspect
import math
import warnings
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from hierarchy.base.errors import ModelError

T = TypeVar("T")
OUR_PACKAGES = ("hierarchy", "submodels")
_MOST_LISTED = 20  # known names in an error


def _invalid(owner: str, field: str, expected: str, value: object, remedy: str) -> ModelError:
    """Return the error for a `value` that is not what was `expected`."""
    return ModelError(f"{owner}: {field} must be {expected}, got {value!r}. {remedy}".strip())


def is_number(value: object) -> bool:
    """Return whether `value` is a real number. A truth value or a timedelta is not one."""
    return type(value) in (float, int) or (
        isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)
    )


def positive(owner: str, field: str, value: Any, remedy: str = "") -> float:
    """Return `value` as a finite float above zero."""
    if not (is_number(value) and 0 < value < math.inf):
        raise _invalid(owner, field, "positive and finite", value, remedy)
    return float(value)


def non_negative(owner: str, field: str, value: Any, remedy: str = "") -> float:
    """Return `value` as a finite float of at least zero."""
    if not (is_number(value) and 0 <= value < math.inf):
        raise _invalid(owner, field, "a finite number of at least 0", value, remedy)
    return float(value)


def finite(owner: str, field: str, value: Any, remedy: str = "") -> float:
    """Return `value` as a finite float."""
    if not (is_number(value) and math.isfinite(value)):
        raise _invalid(owner, field, "a finite number", value, remedy)
    return float(value)


def precision(prefix: str, value: Any) -> float:
    """Return `value` as the relative precision of a simulation. `prefix` begins the error."""
    if not (is_number(value) and 0 < value < 1):
        raise ModelError(
            f"{prefix}precision must be between 0 and 1, got {value!r}. It is a standard error's "
            "share of its value, such as 0.001."
        )
    return float(value)


def seed(prefix: str, value: Any) -> int:
    """Return `value` as the seed of a simulation. `prefix` begins the error."""
    if not isinstance(value, Integral) or value < 0:
        raise ModelError(f"{prefix}seed must be a whole number of at least 0, got {value!r}.")
    return int(value)


def whole(owner: str, field: str, value: Any, least: int | None = 0, remedy: str = "") -> int:
    """Return `value` as an int that fits 32 bits, and that is at least `least` if given."""
    is_whole = is_number(value) and abs(value) < 2**31 and value == int(value)
    if not is_whole or (least is not None and value < least):
        expected = "a whole number" if least is None else f"a whole number of at least {least}"
        raise _invalid(owner, field, expected, value, remedy)
    return int(value)


def name(kind: str, value: object) -> str:
    """Return `value` as the name of a `kind` of object, such as "component"."""
    if not isinstance(value, str) or not value.strip():
        raise ModelError(f"A {kind}'s name must be some text, got {value!r}.")
    return str(value)


def choice(owner: str, field: str, value: object, options: Iterable[str]) -> None:
    """Check that `value` is one of `options`."""
    options = list(options)
    if value not in options:
        raise _invalid(owner, field, " or ".join(map(repr, options)), value, "")


def distinct(owner: str, kind: str, names: Iterable[str], remedy: str = "") -> None:
    """Check that no two objects of this `kind` have the same name."""
    seen: set[str] = set()
    for text in names:
        if text in seen:
            advice = remedy or "Give each its own name."
            raise ModelError(f"{owner}: duplicate name: two {kind}s are called {text!r}. {advice}")
        seen.add(text)


def sequence(owner: str, field: str, values: Any, *kinds: type[T]) -> tuple[T, ...]:
    """Return `values` as a non-empty tuple, in which each item has one of the types `kinds`."""
    expected = "a list of at least one " + " or ".join(kind.__name__ for kind in kinds)
    if not isinstance(values, Iterable) or isinstance(values, str | Mapping):
        raise _invalid(owner, field, expected, values, "")
    items = tuple(values)
    if not items:
        raise _invalid(owner, field, expected, values, "")
    for item in items:
        if not isinstance(item, kinds):
            raise _invalid(owner, field, expected, item, "")
    return items


def mapping(owner: str, field: str, value: Any, contents: str) -> Mapping[Any, Any]:
    """Return `value` as a mapping, which is empty for None. `contents` says what it should map."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise _invalid(owner, field, f"a mapping from {contents}", value, "")
    return value


def array(owner: str, field: str, value: Any) -> np.ndarray[Any, Any]:
    """Return `value` as a new array of finite floats."""
    try:
        # NumPy would convert these to floats: complex numbers, text, timedeltas and dates.
        if np.iscomplexobj(value) or np.asarray(value).dtype.kind in "USmM":
            raise TypeError
        numbers = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise _invalid(owner, field, "numbers", value, "") from None
    if not np.isfinite(numbers).all():
        bad = numbers[~np.isfinite(numbers)].flat[0]
        raise _invalid(owner, field, "finite", float(bad), "Remove or replace that entry.")
    return numbers


def unknown_name_error(
    owner: str, kind: str, wanted: object, known: Iterable[object]
) -> ModelError:
    """Return the error for a name that is not among `known`, suggesting the closest one."""
    names = [str(each) for each in known]
    close = difflib.get_close_matches(str(wanted), names, n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    listed = ", ".join(map(repr, names[:_MOST_LISTED]))
    if len(names) > _MOST_LISTED:
        listed += ", ..."
    remedy = f"Use one of: {listed}." if names else "There are none."
    return ModelError(f"{owner}: unknown {kind} {wanted!r}.{guess} {remedy}")


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the nearest calling line outside the library."""
    frame: Any = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in OUR_PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def set_fields(instance: object, **fields: object) -> None:
    """Set the fields of a frozen object to their checked values, during its construction."""
    for field, value in fields.items():
        object.__setattr__(instance, field, value)
