"""Decorators for kernels that give the same numbers whether or not they are compiled.

The simulator is written with these. Setting `NUMBA_DISABLE_JIT=1` runs it as plain Python, for a
debugger or a coverage tool. The decorators differ from those of `compilation` in three ways:

- No multiplication and addition are fused, so every rounding is the one that Python makes.
- A parameter that is annotated `int` receives 64 bits, whatever integer its caller passes.
- `entry_point` passes each one-dimensional array as a compact table; see `table_type`.

A kernel must not return a record, because Numba would return a copy. It returns an index instead.
"""

import inspect
from collections.abc import Callable, Hashable
from functools import cache, wraps
from typing import Any, TypeVar

import numba
import numpy as np

from hierarchy.base import table_type
from hierarchy.base.compilation import compile_and_cache
from hierarchy.base.kernel_digest import source_digest
from hierarchy.base.numba_internals import (
    KERNEL_OPTIONS,
    NEVER_INLINED,
    WITHOUT_PYTHON_ENTRY,
    widen_integers,
)

F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, **options: Any) -> F:
    parameters = inspect.signature(function).parameters.values()
    integers = [k for k, parameter in enumerate(parameters) if parameter.annotation is int]
    # The cached machine code is discarded whenever this text changes.
    stamp = f"{source_digest(table_type.__file__)} {integers}"
    compiled = compile_and_cache(function, stamp=stamp, **options)
    # With the compiler off, the function comes back unchanged.
    if compiled is not function:
        widen_integers(compiled, integers)
    return compiled


def kernel(function: F) -> F:
    """Compile a function that Python calls through `entry_point`."""
    return _compile(function)


def subroutine(function: F) -> F:
    """Compile a function for other kernels to call. It stays out of line, to keep them small."""
    # Unless it is stated, Numba takes `forceinline` from the first caller that it compiles.
    return _compile(function, forceinline=False, **NEVER_INLINED, **WITHOUT_PYTHON_ENTRY)


def inlined(function: F) -> F:
    """Compile a subroutine into each of its callers, which suits the work of every event."""
    return _compile(function, forceinline=True, **WITHOUT_PYTHON_ENTRY)


def polymorphic(declaration: F) -> F:
    """Declare a function that is chosen by the class of its first argument, a named tuple.

    It is `functools.singledispatch` for kernels; `implements` adds the implementation for a class.
    The compiler makes the choice, so it costs nothing at run time, and the implementations that a
    model does not use are never compiled.
    """
    implementations: dict[type, Any] = {}

    @wraps(declaration)
    def dispatch(*arguments: Any) -> Any:
        return implementations[type(arguments[0])](*arguments)

    options = KERNEL_OPTIONS | {"forceinline": True, "error_model": "numpy"}
    chosen: Any = dispatch
    chosen.implementations = implementations
    numba.extending.overload(dispatch, jit_options=options, strict=False)(
        lambda *arguments: implementations[arguments[0].instance_class]
    )
    return chosen


def implements(function: Any, kind: type) -> Callable[[F], F]:
    """Return a decorator that registers an implementation of a `polymorphic` function."""

    def register(implementation: F) -> F:
        function.implementations[kind] = implementation
        return implementation

    return register


def entry_point(function: F, *arguments: Any) -> F:
    """Return the machine code of a `kernel`, for arguments of the same types as these.

    The arguments are contiguous arrays, records, and named tuples of them. The machine code does
    not check the types of its arguments. With the compiler off, this returns the Python function,
    with NumPy's warnings off because random streams overflow by design.
    """
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)
    return _machine_code(function, tuple(map(_layout, arguments)))


def _layout(value: Any) -> Hashable:
    """Return what decides a value's type. That is much quicker to find than the type itself."""
    if isinstance(value, tuple):
        return type(value), tuple(map(_layout, value))
    return value.dtype, value.ndim


@cache
def _machine_code(function: Any, layouts: tuple[Any, ...]) -> Any:
    return function.compile(tuple(map(_numba_type, layouts)))


def _numba_type(layout: Any) -> Any:
    """Return the type for a `_layout`: a tuple's class and its items' layouts, or (dtype, ndim).

    An array of one dimension becomes a table, and a value with no dimensions is a single record.
    """
    kind, parts = layout
    if isinstance(kind, type):
        return numba.types.BaseTuple.from_types(list(map(_numba_type, parts)), kind)
    item = numba.from_dtype(kind)
    if parts > 1:
        return numba.types.Array(item, parts, "C")
    return table_type.TableType(item) if parts else item
