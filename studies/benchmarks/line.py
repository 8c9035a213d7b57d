"""Time 20 moments of the six-machine line against SciPy, and then its completion time."""

from functools import reduce
from operator import matmul
from typing import Any

import numpy as np
from scipy import special

from studies.benchmarks.timing import check_agreement, peak_memory, print_ratios, ratio, timed
from studies.models import lines
from submodels.line.states import LineStates

ORDER, SLOTS, SAMPLE_SLOTS = 20, 2000, 20


def moments_in_scipy(matrix: Any, producing: Any) -> Any:
    """Return the moments after SAMPLE_SLOTS, by theorem 4 of Angius, Horváth and Colledani.

    `matrix` is the assembled transition matrix of a slot. The rewards are 0 or 1, so one matrix of
    binomial coefficients adds a slot's output to the moments.
    """
    orders = np.arange(ORDER + 1)
    binomials = special.comb(orders, orders[:, None])
    moments = np.zeros((len(producing), ORDER + 1))
    moments[:, 0] = 1
    for _ in range(SAMPLE_SLOTS):
        moments = matrix @ moments
        moments[producing] = moments[producing] @ binomials
    return moments[0, 1:]


def main() -> None:
    line = lines.two_state_line(5, 5, 5, 5, 5)
    small = lines.two_state_line(1).reward_model()
    (
        small.accumulated(SAMPLE_SLOTS, ORDER),
        small.completion(50, method="inversion"),
    )  # This compiles the kernels.
    model = line.reward_model()
    moments, result = timed(lambda: model.accumulated([SAMPLE_SLOTS, SLOTS], ORDER), 1)
    memory = peak_memory()
    slots = np.arange(2400, 3401)
    completion, completion_result = timed(
        lambda: model.completion(2000, time=slots, tolerance=1e-6), 1
    )
    check_agreement("The stated error of the completion time", completion_result.error, 1e-6)

    states = LineStates(line.machines, line.buffers)
    matrix = reduce(matmul, states.chain.factors)
    producing = states.measures()["throughput"] > 0
    scipy_seconds, expected = timed(lambda: moments_in_scipy(matrix, producing), 1)
    check_agreement(
        "20 moments", np.abs(result.reward_moment.values[:, 0] / expected - 1).max(), 1e-9
    )
    rows = [
        ratio(
            "a slot of 20 moments: SciPy / ours",
            scipy_seconds / SAMPLE_SLOTS,
            moments / SLOTS,
            least=5,
        ),
        ratio("our peak memory / 2 GB", memory, 2, most=1, unit="GB"),
        ratio("completion time of 2,000 / 20 moments", completion, moments, most=5),
    ]
    print_ratios("Six machines, 497,664 states", rows)


if __name__ == "__main__":
    main()
