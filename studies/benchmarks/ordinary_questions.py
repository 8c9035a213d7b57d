"""The slowest distribution, quantile and due date on real plants, against importing the library."""

import statistics
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from studies.benchmarks.timing import ratio, show, timed
from studies.models.real_plants import Case, draw

PLANTS = 100
PROBABILITIES = [0.001, 0.5, 0.999]


def questions(case: Case) -> dict[str, Callable[[], Any]]:
    """Each asks about three points."""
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
    for seed in range(7):  # so that every kernel is compiled
        for ask in questions(draw(seed)).values():
            ask()
    seconds: dict[str, list[float]] = {}
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else PLANTS):
        for name, ask in questions(draw(seed)).items():
            seconds.setdefault(name, []).append(timed(ask, 1)[0])
    rows = []
    for name, each in seconds.items():
        slowest = f"slowest {name}, on plant {np.argmax(each)} / import"
        rows.append(ratio(slowest, max(each), importing, most=10))
        rows.append(ratio(f"median {name} / import", statistics.median(each), importing))
    show("Ordinary questions", rows)


if __name__ == "__main__":
    main()
