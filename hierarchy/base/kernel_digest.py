"""A digest of everything that goes into a kernel's machine code, which keys its disk cache.

The digest covers the kernel's bytecode and options, the constants that it reads, and the same for
every kernel that it calls. Comments, docstrings and line numbers are left out. An edit therefore
recompiles only the kernel that changed and the kernels that call it. The exception is an intrinsic,
a function that generates machine code: the whole text of its file enters the digest.
"""

import dis
import hashlib
import inspect
import sys
from collections.abc import Iterator
from enum import Enum
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from hierarchy.base.numba_internals import compiled_function, intrinsic_definition

# Numba implements these modules itself, and its cache is keyed to its own version.
_IMPLEMENTED_BY_NUMBA = {"numpy", "numba", *sys.stdlib_module_names}


@cache
def kernel_digest(function: FunctionType) -> str:
    """Return the digest of a kernel's Python function, in hexadecimal digits."""
    descriptions, waiting = {}, [function]
    while waiting:
        if (current := waiting.pop()) not in descriptions:
            descriptions[current] = _describe_function(current, waiting)
    return hashlib.sha256("\0".join(descriptions.values()).encode()).hexdigest()


def _code_objects(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_objects(constant)


def _describe_function(function: FunctionType, callees: list[FunctionType]) -> str:
    """Describe the function's code and the values it reads. Append its callees to `callees`."""
    codes = list(_code_objects(function.__code__))
    names = list(dict.fromkeys(name for code in codes for name in code.co_names))
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    values += function.__defaults__ or ()
    parts = [function.__qualname__, *(_describe_code(code) for code in codes)]
    return "\n".join(parts + [_describe_value(value, names, callees) for value in values])


@cache
def _describe_code(code: CodeType) -> str:
    constants = list(code.co_consts)
    loaded = {step.arg for step in dis.get_instructions(code) if step.opcode in dis.hasconst}
    if constants and 0 not in loaded:
        constants[0] = None  # A first constant that is never loaded is the docstring.
    literals = [each for each in constants if not isinstance(each, CodeType)]
    return repr((code.co_code, code.co_argcount, code.co_names, literals))


def _describe_value(value: Any, names: list[str], callees: list[FunctionType]) -> str:
    """Return text that changes when the value does. `names` are the attributes that may be read."""
    if compiled := compiled_function(value):
        function, options = compiled
        callees.append(function)
        settings = {key: sorted(x) if isinstance(x, set) else x for key, x in options.items()}
        return f"{function.__module__}.{function.__qualname__} {sorted(settings.items())}"
    if definition := intrinsic_definition(value):
        return source_digest(inspect.getfile(definition))
    # A function from `portable_kernels.polymorphic` stands for all its implementations.
    if isinstance(value, FunctionType) and hasattr(value, "implementations"):
        functions = sorted(value.implementations.values(), key=lambda function: function.__module__)
        callees += functions
        return repr([function.__module__ for function in functions])
    if isinstance(value, ModuleType):
        if value.__name__.partition(".")[0] in _IMPLEMENTED_BY_NUMBA:
            return value.__name__
        members = (vars(value)[name] for name in names if name in vars(value))
        own = (each for each in members if not isinstance(each, ModuleType))
        return repr([_describe_value(member, names, callees) for member in own])
    if isinstance(value, tuple):
        items = [_describe_value(item, names, callees) for item in value]
        return repr((getattr(value, "_fields", None), items))
    return _describe_constant(value)


def _describe_constant(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return repr((value.dtype, value.shape, hashlib.sha256(value.tobytes()).hexdigest()))
    if isinstance(value, type) and issubclass(value, Enum):
        return repr([(member.name, member.value) for member in value])
    if isinstance(value, type | FunctionType):
        return repr((value.__module__, value.__qualname__, getattr(value, "_fields", None)))
    return repr(value)


@cache
def source_digest(file: str) -> str:
    """Return the digest of a whole file, for code that generates machine code."""
    return hashlib.sha256(Path(file).read_bytes()).hexdigest()
