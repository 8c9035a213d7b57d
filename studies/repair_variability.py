"""Show that the output is skewed, and the more so the more the repair times vary.

This is section 3.2.1 of Angius, Horváth and Colledani.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from studies import report
from studies.models import lines

CASES = {"0.5": 0.5, "geometric": None, "2": 2.0}  # the repair time's coefficient of variation


def main() -> None:
    models = {name: lines.varied_repairs(cv).reward_model() for name, cv in CASES.items()}
    slots, lots = np.arange(20, 2001, 20), np.arange(20, 1001, 20)
    result = report.stack("cv", {cv: lines.moments(m, slots, lots, 3) for cv, m in models.items()})

    rows = []
    for cv, model in models.items():
        skewness = result.reward_skewness.sel(cv=cv, time=[200, 2000])
        exact, normal = model.distribution(200, 110), model.bounds(200, 110, order=2)
        rows.append((cv, *skewness, exact.reward_cdf, normal.cdf_normal))
    header = (
        "repair cv",
        "skewness, slot 200",
        "slot 2000",
        "P(<= 110 parts by slot 200)",
        "if normal",
    )
    report.table("Two machines, with repairs of 10 slots on average", header, rows)
    print("\nThe paper's two geometric stages cannot have a cv below 0.63; 0.5 takes three.\n")

    variables = "reward_mean", "reward_skewness", "completion_mean", "completion_skewness"
    report.curves("repair_variability", "Figures 10 and 11", result, "cv", *variables)
    report.save("repair_variability", result)


if __name__ == "__main__":
    main()
