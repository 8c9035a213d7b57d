"""Show that a third crew adds little to the output of three machines, but reduces its variance.

This is section 3.1 of Angius, Horváth and Colledani.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from studies import report
from studies.models import lines


def main() -> None:
    models = {crews: lines.parallel_machines(crews) for crews in (1, 2, 3)}
    grid = np.linspace(0, 10, 101)
    result = report.stack("crews", {k: lines.moments(m, grid, grid) for k, m in models.items()})

    limits = report.stack("crews", {k: model.steady_state() for k, model in models.items()})
    columns = (
        limits.crews,
        limits.steady_rate,
        limits.limiting_dispersion,
        limits.limiting_completion_dispersion,
    )
    header = "crews", "rate", "dispersion of production", "of completion time"
    report.table("Three parallel machines in the long run", header, zip(*columns, strict=True), 8)
    two_crews = result.sel(crews=2, time=10, lot=10)
    rows = [
        ("production by time 10", two_crews.reward_mean, 0.3709 + 1.963 * 10),
        ("time for a lot of 10", two_crews.completion_mean, -0.1183 + 0.5092 * 10),
    ]
    report.table("Means with two crews", ("", "computed", "printed closed form"), rows)
    print()

    variables = "reward_mean", "reward_dispersion", "completion_mean", "completion_dispersion"
    report.curves("parallel_machines", "Figures 5 and 6", result, "crews", *variables)
    report.save("parallel_machines", result)


if __name__ == "__main__":
    main()
