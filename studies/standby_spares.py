"""Reproduce Nánási's standby system of k working positions, m spares and r repair crews.

Its steady production depends only on the ratio of the failure rate to the repair rate.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

import hierarchy as hy
from studies import report

DESIGNS = [(5, 3, 3), (5, 1, 1)]  # k, m, r
STANDBY = {"cold": 0.0, "warm": 0.5, "hot": 1.0}  # a spare's relative failure rate


def standby_model(
    design: tuple[int, int, int], standby: float, failure_rate: float = 0.2, repair_rate: float = 1
) -> hy.RewardModel:
    """Return the model of one design, in which each filled position makes one part an hour."""
    k, m, r = design
    units = hy.Component(
        "automat", mttf=1 / failure_rate, mttr=1 / repair_rate, count=k, spares=m, standby=standby
    )
    return hy.compose(hy.Plant([units], crews=r), lambda up: {"throughput": up["automat"]})


def main() -> None:
    rows = [
        (
            str(design),
            *(standby_model(design, s).steady_state().steady_rate for s in STANDBY.values()),
        )
        for design in DESIGNS
    ]
    report.table("Steady production at a ratio of 0.2", ("k, m, r", *STANDBY), rows, digits=9)
    print()

    failures, repairs = np.linspace(0.02, 1, 30), np.linspace(0.1, 2, 20)
    with report.figure(
        "standby_contours", "Figure 1: steady production, with warm spares", 2
    ) as axes:
        for ax, design in zip(axes, DESIGNS, strict=True):
            rates = [
                [
                    standby_model(design, 0.5, f, r).steady_state().steady_rate.item()
                    for f in failures
                ]
                for r in repairs
            ]
            ax.clabel(
                ax.contour(failures, repairs, rates, levels=[1, 2, 3, 4, 4.5, 4.9], colors="C0")
            )
            ax.set(
                title=f"k, m, r = {design}", xlabel="failure rate (1/h)", ylabel="repair rate (1/h)"
            )

    hours = np.linspace(0, 12, 121)
    cases = {
        f"{d}, {name}": standby_model(d, s).transient(hours)
        for d in DESIGNS
        for name, s in STANDBY.items()
    }
    result = report.stack("case", cases)
    report.curves(
        "standby_transient", "From a start with every unit up", result, "case", "expected_rate"
    )
    report.save("standby_spares", result)


if __name__ == "__main__":
    main()
