"""`Shop` is checked against product-form networks, renewal theory and a reference simulator."""

import math
import pickle
from datetime import timedelta

import attrs
import numpy as np
import pytest
from scipy import stats

import hierarchy as hy
import submodels as sm
from tests.oracles.joint_shop import JointShop

THREE, LOOP = dict.fromkeys("abc", 1), [{"a": 1}, {"b": 1}, {"c": 1}]
ROUTES = {
    "gear": [{"load": 3}, {"mill": 12, "lathe": 15}],
    "shaft": [{"load": 2}, {"lathe": 8}, {"mill": 5}],
}
MACHINES, PALLETS = {"load": 1, "lathe": 1, "mill": 2}, {"gear": 3, "shaft": 2}
GEARS = sm.Shop(MACHINES, ROUTES, pallets=PALLETS, cv=0.25)


def assert_near(measures, name, value, error=0.0):
    assert abs(measures[name] - value) <= 4 * math.hypot(measures[f"stderr.{name}"], error) + 1e-9


@pytest.mark.parametrize(("cv", "rate", "error"), [(1, 2 / 3, 0), (0.5, 0.8255, 3e-4), (0, 1, 0)])
def test_a_loop_of_three_machines_has_the_reference_throughput(cv, rate, error):
    measures = sm.Shop(THREE, LOOP, pallets=4, cv=cv).solve()
    assert_near(measures, "throughput", rate, error)
    assert measures["stderr.throughput"] <= 0.002 * measures["throughput"] * (cv > 0)


@pytest.mark.parametrize(
    ("mills", "cv", "gears", "shafts", "both", "error"),
    [
        (2, 1, 0.1544, 0.0515, 0.20594, 0.00016),
        (2, 0.25, 0.1628, 0.0633, 0.22613, 0.00005),
        (1, 0.25, 0.1136, 0.0382, 0.15180, 0.00004),
    ],
)
def test_two_part_types_have_the_reference_throughputs(mills, cv, gears, shafts, both, error):
    shop = sm.Shop(MACHINES | {"mill": mills}, ROUTES, pallets=PALLETS, cv=cv, precision=0.0008)
    measures = shop.solve()
    for name, value in {"": both, ".gear": gears, ".shaft": shafts}.items():
        assert_near(measures, f"throughput{name}", value, error)


def shop_and_network(rng, **options):
    """Return a random loop with exponential times, as a shop and as a product-form network."""
    servers = {f"s{k}": [1, 1, 2, 3, math.inf][rng.integers(5)] for k in range(rng.integers(2, 5))}
    times, pallets = {name: rng.uniform(0.5, 3) for name in servers}, int(rng.integers(1, 8))
    stations = [
        sm.Station(name, service_time=times[name], servers=n) for name, n in servers.items()
    ]
    route = [{name: time} for name, time in times.items()]
    shop = sm.Shop(servers, route, pallets=pallets, cv=1, **options)
    return shop, sm.ClosedNetwork(stations, population=pallets)


@pytest.mark.sampled(6)
@pytest.mark.parametrize("seed", range(60))
def test_exponential_times_match_the_product_form_network(seed):
    shop, network = shop_and_network(np.random.default_rng(seed), seed=seed)
    measures, exact = shop.solve(), network.solve() | {"variance_rate": network.variance_rate()}
    assert set(measures) == {*exact, *(f"stderr.{name}" for name in exact)}
    for name, value in exact.items():
        assert_near(measures, name, value)
    assert measures["stderr.variance_rate"] < 0.065 * shop.variance_rate()


@pytest.mark.parametrize(
    ("pallets", "precision", "seeds"),
    [
        (4, 0.01, 300),
        pytest.param(4, 0.002, 1000, marks=pytest.mark.slow),
        pytest.param(25, 0.01, 500, marks=pytest.mark.slow),
    ],
)
def test_two_standard_errors_have_95_percent_coverage(pallets, precision, seeds):
    network = sm.ClosedNetwork([sm.Station(x, service_time=1) for x in THREE], population=pallets)
    exact = network.solve() | {"variance_rate": network.variance_rate()}
    shop = sm.Shop(THREE, LOOP, pallets=pallets, cv=1, precision=precision)
    runs = [attrs.evolve(shop, seed=seed).solve() for seed in range(seeds)]
    for name in ("throughput", "lead_time", "queue.a", "utilization.b", "variance_rate"):
        coverage = np.mean([abs(x[name] - exact[name]) <= 2 * x[f"stderr.{name}"] for x in runs])
        assert 0.9 <= coverage <= 0.99, name


