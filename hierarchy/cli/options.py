"""Parsing and checking of the flags that several subcommands share."""

import argparse
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from hierarchy.base import extras, limits
from hierarchy.base.errors import ModelError
from hierarchy.inputs import quantities

_PACKAGES_BY_SUFFIX = {
    ".html": ["matplotlib"],
    ".htm": ["matplotlib"],
    ".xlsx": ["openpyxl"],
    ".nc": ["h5netcdf", "h5py"],
}


def parse_pairs(flag: str, texts: Iterable[str]) -> dict[str, str]:
    """Parse the values of a repeated flag, each of the form NAME=VALUE, into a dictionary."""
    pairs = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not (equals and name.strip()):
            raise ModelError(f"{flag} takes a name, then =, then its value; got {text!r}.")
        pairs[name.strip()] = value.strip()
    return pairs


def parse_number(flag: str, text: str) -> float:
    """Parse a number in English notation: 25000, 25,000 or 2.5e4. "25.000" is ambiguous."""
    if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text):
        raise ModelError(
            f"{flag} {text} could be read in two ways. Leave out the point, or add a 0."
        )
    try:
        return quantities.parse_number(text.replace("_", ""), mark=".")
    except ModelError:
        raise ModelError(f"{flag} must be a number, got {text!r}.") from None


def reader_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments that `read_plant` and `read_log` both take."""
    headings = parse_pairs("--column", args.column)
    return {
        "sheet": args.sheet,
        "decimal": args.decimal,
        "encoding": args.encoding,
        # An empty heading becomes None, which says that no column holds the field.
        "columns": {field: heading or None for field, heading in headings.items()},
        "time_unit": args.unit,
    }


def user_limits(args: argparse.Namespace) -> Any:
    """Return a context manager that applies the limits given with --limit."""
    changes = parse_pairs("--limit", args.limit).items()
    return limits.limits(**{name: parse_number("--limit", text) for name, text in changes})


def output_paths(names: Sequence[str], source: str, suffixes: Sequence[str]) -> list[Path]:
    """Return the paths given with --output, after checking the name and the folder of each.

    The checks come before any computation, so that a wrong path costs no time. `source` is the
    input file, and `suffixes` are the endings that the subcommand can write.
    """
    paths, input_path = [Path(name).expanduser() for name in names], Path(source).expanduser()
    for path in paths:
        if path.exists() and input_path.exists() and path.samefile(input_path):
            raise ModelError(f"--output {path} would overwrite the input. Choose another name.")
        if (suffix := path.suffix.lower()) not in suffixes:
            raise ModelError(f"--output {path} must end in one of {', '.join(suffixes)}.")
        if path.is_dir():
            raise ModelError(f"--output {path} is a folder. Choose another name.")
        if not path.parent.is_dir():
            raise ModelError(f"--output {path}: there is no folder {path.parent}.")
        extras.require_packages(f"A {suffix} file", *_PACKAGES_BY_SUFFIX.get(suffix, ()))
    return paths


def shell_quote(path: Path) -> str:
    """Return a path for a command that the user copies, in double quotes unless it is plain.

    POSIX and Windows shells both take such quotes. Nothing is escaped, not even `$` or a backslash.
    """
    return str(path) if re.fullmatch(r"[\w./\\:-]+", str(path)) else f'"{path}"'
