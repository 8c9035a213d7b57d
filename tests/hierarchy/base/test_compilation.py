"""A kernel is recompiled exactly when something that goes into its machine code changes."""

import ast
import importlib
import inspect
import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path

from numba.core.dispatcher import Dispatcher

import hierarchy
import submodels
from hierarchy.base.kernel_digest import kernel_digest
from hierarchy.markov.compute import simd

DECORATORS = {"kernel", "summing_kernel", "inlined_kernel", "subroutine", "inlined", "implements"}
HEAD = "from hierarchy.base.compilation import kernel\n"
OUTER = f"""{HEAD}from shop import inner
@kernel
def caller(point): return inner.callee() * point.x
"""
INNER = f"""{HEAD}from collections import namedtuple
Point = namedtuple("Point", "x y")
FACTOR = 2
@kernel
def callee(): return FACTOR + 0
@kernel
def neighbour(): return 7
"""
SCRIPT = """
import importlib, sys
for source in sys.argv[1:]:
    open("shop/inner.py", "w").write(source)
    for name in ("shop", "shop.inner", "shop.outer"):
        sys.modules.pop(name, None)
    importlib.invalidate_caches()
    from shop.outer import caller, inner
    print(caller(inner.Point(1, 10)), inner.neighbour(), end=" ")
    print(*(len(each.stats.cache_misses) for each in (caller, inner.neighbour)))
"""


def test_an_edit_recompiles_only_the_kernel_and_its_callers(tmp_path):
    (package := tmp_path / "shop").mkdir()
    (package / "__init__.py").touch()
    (package / "outer.py").write_text(OUTER)
    # Each row has the source, the two results, and whether each of the two kernels is compiled.
    steps = [
        (INNER, "2 7 1 1"),
        (f"# Every line moves down.\n{INNER}", "2 7 0 0"),
        (INNER.replace("return 7", "return 8"), "2 8 0 1"),
        (INNER.replace("FACTOR = 2", "FACTOR = 3"), "3 7 1 1"),
        (INNER.replace("FACTOR + 0", "FACTOR + 2"), "4 7 1 0"),
        (INNER.replace("FACTOR + 0", "FACTOR + 2").replace("x y", "y x"), "40 7 1 0"),
    ]
    command = [sys.executable, "-Bc", SCRIPT, *(source for source, _ in steps)]
    printed = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert printed.splitlines() == [expected for _, expected in steps]


def library_kernels():
    for package in (hierarchy, submodels):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            values = vars(importlib.import_module(found.name)).values()
            yield from (value.py_func for value in values if isinstance(value, Dispatcher))


def test_every_kernel_has_the_same_digest_in_another_process():
    """A digest that held a memory address or the order of a set would never find its cache."""
    code = (
        "from tests.hierarchy.base.test_compilation import kernel_digest, library_kernels; "
        "print(*map(kernel_digest, library_kernels()))"
    )
    root = Path(__file__).parents[3]
    other = subprocess.check_output([sys.executable, "-c", code], cwd=root, text=True).split()
    assert len(other) > 100
    assert other == list(map(kernel_digest, library_kernels()))


def test_python_touches_no_kernel_that_lacks_an_entry():
    """A call of one would crash the interpreter."""
    touched = []
    for package in (hierarchy, submodels):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            module = importlib.import_module(found.name)
            for statement in ast.parse(Path(module.__file__).read_text()).body:
                decorators = map(ast.unparse, getattr(statement, "decorator_list", []))
                if DECORATORS & {each.partition("(")[0] for each in decorators}:
                    continue
                for node in ast.walk(statement):
                    if isinstance(getattr(node, "ctx", None), ast.Load) and isinstance(
                        node, ast.Name | ast.Attribute
                    ):
                        first, *others = ast.unparse(node).split(".")
                        value = getattr(module, first, None)
                        if others and inspect.ismodule(value):
                            value = vars(value).get(others[0])
                        if isinstance(value, Dispatcher):
                            touched.append((found.name, ast.unparse(node), value.targetoptions))
    assert len(touched) > 20
    assert [each[:2] for each in touched if each[2].get("no_cpython_wrapper")] == []


def test_the_type_of_a_vector_register_is_kept_on_disk_by_its_name():
    assert pickle.loads(pickle.dumps(simd.Lanes)) is type(simd._LANES)