@pytest.mark.sampled(3)
@pytest.mark.parametrize("seed", range(30))
def test_random_shops_match_a_reference_simulator(seed):
    rng = np.random.default_rng(seed)
    servers = {name: int(rng.integers(1, 3)) for name in "abcd"}

    def operation():
        return {
            str(x): rng.uniform(1, 4) for x in rng.choice([*servers], rng.integers(1, 4), False)
        }

    routes = {kind: [operation() for _ in range(rng.integers(1, 4))] for kind in "xyz"}
    # Without a step that all share, a pallet could keep the machine that it first took.
    routes = {kind: [{"gate": 0.3}, *route] for kind, route in routes.items()}
    servers["gate"] = 1
    pallets = {kind: int(rng.integers(1, 4)) for kind in routes}
    measures = sm.Shop(servers, routes, pallets=pallets, cv=0.4).solve()
    reference = [JointShop(servers, routes, pallets, 0.4, seed=k).run(2000) for k in range(15)]
    rates = {f"throughput.{kind}": [x.made[kind] for x in reference] for kind in routes}
    rates |= {f"utilization.{m}": [x.busy[m] / servers[m] for x in reference] for m in servers}
    for name, totals in rates.items():  # The reference has no warm-up, which costs about a part.
        assert_near(measures, name, np.mean(totals) / 2000, (stats.sem(totals) + 1) / 2000)
    assert sum(measures[f"queue.{name}"] for name in servers) == pytest.approx(
        sum(pallets.values())
    )


@pytest.mark.parametrize("times", [(1, 1, 1), (0.1, 0.2, 0.3), (3, 7, 5), (2**0.5, 1e-3, math.pi)])
@pytest.mark.parametrize("pallets", [1, 2, 3, 300])
def test_a_periodic_shop_is_solved_exactly(times, pallets):
    route = [{name: time} for name, time in zip(THREE, times, strict=True)]
    measures = sm.Shop(THREE, route, pallets=pallets).solve()
    rate = min(pallets / sum(times), 1 / max(times))
    assert measures["throughput"] == pytest.approx(rate, 1e-11)
    assert measures["utilization.b"] == pytest.approx(rate * times[1], 1e-9)
    assert measures["stderr.throughput"] == measures["variance_rate"] == 0


def test_incommensurable_fixed_times_fall_back_to_batch_means():
    routes = {"x": [{"a": 1}], "y": [{"b": 2**0.5}], "z": [{"c": math.e}]}
    measures = sm.Shop(THREE, routes, pallets=dict.fromkeys(routes, 1)).solve()
    assert_near(measures, "throughput", 1 + 0.5**0.5 + 1 / math.e)
    assert 0 < measures["stderr.throughput"] < 1e-4
    assert_near(measures, "variance_rate", 0)


def test_the_warm_up_is_left_out():
    """All 2,000 pallets begin before the quick machine, and take long to leave it."""
    measures = sm.Shop(THREE, [{"a": 0.98}, {"b": 1}], pallets=2000, cv=0.1).solve()
    assert_near(measures, "throughput", 1)
    assert measures["queue.a"] < 3


@pytest.mark.slow
def test_standard_errors_cover_queues_with_a_long_relaxation_time():
    measures = sm.Shop(THREE, LOOP, pallets=300, cv=0.1).solve()
    assert measures["throughput"] == pytest.approx(1, abs=3e-4)
    assert_near(measures, "queue.a", 100)


