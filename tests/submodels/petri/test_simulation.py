"""Simulated nets are checked against exact solutions and results from queueing theory."""

import math
from datetime import timedelta

import attrs
import numpy as np
import pytest
from scipy import stats

import hierarchy as hy
import submodels as sm
from studies.models import kanban
from tests.oracles import nets


def step(name, source, target, **options):
    """Return a transition whose input and output places are the letters of two strings."""
    arcs = {"inputs": dict.fromkeys(source, 1), "outputs": dict.fromkeys(target, 1)}
    is_timed = options.keys() & {"rate", "delay"}
    return (sm.Timed if is_timed else sm.Immediate)(name, **arcs, **options)


def net_of(places, *transitions, **options):
    """Return a net in which the places that `places` leaves out are empty."""
    named = {place: 0 for each in transitions for place in (*each.inputs, *each.outputs)}
    return sm.PetriNet(named | places, transitions, **options)


def assert_near(measures, name, value, slack=1e-9):
    assert abs(measures[name] - value) <= 4.5 * measures[f"stderr.{name}"] + slack, name


def machine_repair(delay):
    """Return a machine-repair net with four machines, one crew and this repair time."""
    fail = step("fail", "u", "d", rate=1 / 20, servers=math.inf)
    measures = {"throughput": "X(mend)", "stop": "E(#d) / X(mend)"}
    return net_of({"u": 4}, fail, step("mend", "d", "u", delay=delay), measures=measures)


def test_a_fixed_repair_time_matches_the_formula_of_takacs():
    measures = machine_repair(hy.Fixed(3)).solve()
    assert_near(measures, "throughput", 0.1677037140)
    assert_near(measures, "stop", 4 / 0.1677037140 - 20)
    assert measures["stderr.throughput"] <= 0.002 * measures["throughput"]


@pytest.mark.parametrize("seeds", [200, pytest.param(2000, marks=pytest.mark.slow)])
def test_two_standard_errors_have_95_percent_coverage(seeds):
    runs = [machine_repair(hy.Fixed(3)).solve(precision=0.01, seed=seed) for seed in range(seeds)]
    for name, value in {"throughput": 0.1677037140, "stop": 4 / 0.1677037140 - 20}.items():
        assert (
            0.9 <= np.mean([abs(x[name] - value) <= 2 * x[f"stderr.{name}"] for x in runs]) < 0.99
        )


@pytest.mark.sampled(8)
@pytest.mark.parametrize("seed", range(150))
def test_a_simulated_net_agrees_with_its_exact_solution(seed):
    named = {"throughput": "2 * X(drain_a) + E(#b)", "ratio": "P(#c > 0) / (1 + E(#d * #a))"}
    net = nets.build(*nets.random_rules(np.random.default_rng(seed)), measures=named)
    try:
        exact = net.solve() | {"variance_rate": net.variance_rate()}
    except hy.ModelError as refusal:
        with pytest.raises(hy.ModelError, match=str(refusal)[:20]):
            net.solve(method="simulation")
        return
    measures = net.solve(method="simulation", precision=0.005, seed=seed)
    assert set(measures) == {*exact, *(f"stderr.{name}" for name in exact)}
    for name, value in exact.items():
        assert_near(measures, name, value, slack=3e-4)


def test_a_net_with_too_many_markings_can_be_simulated():
    """A ring of twelve equal stations with sixty tokens has 2.6e12 markings."""
    ring = "abcdefghijkl"
    net = net_of(
        {"a": 60}, *(step(x, x, y, rate=1) for x, y in zip(ring, ring[1:] + "a", strict=True))
    )
    with hy.limits(states=1000), pytest.raises(hy.TooLargeError, match="method='simulation'"):
        net.solve()
    assert_near(net.solve(method="simulation", precision=0.01), "throughput.a", 60 / 71)


def test_an_erlang_delay_matches_its_exponential_stages():
    stages = (
        step("one", "d", "h", rate=2 / 3, inhibitors={"h": 1}),
        step("two", "h", "u", rate=2 / 3),
    )
    fail = step("fail", "u", "d", rate=1 / 20, servers=math.inf)
    exact = net_of({"u": 4}, fail, *stages, measures={"throughput": "X(two)"})
    for delay in (hy.PhaseType.erlang(2, 3), stats.gamma(2, scale=1.5)):
        assert_near(
            measures := machine_repair(delay).solve(), "throughput", exact.solve()["throughput"]
        )
        assert_near(measures, "variance_rate", exact.variance_rate())
        assert machine_repair(delay).variance_rate() == measures["variance_rate"]


def test_an_mg1_queue_matches_the_pollaczek_khinchine_formula():
    net = net_of(
        {}, step("come", "", "q", rate=0.7), step("go", "q", "", delay=stats.uniform(0, 2))
    )
    assert_near(net.solve(), "tokens.q", 0.7 + 0.7**2 * (4 / 3) / (2 * 0.3))


