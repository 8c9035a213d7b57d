"""A sweep on one core and on two, and as its points grow tenfold."""

import tracemalloc
from functools import partial

import numpy as np
import xarray as xr

import hierarchy as hy
from studies.benchmarks.timing import agree, one_core, ratio, show, timed
from studies.models import cellular

GRID = {"crews": [2, 3], "pallets": range(6, 16), "capacity": range(3, 13)}


def design(crews: int, pallets: int, capacity: int) -> xr.Dataset:
    configure = partial(cellular.network, pallets=pallets, capacity=capacity)
    return hy.compose(cellular.plant(crews), configure).evaluate(
        range(0, 193, 8), amount=[1000, 2000], lot=[1000, 2000]
    )


def cheap(rate: float) -> xr.Dataset:
    return hy.RewardModel([[-rate, rate], [1, -1]], {"throughput": [1, 0]}).accumulated(1, order=1)


def growth(points: int) -> tuple[float, float]:
    """Seconds, and peak megabytes."""
    grid = {"rate": np.linspace(0.1, 1, points)}
    seconds, _ = timed(lambda: hy.sweep(cheap, grid), 1)
    tracemalloc.start()
    hy.sweep(cheap, grid)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def main() -> None:
    design(2, 6, 3), cheap(1)  # compiles
    with one_core():
        serial, alone = timed(lambda: hy.sweep(design, GRID), 1)
    parallel, together = timed(lambda: hy.sweep(design, GRID, n_jobs=2), 1)
    agree("Service levels", abs(alone.service_level - together.service_level).max().item(), 1e-12)
    few, many = growth(500), growth(5000)
    rows = [
        ratio("200 points: one core / two cores", serial, parallel, least=1.7),
        ratio("time: 5,000 points / 500 (10 is linear)", many[0], few[0], most=12),
        ratio("memory: 5,000 points / 500", many[1], few[1], most=12, unit="MB"),
    ]
    show("Sweeps", rows)


if __name__ == "__main__":
    main()
