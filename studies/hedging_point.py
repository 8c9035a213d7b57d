"""Find the optimal hedging point for unreliable machines, and reproduce the tables of Ching.

The study also measures the error of time-scale decomposition, in which the plant holds the failures
and the queue is a submodel.
"""

import sys
from collections.abc import Mapping
from pathlib import Path

import attrs
import numpy as np
import xarray as xr

sys.path.insert(0, str(Path(__file__).parents[1]))

import hierarchy as hy
import submodels as sm
from studies import report

COSTS = sm.Costs(price=60, inventory=5, operation=5, repair=20)

# Each case (machines, crews, failure rate) maps to the throughput, hedging point, idle share and
# profit that the paper prints.
TABLES: dict[str, dict[tuple[int, int, float], str]] = {
    "Table 1": {
        (4, 1, 0.01): "2.77 5 30% 131.4",
        (4, 2, 0.01): "2.77 5 30% 132.2",
        (4, 3, 0.01): "2.77 5 30% 132.2",
        (4, 4, 0.01): "2.77 5 30% 132.3",
        (4, 1, 1): "0.98 23 0% 31.0",
        (4, 2, 1): "1.70 16 0% 55.2",
        (4, 3, 1): "1.95 14 0% 77.2",
        (4, 4, 1): "1.99 14 0% 93.4",
    },
    "Table 2 (the print has the first two rows swapped)": {
        (1, 1, 1): "0.5 27 0% 17.4",
        (2, 1, 1): "0.8 26 0% 26.2",
        (3, 1, 1): "0.94 24 0% 29.9",
        (4, 1, 1): "0.98 23 0% 31.0",
    },
    "Table 3": {
        (8, 1, 0.1): "2.8 4 54% 112.2",
        (8, 2, 0.1): "2.8 4 59% 117.9",
        (8, 3, 0.1): "2.8 3 60% 123.1",
        (8, 4, 0.1): "2.8 3 60% 124.6",
        **{(8, crews, 0.1): "2.8 3 60% 124.9" for crews in range(5, 9)},
    },
}


def best_queue(machines: int, crews: int, failure_rate: float) -> sm.HedgingQueue:
    """Return the paper's queue with its optimal hedging point."""
    queue = sm.HedgingQueue(
        machines=machines,
        crews=crews,
        demand_rate=3,
        production_rate=1,
        failure_rate=failure_rate,
        repair_rate=1,
        hedging_point=0,
        costs=COSTS,
    )
    return attrs.evolve(queue, hedging_point=queue.best_hedging_point())


def decomposition_error(slowness: float) -> tuple[float, float]:
    """Return the exact and the decomposed throughput, with MTTF and MTTR scaled by `slowness`."""
    exact = attrs.evolve(
        best_queue(4, 1, 0.1), failure_rate=0.1 / slowness, repair_rate=1 / slowness
    )
    plant = hy.Plant([hy.Component("machine", mttf=10 * slowness, mttr=slowness, count=4)], crews=1)

    def configure(up: Mapping[str, int]) -> sm.HedgingQueue | None:
        return (
            attrs.evolve(exact, machines=up["machine"], failure_rate=0) if up["machine"] else None
        )

    decomposed = hy.compose(plant, configure).steady_state().steady_rate.item()
    return exact.solve()["throughput"], decomposed


def main() -> None:
    header = "machines", "crews", "failure rate", "throughput", "h", "idle", "profit", "printed"
    for title, cases in TABLES.items():
        rows = []
        for case, printed in cases.items():
            queue = best_queue(*case)
            measures = queue.solve()
            idle, profit = f"{measures['idle']:.1%}", f"{measures['profit']:.2f}"
            values = measures["throughput"], queue.hedging_point, idle, profit
            rows.append((*map(str, case), *values, printed))
        report.table(title, header, rows)
    print("\nThe printed profits do not follow from equations (9) to (11), and Table 3 prints a")
    print("throughput of 2.8 throughout. For one machine, h = 30 earns 1e-16 more than the printed")
    print("27: less than a double can show of the profit itself.")

    slowness = np.logspace(0, 4, 5)
    exact, decomposed = np.array([decomposition_error(each) for each in slowness]).T
    error = np.abs(decomposed / exact - 1)
    report.table(
        "Failures in a slow layer: 4 machines, 1 crew, mean time to failure 10 repair times",
        ("repair time / processing time", "exact", "decomposed", "relative error"),
        zip(map(int, slowness), exact, decomposed, (f"{e:.1e}" for e in error), strict=True),
        digits=6,
    )
    print()
    with report.figure(
        "hedging_decomposition", "The error falls as the time scales separate"
    ) as ax:
        ax.loglog(slowness, error, "o-")
        ax.set(xlabel="repair time / processing time", ylabel="relative error in throughput")
    columns = {"exact": ("slowness", exact), "decomposed": ("slowness", decomposed)}
    report.save("hedging_point", xr.Dataset(columns, {"slowness": slowness}))


if __name__ == "__main__":
    main()
