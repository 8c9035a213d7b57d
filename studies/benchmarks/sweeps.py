"""Time a sweep on one core and on two, and as its number of points grows tenfold."""

import tracemalloc
from functools import partial

import numpy as np
import xarray as xr

import hierarchy as hy
from studies.benchmarks.timing import check_agreement, one_core, print_ratios, ratio, timed
from studies.models import cellular

GRID = {"crews": [2, 3], "pallets": range(6, 16), "capacity": range(3, 13)}


def design(crews: int, pallets: int, capacity: int) -> xr.Dataset:
    """Evaluate one design of the two-cell plant."""
    configure = partial(cellular.network, pallets=pallets, capacity=capacity)
    return hy.compose(cellular.plant(crews), configure).evaluate(
        range(0, 193, 8), amount=[1000, 2000], lot=[1000, 2000]
    )


def cheap_study(rate: float) -> xr.Dataset:
    """Evaluate a two-state model, so cheaply that the sweep's own overhead shows."""
    return hy.RewardModel([[-rate, rate], [1, -1]], {"throughput": [1, 0]}).accumulated(1, order=1)


def sweep_cost(points: int) -> tuple[float, float]:
    """Return the seconds and the peak megabytes of a sweep over this many points."""
    grid = {"rate": np.linspace(0.1, 1, points)}
    seconds, _ = timed(lambda: hy.sweep(cheap_study, grid), 1)
    tracemalloc.start()
    hy.sweep(cheap_study, grid)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def main() -> None:
    design(2, 6, 3), cheap_study(1)  # This compiles the kernels.
    with one_core():
        serial, serial_result = timed(lambda: hy.sweep(design, GRID), 1)
    parallel, parallel_result = timed(lambda: hy.sweep(design, GRID, n_jobs=2), 1)
    check_agreement(
        "Service levels",
        abs(serial_result.service_level - parallel_result.service_level).max().item(),
        1e-12,
    )
    few, many = sweep_cost(500), sweep_cost(5000)
    rows = [
        ratio("200 points: one core / two cores", serial, parallel, least=1.7),
        ratio("time: 5,000 points / 500 (10 is linear)", many[0], few[0], most=12),
        ratio("memory: 5,000 points / 500", many[1], few[1], most=12, unit="MB"),
    ]
    print_ratios("Sweeps", rows)


if __name__ == "__main__":
    main()
