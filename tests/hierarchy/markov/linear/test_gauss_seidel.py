"""The sweeps of large chains, in halves and by groups of rows, tried on small ones."""

import numpy as np
import pytest
from scipy import sparse

import hierarchy as hy
from hierarchy.base import threads
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.compute import coded_rows, interleaved_rows
from hierarchy.markov.linear import gauss_seidel, krylov
from hierarchy.markov.linear.iterative import Iteration


@pytest.fixture(params=["by rows", "by groups"], autouse=True)
def _as_if_large(request, monkeypatch):
    monkeypatch.setattr(gauss_seidel, "_LARGE", 0)
    monkeypatch.setattr(threads, "_WORTH_A_THREAD", 10)
    if request.param == "by groups":
        monkeypatch.setattr(coded_rows, "_WORTH_CODING", 0)
        monkeypatch.setattr(interleaved_rows, "_MOST_PADDED", 9)


def layered(layers, seed, width=101):
    """Each layer leads only to the next. Between two halves, a sweep then has the eigenvalue -1."""
    rng, size = np.random.default_rng(seed), layers * width
    rows = np.repeat(np.arange(size), 5)
    shift = np.where(np.arange(len(rows)) % 5, rng.integers(0, width, len(rows)), rows + 1) % width
    columns = (rows // width + 1) % layers * width + shift
    rates = rng.choice([0.5, 1, 3], len(rows))
    return Chain.of(sparse.csr_array((rates, (rows, columns)), (size, size)))


@pytest.mark.parametrize(("layers", "width"), [(2, 200), (3, 101), (4, 100), (7, 51)])
def test_against_a_dense_solve(layers, width):
    chain = layered(layers, layers, width)
    generator = chain.rates.toarray() - np.diag(chain.exit)
    exact = np.linalg.solve((generator + 1).T, np.ones(len(chain)))
    for _ in range(200):  # steps without subtraction give the small entries their last digits
        exact = (exact + exact @ chain.rates / chain.exit) / 2
    exact /= exact.sum()
    method = Iteration(chain, 1e-10, 800)
    assert np.abs(method.stationary() / exact - 1).max() <= method.error <= 1e-10
    right = np.cos(np.arange(len(chain)))
    right -= exact @ right
    assert -generator @ method.solve(right) == pytest.approx(right, abs=1e-8)


def test_threads_change_no_digit():
    found = []
    for count in (1, 2):
        with hy.limits(threads=count):
            found.append(Iteration(layered(4, 0, krylov._BLOCK), 1e-8, 800).stationary())
    assert np.array_equal(*found)
