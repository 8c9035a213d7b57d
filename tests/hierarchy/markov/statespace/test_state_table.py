"""The state table numbers states as a dictionary would."""

import numpy as np

from hierarchy.markov.statespace.state_table import StateTable


def test_states_keep_their_numbers_while_fields_widen():
    rng, table, reference = np.random.default_rng(0), StateTable(np.ones(9)), {}
    for bound in (2, 3, 40, 100_000, 2**31 - 1, 3):
        rows = rng.integers(bound, size=(3000, 9))
        expected = [reference.setdefault(tuple(row), len(reference)) for row in rows]
        assert table.add(rows).tolist() == expected
    assert table.rows().tolist() == [list(row) for row in reference]
