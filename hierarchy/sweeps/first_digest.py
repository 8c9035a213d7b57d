"""The digest by which release 0.1.0 identified a study, kept so that its stores still resume.

Its values must never change. It misses some edits that `parallel.fingerprint` detects, so a store
that it recognises is also checked by computing one point again.

The digest is a hash of the study's function and of all that it refers to. It leaves out
accumulators: counters and collections that the code itself modifies, even if it also reads them. A
study is the function that a sweep evaluates, and a store holds its saved results. The `stable_*`
functions give the names that the library's classes and fields have in digests, whatever they are
called now.
"""

import dis
import importlib.util
import logging
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, cached_property
from io import IOBase
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import attrs
import numpy as np

from hierarchy.base.identifiers import stable_field, stable_name, stable_reduction
from hierarchy.parallel.packages import hash_sequence, package_of

_LIBRARY_PACKAGES = ("hierarchy", "submodels")
_THIRD_PARTY_FOLDERS = {"site-packages", "dist-packages"}
_MUTATORS = {"append", "appendleft", "add", "extend", "insert", "update", "setdefault", "clear"}
_ATOMIC_TYPES = (type(None), bool, int, float, complex, str, bytes, range, type(...))
_CLASS_METADATA = {"__annotations__", "__doc__", "__firstlineno__", "__module__", "__slotnames__"}


def fingerprint(value: object) -> str:
    """Return the digest that release 0.1.0 gave to `value`, as 32 hexadecimal digits."""
    return _LegacyWalker().digest(value)


@cache
def _is_installed(package: str) -> bool:
    """Return whether a package is a library, whose code is identified by name and not hashed."""
    if package in _LIBRARY_PACKAGES or package in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(package), "__file__", None)
    if package == "__main__" or file is None:
        return False
    is_third_party = bool(_THIRD_PARTY_FOLDERS & set(Path(file).parts))
    return is_third_party or file.startswith(sysconfig.get_path("stdlib"))


def _nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield a code object and all those that are nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_code(constant)


class _NameUsage(NamedTuple):
    """The names in a function, by how they are used. One name may be in several sets."""

    read: frozenset[str]
    modified: frozenset[str]  # These are assigned, incremented or appended to.
    imports: frozenset[str]


@cache
def _name_usage(code: CodeType) -> _NameUsage:
    read: set[str] = set()
    modified: set[str] = set()
    imports: set[str] = set()
    for nested in _nested_code(code):
        instructions = [x for x in dis.get_instructions(nested) if x.opname != "EXTENDED_ARG"]
        for k, instruction in enumerate(instructions):
            opname, name = instruction.opname, instruction.argval
            if opname == "IMPORT_NAME":
                imports.add(name)
            elif opname == "STORE_GLOBAL" or (opname == "STORE_DEREF" and name in code.co_freevars):
                modified.add(name)
            elif opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_ATTR"):
                (modified if _is_loaded_to_modify(instructions, k) else read).add(name)
            elif opname == "LOAD_METHOD":
                read.add(name)
    return _NameUsage(frozenset(read), frozenset(modified), frozenset(imports))


def _is_loaded_to_modify(instructions: list[dis.Instruction], k: int) -> bool:
    """Return whether instruction k seems to load the x of x.append(y), a.x += y or x[i] = y."""
    following = instructions[k + 1 : k + 3]
    first, last = following[0], following[-1]
    calls_mutator = first.opname in ("LOAD_METHOD", "LOAD_ATTR") and first.argval in _MUTATORS
    is_augmented = instructions[k].opname == "LOAD_ATTR" and instructions[k - 1].opname == "COPY"
    assigns_item = first.opname.startswith("LOAD_") and last.opname in ("STORE_SUBSCR", "COPY")
    return calls_mutator or is_augmented or assigns_item


