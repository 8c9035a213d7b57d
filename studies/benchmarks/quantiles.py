"""Time a quantile of the output against its mean, on plants of distinct machines."""

from functools import partial

import hierarchy as hy
from studies.benchmarks.timing import print_ratios, ratio, time_interleaved
from studies.models import scaling

MONTH, YEAR = 720, 8760


def three_stage_model(count: int) -> hy.ComposedModel:
    """Return a model whose output is the least number of machines up in any of three stages."""
    parts = [hy.Component(f"m{i}", mttf=200 + 9 * i, mttr=4 + i / 5) for i in range(count)]
    stages = {f"stage {k}": {part.name: 1 for part in parts[k::3]} for k in range(3)}
    return hy.compose(hy.Plant(parts, crews=2), hy.Flow(stages))


def main() -> None:
    rows = []
    cells = hy.compose(scaling.named(3), scaling.uptime_measures)
    models = {
        "10 machines": three_stage_model(10),
        "12 machines": three_stage_model(12),
        "three cells": cells,
    }
    for name, model in models.items():
        mean = partial(model.accumulated, MONTH, order=1)
        month, year = (partial(model.quantile, time, 0.1) for time in (MONTH, YEAR))
        queries = (mean, month, year) if name != "12 machines" else (mean, month)
        seconds = time_interleaved(*queries, repeats=5)
        rows.append(
            ratio(f"{name}: a month's quantile / its mean", seconds[1], seconds[0], most=40)
        )
        if year in queries:
            rows.append(ratio("  a year's quantile / a month's", seconds[2], seconds[1], most=1.2))
    print_ratios("Quantiles", rows)


if __name__ == "__main__":
    main()
