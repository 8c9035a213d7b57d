import sys

import numpy as np
import pytest
from scipy import sparse

from hierarchy.markov.product import Product
from hierarchy.markov.table import StateTable


def test_the_table_numbers_like_a_dict_while_it_widens():
    rng, table, plain = np.random.default_rng(0), StateTable(np.ones(9)), {}
    for top in (2, 3, 40, 100_000, 2**31 - 1, 3):
        rows = rng.integers(top, size=(3000, 9))
        expected = [plain.setdefault(tuple(row), len(plain)) for row in rows]
        assert table.add(rows).tolist() == expected
    assert table.rows().tolist() == [list(row) for row in plain]


@pytest.mark.parametrize("columns", [1, 2, 7, 8, 13, 24, 45])
def test_the_product_matches_scipy_and_keeps_no_reference(columns):
    rng = np.random.default_rng(columns)
    matrix = sparse.random_array((3000, 3000), density=0.1, format="csr", rng=rng)
    x, diagonal = rng.normal(size=(3000, columns)), rng.normal(size=3000)
    before = sys.getrefcount(x)
    result = Product(matrix, diagonal, 0.5)(x)
    assert result == pytest.approx(0.5 * matrix @ x + diagonal[:, None] * x, abs=1e-12)
    assert sys.getrefcount(x) == before
