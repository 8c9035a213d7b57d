"""Time the hedging queue against Ching's block Gauss-Seidel and a general sparse solver."""

from functools import partial
from typing import Any

import attrs
import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import spsolve

import submodels as sm
from studies.benchmarks.timing import check_agreement, print_ratios, ratio, timed

QUEUE = sm.HedgingQueue(
    machines=50,
    crews=5,
    demand_rate=42,
    production_rate=1,
    failure_rate=0.1,
    repair_rate=1,
    hedging_point=999,
)


def blocks(queue: sm.HedgingQueue) -> tuple[list[Any], Any, Any]:
    """Return the generator's blocks from equation (4), and the failure and repair rates.

    Each is indexed by the number of machines up. A block is tridiagonal, and is given by its three
    diagonals.
    """
    levels, up = queue.hedging_point + 1, np.arange(queue.machines + 1)
    fail = queue.failure_rate * up
    repair = queue.repair_rate * np.minimum(queue.machines - up, queue.crews)
    diagonal = []
    for k in up:
        make, sell = (
            np.full(levels - 1, x) for x in (k * queue.production_rate, queue.demand_rate)
        )
        out = np.append(make, 0) + np.append(0, sell) + fail[k] + repair[k]
        diagonal.append((-make, out, -sell))
    return diagonal, fail, repair


def balance_matrix(queue: sm.HedgingQueue) -> Any:
    """Return the matrix A of the balance equations A p = 0: the negated, transposed generator."""
    diagonal, fail, repair = blocks(queue)
    within = sparse.block_diag([sparse.diags_array(b, offsets=(-1, 0, 1)) for b in diagonal])
    between = sparse.diags_array([repair[:-1], fail[1:]], offsets=(-1, 1))
    return (within - sparse.kron(between, sparse.eye_array(queue.hedging_point + 1))).tocsr()


def block_gauss_seidel(queue: sm.HedgingQueue) -> float:
    """Return the throughput by the method and the stopping rule of the paper's appendix.

    The blocks are factorised only once.
    """
    (diagonal, fail, repair), matrix = blocks(queue), balance_matrix(queue)
    factors = [lapack.dgttrf(*block)[:5] for block in diagonal]
    p = np.zeros((queue.machines + 3, queue.hedging_point + 1))  # with an empty row at each end
    p[-2, -1] = 1
    fail, repair = np.append(fail, 0), np.append(0, repair)
    while np.linalg.norm(matrix @ p[1:-1].ravel()) > 1e-10:
        for k, factor in enumerate(factors):
            p[k + 1] = lapack.dgttrs(*factor, repair[k] * p[k] + fail[k + 1] * p[k + 2])[0]
        p /= p.sum()
    return queue.demand_rate * (1 - p[:, 0].sum())


def sparse_direct(queue: sm.HedgingQueue) -> float:
    """Return the throughput from SciPy's general sparse direct solver."""
    matrix = balance_matrix(queue).tocsc()
    p = np.append(spsolve(matrix[:-1, :-1], -matrix[:-1, [-1]].toarray()), 1)
    return queue.demand_rate * (1 - p.reshape(queue.machines + 1, -1)[:, 0].sum() / p.sum())


def main() -> None:
    QUEUE.solve()
    ours, answer = timed(QUEUE.solve)
    rows = []
    for name, solver in (("block Gauss-Seidel", block_gauss_seidel), ("spsolve", sparse_direct)):
        seconds, throughput = timed(partial(solver, QUEUE), 1)
        check_agreement(name, throughput / answer["throughput"] - 1, 1e-5)
        rows.append(ratio(f"{name} / ours, 1,000 levels", seconds, ours, least=1))
    large = attrs.evolve(QUEUE, hedging_point=9999)
    ours_large, _ = timed(large.solve)
    rows.append(
        ratio(
            "spsolve / ours, 10,000 levels",
            timed(partial(sparse_direct, large), 1)[0],
            ours_large,
            least=1,
        )
    )
    rows.append(ratio("ours, 10,000 levels / 1,000 levels", ours_large, ours))
    print_ratios("The hedging queue with 50 machines", rows)


if __name__ == "__main__":
    main()
