"""A quantile against a mean, on plants of distinct machines."""

from functools import partial

import hierarchy as hy
from studies.benchmarks.timing import alternating, ratio, show
from studies.models import scaling

MONTH, YEAR = 720, 8760


def in_stages(count: int) -> hy.ComposedModel:
    """The output is the least number up in any of three stages."""
    parts = [hy.Component(f"m{i}", mttf=200 + 9 * i, mttr=4 + i / 5) for i in range(count)]
    stages = {f"stage {k}": {part.name: 1 for part in parts[k::3]} for k in range(3)}
    return hy.compose(hy.Plant(parts, crews=2), hy.Flow(stages))


def main() -> None:
    rows = []
    cells = hy.compose(scaling.named(3), scaling.is_up)
    models = {"10 machines": in_stages(10), "12 machines": in_stages(12), "three cells": cells}
    for name, model in models.items():
        mean = partial(model.accumulated, MONTH, order=1)
        month, year = (partial(model.quantile, time, 0.1) for time in (MONTH, YEAR))
        asked = (mean, month, year) if name != "12 machines" else (mean, month)
        seconds = alternating(*asked, repeats=5)
        rows.append(ratio(f"{name}: a month's quantile / its mean", *seconds[1::-1], most=40))
        if year in asked:
            rows.append(ratio("  a year's quantile / a month's", *seconds[:0:-1], most=1.2))
    show("Quantiles", rows)


if __name__ == "__main__":
    main()
