"""Compute the output of two machines and an automated guided vehicle (AGV) over three shifts.

This is section III of Viswanadham and Ram. It compares a cell without repair with cells that have
time-dependent and operation-dependent failures.
"""

import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

import hierarchy as hy
from studies import report


def cell(*, repaired: bool, fails: str = "time") -> hy.Plant:
    """Return the cell's equipment. The machines share one crew, and the AGV has its own."""
    return hy.Plant(
        [
            hy.Component("machine", mttf=16, mttr=3, count=2, crew="machines", fails=fails),
            hy.Component("agv", mttf=24, mttr=2, crew="agv", fails=fails),
        ],
        crews={"machines": int(repaired), "agv": int(repaired)},
    )


def configure(up: Mapping[str, int]) -> dict[str, float] | None:
    """Return the measures. Each machine makes 10 parts an hour, and is never idle."""
    if not (up["machine"] and up["agv"]):
        return None
    return {"throughput": 10 * up["machine"], "utilization.machine": 1, "utilization.agv": 1}


CASES = {
    "no repair": cell(repaired=False),
    "time-dependent": cell(repaired=True),
    "operation-dependent": cell(repaired=True, fails="operation"),
}
PRINTED = {
    ("time-dependent", 24): "mean about 375",
    ("operation-dependent", 8): "cv 0.22",
    ("operation-dependent", 24): "cv 0.18",
}


def main() -> None:
    models = {case: hy.compose(plant, configure) for case, plant in CASES.items()}
    results = {case: model.accumulated(np.linspace(0, 24, 97)) for case, model in models.items()}

    rows = []
    for case, result in results.items():
        for hours in (8, 24):
            moments = result.sel(time=hours)
            values = moments.reward_mean, moments.reward_std, moments.reward_cv
            rows.append(
                (case, models[case].n_states, hours, *values, PRINTED.get((case, hours), ""))
            )
    header = "case", "states", "hours", "mean", "std", "cv", "printed"
    report.table("Production of the flexible cell, in parts", header, rows)
    print()

    with report.figure("flexible_cell_figure_5", "Figure 5: expected production") as ax:
        for case, result in results.items():
            ax.plot(
                result.time, result.reward_mean, "--" if "operation" in case else "-", label=case
            )
        ax.set(xlabel="time (h)", ylabel="expected production (parts)")
    with report.figure("flexible_cell_figure_6", "Figure 6: variability of production") as ax:
        for case in ("time-dependent", "operation-dependent"):
            ax.plot(results[case].time, results[case].reward_cv, label=case)
        ax.set(xlabel="time (h)", ylabel="coefficient of variation")
    report.save("flexible_cell", report.stack("case", results))


if __name__ == "__main__":
    main()
