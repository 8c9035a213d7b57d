"""A program written against release 0.1.0 keeps working. The data here is never edited."""

import ast
import json
from pathlib import Path

import pytest

import hierarchy as hy
import submodels as sm
from tests.release.interface import breaks, describe, parameters

RELEASED = json.loads(Path(__file__).with_name("interface-0.1.0.json").read_text())
TODAY = describe()


def test_every_released_name_accepts_what_it_accepted():
    assert [name for name in RELEASED if name not in TODAY] == []
    broken = {name: breaks(old, TODAY[name]) for name, old in RELEASED.items()}
    assert {name: how for name, how in broken.items() if how} == {}


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (lambda a, b=1, d=0, *, c=2, e=0: 0, []),
        (lambda a=0, b=1, c=2: 0, []),
        (lambda a, *, b=1, c=2: 0, ["b has moved"]),
        (lambda a, /, b=1, *, c=2: 0, ["a is no keyword"]),
        (lambda a, b=3, *, c=2: 0, ["b has another default"]),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda a, b=1, *, c=2, d: 0, ["d is new and required"]),
    ],
)
def test_the_guard_tells_a_break_from_an_extension(changed, expected):
    assert breaks(parameters(lambda a, b=1, *, c=2: 0), parameters(changed)) == expected


@pytest.mark.parametrize(
    ("kind", "base"),
    [
        (hy.ModelError, ValueError),
        (hy.TooLargeError, RuntimeError),
        (hy.ConvergenceError, RuntimeError),
        (hy.ComposedModel, hy.RewardModel),
        (hy.DiscreteRewardModel, hy.RewardModel),
        (hy.Element, hy.MultiState),
    ],
)
def test_classes_keep_their_bases(kind, base):
    assert issubclass(kind, base)


def test_submodels_take_only_public_names():
    """The import contracts see modules, and not the names taken from them."""
    taken = [
        (node.module, alias.name)
        for file in Path(sm.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("hierarchy")
        for alias in node.names
    ]
    assert {name for module, name in taken if module == "hierarchy"} <= set(hy.__all__)
    assert [name for _, name in taken if name.startswith("_")] == []