def test_each_server_has_its_own_clock():
    cure = step("cure", "q", "", delay=hy.Fixed(100), servers=math.inf)
    net = net_of({}, step("come", "", "q", rate=1), cure, measures={"square": "E(#q * #q)"})
    assert_near(net.solve(), "square", 100 * 101)  # The number in an M/D/∞ queue is Poisson.


@pytest.mark.parametrize("is_brief", [False, True])
def test_a_clock_restarts_when_it_is_disabled(is_brief):
    """A vanishing marking disables it too. Work of length 1, cut at rate 1, has the mean e - 1."""
    back = step("back", "b", "a") if is_brief else step("back", "b", "a", rate=2)
    net = net_of(
        {"a": 1}, step("work", "a", "a", delay=hy.Fixed(1)), step("cut", "a", "b", rate=1), back
    )
    assert_near(net.solve(), "throughput.work", 1 / (math.e - 1) / (1 if is_brief else 1.5))


def test_a_clock_runs_on_while_others_fire():
    net = net_of(
        {"a": 1}, step("work", "a", "a", delay=hy.Fixed(2)), step("look", "a", "a", rate=1)
    )
    assert_near(net.solve(), "throughput.work", 0.5)


def test_the_newest_firing_is_cancelled_first():
    """Each of two tokens would be done in 3, but the second is taken away after 1."""
    work = step("work", "a", "a", delay=hy.Fixed(3), servers=2)
    lend, take = (
        step("lend", "s", "al", delay=hy.Fixed(0.7)),
        step("take", "al", "s", delay=hy.Fixed(0.3)),
    )
    measures = net_of({"a": 1, "s": 1}, work, lend, take).solve()
    assert 0.3 < measures["throughput.work"] <= 1 / 3 + 1e-12


def test_a_periodic_net_is_solved_exactly():
    times = {"ab": 0.1, "bc": 0.2, "ca": 0.3}
    net = net_of({"a": 4}, *(step(x, *x, delay=hy.Fixed(t)) for x, t in times.items()))
    measures = net.solve()
    assert measures["throughput.ab"] == pytest.approx(1 / 0.3, 1e-11)
    assert measures["stderr.throughput.ab"] == 0


def test_simultaneous_firings_are_ordered_at_random():
    net = net_of({"a": 1}, *(step(name, "a", "a", delay=hy.Fixed(1)) for name in "xy"))
    assert net.solve()["throughput.x"] == pytest.approx(1)  # neither disables the other
    rivals = (step(name, "a", "b", delay=hy.Fixed(1)) for name in "xy")
    assert_near(net_of({"a": 1}, *rivals, step("back", "b", "a")).solve(), "throughput.x", 0.5)


def test_a_rare_firing_lengthens_the_run_or_raises_an_error():
    def with_stops(rate):
        stop, mend = step("stop", "a", "b", rate=rate), step("mend", "b", "a", rate=rate)
        return net_of({"a": 1}, step("make", "a", "a", delay=hy.Fixed(1)), stop, mend)

    assert_near(with_stops(1e-3).solve(precision=0.03), "throughput.make", 0.5, slack=1e-3)
    with pytest.raises(hy.ConvergenceError, match="'stop' had fired only 0 times"):
        with_stops(1e-12).solve()
    choice = step("good", "a", ""), step("bad", "a", "", weight=1e-4)
    measures = net_of({}, step("make", "", "a", delay=hy.Fixed(1)), *choice).solve()
    assert_near(measures, "throughput.bad", 1e-4)


def test_standard_errors_allow_for_unobserved_events():
    rare = stats.rv_discrete(values=([1, 1e4], [1 - 1e-4, 1e-4]))
    net = net_of({"a": 1}, step("t", "a", "a", delay=rare), measures={"never": "P(#a > 1)"})
    assert_near(measures := net.solve(precision=0.3), "throughput.t", 1 / rare.mean())
    assert measures["never"] == 0 < measures["stderr.never"] < 0.01


UNIT_DELAY = hy.Fixed(1)


