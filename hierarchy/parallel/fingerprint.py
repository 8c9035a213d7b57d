"""What a piece of the user's code is, as digests that are equal from run to run.

Every function, class and variable of the user's that can be reached is a part with a digest of its
own. Nothing is left out for seeming unimportant: a counter counts like a rate. Installed code
counts by its name. Whatever cannot be looked into is noted, so that the caller can doubt its
result.
"""

import copyreg
import io
import logging
import os
import sys
import weakref
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from pathlib import PurePath
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any, NamedTuple

import attrs
import numpy as np

from hierarchy.base.checks import OUR_PACKAGES
from hierarchy.base.identifiers import stable_field, stable_name, stable_reduction
from hierarchy.parallel import packages, references
from hierarchy.parallel.packages import hashed, is_installed, package_of

ROOT = "the object itself"  # the label of the first part
_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, type(...))
_WITHOUT_DATA = ("_thread", "threading", "tqdm")  # the packages of locks and progress bars
_FIELD_TABLES = {"__dataclass_fields__", "__attrs_attrs__", "__pydantic_fields__"}
_BY_ANY_NAME = {"getattr", "vars", "dir", "__dict__", "attrgetter", "getmembers"}
_UNFORESEEABLE = {"globals", "eval", "exec", "__import__", "import_module", "modules"}
_MOST_TEXTS = 5000  # that are kept, as possible names of files and of variables
_MOST_FOLDERS = 10

Pieces = Iterable[str | bytes]


class Identity(NamedTuple):
    """All that can be said of some code without running it."""

    parts: dict[str, str]  # the digest of each function, class and variable
    settings: dict[str, str]  # of the environment variables and arguments that it may read
    packages: dict[str, str]  # the version of each installed package that it uses
    named_files: list[str]  # the files that its texts name
    modules: list[str]  # the files of the user's modules that it uses
    is_opaque: bool  # whether it uses something that cannot be looked into


def identify(value: object) -> Identity:
    """The identity of a function, or of any other object."""
    return _Walk().identity(value)


def fingerprint(value: object) -> str:
    """One digest for all its parts and settings."""
    identity = identify(value)
    return digest_of(identity.parts, identity.settings)


def digest_of(*tables: dict[str, str]) -> str:
    """One digest for tables of them."""
    return hashed(repr(sorted(table.items())) for table in tables)


