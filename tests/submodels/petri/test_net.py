"""The exact solution of a net is checked against dense references and published values."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

import hierarchy as hy
import submodels as sm
from studies.models import kanban
from tests.oracles import nets
from tests.oracles.dense import printed


def move(name, source, target, **options):
    """Return a transition that moves one token. It is timed if it has a rate."""
    kind = sm.Timed if "rate" in options else sm.Immediate
    return kind(name, inputs={source: 1}, outputs={target: 1}, **options)


@pytest.mark.parametrize("seed", range(60))
def test_random_nets_match_a_dense_reference(seed):
    places, rules = nets.random_rules(np.random.default_rng(seed))
    net = nets.build(places, rules)
    markings, vanishing, moves = nets.reachability_graph(places, rules)
    if (
        vanishing.any()
        and max(abs(np.linalg.eigvals(moves.sum(0)[np.ix_(vanishing, vanishing)]))) > 1 - 1e-9
    ):
        with pytest.raises(hy.ModelError, match="loop with no exit"):
            net.solve()
        return

    def eliminated(z):
        """Return the tangible generator, initial distribution and fundamental matrix.

        Each firing of t0 is weighted by z and each of t1 by z², as in a generating function.
        """
        marks = np.array([{"t0": z, "t1": z * z}.get(rule["name"], 1) for rule in rules])
        marked = np.tensordot(marks, moves, 1)
        fundamental = np.linalg.inv(np.eye(vanishing.sum()) - marked[np.ix_(vanishing, vanishing)])
        reach = np.eye(len(vanishing), dtype=marked.dtype)[:, ~vanishing]
        reach[vanishing] = fundamental @ marked[np.ix_(vanishing, ~vanishing)]
        return (
            marked[~vanishing] @ reach - np.diag(moves.sum((0, 2))[~vanishing]),
            reach[0],
            fundamental,
        )

    generator, initial, fundamental = eliminated(1.0)
    model = net.reward_model({"count": "X(t0) + 2 * X(t1)"})
    assert model.n_states == len(generator)
    tokens = initial @ expm(1.5 * generator) @ markings[~vanishing, 0]
    assert model.transient(1.5, reward="tokens.a").expected_rate.item() == pytest.approx(tokens)

    circle = 0.02 * np.exp(2j * np.pi * np.arange(12) / 12)  # Cauchy's formula for the moments
    transform = [initial @ expm(1.5 * eliminated(np.exp(s))[0]).sum(1) for s in circle]
    moments = [math.factorial(k) * np.mean(transform / circle**k).real for k in (1, 2)]
    counted = model.accumulated(1.5, reward="count").reward_moment.values[:, 0]
    assert counted == pytest.approx(moments, rel=1e-6, abs=1e-9)

    visits = np.zeros(len(vanishing))
    visits[~vanishing] = initial @ expm(1e4 * generator)
    visits[vanishing] = (
        visits[~vanishing] @ moves.sum(0)[np.ix_(~vanishing, vanishing)] @ fundamental
    )
    measures = net.solve()
    rates = [measures[f"throughput.{rule['name']}"] for rule in rules]
    assert rates == pytest.approx(moves.sum(2) @ visits, abs=1e-8)


@pytest.mark.parametrize(
    ("tokens", "states", "throughput", "entered"),
    [
        (1, 160, "0.0925846346", None),
        (3, 58_400, "0.233071", "26.23849"),
        pytest.param(4, 454_475, "0.275890", "31.36013", marks=pytest.mark.slow),
        pytest.param(5, 2_546_432, "0.307125", "35.29822", marks=pytest.mark.slow),
    ],
)
def test_the_kanban_net_has_the_reference_states_and_throughput(
    tokens, states, throughput, entered
):
    net = kanban.net(tokens)
    assert net.solve()["throughput"] == printed(throughput)
    model = net.reward_model()
    assert model.n_states == states
    if entered:
        assert model.accumulated(100, order=1).reward_mean.item() == printed(entered)


def test_an_infinite_server_fires_at_its_enabling_degree():
    both = {"a": 1, "b": 2}
    net = sm.PetriNet(
        {"a": 5, "b": 7}, [sm.Timed("t", rate=2, inputs=both, outputs=both, servers=math.inf)]
    )
    assert net.solve()["throughput.t"] == pytest.approx(6)
    counted = net.reward_model().accumulated(10, reward="throughput.t")
    assert counted.reward_dispersion.item() == pytest.approx(1)  # a Poisson process


def test_a_vanishing_initial_marking_is_a_distribution():
    net = sm.PetriNet(
        {"s": 1, "a": 0, "b": 0}, [move("left", "s", "a"), move("right", "s", "b", weight=3)]
    )
    assert net.reward_model().transient(0, reward="tokens.b").expected_rate.item() == 0.75


def test_a_vanishing_loop_is_eliminated_unless_it_is_a_timeless_trap():
    loop = [move("go", "idle", "a", rate=1), move("there", "a", "b"), move("back", "b", "a")]
    places = {"idle": 1, "a": 0, "b": 0}
    with pytest.raises(hy.ModelError, match="'there', 'back' fire in a loop"):
        sm.PetriNet(places, loop).solve()
    measures = sm.PetriNet(places, [*loop, move("out", "b", "idle", weight=1e-12)]).solve()
    assert measures["throughput.out"] == pytest.approx(1, rel=1e-13)
    assert measures["throughput.back"] == pytest.approx(1e12, rel=1e-13)


def test_an_unbounded_net_names_the_growing_place():
    net = sm.PetriNet({"busy": 3, "pile": 0}, [sm.Timed("arrive", rate=1, outputs={"pile": 1})])
    with pytest.raises(hy.TooLargeError, match="`states` is 5,000,000.*'pile'"):
        net.solve()
    with hy.limits(states=100), pytest.raises(hy.TooLargeError, match="`states` is 100"):
        net.solve()


@pytest.mark.parametrize("kind", ["safe", "conserved", "inhibited"])
def test_a_bounded_net_is_not_called_unbounded(kind):
    places = {f"{side}{k}": 0 for k in range(12) for side in "ab"}
    places |= {f"a{k}": 1 if kind == "safe" else 9 for k in range(12)}
    transitions = [move(f"t{k}", f"a{k}", f"b{k}", rate=1) for k in range(12)]
    if kind == "inhibited":
        transitions = [sm.Timed(p, rate=1, outputs={p: 1}, inhibitors={p: 20}) for p in places]
    with hy.limits(states=2000), pytest.raises(hy.TooLargeError, match="many markings") as refusal:
        sm.PetriNet(places, transitions).solve()
    assert "unbounded" not in str(refusal.value)


def test_a_deadlock_is_reported():
    plant = hy.Plant([hy.Component("m", mttf=1, mttr=1)])
    once = [move("t", "a", "b", rate=1)]
    with pytest.raises(hy.ModelError, match="configuration {'m': 1}.*deadlocks.*{'b': 1}"):
        hy.compose(plant, lambda up: sm.PetriNet({"a": 1, "b": 0}, once))
    ticking = [*once, move("tick", "b", "b", rate=1)]
    with pytest.raises(hy.ModelError, match="deadlocks in part"):
        sm.PetriNet({"a": 1, "b": 0}, ticking, measures={"throughput": "X(t)"}).solve()


def test_isomorphic_nets_are_solved_once():
    def configure(up):
        transitions = [move(f"load_{n}", "pool", n, rate=1) for n in "ab"]
        transitions += [move(f"do_{n}", n, "pool", rate=f"{1 + up[n]} * #{n}") for n in "ab"]
        measures = {"throughput": "X(do_a) + X(do_b)"}
        return sm.PetriNet({"pool": 3, "a": 0, "b": 0}, transitions, measures=measures)

    model = hy.compose(hy.Plant([hy.Component(n, mttf=5, mttr=1) for n in "ab"]), configure)
    assert model.n_submodels == 3
    table = model.configurations()
    for row, (a, b) in enumerate(table.up.values):
        alone = configure({"a": a, "b": b}).solve()
        assert {name: table[name][row].item() for name in alone} == pytest.approx(alone)


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("2/3", 2 / 3),
        ("1 - 2 - -#p * 2", 5),
        ("8 / (#p - 1) / 2", 2),
        ("-2 ^ 2 + 2 ** 3 ^ 0", -2),
        ("Max[1, #p, 2] + min(4, p)", 6),
        ("when #p == 1 : 2; when #p = 3 : 7; ever 3;", 7),
        ("If[#p > 3, 1 / 0, 4]", 4),
        ("not #p > 3 and (#p != 2 || False)", 1),
        ("Mod[7, #p] + Floor[2.5] + Ceil[2.5] + Round[2.5] + Abs[-1] + Sqrt[4] + Log[Exp[2]]", 14),
        ('#"p q" + #(p q) <= 4', 1),
        ("(Sqrt[-#p] > 0) + (Sqrt[-#p] >= 0) + (Sqrt[-#p] <= 0) + 2 * (Sqrt[-#p] != 0)", 2),
        (" + ".join(["#p"] * 3000), 9000),
    ],
)
def test_expressions_have_the_expected_values(expression, value):
    measures = {"it": f"E({expression})"}
    net = sm.PetriNet({"p": 3, "p q": 2}, [sm.Timed("t", rate=1)], measures=measures)
    assert net.solve()["it"] == pytest.approx(value)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rate": "__import__('os')"}, "cannot read the expression"),
        ({"rate": "2 *"}, "expected a value"),
        ({"rate": "1 < #p < 3"}, "chained"),
        ({"rate": "X(t)"}, "belongs in a measure"),
        ({"rate": "(" * 500 + "1" + ")" * 500}, "`nesting` is 50"),
        ({"rate": "#q"}, "unknown place 'q'"),
        ({"rate": -1}, "rate must be"),
        ({"rate": "1 - #p"}, "'t'.*is -1 in the marking {'p': 2}"),
        ({"rate": 1, "inputs": {"p": "#p / 3"}}, "whole numbers"),
        ({"rate": 1, "outputs": {"pp": 1}}, "'pp'. Did you mean 'p'"),
        ({"rate": 1, "servers": 0}, "servers"),
    ],
)
def test_bad_input_names_its_cause(options, words):
    with pytest.raises(hy.ModelError, match=words):
        sm.PetriNet({"p": 2}, [sm.Timed("t", **options)]).solve()


def test_the_drawing_escapes_names():
    name = 'a"]; \\N'
    dot = sm.PetriNet({name: 2}, [sm.Timed("t", rate=3, inhibitors={name: 2})]).to_dot()
    assert r'label="a\"]; \\N\n● 2"' in dot
    assert 'p0 -> t0 [arrowhead=odot, label="2"]' in dot
