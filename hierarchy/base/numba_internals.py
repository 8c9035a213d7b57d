"""Every use of Numba's private interface, which may change in any release of Numba.

`tests/hierarchy/base/test_numba_internals.py` fails with a clear message when it does, and
`pyproject.toml` bounds Numba to the versions on which that test has passed.
"""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import numba
from numba.core import caching, cgutils, compiler, compiler_machinery, event, lowering, typed_passes

# The library's kernels fill arrays that their callers allocate, so they need no reference counts.
# They are never called through a C function pointer either.
KERNEL_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}
# An entry point for Python adds about half to the time that a function takes to compile.
WITHOUT_PYTHON_ENTRY: dict[str, Any] = {"no_cpython_wrapper": True}

declare_llvm_function = cgutils.get_or_insert_function


class _OutOfLineLower(lowering.Lower):  # type: ignore[misc]
    """Generates a function as Numba does, and marks it with the LLVM attribute `noinline`."""

    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        self.function.attributes.add("noinline")


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _OutOfLineLowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "out_of_line_lowering"
    lowering_class = _OutOfLineLower


class _OutOfLineCompiler(compiler.CompilerBase):  # type: ignore[misc]
    """Numba's pipeline of compiler passes, with the lowering above in place of its own."""

    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_OutOfLineLowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


# LLVM inlines almost any function that has many arguments. This option forbids that.
NEVER_INLINED: dict[str, Any] = {"pipeline_class": _OutOfLineCompiler}


class _DigestCache(caching.FunctionCache):  # type: ignore[misc]
    """A disk cache that is valid for as long as the kernel's digest (its hash) is unchanged.

    Numba's own cache follows the time stamp of the kernel's file. It would recompile every kernel
    in a file after any edit, and would miss a change in a callee that is in another file.
    """

    def __init__(self, function: Any, digest: Callable[[Any], str]) -> None:
        self._digest = digest
        super().__init__(function)
        del self._cache_file  # The property below replaces it.

    @cached_property
    def _cache_file(self) -> Any:
        # The digest is computed at the first call, when all that the kernel refers to is defined.
        # Numba's file name would hold the line number, which changes with any edit further up.
        name = f"{self._py_func.__module__.rpartition('.')[2]}.{self._py_func.__qualname__}"
        # The last part of Numba's name is the version of Python.
        name = f"{name}.{self._impl.filename_base.rpartition('.')[2]}"
        return caching.IndexDataCacheFile(self._cache_path, name, self._digest(self._py_func))

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return signature, _field_names(signature), codegen.magic_tuple()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # The file is damaged, or it names a class that no longer exists.
            self.flush()
            return None


def _field_names(kind: Any) -> Any:
    """Return the field names of all named tuples in a type, which Numba does not compare."""
    if not isinstance(kind, tuple | numba.types.BaseTuple):
        return None
    return getattr(kind, "fields", None), *map(_field_names, kind)


def cache_by_digest(kernel: Any, digest: Callable[[Any], str]) -> None:
    """Keep the kernel's machine code on disk, until `digest` of its Python function changes.

    Raises `RuntimeError` if no folder can be written.
    """
    kernel._cache = _DigestCache(kernel.py_func, digest)


def widen_integers(kernel: Any, positions: Collection[int]) -> None:
    """Make other kernels pass the arguments at these positions as integers of 64 bits.

    Numba would compile the kernel anew for each type of integer, and each literal is a type.
    """
    resolve = kernel.get_call_template

    def resolve_widened(arguments: Any, keywords: Any) -> Any:
        widened = (numba.int64 if k in positions else kind for k, kind in enumerate(arguments))
        return resolve(tuple(widened), keywords)

    kernel.get_call_template = resolve_widened


def compiled_function(value: object) -> tuple[Any, dict[str, Any]] | None:
    """Return the Python function and the options of a kernel, or None for any other value."""
    if isinstance(value, numba.core.dispatcher.Dispatcher):
        return value.py_func, value.targetoptions
    return None


def intrinsic_definition(value: object) -> Any:
    """Return the function that generates an intrinsic's code, or None for any other value."""
    return value._defn if isinstance(value, numba.core.extending._Intrinsic) else None


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    def __init__(self, action: Callable[[], None]) -> None:
        self._waiting = [action]

    def on_start(self, _: Any) -> None:
        while self._waiting:
            self._waiting.pop()()

    def on_end(self, _: Any) -> None:
        """Do nothing, because only the start of a compilation matters."""


def before_compiling(action: Callable[[], None]) -> Any:
    """Return a context in which `action` is called once, before the first kernel is compiled."""
    return event.install_listener("numba:compile", _FirstCompilation(action))
