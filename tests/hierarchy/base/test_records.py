"""A record's fields read and write alike in Python and in compiled code."""

import pickle

import numpy as np
import pytest

from hierarchy.base.compilation import kernel
from hierarchy.base.records import Index, Int32, Record, Word


class Span(Record):
    first: Index
    size: Index


class Machine(Record):
    is_up: bool
    due: float
    pool: Int32
    stream: Word
    jobs: Span
    count: int


@kernel
def update(machines):
    for k in range(len(machines)):
        machine = machines[k]
        machine.due += 0.5
        machine.jobs.size += 2
        machine.count = machine.jobs.first - 7 + machine.is_up + machine.is_up


@pytest.mark.parametrize("function", [update, update.py_func], ids=["compiled", "plain"])
def test_fields_are_read_and_written_by_name(function):
    machines = Machine.from_rows([{"due": 1, "is_up": True}, {"stream": 2**64 - 1}])
    machines[1].jobs.first = 3
    machines = pickle.loads(pickle.dumps(machines))
    function(machines)
    assert machines["due"].tolist() == [1.5, 0.5]
    assert machines["jobs"]["size"].tolist() == [2, 2]
    assert machines["count"].tolist() == [-5, -4]
    assert machines[1].stream == np.uint64(2**64 - 1)


def test_fields_are_ordered_so_that_only_the_end_is_padded():
    assert Machine.DTYPE.itemsize == 3 * 8 + 3 * 4 + 4


def test_a_misspelt_field_is_refused():
    with pytest.raises(KeyError, match="dew"):
        Machine.single(dew=1)
