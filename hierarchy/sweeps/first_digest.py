"""The digest by which release 0.1.0 knew a study, kept so that its stores resume.

Its values must never change. It misses some edits, so a store that it recognises is also
checked by solving a point again.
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
from typing import Any

import attrs
import numpy as np

from hierarchy.base.identifiers import stable_field, stable_name, stable_reduction
from hierarchy.parallel.packages import hashed, package_of

_OURS = ("hierarchy", "submodels")
_MUTATORS = {"append", "appendleft", "add", "extend", "insert", "update", "setdefault", "clear"}
_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, type(...))
_BOOKKEEPING = {"__annotations__", "__doc__", "__firstlineno__", "__module__", "__slotnames__"}


def fingerprint(value: object) -> str:
    """The digest, as 32 hexadecimal digits."""
    return _Walk().digest(value)


@cache
def _is_installed(package: str) -> bool:
    if package in _OURS or package in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(package), "__file__", None)
    folders = {"site-packages", "dist-packages"}
    return (
        package != "__main__"
        and file is not None
        and (bool(folders & set(Path(file).parts)) or file.startswith(sysconfig.get_path("stdlib")))
    )


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


@cache
def _names(code: CodeType) -> tuple[frozenset[str], frozenset[str], frozenset[str]]:
    """The names that code reads, those that it only tallies or logs into, and its imports."""
    read: set[str] = set()
    tallies: set[str] = set()
    imports: set[str] = set()
    for each in _codes(code):
        steps = [step for step in dis.get_instructions(each) if step.opname != "EXTENDED_ARG"]
        for k, step in enumerate(steps):
            name, after = step.argval, steps[k + 1 : k + 3]
            if step.opname == "IMPORT_NAME":
                imports.add(name)
            elif step.opname == "STORE_GLOBAL" or (
                step.opname == "STORE_DEREF" and name in code.co_freevars
            ):
                tallies.add(name)
            elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_ATTR"):
                mutated = after[0].opname in ("LOAD_METHOD", "LOAD_ATTR") and (
                    after[0].argval in _MUTATORS
                )
                augmented = step.opname == "LOAD_ATTR" and steps[k - 1].opname == "COPY"
                assigned = after[-1].opname in ("STORE_SUBSCR", "COPY") and after[
                    0
                ].opname.startswith("LOAD_")
                (tallies if mutated or augmented or assigned else read).add(name)
            elif step.opname == "LOAD_METHOD":
                read.add(name)
    return frozenset(read), frozenset(tallies), frozenset(imports)


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[object, str]] = {}

    def digest(self, value: Any) -> str:
        if type(value) in _ATOMS:
            return hashed([type(value).__name__, repr(value)])
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "cycle"
            self._seen[id(value)] = value, hashed(self._parts(value))
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Iterable[str | bytes]:
        kind = type(value)
        if kind in (list, tuple):
            return [kind.__name__, *map(self.digest, value)]
        if kind in (set, frozenset):
            return ["set", *sorted(map(self.digest, value))]
        if kind is dict:
            return ["dict", *map(self.digest, value.items())]
        if (parts := self._leaf(value)) is not None:
            return parts
        if isinstance(value, type | FunctionType) and _is_installed(package_of(value.__module__)):
            wrapped = self.digest(getattr(value, "__wrapped__", None))
            return [package_of(value.__module__), stable_name(value), wrapped]
        if isinstance(value, CodeType):
            return [value.co_code, *map(self.digest, (value.co_consts, value.co_names))]
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if (function := _function_behind(value)) is not None:
            return [self.digest(function)]
        return self._instance(value)

    def _leaf(self, value: Any) -> Iterable[str | bytes] | None:
        """The parts of a value that the walk does not look into, or None for any other."""
        if isinstance(value, IOBase):
            return ["a file"]
        if isinstance(value, np.ndarray) and value.dtype != object:
            return [value.dtype.str, str(value.shape), value.tobytes()]
        if isinstance(value, PurePath | logging.Logger):
            return [str(value)]
        if isinstance(value, ModuleType):
            return [package_of(value.__name__), ""]
        return None

    def _instance(self, value: Any) -> list[str]:
        kind = self.digest(type(value))
        if attrs.has(type(value)) and package_of(type(value).__module__) in _OURS:
            # Without the defaults, so that a later release may add a field.
            fields = ((field, getattr(value, field.name)) for field in attrs.fields(type(value)))
            stated = [
                (stable_field(type(value), f.name), x)
                for f, x in fields
                if self.digest(x) != self.digest(f.default)
            ]
            return [kind, self.digest(stated)]
        try:
            reduced = stable_reduction(value, value.__reduce_ex__(4))
        except Exception:  # a lock, a file or a connection holds no model data
            return [kind]
        if isinstance(reduced, str):
            return [kind, reduced]
        pieces = [list(piece) if isinstance(piece, Iterator) else piece for piece in reduced[1:]]
        if len(pieces) > 1 and isinstance(pieces[1], dict):
            pieces[1] = {
                name: item
                for name, item in pieces[1].items()
                if not isinstance(getattr(type(value), str(name), None), cached_property)
                and name not in ("_attrs_cached_hash", "_random_state")
            }
        return [kind, *map(self.digest, pieces)]

    def _function(self, function: FunctionType) -> list[str]:
        code = function.__code__
        read, tallies, imports = _names(code)
        scope: dict[str, Any] = {n: function.__globals__[n] for n in read & {*function.__globals__}}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                scope[name] = cell.cell_contents
            except ValueError:  # not assigned yet
                continue
        for name, item in list(scope.items()):
            if isinstance(item, ModuleType):
                scope |= self._attributes(name, item, read, set())
        scope |= {f"import {name}": _source(name) for name in imports}
        used = [
            (name, item)
            for name, item in sorted(scope.items())
            if name not in tallies or (name in read and _is_fixed(item))
        ]
        return [self.digest(each) for each in (code, function.__defaults__, used)] + [
            self.digest(function.__kwdefaults__)
        ]

    def _attributes(
        self, prefix: str, module: ModuleType, names: frozenset[str], seen: set[str]
    ) -> dict[str, Any]:
        """What code with these `names` can reach through one of the user's modules."""
        if _is_installed(package_of(module.__name__)) or module.__name__ in seen:
            return {}
        found = {f"{prefix}.{name}": vars(module)[name] for name in names & {*vars(module)}}
        for name, item in list(found.items()):
            if isinstance(item, ModuleType):
                found |= self._attributes(name, item, names, seen | {module.__name__})
        return found

    def _class(self, kind: type) -> list[str]:
        members: dict[str, Any] = {}
        for name, member in vars(kind).items():
            if isinstance(member, property):
                member = member.fget
            member = getattr(
                member, "func" if isinstance(member, cached_property) else "__func__", member
            )
            generated = isinstance(member, FunctionType) and member.__code__.co_filename.startswith(
                ("<attrs", "<string>")
            )
            special = name.startswith("__") and (generated or not isinstance(member, FunctionType))
            if not (special or name in _BOOKKEEPING or name.startswith("_abc_")):
                members[name] = member
        functions = [member for member in members.values() if isinstance(member, FunctionType)]
        tallies = {name for each in functions for name in _names(each.__code__)[1]}
        kept = sorted(
            (name, member)
            for name, member in members.items()
            if name not in tallies or isinstance(member, FunctionType)
        )
        return [kind.__qualname__, self.digest(kind.__bases__), self.digest(kept)]


def _function_behind(value: object) -> FunctionType | None:
    """The plain function inside a compiled or a memoised one."""
    if callable(value):
        for attribute in ("py_func", "__wrapped__"):
            if isinstance(function := getattr(value, attribute, None), FunctionType):
                return function
    return None


def _is_fixed(value: object) -> bool:
    """Whether code cannot be keeping a tally in `value`."""
    return not isinstance(value, int | list | set | Mapping | type(None))


def _source(module: str) -> bytes:
    """The source of a module of the user's that a function imports as it runs."""
    package = package_of(module)
    if package in _OURS or package in sys.stdlib_module_names:
        return b""
    try:
        top = importlib.util.find_spec(package)
        if top is None or {"site-packages", "dist-packages"} & {*Path(top.origin or "").parts}:
            return b""
        spec = importlib.util.find_spec(module)
        return Path(spec.origin).read_bytes() if spec and spec.origin else b""
    except (ImportError, OSError, ValueError):
        return b""
