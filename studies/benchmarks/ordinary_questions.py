"""Time distributions, quantiles and due dates on random realistic plants.

The slowest and the median time of each query are set against the time to import the library.
"""

import statistics
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from studies.benchmarks.timing import print_ratios, ratio, timed
from studies.models.real_plants import RandomPlant, draw_plant

PLANTS = 100
PROBABILITIES = [0.001, 0.5, 0.999]


def queries(case: RandomPlant) -> dict[str, Callable[[], Any]]:
    """Return the three queries for a plant, each of which asks for three points."""
    model, noise, lot = case.model(), case.noise, case.lot
    moments = model.accumulated(case.horizon, processing_noise=noise)
    amounts = moments.reward_mean.item() + moments.reward_std.item() * np.array([-3, 0, 0.5])
    return {
        "distribution": partial(model.distribution, case.horizon, amounts, processing_noise=noise),
        "quantile": partial(model.quantile, case.horizon, PROBABILITIES, processing_noise=noise),
        "due date": partial(model.completion, lot, None, PROBABILITIES, processing_noise=noise),
    }


def main() -> None:
    command = [sys.executable, "-c", "import hierarchy"]
    importing, _ = timed(partial(subprocess.run, command, check=True), 9)
    for seed in range(7):  # One plant of each kind compiles every kernel.
        for query in queries(draw_plant(seed)).values():
            query()
    seconds: dict[str, list[float]] = {}
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else PLANTS):
        for name, query in queries(draw_plant(seed)).items():
            seconds.setdefault(name, []).append(timed(query, 1)[0])
    rows = []
    for name, times in seconds.items():
        slowest = f"slowest {name}, on plant {np.argmax(times)} / import"
        rows.append(ratio(slowest, max(times), importing, most=10))
        rows.append(ratio(f"median {name} / import", statistics.median(times), importing))
    print_ratios("Ordinary questions", rows)


if __name__ == "__main__":
    main()