class _LegacyWalker:
    """One recursive walk of an object graph. A value's digest is the hash of its tokens."""

    def __init__(self) -> None:
        self._digests: dict[int, tuple[object, str]] = {}  # Holding an object keeps its id in use.

    def digest(self, value: Any) -> str:
        """Return the digest of `value`."""
        if type(value) in _ATOMIC_TYPES:
            return hash_sequence([type(value).__name__, repr(value)])
        if id(value) not in self._digests:
            # An object that refers back to itself meets this placeholder, which ends the recursion.
            self._digests[id(value)] = value, "cycle"
            self._digests[id(value)] = value, hash_sequence(self._tokens(value))
        return self._digests[id(value)][1]

    def _tokens(self, value: Any) -> Iterable[str | bytes]:
        kind = type(value)
        if kind in (list, tuple):
            return [kind.__name__, *map(self.digest, value)]
        if kind in (set, frozenset):
            return ["set", *sorted(map(self.digest, value))]
        if kind is dict:
            return ["dict", *map(self.digest, value.items())]
        if (tokens := self._leaf_tokens(value)) is not None:
            return tokens
        if isinstance(value, type | FunctionType) and _is_installed(package_of(value.__module__)):
            wrapped = self.digest(getattr(value, "__wrapped__", None))
            return [package_of(value.__module__), stable_name(value), wrapped]
        if isinstance(value, CodeType):
            return [value.co_code, *map(self.digest, (value.co_consts, value.co_names))]
        if isinstance(value, FunctionType):
            return self._function_tokens(value)
        if isinstance(value, type):
            return self._class_tokens(value)
        if (function := _wrapped_function(value)) is not None:
            return [self.digest(function)]
        return self._instance_tokens(value)

    def _leaf_tokens(self, value: Any) -> Iterable[str | bytes] | None:
        """Return the tokens of a value that the walk does not descend into, and otherwise None."""
        if isinstance(value, IOBase):
            return ["a file"]
        if isinstance(value, np.ndarray) and value.dtype != object:
            return [value.dtype.str, str(value.shape), value.tobytes()]
        if isinstance(value, PurePath | logging.Logger):
            return [str(value)]
        if isinstance(value, ModuleType):
            return [package_of(value.__name__), ""]  # The empty token is part of the old format.
        return None

    def _instance_tokens(self, value: Any) -> list[str]:
        kind = type(value)
        kind_digest = self.digest(kind)
        if attrs.has(kind) and package_of(kind.__module__) in _LIBRARY_PACKAGES:
            # Fields at their defaults are left out, so that a release may add a field.
            fields = ((field, getattr(value, field.name)) for field in attrs.fields(kind))
            non_default = [
                (stable_field(kind, field.name), item)
                for field, item in fields
                if self.digest(item) != self.digest(field.default)
            ]
            return [kind_digest, self.digest(non_default)]
        try:
            reduction = stable_reduction(value, value.__reduce_ex__(4))  # pickle protocol 4
        except Exception:  # A lock, a file or a connection is taken to hold no model data.
            return [kind_digest]
        if isinstance(reduction, str):
            return [kind_digest, reduction]
        # The items are the constructor's arguments, and optionally a state and two iterators.
        items = [list(item) if isinstance(item, Iterator) else item for item in reduction[1:]]
        if len(items) > 1 and isinstance(items[1], dict):
            # Caches and random generators change with use, so they are left out of the state.
            items[1] = {
                name: item
                for name, item in items[1].items()
                if not isinstance(getattr(kind, str(name), None), cached_property)
                and name not in ("_attrs_cached_hash", "_random_state")
            }
        return [kind_digest, *map(self.digest, items)]

    def _function_tokens(self, function: FunctionType) -> list[str]:
        code, global_scope = function.__code__, function.__globals__
        read, modified, imports = _name_usage(code)
        scope: dict[str, Any] = {name: global_scope[name] for name in read & {*global_scope}}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                scope[name] = cell.cell_contents
            except ValueError:  # The variable has not been assigned yet.
                continue
        for name, item in list(scope.items()):
            if isinstance(item, ModuleType):
                scope |= _module_attributes(name, item, names=read, visited=set())
        scope |= {f"import {name}": _user_module_source(name) for name in imports}
        # A modified name is an accumulator, unless it is also read and its type cannot accumulate.
        inputs = [
            (name, item)
            for name, item in sorted(scope.items())
            if name not in modified or (name in read and not _can_accumulate(item))
        ]
        contents = code, function.__defaults__, inputs, function.__kwdefaults__
        return [self.digest(each) for each in contents]

    def _class_tokens(self, kind: type) -> list[str]:
        members = _user_defined_members(kind)
        methods = [member for member in members.values() if isinstance(member, FunctionType)]
        modified = {name for method in methods for name in _name_usage(method.__code__).modified}
        inputs = sorted(
            (name, member)
            for name, member in members.items()
            if name not in modified or isinstance(member, FunctionType)
        )
        return [kind.__qualname__, self.digest(kind.__bases__), self.digest(inputs)]


def _module_attributes(
    prefix: str, module: ModuleType, names: frozenset[str], visited: set[str]
) -> dict[str, Any]:
    """Return, by dotted name, what code with these `names` can reach through a user's module."""
    if _is_installed(package_of(module.__name__)) or module.__name__ in visited:
        return {}
    found = {f"{prefix}.{name}": vars(module)[name] for name in names & {*vars(module)}}
    for name, item in list(found.items()):
        if isinstance(item, ModuleType):
            found |= _module_attributes(name, item, names, visited | {module.__name__})
    return found


def _user_defined_members(kind: type) -> dict[str, Any]:
    """Return the members that the user wrote in a class, with descriptors as plain functions."""
    members: dict[str, Any] = {}
    for name, member in vars(kind).items():
        if isinstance(member, property):
            member = member.fget
        inner = "func" if isinstance(member, cached_property) else "__func__"
        member = getattr(member, inner, member)
        is_generated = name.startswith("__") and not _is_written_function(member)
        if not (is_generated or name in _CLASS_METADATA or name.startswith("_abc_")):
            members[name] = member
    return members


def _is_written_function(member: object) -> bool:
    """Return whether `member` is a function that attrs or dataclasses did not generate."""
    if not isinstance(member, FunctionType):
        return False
    return not member.__code__.co_filename.startswith(("<attrs", "<string>"))


def _wrapped_function(value: object) -> FunctionType | None:
    """Return the plain function inside a compiled or a memoised one, and otherwise None."""
    if callable(value):
        for attribute in ("py_func", "__wrapped__"):
            if isinstance(function := getattr(value, attribute, None), FunctionType):
                return function
    return None


def _can_accumulate(value: object) -> bool:
    """Return whether `value` is of a type in which code might keep a count or a log."""
    return isinstance(value, int | list | set | Mapping | type(None))


def _user_module_source(module: str) -> bytes:
    """Return the source of a module that a function imports, or b"" unless it is the user's."""
    package = package_of(module)
    if package in _LIBRARY_PACKAGES or package in sys.stdlib_module_names:
        return b""
    try:
        package_spec = importlib.util.find_spec(package)
        if package_spec is None or _THIRD_PARTY_FOLDERS & {*Path(package_spec.origin or "").parts}:
            return b""
        spec = importlib.util.find_spec(module)
        return Path(spec.origin).read_bytes() if spec and spec.origin else b""
    except (ImportError, OSError, ValueError):
        return b""
