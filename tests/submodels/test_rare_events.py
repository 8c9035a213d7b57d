"""Simulated nets and shops with rare, costly events are checked against exact answers.

The answers come from the renewal-reward theorem, the exact solver of nets, and product forms.
"""

import math
import warnings

import numpy as np
import pytest
from scipy import stats

import hierarchy as hy
import submodels as sm
from tests.submodels.petri.test_simulation import net_of, step

OUTPUT = {"throughput": "X(done)"}
DONE = step("done", "w", "v", rate=1), step("next", "v", "w")
TICK = step("tick", "", "", rate=1)  # This keeps events coming while the output stands still.


def solved(model, work=5e9, **options):
    """Return the measures from a run of at most `work` / 5,000 events, however imprecise."""
    with hy.limits(work=work), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*precision was only")
        if isinstance(model, sm.Shop):
            return model.solve()
        return model.solve(method="simulation", **options)


def assert_covered(measures, exact, widest):
    """Assert that three errors reach the exact throughput, and that one is at most `widest`."""
    assert abs(measures["throughput"] - exact) <= 3 * measures["stderr.throughput"]
    assert 0 < measures["stderr.throughput"] <= widest


def timeout_net(limit, repair, *others):
    """Return a net in which work of rate 1 is given up after `limit`, and its throughput."""
    timeout = step("timeout", "w", "x", delay=hy.Fixed(limit))
    back = step("back", "x", "w", delay=hy.Fixed(repair))
    late = math.exp(-limit)
    net = net_of({"w": 1}, *DONE, timeout, back, *others, measures=OUTPUT)
    return net, (1 - late) / (1 - late + late * repair)


def jam_net(probability, *recovery, repair):
    """Return a net whose parts jam with `probability` for the mean time `repair`."""
    choice = (
        step("next", "v", "w", weight=1 - probability),
        step("jam", "v", "x", weight=probability),
    )
    return net_of({"w": 1}, DONE[0], *choice, *recovery, measures=OUTPUT), 1 / (
        1 + probability * repair
    )


def watchdog_net(limit, repair, first, second):
    """Return a net whose timeout spans two stages of work, so that it has no direct rival."""
    return net_of(
        {"a": 1, "w": 1},
        step("first", "a", "b", **first),
        step("done", "bw", "v", **second),
        step("next", "v", "aw"),
        step("timeout", "w", "x", delay=hy.Fixed(limit)),
        step("drop_a", "xa", "y"),
        step("drop_b", "xb", "y"),
        step("back", "y", "aw", delay=hy.Fixed(repair)),
        measures=OUTPUT,
    )


def overflow_net(size, load, repair):
    """Return a queue whose server breaks down when `size` parts wait."""
    come = step("come", "", "q", rate=load, inhibitors={"x": 1})
    burst = sm.Immediate("burst", inputs={"q": size}, outputs={"x": 1})
    back = step("back", "x", "", rate=1 / repair)
    return net_of({}, come, step("done", "q", "", rate=1), burst, back, measures=OUTPUT)


@pytest.mark.parametrize("others", [(), (TICK,)], ids=["alone", "with a clock"])
def test_a_timeout_that_has_never_fired_widens_the_error(others):
    net, exact = timeout_net(18, 3e6, *others)
    with hy.limits(work=5e9), pytest.warns(UserWarning, match="'timeout' had fired only 0 times"):
        measures = net.solve()
    assert_covered(measures, exact, widest=1.5 * (1 - exact))
    assert measures["throughput.timeout"] == 0 < measures["stderr.throughput.timeout"]
    assert measures["tokens.x"] == 0 < measures["stderr.tokens.x"]


def test_an_event_that_could_cost_most_of_the_output_is_refused():
    with pytest.raises(hy.ConvergenceError, match="'timeout' had fired only 0.*structure layer"):
        timeout_net(25, 1e12)[0].solve()
    with pytest.raises(hy.ConvergenceError, match="'jam' had fired only 0"):
        jam_net(1e-12, repair=math.inf)[0].solve(method="simulation")  # The jam is a deadlock.


@pytest.mark.parametrize(
    "recovery",
    [
        [step("back", "x", "w", rate="#x / 5e8")],
        [step("call", "x", "y", rate=1), step("back", "y", "w", delay=hy.Fixed(5e8)), TICK],
        [step("back", "x", "w", delay=stats.lognorm(3, scale=5e8 * math.exp(-4.5)))],
        [
            step("clear", "x", "w", weight=1 - 1e-4),
            step("break", "x", "y", weight=1e-4),
            step("back", "y", "w", delay=hy.Fixed(5e12)),
        ],
    ],
    ids=["rate from the marking", "two stages", "heavy tail", "rare within rare"],
)
def test_a_tiny_weight_widens_the_error_by_its_cost(recovery):
    net, exact = jam_net(1e-10, *recovery, repair=5e8)
    assert_covered(solved(net), exact, widest=2 * (1 - exact))


