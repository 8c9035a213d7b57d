"""Time 200 points of the two-cell plant's distribution, against Sericola's recursion in NumPy."""

from typing import Any

import numpy as np
from scipy import sparse, stats

import hierarchy as hy
from studies.benchmarks.timing import check_agreement, print_ratios, ratio, time_interleaved
from studies.models import cellular


def sericola_in_numpy(generator: Any, reward: Any, time: float, amounts: Any) -> Any:
    """Return the CDF of the accumulated reward from state 0, by Sericola's recursion.

    `b[i, j, k]` holds the coefficients after n jumps of the uniformised chain, for the state i, the
    interval j between two reward levels, and the Bernstein polynomial k. The states are vectorised.
    """
    levels, uniformisation_rate = np.unique(reward), -generator.diagonal().min()
    jump = (sparse.eye_array(len(reward)) + generator / uniformisation_rate).tocsr()
    jumps, m = int(stats.poisson.isf(1e-11, uniformisation_rate * time)) + 1, len(levels) - 1
    high = [np.flatnonzero(reward > low) for low in levels[:-1]]
    low = [np.flatnonzero(reward <= low) for low in levels[:-1]]
    b = (reward[:, None, None] > levels[:-1, None]).astype(float)
    interval = np.searchsorted(levels, amounts / time, side="right").clip(1, m) - 1
    share = (amounts / time - levels[interval]) / np.diff(levels)[interval]
    above = np.zeros(len(amounts))
    for n in range(jumps):
        if n:
            moved = (jump @ b.reshape(len(reward), -1)).reshape(b.shape)
            b = np.empty((len(reward), m, n + 1))
            for j, rows in enumerate(high):
                keep = (reward[rows] - levels[j + 1]) / (reward[rows] - levels[j])
                start = b[rows, j - 1, n] if j else np.ones(len(rows))
                b[rows, j] = linear_recurrence(start, keep, moved[rows, j])
            for j, rows in reversed(list(enumerate(low))):
                keep = (levels[j] - reward[rows]) / (levels[j + 1] - reward[rows])
                start = b[rows, j + 1, 0] if j < m - 1 else np.zeros(len(rows))
                b[rows, j] = linear_recurrence(start, keep, moved[rows, j, ::-1])[:, ::-1]
        binomial = stats.binom.pmf(np.arange(n + 1), n, share[:, None])
        above += stats.poisson.pmf(n, uniformisation_rate * time) * (binomial * b[0, interval]).sum(
            axis=1
        )
    return 1 - above


def linear_recurrence(start: Any, keep: Any, moved: Any) -> Any:
    """Solve x[k] = keep * x[k - 1] + (1 - keep) * moved[k - 1] for each state, from `start`."""
    values = np.vstack([start, moved.T * (1 - keep)])
    for k in range(1, len(values)):
        values[k] += keep * values[k - 1]
    return values.T


def main() -> None:
    plant = cellular.plant(2)
    model, structure = hy.compose(plant, cellular.network), plant.unfold()
    reward = model.configurations().throughput.values[structure.configuration]
    generator, amounts = structure.matrix(), np.linspace(1, 1389, 200)

    def library() -> Any:
        return model.distribution(96, amounts, method="exact").reward_cdf.values[0]

    def baseline() -> Any:
        return sericola_in_numpy(generator, reward, 96, amounts)

    check_agreement("The distribution", np.abs(library() - baseline()).max(), 1e-9)
    seconds = time_interleaved(baseline, library, repeats=9)
    print_ratios(
        "680 states, 16 levels, 96 h", [ratio("NumPy / ours", seconds[0], seconds[1], least=8)]
    )


if __name__ == "__main__":
    main()
