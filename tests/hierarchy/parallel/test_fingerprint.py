import pytest

from hierarchy.parallel.fingerprint import fingerprint, identify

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
KNOBS = ["table", "array", "default", "body", "attribute", "getter", "closure", "field"]


def build(**changes):
    scope = {"__name__": "notebook"}
    exec(compile(SOURCE.format(**dict.fromkeys(KNOBS, 1) | changes), "cell", "exec"), scope)
    return scope["model"]


@pytest.mark.parametrize("knob", KNOBS)
def test_any_change_of_data_or_code_changes_it(knob):
    assert fingerprint(build(**{knob: 2})) != fingerprint(build())


def test_redefining_does_not_change_it_and_running_changes_only_the_tally():
    model = build()
    before = identify(model).parts
    assert before == identify(build()).parts
    model.solve()
    assert [name for name, x in identify(model).parts.items() if before[name] != x] == ["calls"]
