"""What the subcommands share of the user's arguments."""

import argparse
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from hierarchy.base import extras, limits
from hierarchy.base.errors import ModelError
from hierarchy.inputs import quantities

_NEEDED = {".html": ["matplotlib"], ".htm": ["matplotlib"], ".xlsx": ["openpyxl"]}
_NEEDED |= {".nc": ["h5netcdf", "h5py"]}


def pairs(flag: str, texts: Iterable[str]) -> dict[str, str]:
    """Of a flag whose values are NAME=VALUE."""
    found = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not (equals and name.strip()):
            raise ModelError(f"{flag} takes a name, then =, then its value; got {text!r}.")
        found[name.strip()] = value.strip()
    return found


def number(flag: str, text: str) -> float:
    """As it is typed in English: 25000, 25,000 or 2.5e4."""
    if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text):
        raise ModelError(
            f"{flag} {text} could be read in two ways. Leave out the point, or add a 0."
        )
    try:
        return quantities.number(text.replace("_", ""), ".")
    except ModelError:
        raise ModelError(f"{flag} must be a number, got {text!r}.") from None


def reading(given: argparse.Namespace) -> dict[str, Any]:
    """The options that both readers take."""
    columns = {field: heading or None for field, heading in pairs("--column", given.column).items()}
    own = {"sheet": given.sheet, "decimal": given.decimal, "encoding": given.encoding}
    return own | {"columns": columns, "time_unit": given.unit}


def allowed(given: argparse.Namespace) -> Any:
    """The limits, for a `with` block."""
    changes = pairs("--limit", given.limit).items()
    return limits.limits(**{name: number("--limit", text) for name, text in changes})


def outputs(names: Sequence[str], source: str, endings: Sequence[str]) -> list[Path]:
    """Checked before any work is done."""
    paths, original = [Path(name).expanduser() for name in names], Path(source).expanduser()
    for path in paths:
        if path.exists() and original.exists() and path.samefile(original):
            raise ModelError(f"--output {path} would overwrite the input. Choose another name.")
        if (ending := path.suffix.lower()) not in endings:
            raise ModelError(f"--output {path} must end in one of {', '.join(endings)}.")
        if path.is_dir():
            raise ModelError(f"--output {path} is a folder. Choose another name.")
        if not path.parent.is_dir():
            raise ModelError(f"--output {path}: there is no folder {path.parent}.")
        extras.need(f"A {ending} file", *_NEEDED.get(ending, ()))
    return paths


def quoted(path: Path) -> str:
    """For a command that the user may copy, into a shell of any system."""
    return str(path) if re.fullmatch(r"[\w./\\:-]+", str(path)) else f'"{path}"'
