"""The hierarchy against one plain simulation of both failures and parts."""

from functools import cache, partial

import numpy as np
import pytest
from scipy import stats

import hierarchy as hy
from studies.models.machine_shop import CREWS, CV, PALLETS, PLANT, ROUTES, TIMES, WEEK, shop
from tests.oracles.joint_shop import JointShop

pytestmark = pytest.mark.filterwarnings("error:The submodels settle")


@cache
def model():
    return hy.compose(PLANT, partial(shop, precision=0.01))


def weeks(count):
    servers = dict.fromkeys(TIMES, 1)
    joint = partial(JointShop, servers, ROUTES, PALLETS, CV, times=TIMES, crews=CREWS)
    return [joint(seed=seed).run(WEEK) for seed in range(count)]


def assert_agrees(mean, deviation):
    week = model().accumulated(WEEK, processing_noise=True)
    assert week.reward_mean.item() == pytest.approx(mean, 0.01)
    assert week.reward_std.item() == pytest.approx(deviation, 0.05)


def test_in_few_weeks_that_are_paired_with_their_own_configurations():
    """The rates along each week's failures have known moments, so only the rest is sampled."""
    table, runs = model().configurations(), weeks(60)
    downs = [frozenset(table.component.values[row == 0]) for row in table.up.values]
    rates = dict(zip(downs, table.throughput.values, strict=True))
    made = np.array([run.made.total() for run in runs])
    paired = np.array([sum(rates[down] * x for down, x in run.stays.items()) for run in runs])
    line, known = stats.linregress(paired, made), model().accumulated(WEEK)
    rest = np.var(made - line.slope * paired, ddof=2)
    assert_agrees(
        line.intercept + line.slope * known.reward_mean.item(),
        np.sqrt((line.slope * known.reward_std.item()) ** 2 + rest),
    )


@pytest.mark.slow
def test_in_many_weeks():
    made = [run.made.total() for run in weeks(4000)]
    assert_agrees(np.mean(made), np.std(made, ddof=1))
