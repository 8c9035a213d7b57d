"""Which code is the user's own, and which version of the rest is installed."""

import hashlib
import sys
import sysconfig
from collections.abc import Iterable
from functools import cache
from itertools import islice
from pathlib import Path

from hierarchy.base.checks import OUR_PACKAGES

_STANDARD = sysconfig.get_path("stdlib")
_OUR_FOLDERS = [Path(__file__).parents[2] / name for name in OUR_PACKAGES]
_SMALL = 100  # files; such a package may be the user's own, installed again under one version


def hashed(parts: Iterable[str | bytes]) -> str:
    """A digest of 32 hexadecimal digits."""
    digest = hashlib.blake2b(digest_size=16)
    for part in parts:
        data = part if isinstance(part, bytes) else part.encode("utf-8", "backslashreplace")
        digest.update(len(data).to_bytes(8, "little") + data)
    return digest.hexdigest()


def package_of(module: str | None) -> str:
    """The first part of a module's name."""
    return (module or "__main__").partition(".")[0]


def is_standard_file(file: str) -> bool:
    """Whether it belongs to Python itself."""
    is_added = "site-packages" in file or "dist-packages" in file
    return file.startswith((_STANDARD, "<frozen")) and not is_added


def is_installed_file(file: str) -> bool:
    """Whether it belongs to Python, to an installed package or to this library."""
    path = Path(file)
    is_added = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return is_added or is_standard_file(file) or any(map(path.is_relative_to, _OUR_FOLDERS))


def is_installed(module: str | None) -> bool:
    """Whether a module that has been imported is not the user's own."""
    package = package_of(module)
    loaded = sys.modules.get(package)
    folders = getattr(loaded, "__path__", ())
    file = getattr(loaded, "__file__", None) or next(iter(folders), None)
    if file is None:
        return package in sys.stdlib_module_names or package in OUR_PACKAGES
    return package != "__main__" and _is_installed_file(file)


_is_installed_file = cache(is_installed_file)


@cache
def version(package: str) -> str:
    """What it states, with the digest of its source if it is small, states nothing, or is ours."""
    module = sys.modules.get(package)
    if package in sys.stdlib_module_names or not (name := getattr(module, "__file__", None)):
        return ""
    file, stated = Path(name), str(getattr(module, "__version__", ""))
    most = _SMALL + 1 if stated and package not in OUR_PACKAGES else None
    files = sorted(islice(file.parent.rglob("*.py"), most)) if file.stem == "__init__" else [file]
    if len(files) == most:
        return stated
    return f"{stated} {hashed(each.read_bytes() for each in files if each.is_file())}"