class _Walk:
    def __init__(self) -> None:
        self._parts: dict[str, str] = {}
        self._labels: dict[object, tuple[str, object]] = {}
        self._uses: Counter[str] = Counter()
        self._waiting: deque[tuple[str, Callable[[], Pieces]]] = deque()
        self._seen: dict[int, tuple[object, str]] = {}
        self._depth = 0
        self._names: set[str] = set()  # of variables and attributes, in any of the code
        self._texts: dict[str, None] = {}
        self._modules: dict[str, ModuleType] = {}
        self._packages: set[str] = set()
        self._is_opaque = False

    def identity(self, value: object) -> Identity:
        self._variable(ROOT, None, value)
        while self._waiting:
            label, pieces = self._waiting.popleft()
            try:
                self._parts[label] = hashed(pieces())
            except Exception:  # too deep, or an object that objects to being looked at
                self._parts[label], self._is_opaque = "", True
            if not self._waiting:
                self._add_attributes()
        files = (getattr(module, "__file__", None) for module in self._modules.values())
        return Identity(
            self._parts,
            self._settings(),
            {name: packages.version(name) for name in sorted(self._packages)},
            self._named_files(),
            sorted(filter(None, files)),
            self._is_opaque or not self._names.isdisjoint(_UNFORESEEABLE),
        )

    def _part(self, name: str, key: object, pieces: Callable[[], Pieces]) -> str:
        """The label of a part, which is digested later. `key` tells it from others of that name."""
        if key not in self._labels:
            self._uses[name] += 1
            label = name if self._uses[name] == 1 else f"{name} ({self._uses[name]})"
            self._labels[key] = label, pieces  # which keeps alive what the key has the id of
            self._waiting.append((label, pieces))
        return self._labels[key][0]

    def _variable(self, name: str, owner: object, value: object) -> str:
        return self._part(name, (id(owner), name), lambda: [self._digest(value)])

    def _add_attributes(self) -> None:
        """Those of the user's modules that any code names, since a module can be handed on."""
        takes_all = not self._names.isdisjoint(_BY_ANY_NAME)
        for module in list(self._modules.values()):
            scope = vars(module)
            for name, value in sorted(scope.items()):
                is_named = name in self._names or name in self._texts
                is_data = not (name.startswith("__") or isinstance(value, ModuleType))
                if (is_named and not name.startswith("__")) or (takes_all and is_data):
                    label = f"{module.__name__}.{name}"
                    self._variable(label, scope, value)
            if isinstance(scope.get("__getattr__"), FunctionType):
                self._variable(f"{module.__name__}.__getattr__", scope, scope["__getattr__"])

    def _settings(self) -> dict[str, str]:
        settings = {"sys.argv": hashed(sys.argv[1:])} if "argv" in self._names else {}
        if not self._names.isdisjoint(("environ", "getenv")):
            named = (name for name in self._texts if name in os.environ)
            settings |= {f"${name}": hashed([os.environ[name]]) for name in named}
        return settings

    def _named_files(self) -> list[str]:
        texts = [text for text in self._texts if "." in text or os.sep in text]
        folders = [text for text in self._texts if os.path.isdir(text)][:_MOST_FOLDERS]
        paths = {os.path.join(folder, text) for folder in ("", *folders) for text in texts}
        return sorted(filter(os.path.isfile, map(os.path.expanduser, paths)))

    def _note(self, text: str) -> None:
        if len(self._texts) < _MOST_TEXTS and 0 < len(text) < 1000 and text.isprintable():
            self._texts[text] = None

    def _digest(self, value: Any) -> str:
        if type(value) in _ATOMS:
            if type(value) is str:
                self._note(value)
            return hashed([type(value).__name__, hex(value) if type(value) is int else repr(value)])
        if id(value) not in self._seen:
            self._depth += 1
            self._seen[id(value)] = value, f"a cycle to depth {self._depth}"
            try:
                self._seen[id(value)] = value, hashed(self._pieces(value))
            finally:
                self._depth -= 1
        return self._seen[id(value)][1]

    def _pieces(self, value: Any) -> Pieces:
        kind = type(value)
        if kind in (list, tuple):
            return [kind.__name__, *map(self._digest, value)]
        if kind in (set, frozenset):
            return ["set", *sorted(map(self._digest, value))]
        if kind in (dict, MappingProxyType):
            return ["dict", *map(self._digest, list(value.items()))]
        if kind is np.ndarray and not value.dtype.hasobject:
            return [str(value.dtype.descr), str(value.shape), value.tobytes()]
        for reader in (self._of_code, self._of_handle, self._of_wrapper):
            if (pieces := reader(value)) is not None:
                return pieces
        return self._instance(value)

    def _of_code(self, value: Any) -> Pieces | None:
        if isinstance(value, ModuleType):
            return self._module(value)
        if isinstance(value, CodeType):
            shape = value.co_argcount, value.co_kwonlyargcount, value.co_flags, value.co_varnames
            constants = value.co_consts, value.co_names, value.co_freevars
            return [value.co_code, value.co_exceptiontable, repr(shape), self._digest(constants)]
        if not isinstance(value, type | FunctionType):
            return None
        if references.is_installed_by_name(value):
            return self._installed(references.module_of(value), stable_name(value))
        if isinstance(value, type):
            return [self._part(f"class {value.__name__}", id(value), partial(self._class, value))]
        name = f"function {value.__qualname__.rpartition('<locals>.')[2]}"
        return [self._part(name, id(value), partial(self._function, value))]

    def _installed(self, module: str, name: str) -> Pieces:
        package = package_of(module)
        self._packages |= {package, OUR_PACKAGES[0]} if package in OUR_PACKAGES else {package}
        return [package if package in OUR_PACKAGES else module, name]  # our modules may move

    def _module(self, module: ModuleType) -> Pieces:
        if is_installed(module.__name__):
            return self._installed(module.__name__, "")
        self._modules[module.__name__] = module
        return ["module", module.__name__]

    def _of_handle(self, value: Any) -> Pieces | None:
        """What stands for something outside the program."""
        if isinstance(value, io.StringIO | io.BytesIO):
            return [self._digest(not value.closed and value.getvalue())]
        if isinstance(value, io.IOBase):
            self._is_opaque |= not value.closed and not value.writable()
            return ["a file"]
        if isinstance(value, PurePath):
            return [self._digest(str(value))]
        if value is os.environ:
            self._names.add("environ")
        is_empty = package_of(references.module_of(type(value))) in _WITHOUT_DATA
        if value is os.environ or isinstance(value, logging.Logger) or is_empty:
            self._is_opaque |= type(value).__name__ == "_local"
            return [type(value).__name__]
        return None

    def _of_wrapper(self, value: Any) -> Pieces | None:
        """Descriptors, and compiled or memoised functions, count by what they hold."""
        if isinstance(value, property):
            return ["property", self._digest((value.fget, value.fset))]
        if isinstance(value, weakref.ref):
            return ["reference", self._digest(value())]
        inner = references.function_behind(value)
        return None if inner is None else [type(value).__name__, self._digest(inner)]

    def _instance(self, value: Any) -> Pieces:
        kind = type(value)
        is_ours = package_of(references.module_of(kind)) in OUR_PACKAGES
        if is_ours and attrs.has(kind):  # without the defaults, so that a release may add a field
            fields = ((field, getattr(value, field.name)) for field in attrs.fields(kind))
            stated = [
                (stable_field(kind, f.name), x)
                for f, x in fields
                if self._digest(x) != self._digest(f.default)
            ]
            return [self._digest(kind), self._digest(stated)]
        # The user's class may keep from pickle what matters all the same.
        own = None if is_installed(references.module_of(kind)) else references.attributes(value)
        return [self._digest(kind), self._digest(self._pickled(value)), self._digest(own)]

    def _pickled(self, value: Any) -> Any:
        """What pickle would save of it."""
        try:
            reduce = copyreg.dispatch_table.get(type(value))
            reduced: Any = reduce(value) if reduce else value.__reduce_ex__(4)
            reduced = stable_reduction(value, reduced)
        except Exception:
            self._is_opaque = True
            return references.attributes(value)
        if isinstance(reduced, str):
            return getattr(value, "__module__", None), reduced
        pieces = [list(piece) if isinstance(piece, Iterator) else piece for piece in reduced]
        if (
            len(pieces) > 2
            and isinstance(pieces[2], dict)
            and is_installed(references.module_of(type(value)))
        ):
            pieces[2] = {
                name: item
                for name, item in pieces[2].items()
                if not isinstance(getattr(type(value), str(name), None), cached_property)
                and item is not np.random.mtrand._rand  # which each SciPy distribution holds
            }
        return pieces

    def _function(self, function: FunctionType) -> Pieces:
        code, scope = function.__code__, function.__globals__
        found: list[str | bytes] = []
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not assigned yet
                found.append(self._variable(name, cell, cell.cell_contents))
        own = function.__defaults__, function.__kwdefaults__, function.__dict__
        if packages.is_installed_file(code.co_filename):  # a decorator's wrapper, say
            named = self._installed(scope.get("__name__", ""), code.co_qualname)
            return [*named, self._digest(own), *found]
        used = references.of_code(code)
        self._names |= used.names
        for name in sorted(used.variables):
            # One that is missing now may be assigned later, and must keep its label.
            found.append(self._variable(name, scope, scope.get(name, ...)))
        for module in references.imported(used, scope):
            found += self._module(module)
        return [self._digest(code), self._digest(own), *found]

    def _class(self, kind: type) -> Pieces:
        labels = [
            self._variable(f"{kind.__name__}.{name}", kind, member)
            for name, member in sorted(vars(kind).items())
            if name in _FIELD_TABLES or references.is_written(name, member)
        ]
        return [kind.__qualname__, self._digest((type(kind), kind.__bases__)), *labels]
