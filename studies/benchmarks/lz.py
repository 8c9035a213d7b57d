"""Time the Lz-transform against the joint CTMC, and as the number of stations grows."""

import numpy as np

import hierarchy as hy
from studies.benchmarks.timing import check_agreement, print_ratios, ratio, timed
from studies.models import ageing

HOURS = np.linspace(10, 5000, 500)


def line(stations: int) -> hy.MultiState:
    """Return stations of 20 machines in series. Each ages differently, so no solution is reused."""
    lives = ((hy.Weibull(2.2, 1200 + 5 * k), hy.Weibull(1.8, 1000)) for k in range(stations))
    return hy.series(*(hy.parallel(*[ageing.machine(1, mttf=life)] * 20) for life in lives))


def main() -> None:
    (
        ageing.system().evaluate(1),
        ageing.joint_model().accumulated(1, order=1),
    )  # This compiles the kernels.
    lz_seconds, lz_result = timed(lambda: ageing.system().evaluate(HOURS))
    joint_seconds, joint_result = timed(lambda: ageing.joint_model().accumulated(HOURS, order=1), 1)
    check_agreement(
        "Cumulative output",
        abs(lz_result.reward_mean / joint_result.reward_mean - 1).max().item(),
        1e-9,
    )
    ten, hundred = (timed(lambda n=n: line(n).evaluate(HOURS, 100), 1)[0] for n in (10, 100))  # type: ignore[misc]
    rows = [
        ratio("15,552-state chain / Lz-transform", joint_seconds, lz_seconds, least=50),
        ratio("100 stations / 10 stations", hundred, ten, most=15),
    ]
    print_ratios("Ageing machines at 500 time points", rows)


if __name__ == "__main__":
    main()
