"""A fingerprint changes with the user's code and data, and with nothing else."""

import pytest

from hierarchy.parallel.fingerprint import find_dependencies, fingerprint

SOURCE = """
import functools, numpy as np
TABLE = {{"speed": {table}}}
WEIGHTS = np.full(5000, 1.0)
WEIGHTS[2500] = {array}
calls = []
@functools.cache
def helper(x={default}):
    return x * {body}
class Base:
    factor = {attribute}
    solves = 0
    @property
    def rate(self):
        return {getter}
def make(closed):
    class Mine(Base):
        def __init__(self, size):
            self.size = size
        def solve(self):
            calls.append(1)
            return closed * TABLE["speed"] * helper() * WEIGHTS.sum() * self.factor * self.rate
    return Mine
model = make({closure})({field})
"""
PLACEHOLDERS = ["table", "array", "default", "body", "attribute", "getter", "closure", "field"]


def build(**changes):
    """Return the model that SOURCE defines, with 1 for each placeholder that is not given."""
    scope = {"__name__": "notebook"}
    exec(compile(SOURCE.format(**dict.fromkeys(PLACEHOLDERS, 1) | changes), "cell", "exec"), scope)
    return scope["model"]


@pytest.mark.parametrize("placeholder", PLACEHOLDERS)
def test_any_change_of_data_or_code_changes_the_fingerprint(placeholder):
    assert fingerprint(build(**{placeholder: 2})) != fingerprint(build())


def test_redefining_changes_no_part_and_running_changes_only_the_list_of_calls():
    model = build()
    before = find_dependencies(model).parts
    assert before == find_dependencies(build()).parts
    model.solve()
    after = find_dependencies(model).parts
    assert [label for label, digest in after.items() if before[label] != digest] == ["calls"]
