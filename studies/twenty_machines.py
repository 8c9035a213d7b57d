"""Find the bottleneck of a line of 20 machines, and allocate 380 buffer places along it."""

import sys
from pathlib import Path

import attrs
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

import hierarchy as hy
from studies import report
from studies.models.whole_plants import buffered_line

WEEK, BUFFER_SIZE = 120, 20


def main() -> None:
    plant, even_flow = buffered_line(20, BUFFER_SIZE)
    week = hy.forecast(plant, even_flow, time=np.arange(0, WEEK + 1, 8))
    lost = week.lost_output.sel(time=WEEK)

    # The machine that loses most need not be the one whose repairs are best shortened.
    effects = hy.sensitivity(plant, even_flow, time=WEEK, runs=500).sel(parameter="mttr")
    rows = []
    for name in effects.component.sortby(effects.elasticity).values[:5]:
        effect = effects.sel(component=name)
        rows.append((name, lost.sel(component=name), -effect.elasticity, effect.elasticity_stderr))
    header: tuple[str, ...] = (
        "machine",
        "lost (parts)",
        "gain by 1% quicker repairs (%)",
        "standard error",
    )
    report.table(f"The bottleneck is {rows[0][0]}", header, rows, 3)

    allocation = hy.allocate_buffers(plant, even_flow, 19 * BUFFER_SIZE, time=WEEK)
    allocated_flow = attrs.evolve(even_flow, buffers=allocation.buffer_size.to_series().to_dict())
    weeks = {"even": week, "placed": hy.forecast(plant, allocated_flow, time=week.time)}
    last = report.stack("buffers", weeks).sel(time=WEEK)
    columns = last.buffers, last.reward_mean, last.reward_quantile.sel(probability=0.1)
    header = "buffers", "mean (parts)", "9 weeks in 10"
    report.table(f"Output in {WEEK} hours", header, zip(*columns, strict=True), 0)
    gain, error = allocation.gain.item(), allocation.gain_stderr.item()
    print(f"\nPlacing gains {gain:.1f} ± {error:.1f} parts.\n")

    with report.figure(
        "twenty_machines", "Even buffers, and where the room is best put", 2, 2
    ) as axes:
        hy.plot.stages(week, axes[0, 0])
        hy.plot.losses(week, axes[0, 1], top=12)
        hy.plot.fan(week, axes[1, 0])
        axes[1, 1].bar(range(1, 20), allocation.buffer_size, label="placed")
        axes[1, 1].axhline(BUFFER_SIZE, color="C1", label="even")
        axes[1, 1].set(xlabel="after machine", ylabel="room (parts)", xticks=range(1, 20, 2))
    report.save("twenty_machines", report.stack("buffers", weeks))


if __name__ == "__main__":
    main()
