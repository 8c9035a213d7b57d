"""Finds what the user's code and objects refer to, by inspecting bytecode and attributes.

The analysis is conservative: anything that might be a reference counts as one. The user's modules
that a function may import are imported in order to inspect them, which runs their top-level code.
"""

import dis
import importlib
import importlib.util
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property, lru_cache, reduce
from types import CodeType, FunctionType, GetSetDescriptorType, MemberDescriptorType, ModuleType
from typing import Any, NamedTuple

from hierarchy.parallel.packages import is_installed, is_installed_file, package_of

# Instructions whose names end like this do not read a variable. Any other instruction that takes a
# name, even in a later Python, is assumed to read one.
_NON_VARIABLE_OPCODES = ("_ATTR", "_METHOD", "IMPORT_NAME", "IMPORT_FROM")
_IMMUTABLE_TYPE_FLAG = 1 << 8  # Py_TPFLAGS_IMMUTABLETYPE, which marks a type that is written in C


class ReferencedNames(NamedTuple):
    """The names that a function uses, including its nested functions and comprehensions."""

    names: frozenset[str]  # the names of global variables, attributes and modules
    variables: frozenset[str]  # those of the names that may be global variables
    imports: frozenset[str]  # the modules in its import statements


@lru_cache(maxsize=4096)
def referenced_names(code: CodeType) -> ReferencedNames:
    """Return the names that a code object uses. Dunder names do not count as variables."""
    instructions = [each for each in dis.get_instructions(code) if each.opcode in dis.hasname]
    names = set(code.co_names)
    variables = {
        each.argval for each in instructions if not each.opname.endswith(_NON_VARIABLE_OPCODES)
    }
    variables |= names - {each.argval for each in instructions}  # names of unknown use
    imports = {each.argval for each in instructions if each.opname == "IMPORT_NAME"}
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            nested = referenced_names(constant)
            names |= nested.names
            variables |= nested.variables
            imports |= nested.imports
    variables = {name for name in variables if not _is_dunder(name)}
    return ReferencedNames(frozenset(names), frozenset(variables), frozenset(imports))


def _is_dunder(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def import_user_modules(used: ReferencedNames, scope: Mapping[str, Any]) -> Iterator[ModuleType]:
    """Import and yield the user's modules that a function with the globals `scope` may import.

    An import may be relative, so each name is also tried within each enclosing package.
    """
    parents = [name for name in str(scope.get("__package__") or "").split(".") if name]
    for name in sorted(used.imports):
        candidates = (".".join([*parents[:k], name]).strip(".") for k in range(len(parents) + 1))
        for candidate in filter(None, candidates):
            components = candidate.split(".")
            for k in range(len(components)):
                if module := _import_if_users(".".join(components[: k + 1])):
                    yield module
            if hasattr(sys.modules.get(candidate), "__path__"):  # `from package import module`
                submodules = (f"{candidate}.{each}" for each in sorted(used.names))
                yield from filter(None, map(_import_if_users, submodules))


def _import_if_users(name: str) -> ModuleType | None:
    """Import and return a module if it is the user's own, and otherwise return None."""
    package = package_of(name)
    # If the import fails here, the user's code either fails too or never reaches it.
    with suppress(Exception, SystemExit):
        if package in sys.modules:
            is_users = not is_installed(package)
        else:
            spec = importlib.util.find_spec(package)
            paths = [spec.origin, *(spec.submodule_search_locations or ())] if spec else []
            is_built_in = package in sys.builtin_module_names or "frozen" in paths
            is_users = not is_built_in and any(p and not is_installed_file(p) for p in paths)
        return importlib.import_module(name) if is_users else None
    return None


def module_of(definition: type | FunctionType) -> str:
    """Return the name of the module that defines a class or a function."""
    name: object = definition.__module__
    if isinstance(name, str):
        return name
    return "__main__" if name is None else "builtins"  # Cython's own types have a descriptor here.


def is_installed_by_name(definition: type | FunctionType) -> bool:
    """Return whether a class or a function is installed code that its name identifies.

    Installed code is that of a library, as opposed to the user's own. A class that a library has
    created at run time cannot be found by its name.
    """
    if not is_installed(module_of(definition)):
        return False
    if isinstance(definition, type) and definition.__flags__ & _IMMUTABLE_TYPE_FLAG:
        return True
    with suppress(AttributeError, KeyError):
        path = definition.__qualname__.split(".")
        found: object = reduce(getattr, path, sys.modules[module_of(definition)])
        return found is definition
    return False


def is_user_defined(name: str, member: object) -> bool:
    """Return whether the user wrote a member of a class, as opposed to Python or attrs."""
    # Python generates the descriptors of slots, the `_abc_` members and `__annotate__`.
    if isinstance(member, MemberDescriptorType | GetSetDescriptorType) or name.startswith("_abc_"):
        return False
    if not _is_dunder(name):
        return True
    function = wrapped_function(member) or member
    return (
        isinstance(function, FunctionType)
        and not function.__code__.co_filename.startswith("<attrs")
        and not name.startswith("__annotate")
    )


def wrapped_function(value: object) -> object | None:
    """Return the function inside a known kind of wrapper, or None if `value` is not one.

    The kinds are static and class methods, cached properties, and compiled or memoised functions.
    """
    if isinstance(value, staticmethod | classmethod):
        return value.__func__
    if isinstance(value, cached_property):
        return value.func
    if package_of(module_of(type(value))) == "numba":
        return getattr(getattr(value, "_dispatcher", value), "py_func", None)
    return getattr(value, "__wrapped__", None) if hasattr(type(value), "cache_info") else None


def instance_attributes(value: object) -> list[tuple[str, Any]]:
    """Return the names and values in an object's dictionary and slots, sorted by name."""
    # The offset is 0 for a type whose instances have no `__dict__`.
    found = dict(vars(value)) if type(value).__dictoffset__ else {}
    for kind in type(value).__mro__:
        for name, member in vars(kind).items():
            if isinstance(member, MemberDescriptorType) and "__slots__" in vars(kind):
                with suppress(AttributeError):  # The slot has not been assigned.
                    found[name] = member.__get__(value)
    found.pop("_attrs_cached_hash", None)  # This cache is no part of the value.
    return sorted(found.items(), key=lambda item: str(item[0]))
