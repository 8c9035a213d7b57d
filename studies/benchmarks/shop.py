"""Time `Shop` against the same shop in SimPy, and the decomposition against a joint simulation."""

from functools import partial

import attrs
import numpy as np

import hierarchy as hy
from studies.benchmarks.simpy_shop import SimpyShop
from studies.benchmarks.timing import (
    Row,
    check_agreement,
    one_core,
    print_ratios,
    ratio,
    time_interleaved,
    timed,
)
from studies.models.machine_shop import CREWS, PLANT, TIMES, WEEK, shop
from submodels.shop.simulation import ShopSimulator

ALL_UP = shop(dict.fromkeys(TIMES, 1))
PROBABILITY, PRECISION, WEEKS = 0.1, 0.001, 400


def time_one_shop(cv: float) -> Row:
    """Time one shop. SimPy runs until it has the same standard error, and discards no warm-up."""
    submodel = attrs.evolve(ALL_UP, cv=cv)
    measures = submodel.solve()
    rate, error = measures["throughput"], measures["stderr.throughput"]
    hours, made = measures["variance_rate"] / error**2, []
    peer, ours = time_interleaved(
        lambda: made.append(SimpyShop(submodel, 0).run(hours)), submodel.solve, repeats=3
    )
    check_agreement("Throughput", made[0] / hours - rate, 5 * error)
    return ratio(f"all machines up, cv {cv:g}: SimPy / Shop", peer, ours, least=100)


def time_per_part(hours: float = 2000) -> Row:
    """Compare the time per simulated part of the two event loops alone."""
    run = ShopSimulator(ALL_UP._named_layout().layout, 0)
    rows, repeats = np.zeros((10_000, run.columns)), 5
    advance = partial(run.advance, 100, rows, np.empty(0, np.uint64))
    peer, ours = time_interleaved(lambda: SimpyShop(ALL_UP, 0).run(hours), advance, repeats=repeats)
    microseconds = (
        1e6 * peer / SimpyShop(ALL_UP, 0).run(hours),
        1e6 * ours * repeats / rows[:, run.counts].sum(),
    )
    return ratio("one simulated part: SimPy / Shop", *microseconds, unit="µs")


def time_quantile() -> Row:
    """Time a quantile of the week's output.

    SimPy's time is extrapolated from WEEKS replications to the number for the same precision.
    """

    def by_hierarchy() -> tuple[hy.ComposedModel, float, float]:
        model = hy.compose(PLANT, partial(shop, precision=PRECISION))
        week = model.quantile(WEEK, PROBABILITY, processing_noise=True)
        return model, week.reward_quantile.item(), week.reward_quantile_stderr.item()

    ours, (model, quantile, error) = timed(by_hierarchy, 1)
    check_agreement("The quantile's own error", error, PRECISION * quantile)
    peer, made = timed(
        lambda: [SimpyShop(ALL_UP, seed, TIMES, CREWS).run(WEEK) for seed in range(WEEKS)], 1
    )
    near = model.distribution(WEEK, [quantile - 1, quantile + 1], processing_noise=True)
    # The quantile of n samples has the asymptotic standard error sqrt(p (1 - p) / n) / density.
    error_of_one_week = (PROBABILITY * (1 - PROBABILITY)) ** 0.5 / (
        np.diff(near.reward_cdf).item() / 2
    )
    check_agreement(
        "The quantile",
        float(np.quantile(made, PROBABILITY)) - quantile,
        4 * error_of_one_week / WEEKS**0.5,
    )
    weeks = (error_of_one_week / (PRECISION * quantile)) ** 2
    label = f"the week's 10% quantile to 0.1%: {weeks:,.0f} weeks in SimPy / the hierarchy"
    return ratio(label, peer * weeks / WEEKS, ours)


def main() -> None:
    with one_core():
        hy.compose(PLANT, partial(shop, precision=0.05)).quantile(
            1, PROBABILITY, processing_noise=True
        )
        print_ratios(
            "A shop, on one core",
            [time_one_shop(0.25), time_one_shop(1), time_per_part(), time_quantile()],
        )


if __name__ == "__main__":
    main()
