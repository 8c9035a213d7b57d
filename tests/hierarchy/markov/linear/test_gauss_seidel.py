"""The Gauss-Seidel sweeps for large chains, by halves and by slices, work on small ones."""

import numpy as np
import pytest
from scipy import sparse

import hierarchy as hy
from hierarchy.base import threads
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.compute import interleaved_rows
from hierarchy.markov.linear import gauss_seidel, krylov
from hierarchy.markov.linear.iterative import IterativeMethod


@pytest.fixture(params=["by rows", "by slices"], autouse=True)
def _treat_every_chain_as_large(request, monkeypatch):
    monkeypatch.setattr(gauss_seidel, "_LARGE_CHAIN", 0)
    monkeypatch.setattr(threads, "_LEAST_WORK_PER_THREAD", 10)
    if request.param == "by slices":
        monkeypatch.setattr(interleaved_rows, "MIN_ENTRIES", 0)
        monkeypatch.setattr(interleaved_rows, "_MAX_PADDING", 9)


def periodic_chain(layers, seed, width=101):
    """Return a chain in which each layer of states leads only to the next, in a cycle.

    A sweep of such a chain in two halves has the eigenvalue -1.
    """
    rng, size = np.random.default_rng(seed), layers * width
    rows = np.repeat(np.arange(size), 5)
    shift = np.where(np.arange(len(rows)) % 5, rng.integers(0, width, len(rows)), rows + 1) % width
    columns = (rows // width + 1) % layers * width + shift
    rates = rng.choice([0.5, 1, 3], len(rows))
    return Chain.from_matrix(sparse.csr_array((rates, (rows, columns)), (size, size)))


@pytest.mark.parametrize(("layers", "width"), [(2, 200), (3, 101), (4, 100), (7, 51)])
def test_the_iteration_matches_a_dense_solve(layers, width):
    chain = periodic_chain(layers, layers, width)
    generator = chain.rates.toarray() - np.diag(chain.exit_rates)
    exact = np.linalg.solve((generator + 1).T, np.ones(len(chain)))
    for _ in range(200):  # Steps without subtraction give the small entries their last digits.
        exact = (exact + exact @ chain.rates / chain.exit_rates) / 2
    exact /= exact.sum()
    method = IterativeMethod(chain, 1e-10, 800)
    assert np.abs(method.stationary() / exact - 1).max() <= method.error <= 1e-10
    rhs = np.cos(np.arange(len(chain)))
    rhs -= exact @ rhs
    assert -generator @ method.solve_backward(rhs) == pytest.approx(rhs, abs=1e-8)


def test_the_number_of_threads_changes_no_digit():
    found = []
    for count in (1, 2):
        with hy.limits(threads=count):
            found.append(
                IterativeMethod(periodic_chain(4, 0, krylov._BLOCK_LENGTH), 1e-8, 800).stationary()
            )
    assert np.array_equal(*found)
