"""The Lz-transform against the joint chain, and as the number of stations grows."""

import numpy as np

import hierarchy as hy
from studies.benchmarks.timing import agree, ratio, show, timed
from studies.models import ageing

HOURS = np.linspace(10, 5000, 500)


def line(stations: int) -> hy.MultiState:
    """Stations of 20 machines. Each ages differently, so none shares another's work."""
    lives = ((hy.Weibull(2.2, 1200 + 5 * k), hy.Weibull(1.8, 1000)) for k in range(stations))
    return hy.series(*(hy.parallel(*[ageing.machine(1, mttf=life)] * 20) for life in lives))


def main() -> None:
    ageing.system().evaluate(1), ageing.joint_model().accumulated(1, order=1)  # compiles
    lz, ours = timed(lambda: ageing.system().evaluate(HOURS))
    joint, theirs = timed(lambda: ageing.joint_model().accumulated(HOURS, order=1), 1)
    agree("Cumulative output", abs(ours.reward_mean / theirs.reward_mean - 1).max().item(), 1e-9)
    ten, hundred = (timed(lambda n=n: line(n).evaluate(HOURS, 100), 1)[0] for n in (10, 100))  # type: ignore[misc]
    rows = [
        ratio("15,552-state chain / Lz-transform", joint, lz, least=50),
        ratio("100 stations / 10 stations", hundred, ten, most=15),
    ]
    show("Ageing machines at 500 time points", rows)


if __name__ == "__main__":
    main()
