"""Simulate 100 distinct units with lognormal repairs, to choose the crews and rank the losses."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

import hierarchy as hy
from studies import report
from studies.models.whole_plants import parallel_stages


def main() -> None:
    hours, amounts = np.arange(0, 97, 4), np.arange(2400, 3841, 20)
    result = report.stack(
        "crews",
        {
            k: hy.forecast(*parallel_stages(100, k), time=hours, amount=amounts, lot=3700)
            for k in (2, 3, 4)
        },
    )

    week = result.sel(time=96, amount=3700).squeeze(["lot", "pool"])
    columns = {
        "crews": week.crews,
        "mean (parts)": week.reward_mean,
        "standard error": week.reward_mean_stderr,
        "P(at least 3,700)": week.service_level,
        "3,700 by, 9 in 10 (h)": week.due_date.sel(probability=0.9),
        "crews' load": week.crew_utilization,
    }
    report.table(
        "100 distinct units over 96 hours", list(columns), zip(*columns.values(), strict=True), 3
    )
    print()
    with report.figure("hundred_units", "The week, and with three crews its losses", 2, 2) as axes:
        hy.plot.service_level(result.sel(time=96), axes[0, 0])
        hy.plot.fan(result.sel(crews=3), axes[0, 1], shortfall=True)
        hy.plot.losses(result.sel(crews=3), axes[1, 0], top=12)
        hy.plot.stages(result.sel(crews=3), axes[1, 1])
    report.save("hundred_units", result)


if __name__ == "__main__":
    main()
