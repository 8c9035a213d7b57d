"""The sparse products match SciPy's, in both storage formats."""

import sys

import numpy as np
import pytest
from scipy import sparse

from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.compute.csr import CsrArrays
from hierarchy.markov.compute.interleaved_rows import SlicedEllpack, SlicedProduct
from hierarchy.markov.compute.sparse_product import SparseProduct


def random_matrix(rng, size, density):
    draws = rng.random((size, size)) / density
    return sparse.csr_array(np.where(draws < 1, draws, 0))


@pytest.mark.parametrize("columns", [1, 2, 7, 8, 13, 24, 45])
def test_the_product_matches_scipy_and_keeps_no_reference_to_its_argument(columns):
    rng = np.random.default_rng(columns)
    matrix = random_matrix(rng, 3000, 0.1)
    x, diagonal = rng.normal(size=(3000, columns)), rng.normal(size=3000)
    before = sys.getrefcount(x)
    result = SparseProduct(matrix, diagonal, 0.5)(x)
    assert result == pytest.approx(0.5 * matrix @ x + diagonal[:, None] * x, abs=1e-12)
    assert sys.getrefcount(x) == before


@pytest.mark.parametrize("distinct", [200, 255, 256, 5000])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_matrix_with_few_distinct_rates_is_sliced_and_gives_the_same_product(
    distinct, transposed
):
    rng = np.random.default_rng(0)
    matrix = random_matrix(rng, 2001, 0.3)
    matrix.data, x = rng.choice(rng.random(distinct), matrix.nnz), rng.random((2001, 1))
    expected = (matrix.T if transposed else matrix) @ x
    stored = Chain(matrix, np.zeros(2001)).compact(forward=transposed)
    if distinct <= 255:
        assert isinstance(stored, SlicedEllpack)
        result = SlicedProduct(stored, x[:, 0], 2)(x, np.empty_like(x))
        assert result == pytest.approx(2 * expected + x * x, rel=1e-13)
    else:
        assert isinstance(stored, CsrArrays)
        assert SparseProduct(stored)(x) == pytest.approx(expected, rel=1e-13)