@pytest.mark.parametrize(
    ("net", "error", "words"),
    [
        (net_of({}, step("t", "", "a", delay=UNIT_DELAY)), hy.TooLargeError, "'a' has grown"),
        (
            net_of({"a": 5}, step("t", "a", "b", delay=UNIT_DELAY)),
            hy.ModelError,
            "deadlocks.*'b': 5",
        ),
        (
            net_of(
                {}, step("s", "", "a", delay=UNIT_DELAY), step("t", "a", "b"), step("u", "b", "a")
            ),
            hy.ModelError,
            "'[tu]', '[tu]' fire in a loop",
        ),
        (
            net_of(
                {"a": 3},
                step("t", "a", "", delay=UNIT_DELAY),
                step("u", "", "", rate=1),
                measures={"throughput": "X(t)"},
            ),
            hy.ModelError,
            "in part: 't'",
        ),
        (
            net_of(
                {"a": 1}, step("t", "a", "a", delay=UNIT_DELAY), step("u", "", "", rate="#a - 2")
            ),
            hy.ModelError,
            "'u': an expression is -1",
        ),
        (
            net_of(
                {"a": 1}, step("t", "a", "a", delay=UNIT_DELAY), measures={"m": "E(1 / (#a - 1))"}
            ),
            hy.ModelError,
            "is inf in some marking",
        ),
        (
            net_of(
                {"a": 1},
                *(step(f"to_{x}", "a", x, rate=1) for x in "bc"),
                *(step(f"in_{x}", x, x, delay=UNIT_DELAY) for x in "bc"),
            ),
            hy.ModelError,
            "several long runs",
        ),
    ],
    ids=range(7),
)
def test_a_net_without_a_long_run_is_refused(net, error, words):
    with pytest.raises(error, match=words):
        net.solve()


def test_a_transient_initial_marking_is_accepted():
    net = net_of(
        {"a": 1}, step("start", "a", "b", rate=1), step("work", "b", "b", delay=UNIT_DELAY)
    )
    assert_near(net.solve(), "throughput.work", 1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sm.Timed("t"), "either rate= or delay="),
        (lambda: sm.Timed("t", rate=1, delay=UNIT_DELAY), "either rate= or delay="),
        (lambda: sm.Timed("t", delay=3), "hy.Fixed"),
        (lambda: machine_repair(UNIT_DELAY).reward_model(), "'mend' has a delay"),
        (lambda: machine_repair(UNIT_DELAY).solve(method="exact"), "'mend' has a delay"),
        (lambda: hy.compose(machine_repair(UNIT_DELAY), lambda up: None), "'mend' has a delay"),
        (lambda: machine_repair(UNIT_DELAY).solve(tolerance=1e-6), "precision="),
        (lambda: machine_repair(UNIT_DELAY).solve(method="guess"), "method"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(hy.ModelError, match=words):
        call()


def test_isomorphic_nets_have_one_key_and_identical_results():
    net = machine_repair(stats.uniform(1, 4))
    fail, mend = (
        step("f", "x", "y", rate=1 / 20, servers=math.inf),
        step("m", "y", "x", delay=stats.uniform(1, 4)),
    )
    other = sm.PetriNet(
        {"y": 0, "x": 4}, [mend, fail], measures={"stop": "E(#y) / X(m)", "throughput": "X(m)"}
    )
    assert net == machine_repair(stats.uniform(1, 4))
    assert (
        net.canonical()[0]
        == other.canonical()[0]
        != machine_repair(stats.uniform(1, 5)).canonical()[0]
    )
    assert net.solve()["tokens.d"] == other.solve()["tokens.y"]
    model = hy.compose(
        hy.Plant([hy.Component("a", mttf=1e5, mttr=1e5)]), lambda up: net if up["a"] else other
    )
    table = model.configurations()
    assert model.n_submodels == 1
    assert table["stderr.tokens.d"].values[0] == table["stderr.tokens.y"].values[1] > 0
    assert "mean delay 3" in net.to_dot()


@pytest.mark.parametrize(
    "delay",
    [hy.Fixed, lambda time: hy.Weibull(2, time), lambda time: hy.PhaseType.erlang(2, time)],
    ids=["fixed", "weibull", "erlang"],
)
def test_a_delay_as_text_is_converted_to_the_unit_of_the_plant(delay):
    plant = hy.Plant([hy.Component("a", mttf=900, mttr=100)], time_unit="min")

    def throughput(time):
        make = step("make", "a", "a", delay=delay(time))
        net = net_of({"a": 1}, make, measures={"throughput": "X(make)"})
        return hy.compose(plant, lambda up: net).steady_state().steady_rate.item()

    assert throughput("90 s") == throughput(timedelta(seconds=90))
    assert throughput("90 s") == pytest.approx(throughput(1.5))


def test_text_is_an_expression_as_a_rate_and_no_distribution_as_a_delay():
    assert sm.Timed("t", rate="90 * min").rate == "90 * #min"
    with pytest.raises(hy.ModelError, match="cannot read the expression"):
        sm.Timed("t", rate="90 min")
    with pytest.raises(hy.ModelError, match="hy.Fixed"):
        sm.Timed("t", delay="90 min")


def test_the_simulated_kanban_net_matches_its_exact_solution():
    net = kanban.net(2)
    assert_near(
        net.solve(method="simulation", precision=0.005), "throughput", net.solve()["throughput"]
    )
    assert (
        attrs.evolve(net, measures={})
        .solve(method="simulation", precision=0.02)
        .keys()
        .isdisjoint(["variance_rate"])
    )