@pytest.mark.parametrize(
    ("time", "mean", "variance"),
    [
        (hy.Fixed(2), 2, 0),
        (hy.PhaseType.erlang(4, 2), 2, 1),
        (hy.Weibull(2, 2), math.pi**0.5, 4 - math.pi),
        (stats.uniform(1, 2), 2, 1 / 3),
        (stats.rv_discrete(values=([1, 3], [0.5, 0.5])), 2, 1),
        (2, 2, 4 * 1.5**2),
        (timedelta(minutes=120), 2, 4 * 1.5**2),
        ("120 min", 2, 4 * 1.5**2),
        (hy.Fixed("120 min"), 2, 0),
        (hy.PhaseType.erlang(4, "120 min"), 2, 1),
        (hy.Weibull(2, "120 min"), math.pi**0.5, 4 - math.pi),
    ],
)
def test_one_machine_is_a_renewal_process(time, mean, variance):
    measures = sm.Shop({"a": 1}, [{"a": time}], pallets=2, cv=1.5, precision=0.004).solve()
    assert_near(measures, "throughput", 1 / mean)
    assert_near(measures, "variance_rate", variance / mean**3)


def test_a_heavy_tail_lengthens_the_run_or_raises_an_error():
    rare = stats.rv_discrete(values=([1, 1e5], [1 - 1e-5, 1e-5]))
    for time in (rare, stats.lognorm(2)):
        measures = sm.Shop({"a": 1}, [{"a": time}], pallets=1, precision=0.3).solve()
        assert_near(measures, "throughput", 1 / time.mean(), 1e-5)
        assert_near(measures, "variance_rate", time.var() / time.mean() ** 3)
    with pytest.raises(hy.ConvergenceError, match="too long a tail"):
        sm.Shop({"a": 1}, [{"a": stats.pareto(1.5)}], pallets=1).solve()


@pytest.mark.parametrize("cv", [0, 0.5])
def test_a_mix_gives_the_shares_of_the_output(cv):
    routes = {"x": [{"a": 1}], "y": [{"a": 4}], "z": [{"b": 1}]}
    shop = sm.Shop({"a": 1, "b": 0}, routes, pallets=3, mix={"x": 60, "y": 30, "z": 10}, cv=cv)
    measures = shop.solve()
    assert_near(measures, "throughput", 1 / 2)
    assert_near(measures, "lead_time", 6)
    assert measures["throughput.x"] == pytest.approx(2 * measures["throughput.y"], 1e-4)
    assert measures["throughput.z"] == measures["utilization.b"] == 0


def test_the_quickest_free_machine_is_taken_and_equal_ones_take_turns():
    measures = sm.Shop(THREE, [{"a": 2, "b": 2, "c": 3}], pallets=1).solve()
    assert [measures[f"utilization.{name}"] for name in THREE] == pytest.approx([0.5, 0.5, 0])


def test_a_type_that_cannot_be_finished_is_left_out():
    measures = sm.Shop(MACHINES | {"lathe": 0}, ROUTES, pallets=PALLETS).solve()
    assert (measures["throughput"], measures["lead_time"]) == pytest.approx((1 / 6, 18))
    assert measures["throughput.shaft"] == measures["queue.lathe"] == 0
    assert not any(sm.Shop(MACHINES | {"load": 0}, ROUTES, pallets=PALLETS).solve().values())


def test_isomorphic_shops_have_one_key_and_identical_results():
    new = {"load": "z", "lathe": "y", "mill": "x", "gear": "q", "shaft": "p"}

    def renamed(given):
        return {new[name]: value for name, value in reversed(given.items())}

    routes = {kind: [*map(renamed, route)] for kind, route in renamed(ROUTES).items()}
    other = sm.Shop(renamed(MACHINES), routes, pallets=renamed(PALLETS), cv=0.25)
    expected = {".".join(new.get(w, w) for w in n.split(".")): x for n, x in GEARS.solve().items()}
    assert other.solve() == expected
    assert other.canonical()[0] == GEARS.canonical()[0]
    for change in (
        {"cv": 0.3},
        {"seed": 1},
        {"precision": 0.01},
        {"pallets": PALLETS | {"gear": 2}},
    ):
        assert attrs.evolve(GEARS, **change).canonical()[0] != GEARS.canonical()[0]


def test_equal_shops_give_equal_results():
    one, other = (sm.Shop({"a": 1}, [{"a": stats.lognorm(0.3, scale=2)}], pallets=1) for _ in "12")
    assert (one, hash(one)) == (other, hash(other))
    assert pickle.loads(pickle.dumps(one)).solve() == other.solve()
    assert one != sm.Shop({"a": 1}, [{"a": stats.lognorm(0.3, scale=3)}], pallets=1)
    assert attrs.evolve(one, seed=1).solve() != one.solve()


