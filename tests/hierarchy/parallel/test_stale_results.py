"""After an edit, a store or a cache gives the new result or refuses. Otherwise it is reused."""

import json
import os
import shutil
import sqlite3
import sys
import types
import warnings
from contextlib import closing
from pathlib import Path

import pytest

import hierarchy as hy
from hierarchy.sweeps import first_digest

HEAD = """
import attrs, enum, functools, json, os, numpy as np, pandas as pd, hierarchy as hy
from dataclasses import dataclass, field
from typing import NamedTuple
"""
TAIL = """
@dataclass(frozen=True)
class Cell:
    n: int
    def solve(self):
        print("solved")
        return {"throughput": float(rate()) if self.n == 1 else 1.0}
def study(n):
    return Cell(n).solve()["throughput"]
"""
CONFIG = {"config.py": "X = VALUE"}
# Each case defines rate(), and may come with files. The edit is a change of VALUE.
EDITS = {
    "a global": "X = VALUE\ndef rate(): return X",
    "a walrus": "X = VALUE\ndef rate(n=1): return X * (m := n)",
    "an or": "X = VALUE\ndef rate(n=0): return X * (n or 1)",
    "an item assigned": "X = VALUE\ndef rate():\n o = {}\n for k in 'a': o[k] = X\n return o['a']",
    "settings that it writes to": "D = {'x': VALUE}\ndef rate():\n D['n'] = 2\n return D['x']",
    "a list that it appends to": "L = [VALUE]\ndef rate():\n L.append(1)\n return L[0]",
    "a comprehension": "X = VALUE\ndef rate(): return [X for _ in 'a'][0]",
    "a default": "def rate(*, x=VALUE): return x",
    "a function's attribute": "def rate(): return rate.x\nrate.x = VALUE",
    "a partial": "rate = functools.partial(max, 0, VALUE)",
    "a memoised function": "@functools.cache\ndef rate(): return VALUE",
    "a decorator's argument": (
        "def times(k): return lambda f: functools.wraps(f)(lambda: k * f())\n"
        "@times(VALUE)\ndef rate(): return 1"
    ),
    "a library's decorator": (
        "@functools.singledispatch\ndef f(x): return 0\n"
        "f.register(int)(lambda x: VALUE)\ndef rate(): return f(1)"
    ),
    "vectorize": "f = np.vectorize(lambda x: VALUE)\ndef rate(): return f(1)",
    "a ufunc": "f = {2.0: np.minimum, 3.0: np.maximum}[VALUE]\ndef rate(): return f(2, 3)",
    "a class created at run time": (
        "from scipy import stats\nmade = stats.make_distribution\n"
        "D = made({2.0: stats.expon, 3.0: stats.halfnorm}[VALUE])()\n"
        "def rate(): return 2 + (D.mean() < 0.9)"
    ),
    "a frozen distribution": "from scipy import stats\nD = stats.expon(0, VALUE)\nrate = D.mean",
    "an attrs default": "@attrs.frozen\nclass P:\n x: float = VALUE\ndef rate(): return P().x",
    "an attrs factory": (
        "@attrs.define\nclass P:\n x = attrs.field(factory=lambda: VALUE)\ndef rate(): return P().x"
    ),
    "slots": "@dataclass(slots=True)\nclass P:\n x: float = VALUE\ndef rate(): return P().x",
    "a default factory": (
        "@dataclass\nclass P:\n x: list = field(default_factory=lambda: [VALUE])\n"
        "def rate(): return P().x[0]"
    ),
    "a named tuple": "class P(NamedTuple):\n x: float = VALUE\ndef rate(): return P().x",
    "an enum": "class P(enum.Enum):\n X = VALUE\ndef rate(): return P.X.value",
    "a special method": "class P:\n def __call__(self): return VALUE\nrate = P()",
    "state kept from pickle": (
        "class P:\n def __getstate__(self): return {}\np = P(); p.x = VALUE\ndef rate(): return p.x"
    ),
    "a data frame": "T = pd.DataFrame({'x': [VALUE]})\ndef rate(): return T.x[0]",
    "a mask": "A = np.ma.array([3.0, 2.0], mask=[VALUE < 3, 0])\ndef rate(): return A.max()",
    "a component": "C = hy.Component('c', mttf=VALUE)\ndef rate(): return C.mttf",
    "the environment": "os.environ['SPEED'] = 'VALUE'\nrate = lambda: float(os.getenv('SPEED'))",
    "a module as an argument": (
        "import config\ndef f(c): return c.X\nrate = lambda: f(config)",
        CONFIG,
    ),
    "getattr": ("import config\ndef rate(): return getattr(config, 'x'.upper())", CONFIG),
    "an attribute set later": ("import config\nconfig.Y = VALUE\nrate = lambda: config.Y", CONFIG),
    "an import inside": (
        "def rate():\n from pkg import helper\n return helper.f()",
        {"pkg/__init__.py": "", "pkg/helper.py": "def f():\n from .deep import X\n return X"}
        | {"pkg/deep.py": "X = VALUE"},
    ),
    "a file": ("def rate(): return json.load(open(f'{7}.json'))", {"7.json": "VALUE"}),
    "a file read once": (
        "@functools.cache\ndef rate(): return pd.read_csv('t' + str(1)).x[0]",
        {"t1": "x\nVALUE"},
    ),
    "a file read before": (
        "@functools.cache\ndef rate(): return float(open('x.txt').read())\nrate()",
        {"x.txt": "VALUE"},
    ),
}
# These leave no digest, so one point is solved again even if nothing was edited.
UNTRACKED_EDITS = {
    "globals()": "X = VALUE\ndef rate(): return globals()['x'.upper()]",
    "import_module": (
        "import importlib\nrate = lambda: importlib.import_module('config').X",
        CONFIG,
    ),
    "another program": (
        "import subprocess\nrate = lambda: float(subprocess.check_output('cat x*', shell=True))",
        {"x1": "VALUE"},
    ),
}


