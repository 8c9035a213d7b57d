"""Measure the cost per transition as the Kanban net grows, and the sparse product's bandwidth."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from hierarchy.markov.compute.interleaved_rows import SlicedEllpack, SlicedProduct
from studies import report
from studies.benchmarks.timing import print_ratios, ratio, timed
from studies.models import kanban
from submodels.petri.tangible import TangibleChain


def copy_bandwidth() -> float:
    """Return the GB that copying an array reads and writes per second, on two threads."""
    source, target = np.ones((2, 2, 2**25))
    with ThreadPoolExecutor(2) as pool:
        seconds, _ = timed(lambda: list(pool.map(np.copyto, target, source)), 9)
    return 2 * source.nbytes / seconds / 1e9


def kernel_bandwidth() -> float:
    """Return the GB per second of a sparse matrix-vector product.

    It counts the least possible traffic: the matrix, its diagonal, and both vectors.
    """
    chain = TangibleChain(kanban.net(5)).chain
    rows = chain.compact(forward=False)
    assert isinstance(rows, SlicedEllpack)
    product, (x, out) = SlicedProduct(rows, -chain.exit_rates, 1.0), np.ones((2, len(chain), 1))
    seconds, _ = timed(lambda: product(x, out), 21)
    return (sum(array.nbytes for array in rows) + 24 * len(chain)) / seconds / 1e9


def main() -> None:
    # These two calls compile the kernels.
    kanban.net(2).solve()
    kanban.net(1).reward_model().accumulated(1, order=1)
    rows = []
    for tokens in (3, 4, 5):
        net = kanban.net(tokens)
        transitions = TangibleChain(net).chain.rates.nnz
        generation, model = timed(net.reward_model)
        transient, _ = timed(partial(model.accumulated, 10, order=1))
        del model
        steady_state, _ = timed(net.solve, 1)
        tracemalloc.start()
        net.solve()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        costs = (1e9 * seconds / transitions for seconds in (generation, transient, steady_state))
        rows.append((tokens, f"{transitions:,}", *costs, peak / transitions))
    header = "t", "transitions", "generate (ns)", "reward to time 10 (ns)", "solve (ns)", "bytes"
    report.table("Kanban, per transition", header, rows, digits=0)
    speeds = kernel_bandwidth(), copy_bandwidth()
    print_ratios("Bandwidth", [ratio("sparse kernel / copy", *speeds, least=0.6, unit="GB/s")])


if __name__ == "__main__":
    main()
