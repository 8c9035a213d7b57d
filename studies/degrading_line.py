"""Show that a larger buffer gives more output, but not always a steadier one.

This is section 3.2 of Angius, Horváth and Colledani, on a line of two degrading machines.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from studies import report
from studies.models import lines


def main() -> None:
    models = {buffer: lines.degrading(buffer).reward_model() for buffer in (5, 10, 50, 100)}
    slots, lots = np.arange(801), np.arange(0, 1001, 10)
    result = report.stack("buffer", {b: lines.moments(m, slots, lots) for b, m in models.items()})

    end, states = result.sel(time=800), [model.n_states for model in models.values()]
    columns = end.buffer, states, end.reward_mean, end.reward_dispersion, ["", "2800", "", ""]
    header = "buffer", "reachable states", "mean", "dispersion", "printed mean"
    report.table("Two degrading machines, by slot 800", header, zip(*columns, strict=True))
    print()

    attributes = {"long_name": "variance of the completion time", "units": "slot^2"}
    result["completion_variance"] = (result.completion_std**2).assign_attrs(attributes)
    variables = "reward_mean", "reward_dispersion", "completion_mean", "completion_variance"
    report.curves("degrading_line", "Figures 8 and 9", result, "buffer", *variables)
    report.save("degrading_line", result)


if __name__ == "__main__":
    main()
