"""The six-machine line: 20 moments against SciPy on the assembled matrix, and its due dates."""

from functools import reduce
from operator import matmul
from typing import Any

import numpy as np
from scipy import special

from studies.benchmarks.timing import agree, peak_memory, ratio, show, timed
from studies.models import lines
from submodels.line.states import LineStates

ORDER, SLOTS, SAMPLE = 20, 2000, 20


def assembled(matrix: Any, producing: Any) -> Any:
    """Theorem 4 for SAMPLE slots. The rewards are 0 or 1, so one matrix adds a slot's output."""
    orders = np.arange(ORDER + 1)
    binomials = special.comb(orders, orders[:, None])
    moments = np.zeros((len(producing), ORDER + 1))
    moments[:, 0] = 1
    for _ in range(SAMPLE):
        moments = matrix @ moments
        moments[producing] = moments[producing] @ binomials
    return moments[0, 1:]


def main() -> None:
    line = lines.plain(5, 5, 5, 5, 5)
    small = lines.plain(1).reward_model()
    small.accumulated(SAMPLE, ORDER), small.completion(50, method="inversion")  # compiles
    model = line.reward_model()
    moments, result = timed(lambda: model.accumulated([SAMPLE, SLOTS], ORDER), 1)
    memory = peak_memory()
    slots = np.arange(2400, 3401)
    completion, taken = timed(lambda: model.completion(2000, time=slots, tolerance=1e-6), 1)
    agree("The stated error of the completion time", taken.error, 1e-6)

    states = LineStates(line.machines, line.buffers)
    matrix = reduce(matmul, states.chain.factors)
    producing = states.measures()["throughput"] > 0
    theirs, expected = timed(lambda: assembled(matrix, producing), 1)
    agree("20 moments", np.abs(result.reward_moment.values[:, 0] / expected - 1).max(), 1e-9)
    rows = [
        ratio("a slot of 20 moments: SciPy / ours", theirs / SAMPLE, moments / SLOTS, least=5),
        ratio("our peak memory / 2 GB", memory, 2, most=1, unit="GB"),
        ratio("completion time of 2,000 / 20 moments", completion, moments, most=5),
    ]
    show("Six machines, 497,664 states", rows)


if __name__ == "__main__":
    main()
