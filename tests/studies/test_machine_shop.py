"""The hierarchical decomposition against a joint simulation of both failures and parts."""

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


def simulate_weeks(count):
    """Return `count` independent replications of a week in the joint simulation."""
    servers = dict.fromkeys(TIMES, 1)
    joint = partial(JointShop, servers, ROUTES, PALLETS, CV, times=TIMES, crews=CREWS)
    return [joint(seed=seed).run(WEEK) for seed in range(count)]


def assert_agrees(mean, std):
    week = model().accumulated(WEEK, processing_noise=True)
    assert week.reward_mean.item() == pytest.approx(mean, 0.01)
    assert week.reward_std.item() == pytest.approx(std, 0.05)


@pytest.mark.slow
def test_the_moments_agree_with_few_replications_and_a_control_variate():
    """The control variate is the output at the submodels' mean rates, whose moments are known."""
    table, runs = model().configurations(), simulate_weeks(60)
    failed_sets = [frozenset(table.component.values[row == 0]) for row in table.up.values]
    rates = dict(zip(failed_sets, table.throughput.values, strict=True))
    made = np.array([run.made.total() for run in runs])
    control = np.array(
        [sum(rates[down] * x for down, x in run.sojourn_times.items()) for run in runs]
    )
    regression, known = stats.linregress(control, made), model().accumulated(WEEK)
    residual_variance = np.var(made - regression.slope * control, ddof=2)
    assert_agrees(
        regression.intercept + regression.slope * known.reward_mean.item(),
        np.sqrt((regression.slope * known.reward_std.item()) ** 2 + residual_variance),
    )


@pytest.mark.slow
def test_the_moments_agree_with_many_replications():
    made = [run.made.total() for run in simulate_weeks(4000)]
    assert_agrees(np.mean(made), np.std(made, ddof=1))
