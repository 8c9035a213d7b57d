"""100 distinct units with lognormal repairs: far beyond any chain, so they are simulated."""

import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats

sys.path.insert(0, str(Path(__file__).parents[1]))

import hierarchy as hy
from studies import report

STAGES = [[f"stage{stage}_machine{k}" for k in range(5)] for stage in range(20)]
NAMES = [name for stage in STAGES for name in stage]


def plant(crews: int) -> hy.Plant:
    """No two units fail alike, and the early stages are repaired first."""
    units = [
        hy.Component(
            name, mttf=200 + 4 * k, mttr=stats.lognorm(0.8, scale=4 + k / 25), priority=-(k // 25)
        )
        for k, name in enumerate(NAMES)
    ]
    return hy.Plant(units, crews=crews)


def configure(up: Mapping[str, int]) -> dict[str, float]:
    """Twenty stages in series. Each machine makes 10 parts an hour, and demand caps them at 40."""
    return {"throughput": min(40, *(10 * sum(up[name] for name in stage) for stage in STAGES))}


def main() -> None:
    hours, amounts = np.arange(0, 97, 4), np.arange(2400, 3841, 20)
    week_of = partial(hy.simulate, time=hours, amount=amounts, runs=2000, seed=1, n_jobs=-1)
    runs = {k: week_of(plant(k), configure) for k in (2, 3, 4)}
    result = report.stack("crews", runs)

    week = result.sel(time=96, amount=3700)
    columns = (
        week.crews,
        week.reward_mean,
        week.reward_mean_stderr,
        week.service_level,
        week.service_level_stderr,
    )
    header = "crews", "mean (parts)", "its error", "P(at least 3,700)", "its error"
    report.table(
        "100 distinct units over 96 hours, in 2,000 runs", header, zip(*columns, strict=True), 3
    )
    print()
    with report.figure("hundred_units", "The week's service level") as ax:
        hy.plot.service_level(result.sel(time=96), ax)
    report.save("hundred_units", result)


if __name__ == "__main__":
    main()
