"""Compute a week's output of eight machines, five part types and two crews.

The submodels are simulated shops. The study compares fixed, gamma and exponential processing times.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

import hierarchy as hy
from studies import report
from studies.models.machine_shop import CV, PLANT, ROUTES, WEEK, shop

AMOUNTS = np.arange(2600, 3601, 20)


def main() -> None:
    cases = {"fixed": 0, f"cv {CV}": CV, "exponential": 1}
    models = {
        name: hy.compose(PLANT, partial(shop, cv=cv), n_jobs=-1) for name, cv in cases.items()
    }
    weeks = {
        name: model.evaluate(WEEK, AMOUNTS, processing_noise=True).drop_dims("configuration")
        for name, model in models.items()
    }
    rows = [
        (name, x.reward_mean, x.reward_mean_stderr, x.reward_std, f"{x.settling_ratio:.3f}")
        for name, x in weeks.items()
    ]
    header = "processing times", "mean", "standard error", "std", "settling ratio"
    report.table("A week's output, in parts", header, rows, 1)

    realistic = models[f"cv {CV}"]
    by_type = {kind: realistic.accumulated(WEEK, 1, reward=f"throughput.{kind}") for kind in ROUTES}
    means = [(kind, x.reward_mean, x.reward_mean_stderr) for kind, x in by_type.items()]
    report.table(f"By part type, at cv {CV}", ("type", "mean", "standard error"), means, 1)
    print(f"\n{realistic.n_states:,} states need {realistic.n_submodels} distinct shops.")

    result = report.stack("processing", weeks)
    with report.figure("machine_shop", "A week of the machine shop", 2) as axes:
        hy.plot.service_level(result.squeeze("time"), axes[0])
        hy.plot.tornado(hy.sensitivity(PLANT, shop, time=WEEK), axes[1], top=8)
    report.save("machine_shop", result)


if __name__ == "__main__":
    main()
