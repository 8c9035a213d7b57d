"""Digests of the user's code and data that stay the same from one run to the next.

A walk of the object graph finds every function, class and variable of the user's that an object can
reach. Each of these is a "part", with a label and a digest of its own, so that a change can be
named. No variable is left out, even one that seems only to count calls. Installed
code is represented by its name. If something cannot be inspected, the result says so, and the
caller can then distrust what it has cached.

The saved results of parameter sweeps hold these labels and digests, so neither may change between
releases.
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
from hierarchy.parallel.packages import hash_sequence, is_installed, package_of

ROOT_LABEL = "the object itself"  # the label of the part at which the walk starts
_ATOMIC_TYPES = (type(None), bool, int, float, complex, str, bytes, range, type(...))
_PACKAGES_WITHOUT_DATA = ("_thread", "threading", "tqdm")  # Locks and progress bars hold no data.
# These class attributes describe the fields of a dataclass, an attrs class or a pydantic model.
_FIELD_TABLES = {"__dataclass_fields__", "__attrs_attrs__", "__pydantic_fields__"}
# Code that uses one of these names can read any attribute of a module.
_REFLECTION_NAMES = {"getattr", "vars", "dir", "__dict__", "attrgetter", "getmembers"}
# Code that uses one of these names can reach anything at all.
_DYNAMIC_NAMES = {"globals", "eval", "exec", "__import__", "import_module", "modules"}
_PICKLE_PROTOCOL = 4
_MAX_STRINGS = 5000  # strings that are kept, as possible names of files and of variables
_MAX_STRING_LENGTH = 1000
_MAX_FOLDERS = 10  # strings that name folders, in which the other strings are tried as file names

Tokens = Iterable[str | bytes]  # the sequence whose hash is the digest of one value


class Dependencies(NamedTuple):
    """Everything that an object depends on, as far as it can be found without calling it."""

    parts: dict[str, str]  # the digest of each function, class and variable, by label
    settings: dict[str, str]  # digests of the environment variables and sys.argv that it may read
    packages: dict[str, str]  # the version of each installed package that it uses
    named_files: list[str]  # the existing files that its strings name
    module_files: list[str]  # the files of the user's modules that it uses
    is_opaque: bool  # whether it uses something that cannot be inspected


def find_dependencies(value: object) -> Dependencies:
    """Return the dependencies of a function, or of any other object."""
    return _DependencyWalker().walk(value)


def fingerprint(value: object) -> str:
    """Return one digest for all the parts and settings on which `value` depends."""
    dependencies = find_dependencies(value)
    return combine_digests(dependencies.parts, dependencies.settings)


def combine_digests(*tables: dict[str, str]) -> str:
    """Return one digest for some tables of digests, whatever the order of their entries."""
    return hash_sequence(repr(sorted(table.items())) for table in tables)


class _DependencyWalker:
    """One walk of an object graph.

    Data is digested recursively. A function, class or variable is only queued as a new part, and
    whatever refers to it includes its label. A change therefore alters the digest of one part.
    """

    def __init__(self) -> None:
        self._parts: dict[str, str] = {}
        # Both tables are keyed by ids, so they also hold the objects, to keep those ids in use.
        self._labels: dict[object, tuple[str, object]] = {}
        self._digests: dict[int, tuple[object, str]] = {}
        self._name_counts: Counter[str] = Counter()
        self._queue: deque[tuple[str, Callable[[], Tokens]]] = deque()
        self._depth = 0
        self._names: set[str] = set()  # the variables and attributes that any of the code names
        self._strings: dict[str, None] = {}  # an ordered set
        self._user_modules: dict[str, ModuleType] = {}
        self._packages: set[str] = set()
        self._is_opaque = False

    def walk(self, value: object) -> Dependencies:
        """Return the dependencies of `value`."""
        self._add_variable(ROOT_LABEL, owner=None, value=value)
        while self._queue:
            label, tokens = self._queue.popleft()
            try:
                self._parts[label] = hash_sequence(tokens())
            except Exception:  # The data is nested too deeply, or raises when it is inspected.
                self._parts[label], self._is_opaque = "", True
            if not self._queue:
                self._add_module_attributes()
        files = (getattr(module, "__file__", None) for module in self._user_modules.values())
        return Dependencies(
            parts=self._parts,
            settings=self._settings(),
            packages={name: packages.version(name) for name in sorted(self._packages)},
            named_files=self._named_files(),
            module_files=sorted(filter(None, files)),
            is_opaque=self._is_opaque or not self._names.isdisjoint(_DYNAMIC_NAMES),
        )

    def _add_part(self, name: str, key: object, tokens: Callable[[], Tokens]) -> str:
        """Queue a part if it is new, and return its label. `key` is the part's identity."""
        if key not in self._labels:
            self._name_counts[name] += 1
            count = self._name_counts[name]
            # Different parts with the same name are numbered in the order in which they are found.
            label = name if count == 1 else f"{name} ({count})"
            self._labels[key] = label, tokens
            self._queue.append((label, tokens))
        return self._labels[key][0]

    def _add_variable(self, name: str, owner: object, value: object) -> str:
        return self._add_part(name, (id(owner), name), lambda: [self._digest(value)])

    def _add_module_attributes(self) -> None:
        """Queue each attribute of the user's modules that any of the code names.

        A module can be passed as an argument, so the code that reads it need not have imported it.
        """
        uses_reflection = not self._names.isdisjoint(_REFLECTION_NAMES)
        for module in list(self._user_modules.values()):
            scope = vars(module)
            for name, value in sorted(scope.items()):
                if name.startswith("__"):
                    continue
                is_named = name in self._names or name in self._strings
                if is_named or (uses_reflection and not isinstance(value, ModuleType)):
                    self._add_variable(f"{module.__name__}.{name}", scope, value)
            if isinstance(scope.get("__getattr__"), FunctionType):
                self._add_variable(f"{module.__name__}.__getattr__", scope, scope["__getattr__"])

    def _settings(self) -> dict[str, str]:
        """Return digests of the command line and environment variables that the code may read."""
        settings = {"sys.argv": hash_sequence(sys.argv[1:])} if "argv" in self._names else {}
        if not self._names.isdisjoint(("environ", "getenv")):
            named = (name for name in self._strings if name in os.environ)
            settings |= {f"${name}": hash_sequence([os.environ[name]]) for name in named}
        return settings

    def _named_files(self) -> list[str]:
        """Return the existing files that a string names, alone or within a named folder."""
        names = [text for text in self._strings if "." in text or os.sep in text]
        folders = [text for text in self._strings if os.path.isdir(text)][:_MAX_FOLDERS]
        paths = {os.path.join(folder, name) for folder in ("", *folders) for name in names}
        return sorted(filter(os.path.isfile, map(os.path.expanduser, paths)))

    def _record_string(self, text: str) -> None:
        has_room = len(self._strings) < _MAX_STRINGS
        if has_room and 0 < len(text) < _MAX_STRING_LENGTH and text.isprintable():
            self._strings[text] = None

    def _digest(self, value: Any) -> str:
        if type(value) in _ATOMIC_TYPES:
            if type(value) is str:
                self._record_string(value)
            text = hex(value) if type(value) is int else repr(value)  # repr refuses a huge int.
            return hash_sequence([type(value).__name__, text])
        if id(value) not in self._digests:
            self._depth += 1
            # This placeholder is the digest of the value wherever it contains itself.
            self._digests[id(value)] = value, f"a cycle to depth {self._depth}"
            try:
                self._digests[id(value)] = value, hash_sequence(self._tokens(value))
            finally:
                self._depth -= 1
        return self._digests[id(value)][1]

    def _tokens(self, value: Any) -> Tokens:
        kind = type(value)
        if kind in (list, tuple):
            return [kind.__name__, *map(self._digest, value)]
        if kind in (set, frozenset):
            return ["set", *sorted(map(self._digest, value))]
        if kind in (dict, MappingProxyType):
            return ["dict", *map(self._digest, list(value.items()))]
        if kind is np.ndarray and not value.dtype.hasobject:
            return [str(value.dtype.descr), str(value.shape), value.tobytes()]
        for tokenise in (self._code_tokens, self._resource_tokens, self._wrapper_tokens):
            if (tokens := tokenise(value)) is not None:
                return tokens
        return self._instance_tokens(value)

    def _code_tokens(self, value: Any) -> Tokens | None:
        """Return the tokens of a module, code object, class or function, and otherwise None."""
        if isinstance(value, ModuleType):
            return self._module_tokens(value)
        if isinstance(value, CodeType):
            header = value.co_argcount, value.co_kwonlyargcount, value.co_flags, value.co_varnames
            constants = value.co_consts, value.co_names, value.co_freevars
            return [value.co_code, value.co_exceptiontable, repr(header), self._digest(constants)]
        if not isinstance(value, type | FunctionType):
            return None
        if references.is_installed_by_name(value):
            return self._installed_tokens(references.module_of(value), stable_name(value))
        if isinstance(value, type):
            name = f"class {value.__name__}"
            return [self._add_part(name, id(value), partial(self._class_tokens, value))]
        name = f"function {value.__qualname__.rpartition('<locals>.')[2]}"
        return [self._add_part(name, id(value), partial(self._function_tokens, value))]

    def _installed_tokens(self, module: str, name: str) -> Tokens:
        """Return the tokens of an installed definition, and record the use of its package."""
        package = package_of(module)
        if package in OUR_PACKAGES:
            self._packages |= {package, OUR_PACKAGES[0]}  # `submodels` builds on `hierarchy`.
            return [package, name]  # The module is left out, so that a release may move it.
        self._packages.add(package)
        return [module, name]

    def _module_tokens(self, module: ModuleType) -> Tokens:
        if is_installed(module.__name__):
            return self._installed_tokens(module.__name__, name="")
        self._user_modules[module.__name__] = module
        return ["module", module.__name__]

    def _resource_tokens(self, value: Any) -> Tokens | None:
        """Return the tokens of a stream, path, environment, logger or lock, and otherwise None."""
        if isinstance(value, io.StringIO | io.BytesIO):
            # A closed stream has no contents, and is digested as False.
            return [self._digest(not value.closed and value.getvalue())]
        if isinstance(value, io.IOBase):
            # An open file that is only for reading may supply data that no digest covers.
            self._is_opaque |= not value.closed and not value.writable()
            return ["a file"]
        if isinstance(value, PurePath):
            return [self._digest(str(value))]
        if value is os.environ:
            self._names.add("environ")
        has_no_data = package_of(references.module_of(type(value))) in _PACKAGES_WITHOUT_DATA
        if value is os.environ or isinstance(value, logging.Logger) or has_no_data:
            self._is_opaque |= type(value).__name__ == "_local"  # A threading.local does hold data.
            return [type(value).__name__]
        return None

    def _wrapper_tokens(self, value: Any) -> Tokens | None:
        """Return the tokens of a property, weak reference or wrapped function, or else None."""
        if isinstance(value, property):
            return ["property", self._digest((value.fget, value.fset))]
        if isinstance(value, weakref.ref):
            return ["reference", self._digest(value())]
        function = references.wrapped_function(value)
        return None if function is None else [type(value).__name__, self._digest(function)]

    def _instance_tokens(self, value: Any) -> Tokens:
        kind = type(value)
        module = references.module_of(kind)
        if package_of(module) in OUR_PACKAGES and attrs.has(kind):
            # Fields at their defaults are left out, so that a release may add a field.
            fields = ((field, getattr(value, field.name)) for field in attrs.fields(kind))
            non_default = [
                (stable_field(kind, field.name), item)
                for field, item in fields
                if self._digest(item) != self._digest(field.default)
            ]
            return [self._digest(kind), self._digest(non_default)]
        # A class of the user's may hide from pickle an attribute that affects its results.
        attributes = None if is_installed(module) else references.instance_attributes(value)
        return [self._digest(kind), self._digest(self._reduce(value)), self._digest(attributes)]

    def _reduce(self, value: Any) -> Any:
        """Return what pickle would save of an object, or its attributes if it cannot be pickled."""
        try:
            reducer = copyreg.dispatch_table.get(type(value))
            reduction: Any = reducer(value) if reducer else value.__reduce_ex__(_PICKLE_PROTOCOL)
            reduction = stable_reduction(value, reduction)
        except Exception:
            self._is_opaque = True
            return references.instance_attributes(value)
        if isinstance(reduction, str):  # The object is a global with this name.
            return getattr(value, "__module__", None), reduction
        # The items are a constructor, its arguments, and optionally a state and two iterators.
        items = [list(item) if isinstance(item, Iterator) else item for item in reduction]
        state = items[2] if len(items) > 2 else None
        # Cached properties and NumPy's global generator change with use, so they are left out.
        if isinstance(state, dict) and is_installed(references.module_of(type(value))):
            items[2] = {
                name: item
                for name, item in state.items()
                if not isinstance(getattr(type(value), str(name), None), cached_property)
                and item is not np.random.mtrand._rand  # Every SciPy distribution holds this.
            }
        return items

    def _function_tokens(self, function: FunctionType) -> Tokens:
        """Return a function's tokens, and queue the variables and modules that it refers to."""
        code, scope = function.__code__, function.__globals__
        labels: list[str | bytes] = []
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # The variable has not been assigned yet.
                labels.append(self._add_variable(name, cell, cell.cell_contents))
        data = function.__defaults__, function.__kwdefaults__, function.__dict__
        if packages.is_installed_file(code.co_filename):  # It may be a decorator's wrapper.
            installed = self._installed_tokens(scope.get("__name__", ""), code.co_qualname)
            return [*installed, self._digest(data), *labels]
        used = references.referenced_names(code)
        self._names |= used.names
        for name in sorted(used.variables):
            # A variable that is missing now may be assigned later, and must keep its label.
            labels.append(self._add_variable(name, scope, scope.get(name, ...)))
        for module in references.import_user_modules(used, scope):
            labels += self._module_tokens(module)
        return [self._digest(code), self._digest(data), *labels]

    def _class_tokens(self, kind: type) -> Tokens:
        """Return a class's tokens, and queue the members that the user defined."""
        labels = [
            self._add_variable(f"{kind.__name__}.{name}", kind, member)
            for name, member in sorted(vars(kind).items())
            if name in _FIELD_TABLES or references.is_user_defined(name, member)
        ]
        return [kind.__qualname__, self._digest((type(kind), kind.__bases__)), *labels]
