"""Conventions of the source that no linter checks."""

import ast
import inspect
import re
from collections import Counter
from pathlib import Path

import hierarchy
import submodels
from hierarchy.base.records import Record

FILES = [file for each in (hierarchy, submodels) for file in Path(each.__path__[0]).rglob("*.py")]


def test_no_two_classes_share_a_name():
    trees = (ast.parse(file.read_text("utf-8")) for file in FILES)
    classes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert len(counts) > 100
    assert [name for name, count in counts.items() if count > 1] == []


def test_every_field_of_a_record_is_documented():
    """A comment stands after the field, or on the line before it."""
    records = [each for each in Record.__subclasses__() if not each.__module__.startswith("tests")]
    undocumented = [
        f"{record.__name__}.{field}"
        for record in records
        for field in record.DTYPE.names
        if not re.search(rf"#.*\n    {field}: |\n    {field}: .*#", inspect.getsource(record))
        or re.search(rf"\n    \w+: .*#.*\n    {field}: [^#\n]*\n", inspect.getsource(record))
    ]
    assert len(records) > 40
    assert undocumented == []
