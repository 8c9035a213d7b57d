"""Distinguishing the user's own code from installed code, and finding the versions of packages.

`hash_sequence`, the hash function behind the digests of code and values, is here too.
"""

import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterable
from functools import cache
from itertools import islice
from pathlib import Path

from hierarchy.base.checks import OUR_PACKAGES

_STDLIB_FOLDER = sysconfig.get_path("stdlib")
_LIBRARY_FOLDERS = [Path(__file__).parents[2] / name for name in OUR_PACKAGES]
# A package with at most this many files may be the user's own, reinstalled under the same version.
_SMALL_PACKAGE_FILES = 100


def hash_sequence(items: Iterable[str | bytes]) -> str:
    """Return the BLAKE2 digest of a sequence, as 32 hexadecimal digits."""
    digest = hashlib.blake2b(digest_size=16)
    for item in items:
        data = item if isinstance(item, bytes) else item.encode("utf-8", "backslashreplace")
        # Each item's length comes first, so that ["ab", "c"] and ["a", "bc"] differ.
        digest.update(len(data).to_bytes(8, "little") + data)
    return digest.hexdigest()


def package_of(module: str | None) -> str:
    """Return the name of the top-level package of a module."""
    return (module or "__main__").partition(".")[0]


def is_stdlib_file(file: str) -> bool:
    """Return whether a file belongs to Python's standard library."""
    is_third_party = "site-packages" in file or "dist-packages" in file
    return file.startswith((_STDLIB_FOLDER, "<frozen")) and not is_third_party


def is_library_file(file: str) -> bool:
    """Return whether a file belongs to this library.

    The path may be relative, as it is when Numba reads a kernel's source in order to compile it.
    """
    return any(map(Path(os.path.abspath(file)).is_relative_to, _LIBRARY_FOLDERS))


def is_installed_file(file: str) -> bool:
    """Return whether a file belongs to Python, to an installed package or to this library."""
    is_third_party = not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
    return is_third_party or is_stdlib_file(file) or is_library_file(file)


_is_installed_file_cached = cache(is_installed_file)


def is_installed(module: str | None) -> bool:
    """Return whether an imported module is installed code, and not the user's own."""
    package = package_of(module)
    loaded = sys.modules.get(package)
    folders = getattr(loaded, "__path__", ())
    file = getattr(loaded, "__file__", None) or next(iter(folders), None)
    if file is None:
        return package in sys.stdlib_module_names or package in OUR_PACKAGES
    return package != "__main__" and _is_installed_file_cached(file)


@cache
def version(package: str) -> str:
    """Return the version of an imported package, or an empty string for the standard library.

    A digest of the source is appended if the package is small, states no version, or is part of
    this library.
    """
    module = sys.modules.get(package)
    if package in sys.stdlib_module_names or not (name := getattr(module, "__file__", None)):
        return ""
    file, stated = Path(name), str(getattr(module, "__version__", ""))
    limit = _SMALL_PACKAGE_FILES + 1 if stated and package not in OUR_PACKAGES else None
    files = sorted(islice(file.parent.rglob("*.py"), limit)) if file.stem == "__init__" else [file]
    if len(files) == limit:  # The package is not small.
        return stated
    return f"{stated} {hash_sequence(each.read_bytes() for each in files if each.is_file())}"
