"""Show that a line with a batch machine is not reversible.

This is section 3.3 of Angius, Horváth and Colledani. It compares the moments of the output with
the batch machine upstream and downstream.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from studies import report
from studies.models import lines


def main() -> None:
    results = {}
    for side, figures in (("upstream", "12 and 13"), ("downstream", "14 and 15")):
        models = {
            n: lines.batches(n, upstream=side == "upstream").reward_model() for n in (1, 5, 10, 15)
        }
        by_batch_size = {
            n: lines.moments(m, np.arange(201), np.arange(101)) for n, m in models.items()
        }
        results[side] = report.stack("batch", by_batch_size)
        variables = "reward_mean", "reward_dispersion", "completion_mean", "completion_dispersion"
        title = f"Figures {figures}: the batch machine is {side}"
        report.curves(f"batch_line_{side}", title, results[side], "batch", *variables)
    result = report.stack("side", results)
    report.save("batch_line", result)

    end = result.sel(time=200)
    rows = [
        (side, size, (case := end.sel(side=side, batch=size)).reward_mean, case.reward_std**2)
        for side in results
        for size in end.batch.values
    ]
    report.table("Production by slot 200", ("batch machine", "batch", "mean", "variance"), rows)


if __name__ == "__main__":
    main()
