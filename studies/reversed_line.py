"""Show that reversing a line leaves the asymptotic variance rate of its output unchanged.

This is section 3.4.1 of Angius, Horváth and Colledani.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from studies import report
from studies.models import lines


def main() -> None:
    orders = (5, 5, 2), (2, 5, 5), (5, 2, 5)
    models = {
        "-".join(map(str, order)): lines.two_state_line(*order).reward_model() for order in orders
    }
    grid = np.arange(201)
    result = report.stack("buffers", {b: lines.moments(m, grid, grid) for b, m in models.items()})

    rows = []
    for buffers, model in models.items():
        end, limit = result.sel(buffers=buffers, time=200), model.steady_state()
        rows.append(
            (buffers, end.reward_mean, end.reward_std**2, limit.steady_rate, limit.variance_rate)
        )
    header = "buffers", "mean, slot 200", "variance", "long-run rate", "variance rate"
    report.table("Four machines", header, rows, digits=7)
    print("\nThe first two lines are each other's reverse, so their curves coincide.\n")

    variables = "reward_mean", "reward_dispersion", "completion_mean", "completion_dispersion"
    report.curves("reversed_line", "Figures 17 and 18", result, "buffers", *variables)
    report.save("reversed_line", result)


if __name__ == "__main__":
    main()
