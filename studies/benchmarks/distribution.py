"""200 points of the two-cell plant's distribution, against the same recursion in NumPy."""

from typing import Any

import numpy as np
from scipy import sparse, stats

import hierarchy as hy
from studies.benchmarks.timing import agree, alternating, ratio, show
from studies.models import cellular


def plain(generator: Any, reward: Any, time: float, amounts: Any) -> Any:
    """Sericola's recursion, vectorised over the states. It starts in state 0."""
    levels, pace = np.unique(reward), -generator.diagonal().min()
    jump = (sparse.eye_array(len(reward)) + generator / pace).tocsr()
    jumps, m = int(stats.poisson.isf(1e-11, pace * time)) + 1, len(levels) - 1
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
                b[rows, j] = scan(start, keep, moved[rows, j])
            for j, rows in reversed(list(enumerate(low))):
                keep = (levels[j] - reward[rows]) / (levels[j + 1] - reward[rows])
                start = b[rows, j + 1, 0] if j < m - 1 else np.zeros(len(rows))
                b[rows, j] = scan(start, keep, moved[rows, j, ::-1])[:, ::-1]
        binomial = stats.binom.pmf(np.arange(n + 1), n, share[:, None])
        above += stats.poisson.pmf(n, pace * time) * (binomial * b[0, interval]).sum(axis=1)
    return 1 - above


def scan(start: Any, keep: Any, moved: Any) -> Any:
    values = np.vstack([start, moved.T * (1 - keep)])
    for k in range(1, len(values)):
        values[k] += keep * values[k - 1]
    return values.T


def main() -> None:
    plant = cellular.plant(2)
    model, structure = hy.compose(plant, cellular.network), plant.unfold()
    reward = model.configurations().throughput.values[structure.configuration]
    generator, amounts = structure.matrix(), np.linspace(1, 1389, 200)

    def ours() -> Any:
        return model.distribution(96, amounts, method="exact").reward_cdf.values[0]

    def theirs() -> Any:
        return plain(generator, reward, 96, amounts)

    agree("The distribution", np.abs(ours() - theirs()).max(), 1e-9)
    seconds = alternating(theirs, ours, repeats=9)
    show("680 states, 16 levels, 96 h", [ratio("NumPy / ours", seconds[0], seconds[1], least=8)])


if __name__ == "__main__":
    main()
