"""The optional packages, and what to say when one is missing."""

import importlib

from hierarchy.base.errors import ModelError

_EXTRA_OF = {"matplotlib": "plot", "openpyxl": "io", "h5netcdf": "io", "h5py": "io"}


class MissingExtra(ModelError, ImportError):
    """A package that the user has yet to install."""


def need(purpose: str, *packages: str) -> None:
    """Refuse the `purpose` unless these can be imported."""
    for package in packages:
        try:
            importlib.import_module(package)
        except ImportError:
            extra = _EXTRA_OF[package]
            raise MissingExtra(
                f"{purpose} needs {package}, which is in the `{extra}` extra: "
                f'pip install "performability[{extra}]"'
            ) from None
