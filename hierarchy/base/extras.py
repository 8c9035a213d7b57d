"""The check that an optional dependency is installed, and the extra that provides each."""

import importlib

from hierarchy.base.errors import ModelError

_EXTRA_OF = {"matplotlib": "plot", "openpyxl": "io", "h5netcdf": "io", "h5py": "io"}


class MissingExtra(ModelError, ImportError):
    """An optional package is needed but is not installed."""


def require_packages(purpose: str, *packages: str) -> None:
    """Raise `MissingExtra` unless all the `packages` import. `purpose` begins the message."""
    for package in packages:
        try:
            importlib.import_module(package)
        except ImportError:
            extra = _EXTRA_OF[package]
            raise MissingExtra(
                f"{purpose} needs {package}, which is in the `{extra}` extra: "
                f'pip install "performability[{extra}]"'
            ) from None