@pytest.mark.parametrize(
    ("net", "exact"),
    [
        timeout_net(60, 1e9),
        jam_net(1e-12, step("back", "x", "w", rate=0.01), repair=100),
        (watchdog_net(200, 1e5, {"rate": 2}, {"rate": 2}), 1),
        (watchdog_net(1.2, 1e12, {"delay": hy.Fixed(0.4)}, {"delay": stats.uniform(0.5, 0.2)}), 1),
        (overflow_net(100, 0.5, 1e4), 0.5),
    ],
    ids=["remote timeout", "harmless jam", "remote watchdog", "bounded stages", "remote overflow"],
)
def test_a_negligible_event_costs_neither_time_nor_precision(net, exact):
    with hy.limits(work=1e10):
        measures = net.solve(method="simulation", precision=0.004)
    assert_covered(measures, exact, widest=0.004 * exact)


@pytest.mark.parametrize("work", [hy.Fixed(1), stats.uniform(0.5, 1)], ids=["fixed", "uniform"])
def test_a_timeout_that_always_loses_changes_nothing(work):
    """It would deadlock the net."""
    plain = step("done", "w", "v", delay=work), step("next", "v", "w", rate=1)
    timeout = step("timeout", "w", "x", delay=hy.Fixed(1.6))
    with hy.limits(work=5e9):
        measures = net_of({"w": 1}, *plain, timeout, measures=OUTPUT).solve()
    assert_covered(measures, 0.5, widest=0.001)
    assert measures["stderr.throughput.timeout"] == measures["stderr.tokens.x"] == 0


def test_a_periodic_net_with_a_timeout_that_always_loses_stays_exact():
    net = watchdog_net(3, 1e9, {"delay": hy.Fixed(1)}, {"delay": hy.Fixed(1)})
    measures = net.solve()
    assert (measures["throughput"], measures["stderr.throughput"]) == (pytest.approx(0.5), 0)


def test_a_rare_choice_is_not_mistaken_for_a_period():
    done = step("done", "w", "v", delay=hy.Fixed(1))
    choice = step("next", "v", "w"), step("jam", "v", "x", weight=1e-10)
    back = step("back", "x", "w", delay=hy.Fixed(1e8))
    net = net_of({"w": 1}, done, *choice, back, measures=OUTPUT)
    assert_covered(solved(net), 1 / 1.01, widest=0.02)


@pytest.mark.slow
def test_a_marking_that_was_never_reached_widens_the_error():
    net = overflow_net(20, 0.5, 1e5)
    assert_covered(solved(net, work=1e10), net.solve()["throughput"], widest=0.1)


@pytest.mark.slow
def test_the_warm_up_outlasts_a_slow_start():
    """The net works twice as fast after a running-in time that is longer than the first step."""
    slow, fast = step("early", "n", "n", rate=1), step("late", "r", "r", rate=2)
    run_in = step("run_in", "n", "r", delay=hy.Fixed(4e5))
    net = net_of({"n": 1}, slow, fast, run_in, measures={"throughput": "X(early) + X(late)"})
    assert_covered(net.solve(), 2, widest=0.004)


def test_a_very_long_delay_does_not_make_exponential_firings_simultaneous():
    idle = step("idle", "x", "x", delay=hy.Fixed(1e9))
    net = net_of({"w": 1}, *DONE, idle, measures=OUTPUT)
    assert_covered(net.solve(precision=0.004), 1, widest=0.004)


def test_an_expectation_that_was_always_zero_has_an_error():
    queue = step("come", "", "q", rate=0.5), step("done", "q", "", rate=1)
    measures = solved(net_of({}, *queue, measures={"excess": "E(Max[#q - 25, 0])"}), precision=0.01)
    assert measures["excess"] == 0
    assert 0.5**25 < measures["stderr.excess"] < 0.01  # The first is its value in an M/M/1 queue.


def test_the_tail_of_a_delay_that_is_seldom_enabled_widens_the_error():
    repair = stats.rv_discrete(values=([1, 1e7], [1 - 1e-6, 1e-6]))
    net, exact = jam_net(0.002, step("back", "x", "w", delay=repair), repair=repair.mean())
    assert_covered(solved(net), exact, widest=2 * (1 - exact))


def rare_type_shop(share, time, **options):
    """Return a machine with a rare, slow part type, and its throughput."""
    routes, mix = {"usual": [{"a": 1}], "rare": [{"a": time}]}, {"usual": 1 - share, "rare": share}
    shop = sm.Shop({"a": 1}, routes, pallets=2, mix=mix, **options)
    return shop, 1 / (1 - share + share * time)


@pytest.mark.parametrize("cv", [0, 1])
def test_a_part_type_that_was_never_released_widens_the_error(cv):
    shop, exact = rare_type_shop(1e-9, 5e7, cv=cv)
    measures = solved(shop)
    assert_covered(measures, exact, widest=1.5 * (1 - exact))
    assert measures["throughput.rare"] == 0 < measures["stderr.throughput.rare"]


