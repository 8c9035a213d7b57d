import numpy as np

from hierarchy.markov.statespace.state_table import StateTable


def test_the_table_numbers_like_a_dict_while_it_widens():
    rng, table, plain = np.random.default_rng(0), StateTable(np.ones(9)), {}
    for top in (2, 3, 40, 100_000, 2**31 - 1, 3):
        rows = rng.integers(top, size=(3000, 9))
        expected = [plain.setdefault(tuple(row), len(plain)) for row in rows]
        assert table.add(rows).tolist() == expected
    assert table.rows().tolist() == [list(row) for row in plain]
