"""`Shop` against the same shop in SimPy, and the hierarchy against a joint model there."""

from functools import partial

import attrs
import numpy as np

import hierarchy as hy
from studies.benchmarks.simpy_shop import SimpyShop
from studies.benchmarks.timing import Row, agree, alternating, one_core, ratio, show, timed
from studies.models.machine_shop import CREWS, PLANT, TIMES, WEEK, shop
from submodels.shop.simulation import ShopRun

ALL_UP = shop(dict.fromkeys(TIMES, 1))
CHANCE, PRECISION, WEEKS = 0.1, 0.001, 400


def one_shop(cv: float) -> Row:
    """SimPy runs for as long as the same standard error takes, and discards no warm-up."""
    measures = (own := attrs.evolve(ALL_UP, cv=cv)).solve()
    rate, error = measures["throughput"], measures["stderr.throughput"]
    hours, made = measures["variance_rate"] / error**2, []
    peer, ours = alternating(
        lambda: made.append(SimpyShop(own, 0).run(hours)), own.solve, repeats=3
    )
    agree("Throughput", made[0] / hours - rate, 5 * error)
    return ratio(f"all machines up, cv {cv:g}: SimPy / Shop", peer, ours, least=100)


def one_part(hours: float = 2000) -> Row:
    """The two event loops alone."""
    run = ShopRun(ALL_UP._named().layout, 0)
    rows, repeats = np.zeros((10_000, run.columns)), 5
    own = partial(run.advance, 100, rows, np.empty(0, np.uint64))
    peer, ours = alternating(lambda: SimpyShop(ALL_UP, 0).run(hours), own, repeats=repeats)
    each = (
        1e6 * peer / SimpyShop(ALL_UP, 0).run(hours),
        1e6 * ours * repeats / rows[:, run.counts].sum(),
    )
    return ratio("one simulated part: SimPy / Shop", *each, unit="µs")


def a_quantile() -> Row:
    """SimPy's time is that of some weeks, times the weeks that the same precision would take."""

    def by_hierarchy() -> tuple[hy.ComposedModel, float, float]:
        model = hy.compose(PLANT, partial(shop, precision=PRECISION))
        week = model.quantile(WEEK, CHANCE, processing_noise=True)
        return model, week.reward_quantile.item(), week.reward_quantile_stderr.item()

    ours, (model, quantile, error) = timed(by_hierarchy, 1)
    agree("The quantile's own error", error, PRECISION * quantile)
    peer, made = timed(
        lambda: [SimpyShop(ALL_UP, seed, TIMES, CREWS).run(WEEK) for seed in range(WEEKS)], 1
    )
    near = model.distribution(WEEK, [quantile - 1, quantile + 1], processing_noise=True)
    spread = (CHANCE * (1 - CHANCE)) ** 0.5 / (np.diff(near.reward_cdf).item() / 2)
    agree("The quantile", float(np.quantile(made, CHANCE)) - quantile, 4 * spread / WEEKS**0.5)
    weeks = (spread / (PRECISION * quantile)) ** 2
    what = f"the week's 10% quantile to 0.1%: {weeks:,.0f} weeks in SimPy / the hierarchy"
    return ratio(what, peer * weeks / WEEKS, ours)


def main() -> None:
    with one_core():
        hy.compose(PLANT, partial(shop, precision=0.05)).quantile(1, CHANCE, processing_noise=True)
        show("A shop, on one core", [one_shop(0.25), one_shop(1), one_part(), a_quantile()])


if __name__ == "__main__":
    main()
