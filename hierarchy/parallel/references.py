"""What the user's code and objects refer to. In doubt, a reference counts."""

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

# Any other instruction with a name, also one of a later Python, is taken to read a variable.
_NOT_A_VARIABLE = ("_ATTR", "_METHOD", "IMPORT_NAME", "IMPORT_FROM")
_IMMUTABLE = 1 << 8  # the flag of a type that is written in C


class Used(NamedTuple):
    """By a function, and by the functions and comprehensions inside it."""

    names: frozenset[str]
    variables: frozenset[str]  # those of the names that may be global
    imports: frozenset[str]


@lru_cache(maxsize=4096)
def of_code(code: CodeType) -> Used:
    """The names that it uses."""
    steps = [step for step in dis.get_instructions(code) if step.opcode in dis.hasname]
    names = set(code.co_names)
    variables = {step.argval for step in steps if not step.opname.endswith(_NOT_A_VARIABLE)}
    variables |= names - {step.argval for step in steps}
    imports = {step.argval for step in steps if step.opname == "IMPORT_NAME"}
    for inner in (of_code(each) for each in code.co_consts if isinstance(each, CodeType)):
        names, variables = names | inner.names, variables | inner.variables
        imports |= inner.imports
    variables = {name for name in variables if not name.startswith("__") or name[-2:] != "__"}
    return Used(frozenset(names), frozenset(variables), frozenset(imports))


def imported(used: Used, scope: Mapping[str, Any]) -> Iterator[ModuleType]:
    """The user's modules that code would import as it runs. They are imported now."""
    parents = [name for name in str(scope.get("__package__") or "").split(".") if name]
    for name in sorted(used.imports):
        relative = (".".join([*parents[:k], name]).strip(".") for k in range(len(parents) + 1))
        for full in filter(None, relative):
            pieces = full.split(".")
            for k in range(len(pieces)):
                if module := _own_module(".".join(pieces[: k + 1])):
                    yield module
            if hasattr(sys.modules.get(full), "__path__"):  # `from package import module`
                yield from filter(None, (_own_module(f"{full}.{n}") for n in sorted(used.names)))


def _own_module(name: str) -> ModuleType | None:
    package = package_of(name)
    with suppress(Exception, SystemExit):  # then the code fails too, or never gets that far
        if package in sys.modules:
            is_own = not is_installed(package)
        else:
            spec = importlib.util.find_spec(package)
            places = [spec.origin, *(spec.submodule_search_locations or ())] if spec else []
            is_built_in = package in sys.builtin_module_names or "frozen" in places
            is_own = not is_built_in and any(p and not is_installed_file(p) for p in places)
        return importlib.import_module(name) if is_own else None
    return None


def module_of(value: type | FunctionType) -> str:
    """Its `__module__`, which for Cython's own types is no text."""
    name: object = value.__module__
    return name if isinstance(name, str) else "__main__" if name is None else "builtins"


def is_installed_by_name(value: type | FunctionType) -> bool:
    """Whether its name says all. That of a class which a library has made to order does not."""
    if not is_installed(module_of(value)):
        return False
    if isinstance(value, type) and value.__flags__ & _IMMUTABLE:
        return True
    with suppress(AttributeError, KeyError):
        path = value.__qualname__.split(".")
        found: object = reduce(getattr, path, sys.modules[module_of(value)])
        return found is value
    return False


def is_written(name: str, member: object) -> bool:
    """Whether a member of a class is the user's, and not Python's or attrs' bookkeeping."""
    if isinstance(member, MemberDescriptorType | GetSetDescriptorType) or name.startswith("_abc_"):
        return False
    if not (name.startswith("__") and name.endswith("__")):
        return True
    function = function_behind(member) or member
    return (
        isinstance(function, FunctionType)
        and not function.__code__.co_filename.startswith("<attrs")
        and not name.startswith("__annotate")
    )


def function_behind(value: object) -> object | None:
    """What a static, cached, compiled or memoised function holds."""
    if isinstance(value, staticmethod | classmethod):
        return value.__func__
    if isinstance(value, cached_property):
        return value.func
    if package_of(module_of(type(value))) == "numba":
        return getattr(getattr(value, "_dispatcher", value), "py_func", None)
    return getattr(value, "__wrapped__", None) if hasattr(type(value), "cache_info") else None


def attributes(value: object) -> list[tuple[str, Any]]:
    """An object's own, in its dictionary and its slots."""
    found = dict(vars(value)) if type(value).__dictoffset__ else {}
    for kind in type(value).__mro__:
        for name, member in vars(kind).items():
            if isinstance(member, MemberDescriptorType) and "__slots__" in vars(kind):
                with suppress(AttributeError):  # not assigned
                    found[name] = member.__get__(value)
    found.pop("_attrs_cached_hash", None)
    return sorted(found.items(), key=lambda item: str(item[0]))