@pytest.fixture
def script(tmp_path, monkeypatch):
    """Return a function that runs a script from scratch, as a new process would."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("SPEED", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in [n for n in sys.modules if n.partition(".")[0] in ("script", "config", "pkg")]:
            del sys.modules[name]

    def run(edit, value):
        code, files = (edit, {}) if isinstance(edit, str) else edit
        for name, text in files.items():
            Path(name).parent.mkdir(exist_ok=True)
            Path(name).write_text(text.replace("VALUE", value))
        forget()
        module = sys.modules["script"] = types.ModuleType("script")
        exec(HEAD + code.replace("VALUE", value) + TAIL, vars(module))
        return module

    yield run
    forget()


def through_store(module):
    """Return the script's rate by way of a sweep store, or directly if the store refuses."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return hy.sweep(module.study, {"n": [0, 1]}, store="store").value.values[1]
        except hy.ModelError as refusal:
            assert "another study" in str(refusal)
            return module.rate()


def through_cache(module):
    """Return the script's rate by way of a cache of submodel solutions."""
    plant = hy.Plant([hy.Component("m", mttf=1, mttr=1)])
    model = hy.compose(plant, lambda up: module.Cell(1 - up["m"]), cache="cache")
    return model.configurations().throughput.values[1]


@pytest.mark.parametrize("compute", [through_store, through_cache])
@pytest.mark.parametrize("name", [*EDITS, *UNTRACKED_EDITS])
def test_an_edit_is_detected_and_an_unedited_script_is_not_recomputed(
    script, name, compute, capsys
):
    if name == "a class created at run time" and not hasattr(
        __import__("scipy.stats").stats, "make_distribution"
    ):
        pytest.skip("This version of SciPy has no make_distribution.")
    edit = (EDITS | UNTRACKED_EDITS)[name]
    assert compute(script(edit, "2.0")) == 2
    capsys.readouterr()
    assert compute(script(edit, "2.0")) == 2
    assert capsys.readouterr().out.count("solved") == (name in UNTRACKED_EDITS)
    assert compute(script(edit, "3.0")) == 3


@pytest.mark.parametrize("name", ["a global", "settings that it writes to"])
def test_only_an_edited_study_is_refused_and_the_error_names_the_change(script, name):
    module = script(EDITS[name], "2.0")
    for _ in range(2):
        hy.sweep(module.study, {"n": [1]}, store="store")
    hy.sweep(script(EDITS[name], "2.0").study, {"n": [1]}, store="store")
    with pytest.raises(hy.ModelError, match="change in function rate"):
        hy.sweep(script(EDITS[name] + " + 0", "2.0").study, {"n": [1]}, store="store")


def test_outdated_points_are_archived(script):
    hy.sweep(script(EDITS["a file"], "2.0").study, {"n": [0, 1]}, store="store")
    with pytest.warns(UserWarning, match="outdated by a change in the file '7.json'"):
        hy.sweep(script(EDITS["a file"], "3.0").study, {"n": [1]}, store="store")
    assert hy.open_sweep("store").value.values.tolist() == [3]
    assert hy.open_sweep("store/outdated-1").value.values.tolist() == [1, 2]


def test_a_spot_check_detects_a_changed_database_and_ignores_noise(tmp_path):
    with closing(sqlite3.connect(":memory:")) as base:
        base.execute("create table t as select 2 as x")

        def study(n):
            return {
                "x": base.execute("select x from t").fetchone()[0],
                "noise": os.urandom(1)[0] + hash(os.urandom(8)) / 7,
            }

        first = hy.sweep(study, {"n": [0, 1]}, store=tmp_path)
        assert hy.sweep(study, {"n": [0, 1]}, store=tmp_path).identical(first)
        base.execute("update t set x = 3")
        with pytest.warns(UserWarning, match="the result at {'n': 1}"):
            assert hy.sweep(study, {"n": [0, 1]}, store=tmp_path).x.values.tolist() == [3, 3]


def test_a_spot_check_detects_an_edit_that_the_first_digest_misses(script):
    old, new = (script(EDITS["an attrs default"], value).study for value in ("2.0", "3.0"))
    digest = first_digest.fingerprint(old)
    assert digest == first_digest.fingerprint(new)
    hy.sweep(old, {"n": [0, 1]}, store="store", study_id=digest)
    assert "parts" not in json.loads(Path("store/sweep.json").read_text())
    with pytest.warns(UserWarning, match="outdated"):
        assert hy.sweep(new, {"n": [0, 1]}, store="store").value.values[1] == 3


def test_a_side_effect_of_solving_does_not_invalidate_the_cache(script, capsys):
    module = script(EDITS["a list that it appends to"], "2.0")
    assert [through_cache(module) for _ in range(3)] == [2] * 3
    assert capsys.readouterr().out.count("solved") == 2
    module.L[0] = 3.0
    assert through_cache(module) == 3


def test_a_cache_that_cannot_be_written_warns_once(script):
    module = script(EDITS["a global"], "2.0")
    through_cache(module)
    shutil.rmtree("cache")
    Path("cache").touch()
    with pytest.warns(UserWarning, match="cannot be written") as caught:
        assert through_cache(module) == 2
    assert len(caught) == 1
