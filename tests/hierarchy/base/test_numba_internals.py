"""Numba's private interface still behaves as `hierarchy/base/numba_internals.py` assumes."""

import inspect
import re
from pathlib import Path

import numba
import pytest
from numba.core import caching

import hierarchy
import submodels
from hierarchy.base import numba_internals

CHANGED = (
    f"Numba {numba.__version__} has changed its private interface. Adapt "
    "hierarchy/base/numba_internals.py, and then raise the bound in pyproject.toml"
)


def double(x):
    return 2 * x


@pytest.mark.parametrize(
    ("owner", "name", "parameters"),
    [
        (caching.FunctionCache, "__init__", ["py_func"]),
        (caching.FunctionCache, "_index_key", ["sig", "codegen"]),
        (caching.FunctionCache, "load_overload", ["sig", "target_context"]),
        (caching.FunctionCache, "flush", []),
        (caching.IndexDataCacheFile, "__init__", ["cache_path", "filename_base", "source_stamp"]),
    ],
)
def test_the_cache_has_the_methods_that_are_overridden_or_called(owner, name, parameters):
    assert hasattr(owner, name), f"{CHANGED}: {name} is gone."
    found = list(inspect.signature(getattr(owner, name)).parameters)[1:]
    assert found == parameters, f"{CHANGED}: {name} takes other arguments."


def test_the_digest_decides_whether_the_cache_is_used(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def is_compiled(digest):
        kernel = numba.njit(**numba_internals.KERNEL_OPTIONS)(double)
        numba_internals.cache_by_digest(kernel, lambda _: digest)
        compilations = []
        with numba_internals.before_compiling(lambda: compilations.append(digest)):
            assert kernel(4) == 8
        return bool(compilations)

    assert [is_compiled(digest) for digest in "aab"] == [True, False, True], f"{CHANGED}."
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(file.read_bytes()[:40])
    assert [is_compiled(digest) for digest in "bb"] == [True, False], "A damaged cache is rebuilt."


def test_kernels_and_intrinsics_are_recognised():
    options = numba_internals.KERNEL_OPTIONS | numba_internals.WITHOUT_PYTHON_ENTRY
    function, found = numba_internals.compiled_function(numba.njit(**options)(double))
    assert function is double, f"{CHANGED}."
    assert found.items() >= options.items(), f"{CHANGED}."
    intrinsic = numba.extending.intrinsic(double)
    assert numba_internals.intrinsic_definition(intrinsic) is double, f"{CHANGED}."


def test_a_subroutine_stays_out_of_line_and_takes_widened_integers():
    callee = numba.njit(**numba_internals.NEVER_INLINED)(double)
    numba_internals.widen_integers(callee, [0])
    caller = numba.njit(lambda x: callee(x) + callee(3))
    assert caller(numba.int32(4)) == 14
    assert callee.signatures == [(numba.int64,)], f"{CHANGED}: arguments are not widened."
    assert "noinline" in callee.inspect_llvm(callee.signatures[0]), f"{CHANGED}: it is inlined."


def test_no_other_module_uses_the_private_interface():
    private = re.compile(r"numba\.core|\._cache_file|\b_nrt\b|no_c\w+_wrapper|targetoptions")
    files = (
        file for each in (hierarchy, submodels) for file in Path(each.__path__[0]).rglob("*.py")
    )
    users = [file.name for file in files if private.search(file.read_text("utf-8"))]
    assert users == ["numba_internals.py"]