def test_configure_passes_up_as_it_is(tmp_path):
    group = hy.Group("lamps", [hy.Component("lamp", mttf=50, mttr=1)], count=2)
    parts = [hy.Component(name, mttf=900, mttr=100, fails="operation") for name in "ab"]

    def configure(up):
        return sm.Shop(up, [{"a": 0.5, "b": 0.5}], pallets=2)

    for _ in range(2):
        model = hy.compose(hy.Plant([*parts, group]), configure, cache=tmp_path)
        assert model.n_submodels == 3
        assert model.steady_state().steady_rate.item() == pytest.approx(3.6)
    table = model.configurations()
    assert (table["utilization.a"] == table.up.sel(component="a")).all()


@pytest.mark.parametrize(
    ("mean", "fixed"), [(timedelta(seconds=20), timedelta(seconds=10)), ("20 s", "10 s")]
)
def test_timedeltas_and_text_are_converted_to_the_unit_of_the_plant(mean, fixed):
    plant = hy.Plant([hy.Component("a", mttf=900, mttr=100)], time_unit="min")
    route = [{"a": mean}, {"a": hy.Fixed(fixed)}]
    model = hy.compose(plant, lambda up: sm.Shop(up, route, pallets=1))
    assert model.steady_state().steady_rate.item() == pytest.approx(1.8)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"machines": {"load": 1, "lathe": 1, "mil": 1}}, "unknown machine 'mill'.*'mil'"),
        ({"machines": MACHINES | {"mill": 1.5}}, "servers of 'mill'"),
        ({"machines": MACHINES | {"other": -1}}, "servers of 'other'"),
        ({"machines": ["load"]}, "machines must be a mapping"),
        ({"routes": {}}, "list of operations"),
        ({"routes": ROUTES | {"gear": {"load": 3}}}, "'gear'.*list of operations"),
        ({"routes": ROUTES | {"gear": [{}]}}, "operation 1 must map"),
        ({"routes": ROUTES | {"gear": [{"load": 0}]}}, "operation 1 on 'load' must be positive"),
        ({"routes": ROUTES | {"gear": [{"load": "0 min"}]}}, "on 'load' must be positive"),
        ({"routes": ROUTES | {"gear": [{"load": "3 parsecs"}]}}, "operation 1 on 'load'.*parsecs"),
        ({"routes": ROUTES | {"gear": [{"load": hy.Uncertain(1, cv=1)}]}}, "Uncertain"),
        ({"routes": ROUTES | {"gear": [{"load": hy.Weibull(2, 1, 5)}]}}, "no age"),
        ({"routes": ROUTES | {"gear": [{"load": stats.pareto(0.5)}]}}, "'load' has the mean inf"),
        ({"routes": ROUTES | {"gear": [{"load": stats.norm(1, 1)}]}}, "positive times"),
        ({"routes": ROUTES["gear"]}, "routes must be by part type"),
        ({"pallets": 5}, "mix="),
        ({"pallets": {"gear": 3}}, "nothing for 'shaft'"),
        ({"pallets": PALLETS | {"gears": 1}}, "unknown part type 'gears'"),
        ({"pallets": dict.fromkeys(ROUTES, 0)}, "0 for every"),
        ({"mix": PALLETS}, "pallets is one number"),
        ({"pallets": 5, "mix": {"gear": -1, "shaft": 2}}, "mix"),
        ({"cv": 25}, "25% is 0.25"),
        ({"precision": 0}, "precision"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(hy.ModelError, match=words):
        attrs.evolve(GEARS, **changes).solve()


def test_the_work_limit_warns_with_the_precision_reached():
    with hy.limits(work=5e9), pytest.warns(UserWarning, match="precision was only"):
        measures = sm.Shop(THREE, LOOP, pallets=4, cv=1, precision=1e-5).solve()
    assert_near(measures, "throughput", 2 / 3)


def test_a_closed_network_without_product_form_recommends_a_shop():
    mill = sm.Station("mill", service_time={"gear": 1, "shaft": 2})
    with pytest.raises(hy.ModelError, match="Shop"):
        sm.ClosedNetwork([mill], population=PALLETS)
