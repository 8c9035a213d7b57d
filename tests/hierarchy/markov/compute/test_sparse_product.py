import sys

import numpy as np
import pytest
from scipy import sparse

from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.compute.interleaved_rows import Interleaved, Sliced
from hierarchy.markov.compute.sparse_product import Product


def random_matrix(rng, size, density):
    draws = rng.random((size, size)) / density
    return sparse.csr_array(np.where(draws < 1, draws, 0))


@pytest.mark.parametrize("columns", [1, 2, 7, 8, 13, 24, 45])
def test_the_product_matches_scipy_and_keeps_no_reference(columns):
    rng = np.random.default_rng(columns)
    matrix = random_matrix(rng, 3000, 0.1)
    x, diagonal = rng.normal(size=(3000, columns)), rng.normal(size=3000)
    before = sys.getrefcount(x)
    result = Product(matrix, diagonal, 0.5)(x)
    assert result == pytest.approx(0.5 * matrix @ x + diagonal[:, None] * x, abs=1e-12)
    assert sys.getrefcount(x) == before


@pytest.mark.parametrize(("distinct", "coded"), [(200, True), (3000, True), (5000, False)])
@pytest.mark.parametrize("transposed", [False, True])
def test_coded_rates_give_the_same_product(distinct, coded, transposed):
    rng = np.random.default_rng(0)
    matrix = random_matrix(rng, 2001, 0.3)
    matrix.data, x = rng.choice(rng.random(distinct), matrix.nnz), rng.random((2001, 1))
    rows = (chain := Chain(matrix, np.zeros(2001))).compact(forward=transposed, by_rows=True)
    assert bool(rows.codes.size) == coded
    assert Product(rows)(x) == pytest.approx((matrix.T if transposed else matrix) @ x, rel=1e-13)
    interleaved = chain.compact(forward=transposed)
    assert isinstance(interleaved, Interleaved) == (distinct == 200)
    if distinct == 200:
        sliced = Sliced(interleaved, x[:, 0], 2)(x, np.empty_like(x))
        assert sliced == pytest.approx(2 * Product(rows)(x) + x * x, rel=1e-13)
