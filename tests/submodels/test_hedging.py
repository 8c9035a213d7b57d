"""Tests of `HedgingQueue`, against Ching's tables and against a directly enumerated CTMC."""

import attrs
import mpmath
import numpy as np
import pytest
from scipy import stats

import hierarchy as hy
import submodels as sm
from studies import hedging_point
from tests.oracles.dense import enumerate_chain, printed, stationary

# Cases from the tables of Ching, "A model for FMS of unreliable machines". The columns are the
# machines, crews and failure rate, then the best hedging point, throughput, idle share and profit.
# The profits are those of the paper's equations, which differ from the profits that it prints.
CHING = """
4 1 0.01  5 2.774002 0.298580 129.50446
4 1 1    23 0.984613 0.000001  30.97719
4 2 1    16 1.698418 0.000668  50.85467
4 3 1    14 1.952589 0.002732  57.23961
4 4 1    14 1.992816 0.002974  58.23670
1 1 1    27 0.500000 0.000000  16.38197
2 1 1    26 0.800000 0.000000  25.77235
2 1 1    26 0.800000 0.000000  25.77235
3 1 1    24 0.937500 0.000000  29.75883
8 1 0.1   4 2.898075 0.542310 111.55089
8 2 0.1   4 2.940927 0.586804 109.28469
8 3 0.1   3 2.866729 0.601571 109.09014
"""


@pytest.mark.parametrize("row", CHING.strip().splitlines())
def test_the_optimal_queues_of_chings_tables(row):
    machines, crews, failure_rate, best, *figures = row.split()
    queue = hedging_point.best_queue(int(machines), int(crews), float(failure_rate))
    if machines != "1":  # The next test checks that row's hedging point.
        assert queue.hedging_point == int(best)
    assert [queue.solve()[name] for name in ("throughput", "idle", "profit")] == [
        *map(printed, figures)
    ]


def test_the_best_point_is_found_where_profits_differ_below_double_precision():
    """The paper prints 27. In 50-digit arithmetic the profit rises by another 1e-16, until 30."""

    def profit(h):
        # Each level has the unnormalised probabilities of the machine being down and up. They
        # follow from the top level downwards, by the balance of each cut and of each down state.
        weights = [mpmath.matrix([[0, 1]])]
        weights[0][0] = mpmath.mpf(1) / 4
        for x in range(h - 1, -1, -1):
            down, up = weights[-1]
            level_up = 3 * (down + up)
            weights.append(mpmath.matrix([[(3 * down + level_up) / (4 if x else 1), level_up]]))
        profit_rates = [
            (180 * (x > 0) - 5 * x) * sum(w) - 20 * w[0] - 5 * w[1]
            for x, w in enumerate(reversed(weights))
        ]
        return mpmath.fsum(profit_rates) / mpmath.fsum(map(sum, weights))

    with mpmath.workdps(50):
        assert (
            max(range(1, 40), key=profit) == hedging_point.best_queue(1, 1, 1).hedging_point == 30
        )
        assert 0 < profit(30) - profit(27) < 1e-15
        assert float(profit(27)) == printed("16.38197")


def random_queue(rng):
    return sm.HedgingQueue(
        machines=int(rng.integers(1, 5)),
        crews=int(rng.integers(1, 3)),
        demand_rate=rng.uniform(1, 3),
        production_rate=rng.uniform(0.5, 3),
        failure_rate=rng.choice([0, 0.05, 0.5]),
        repair_rate=rng.uniform(0.1, 2),
        hedging_point=int(rng.integers(0, 6)),
        backlog=int(rng.integers(0, 4)),
        costs=sm.Costs(price=20, inventory=1, backlog=3, rejection=7, operation=2, repair=5),
    )


@pytest.mark.parametrize("seed", range(20))
def test_random_queues_match_their_chain(seed):
    q = random_queue(np.random.default_rng(seed))

    def transitions(state):
        up, x = state
        yield (up, x + 1), up * q.production_rate * (x < q.hedging_point)
        yield (up, x - 1), q.demand_rate * (x > -q.backlog)
        yield (up - 1, x), up * q.failure_rate
        yield (up + 1, x), min(q.machines - up, q.crews) * q.repair_rate

    states, generator, _ = enumerate_chain({(q.machines, 0): 1}, transitions)
    probabilities, (up, x) = stationary(generator), np.array(states).T
    assert q.distribution().probability.values[up, x + q.backlog] == pytest.approx(
        probabilities, abs=1e-12
    )
    profit_rates = q.demand_rate * np.where(x > -q.backlog, 20, -7) - np.where(x > 0, x, -3 * x)
    profit_rates = profit_rates - 2 * up - 5 * np.minimum(q.machines - up, q.crews)
    assert q.solve()["profit"] == pytest.approx(probabilities @ profit_rates)
    assert q.reward_model().steady_state().steady_rate == pytest.approx(q.solve()["throughput"])
    profits = [attrs.evolve(q, hedging_point=h).solve()["profit"] for h in range(61)]
    assert profits[q.best_hedging_point(60)] == pytest.approx(max(profits), abs=1e-10)


@pytest.mark.parametrize("demand", [1, 1000])
@pytest.mark.sampled(1)
def test_a_queue_of_50_machines_and_10000_levels_is_accurate(demand):
    queue = sm.HedgingQueue(
        machines=50,
        crews=50,
        demand_rate=demand,
        production_rate=1,
        failure_rate=0.25,
        repair_rate=1,
        hedging_point=9999,
    )
    measures = queue.solve()
    assert measures["machines_up"] == pytest.approx(40, rel=1e-12)
    assert measures["throughput"] == pytest.approx(min(demand, 40), rel=1e-12)


def test_the_decomposition_improves_as_the_time_scales_separate():
    errors = [abs(np.subtract(*hedging_point.decomposition_error(s))) for s in (100, 1000)]
    assert errors[0] / errors[1] == pytest.approx(10, rel=0.2)


def test_bad_input_names_its_cause():
    queue = random_queue(np.random.default_rng(0))
    with pytest.raises(hy.ModelError, match="demand_rate must be positive"):
        attrs.evolve(queue, demand_rate=0)
    with pytest.raises(hy.ModelError, match="needs costs"):
        attrs.evolve(queue, costs=None).best_hedging_point()


def test_revenue_and_rejections_are_impulse_rewards():
    costs = sm.Costs(price=3, rejection=2)
    queue = sm.HedgingQueue(
        machines=0, demand_rate=1.5, production_rate=1, failure_rate=0, hedging_point=2, costs=costs
    )
    model, orders = queue.reward_model(inventory=2), np.arange(80)
    probabilities = stats.poisson.pmf(orders, 1.5 * 4)  # Only the first two orders are served.
    served, refused = np.minimum(orders, 2), np.maximum(orders - 2, 0)
    totals = {"rejection": refused, "cost": 2 * refused, "profit": 3 * served - 2 * refused}
    for reward, total in totals.items():
        moments = model.accumulated(4, reward=reward).reward_moment.values[:, 0]
        assert moments == pytest.approx([probabilities @ total, probabilities @ total**2], rel=1e-8)
        level = model.distribution(4, 2, reward=reward).service_level.item()
        assert level == pytest.approx(probabilities @ (total >= 2), abs=1e-7)
