"""Conventions of the source that no linter checks."""

import re
from collections import Counter
from pathlib import Path

import hierarchy
import submodels

FILES = [file for each in (hierarchy, submodels) for file in Path(each.__path__[0]).rglob("*.py")]
SOURCE = "\n".join(file.read_text("utf-8") for file in FILES)


def test_no_two_classes_share_a_name():
    counts = Counter(re.findall(r"(?m)^class _?(\w+)", SOURCE))
    assert len(counts) > 100
    assert [name for name, count in counts.items() if count > 1] == []


def test_every_field_of_a_record_is_documented():
    """A comment stands after the field, or on a line of its own before it."""
    records = re.findall(r"(?m)^class (\w+)\(Record\):\n((?:    .*\n|\n)+)", SOURCE)
    undocumented = [
        f"{name}.{field}"
        for name, body in records
        for comment, field in re.findall(r"(?m)^(    #.*\n)?    (\w+): \w+$", body)
        if not comment
    ]
    assert len(records) > 40
    assert undocumented == []
