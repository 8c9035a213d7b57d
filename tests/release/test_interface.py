"""A program written against any release keeps working. The released data is never edited."""

import ast
import json
from pathlib import Path

import pytest

import hierarchy as hy
import submodels as sm
from hierarchy.cli.arguments import parser
from tests.release.interface import breaks, describe, flags, parameters

HERE = Path(__file__).parent
TODAY = describe()


@pytest.mark.parametrize("release", ["v0_1_0", "v0_2_0"])
def test_every_released_name_accepts_what_it_accepted(release):
    released = json.loads((HERE / release / "interface.json").read_text())
    assert [name for name in released if name not in TODAY] == []
    broken = {name: breaks(old, TODAY[name]) for name, old in released.items()}
    assert {name: how for name, how in broken.items() if how} == {}


def test_the_command_reads_every_released_flag_as_it_did():
    released = json.loads((HERE / "v0_2_0/flags.json").read_text())
    today = {
        f"{command} {name}".strip(): flag
        for command, own in flags(parser()).items()
        for name, flag in own.items()
    }
    assert [name for name in released if name not in today] == []
    for name, old in released.items():
        new = today[name]
        assert new | {"choices": None} == old | {"choices": None}, name
        assert new["choices"] is None or set(old["choices"]) <= set(new["choices"]), name
    commands = {name.partition(" ")[0] for name in released}
    added = [name for name in today if name not in released and name.split()[0] in commands]
    assert [name for name in added if today[name]["required"]] == []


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
