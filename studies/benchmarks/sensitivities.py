"""Time all 26 sensitivities of the four-cell plant, against one evaluation of the model."""

import hierarchy as hy
from studies.benchmarks.timing import check_agreement, print_ratios, ratio, time_interleaved
from studies.models import scaling

PLANT = scaling.named(4)


def main() -> None:
    mean = hy.compose(PLANT, scaling.uptime_measures).accumulated(96, order=1).reward_mean.item()
    check_agreement(
        "Mean up time",
        hy.sensitivity(PLANT, scaling.uptime_measures, time=96).baseline.item() - mean,
        1e-8,
    )
    seconds = time_interleaved(
        lambda: hy.sensitivity(PLANT, scaling.uptime_measures, time=96),
        lambda: hy.compose(PLANT, scaling.uptime_measures).accumulated(96, order=1),
        lambda: hy.sensitivity(PLANT, scaling.uptime_measures),
        lambda: hy.compose(PLANT, scaling.uptime_measures).steady_state(),
        repeats=3,
    )
    rows = [
        ratio("at 96 h: sensitivity / compose and the mean", seconds[0], seconds[1], most=5),
        ratio("long run: sensitivity / compose and steady_state", seconds[2], seconds[3], most=5),
    ]
    print_ratios("159,758 states", rows)


if __name__ == "__main__":
    main()
