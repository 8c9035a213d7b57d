"""How kernels are compiled, and the types of the arrays that they take."""

import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

Array = NDArray[Any]
Sparse = Any  # a scipy.sparse.csr_array; SciPy ships no types
F = TypeVar("F", bound=Callable[..., Any])
_MAKES_CODE = re.compile(
    rb"\n(?:@kernel|@subroutine|@inlined|@summing_kernel|import numba|from numba|\w+ = record\()"
)

# Casts for kernels. Numba compiles a function anew for each type of argument, literals included.
signed: Callable[[Any], int] = np.int64  # type: ignore[assignment]


def _compile(function: F, **options: Any) -> F:
    # Kernels fill arrays that their callers allocate, so they do without Numba's reference counts.
    options = {"fastmath": {"contract"}} | options
    options |= {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    try:
        compiled = numba.njit(cache=True, **options)(function)
        index = compiled._cache._cache_file
        # Numba's own stamp covers only the kernel's file, and not those of the kernels it calls.
        package = function.__module__.partition(".")[0]
        index._source_stamp = index._source_stamp, _stamp("hierarchy"), _stamp(package)
    except (RuntimeError, AttributeError, OSError):  # no folder is writable, or no stamp can be set
        return numba.njit(**options)(function)
    return compiled


def kernel_sources(package: str) -> list[Path]:
    """The files of a package from which machine code is made."""
    files = sorted(Path(sys.modules[package].__path__[0]).rglob("*.py"))
    return [file for file in files if _MAKES_CODE.search(file.read_bytes())]


@cache
def _stamp(package: str) -> str:
    return hashlib.sha256(b"\0".join(map(Path.read_bytes, kernel_sources(package)))).hexdigest()


def kernel(function: F) -> F:
    """Compile on first use, without the GIL, and keep the machine code on disk."""
    return _compile(function)


def subroutine(function: F) -> F:
    """A kernel that only others call. An entry from Python would add half to its compilation."""
    return _compile(function, no_cpython_wrapper=True)


def inlined(function: F) -> F:
    """A subroutine in a hot loop, where a call would copy every array's descriptor."""
    return _compile(function, forceinline=True, no_cpython_wrapper=True)


def inlined_kernel(function: F) -> F:
    """The same, but Python calls it too."""
    return _compile(function, forceinline=True)


def summing_kernel(function: F) -> F:
    """A kernel whose sums may be reordered and fused, so that they vectorise."""
    return _compile(function, fastmath={"reassoc", "contract"})


class _Once(event.Listener):  # type: ignore[misc]
    def __init__(self, action: Callable[[], None]) -> None:
        self._waiting = [action]

    def on_start(self, _: Any) -> None:
        while self._waiting:
            self._waiting.pop()()

    def on_end(self, _: Any) -> None:
        """Only the start matters."""


def before_compiling(action: Callable[[], None]) -> Any:
    """A block in which that is done once, before the first kernel that is not on disk."""
    return event.install_listener("numba:compile", _Once(action))
