"""Machine code on disk is never older than the source of anything in it."""

import ast
import importlib
import inspect
import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.dispatcher import Dispatcher

import hierarchy
import submodels
from hierarchy.markov.compute import simd
from hierarchy.markov.compute.compilation import kernel_sources

DECORATORS = {"kernel", "summing_kernel", "inlined_kernel", "subroutine", "inlined"}
HEAD = "from hierarchy.markov.compute.compilation import kernel\n"


@pytest.mark.slow
def test_a_callee_that_changes_in_another_file(tmp_path):
    (package := tmp_path / "shop").mkdir()
    (package / "__init__.py").touch()
    (package / "outer.py").write_text(
        f"{HEAD}from shop.inner import g\n@kernel\ndef f(): return g()"
    )
    code = "from shop.outer import f; print(f(), len(f.stats.cache_hits))"

    def run(value):
        (package / "inner.py").write_text(f"{HEAD}@kernel\ndef g(): return {value}")
        return subprocess.check_output(
            [sys.executable, "-Bc", code], cwd=tmp_path, text=True
        ).split()

    assert [run(2), run(2), run(3)] == [["2", "0"], ["2", "1"], ["3", "0"]]


@pytest.mark.parametrize("package", ["hierarchy", "submodels"])
def test_kernels_take_nothing_from_a_file_that_is_not_in_the_key(package):
    __import__(package)
    stamped, kernels = {*kernel_sources("hierarchy"), *kernel_sources(package)}, 0
    for file in Path(sys.modules[package].__path__[0]).rglob("*.py"):
        tree = ast.parse(file.read_text("utf-8"))
        origin = {
            alias.asname or alias.name: sys.modules.get(f"{node.module}.{alias.name}")
            or __import__(node.module, fromlist=["_"])
            for node in tree.body
            if isinstance(node, ast.ImportFrom)
            and node.module.startswith(("hierarchy", "submodels"))
            for alias in node.names
        }
        for function in (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)):
            if DECORATORS & set(map(ast.unparse, function.decorator_list)):
                names = {
                    n.id
                    for line in function.body
                    for n in ast.walk(line)
                    if isinstance(n, ast.Name)
                }
                assert {file, *(Path(origin[n].__file__) for n in names & set(origin))} <= stamped
                kernels += 1
    assert kernels


def test_python_touches_no_kernel_that_lacks_an_entry():
    """A call of one would crash the interpreter."""
    touched = []
    for package in (hierarchy, submodels):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            module = importlib.import_module(found.name)
            for statement in ast.parse(Path(module.__file__).read_text()).body:
                if DECORATORS & set(map(ast.unparse, getattr(statement, "decorator_list", []))):
                    continue
                for node in ast.walk(statement):
                    if isinstance(node, ast.Name | ast.Attribute):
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
