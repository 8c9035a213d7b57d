"""The quick test of irreducibility is compared with SciPy on random graphs."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph

from hierarchy.markov.chains import irreducibility


def test_the_sweeps_agree_with_strongly_connected_components(monkeypatch):
    monkeypatch.setattr(irreducibility, "_LEAST_ENTRIES", 0)
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(300):
        rates = sparse.csr_array(1.0 * (rng.random((30, 30)) < rng.uniform(0.05, 0.2)))
        order = csgraph.breadth_first_order(rates, 0, return_predecessors=False)
        order = np.append(order, np.setdiff1d(np.arange(30), order))
        rates = rates[order][:, order]
        is_true = csgraph.connected_components(rates, connection="strong")[0] == 1
        verdicts.append(is_true)
        assert irreducibility.is_proven_irreducible(rates) == is_true
    assert np.mean(verdicts) == pytest.approx(0.5, abs=0.3)