def test_a_route_that_outlasts_the_run_is_refused_only_if_it_holds_up_the_others():
    def shop(second_machine):
        routes = {"quick": [{"a": 1}], "slow": [{"oven": 1e10}, {second_machine: 1e10}]}
        return sm.Shop({"a": 1, "oven": 1}, routes, pallets={"quick": 1, "slow": 1}, cv=0.5)

    with pytest.raises(hy.ConvergenceError, match="takes 1e.10 had started only 0 times"):
        shop("a").solve()
    assert_covered(shop("oven").solve(), 1, widest=0.002)


def test_a_missed_tail_does_not_mislead_the_control_variates():
    time = stats.rv_discrete(values=([0.001, 5e5], [1 - 1e-8, 1e-8]))
    shop = sm.Shop({"a": 1, "b": 1}, [{"a": 1}, {"b": time}], pallets=1, cv=0.3, precision=0.01)
    assert_covered(shop.solve(), 1 / (1 + time.mean()), widest=0.01)


def test_a_machine_that_was_never_idle_has_an_error():
    measures = sm.Shop({"a": 1, "b": 1}, [{"a": 1}, {"b": 0.3}], pallets=14, cv=1).solve()
    idle = 0.3**14 * 0.7 / (1 - 0.3**15)  # as in an M/M/1/14 queue
    assert idle / 2 < measures["stderr.utilization.a"] < 1e-4


def log_uniform(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def rarity_and_duration(rng):
    """Return a probability, and a duration with which such events cost 0.3% to 15% of the time.

    The mean count of the events in a run of a million steps is between 0.01 and 300.
    """
    probability = log_uniform(rng, 1e-8, 3e-4)
    return probability, log_uniform(rng, 0.003, 0.15) / probability


def random_timeout(rng):
    probability, repair = rarity_and_duration(rng)
    return timeout_net(-math.log(probability), repair, *[TICK][: rng.integers(2)])


def random_watchdog(rng):
    probability, repair = rarity_and_duration(rng)
    work = stats.gamma(2, scale=0.5)
    limit = work.isf(probability)
    busy = stats.gamma(3, scale=0.5).cdf(limit) + limit * probability  # E min(work, limit)
    net = watchdog_net(limit, repair, {"rate": 2}, {"rate": 2})
    return net, (1 - probability) / (busy + probability * repair)


def random_jam(rng):
    probability, repair = rarity_and_duration(rng)
    delay = [
        hy.Fixed(repair),
        stats.expon(scale=repair),
        stats.lognorm(1, scale=repair * math.exp(-0.5)),
    ][rng.integers(3)]
    return jam_net(probability, step("back", "x", "w", delay=delay), repair=repair)


def random_failure(rng):
    """Return a loop of pallets, whose first machine can fail only while it holds them all."""
    probability, repair = rarity_and_duration(rng)
    pallets, speed = int(rng.integers(2, 6)), rng.uniform(0.3, 0.6)
    fail = step("fail", "u", "x", rate=probability / speed**pallets, guard=f"#a == {pallets}")
    loop = step("done", "au", "bu", rate=1), step("return", "b", "a", rate=speed)
    back = step("back", "x", "u", rate=1 / repair)
    net = net_of({"b": pallets, "u": 1}, *loop, fail, back, measures=OUTPUT)
    return net, net.solve()["throughput"]


def random_overflow(rng):
    probability, repair = rarity_and_duration(rng)
    load = rng.uniform(0.3, 0.7)
    net = overflow_net(round(math.log(10 * probability) / math.log(load)), load, repair / 5)
    return net, net.solve()["throughput"]


def random_rare_type(rng):
    cv, seed = float(rng.choice([0.3, 1])), int(rng.integers(1000))
    return rare_type_shop(*rarity_and_duration(rng), cv=cv, seed=seed, precision=0.01)


def random_long_draw(rng):
    """Return one pallet in a loop, with an operation that is quick but now and then very slow."""
    probability, duration = rarity_and_duration(rng)
    duration /= 20  # The operation then takes under 1% of the time.
    time = stats.rv_discrete(values=([0.001, duration], [1 - probability, probability]))
    route, seed = [{"a": 1}, {"b": time}], int(rng.integers(1000))
    shop = sm.Shop({"a": 1, "b": 1}, route, pallets=1, cv=0.3, seed=seed, precision=0.01)
    return shop, 1 / (1 + time.mean())


@pytest.mark.slow
@pytest.mark.parametrize(
    "draw",
    [
        random_timeout,
        random_watchdog,
        random_jam,
        random_failure,
        random_overflow,
        random_rare_type,
        random_long_draw,
    ],
)
def test_two_errors_hold_the_exact_throughput_despite_rare_events(draw):
    n_models, scores = 30, []
    for seed in range(n_models):
        model, exact = draw(np.random.default_rng(seed))
        try:
            measures = solved(model, precision=0.01, seed=seed)
        except hy.ConvergenceError:
            continue
        scores.append(abs(measures["throughput"] - exact) / measures["stderr.throughput"])
    covered = sum(score <= 2 for score in scores)
    print(f"{draw.__name__}: {covered} of {len(scores)}, median score {np.median(scores):.2f}")
    assert len(scores) >= 0.7 * n_models
    assert covered >= 0.9 * len(scores)
    assert np.median(scores) > 0.1  # The errors are not inflated tenfold.
