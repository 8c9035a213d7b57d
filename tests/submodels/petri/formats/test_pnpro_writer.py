"""What `write_net` saves is in GreatSPN's grammar, and behaves there as the net does here."""

import math
import re
from xml.etree import ElementTree

import numpy as np
import pytest

import submodels as sm
from tests.oracles import greatspn, nets

ALLOWED_TYPES = {
    "delay": "IR",
    "weight": "IR",
    "guard": "B",
    "mult": "I",
    "marking": "I",
    "expr": "M",
}
AWKWARD_RATES = [
    1 / 20_000,
    1e22,
    "#a / 2 + 1",
    "Min(#a, 2, 3) + Max(1)",
    "when #a == 1 : 2; when #a == 2 : 3; ever 4;",
    "2 + -#a / (#b + 4) * 1e-7",
    "(#a > 1) + (#b && !#a) + 0.5",
    "1 + Mod[#a - 5, 3] + Abs[Rem[#a - 5, 3]]",
    "(#a + 1) ^ (#b - 2) + Sqrt[#a] + Exp[-#b]",
    "3 + Trunc[(#b - 3) / 2]",
]


def as_greatspn_sees_it(net, path):
    """Write the net, check the grammar, and read it without the attributes that GreatSPN ignores.

    Return that net, and GreatSPN's formula for each measure.
    """
    sm.write_net(net, path)
    assert sm.read_net(path) == net
    tree = ElementTree.parse(path)
    names = [node.get("name") for node in tree.iterfind(".//nodes/*")]
    assert len(set(names)) == len(names)
    assert all(re.fullmatch("[A-Za-z_][A-Za-z_0-9]*", name) for name in names)
    for element in tree.iter():
        for key in list(element.attrib):
            if key.startswith("own-") or key == "capacity":
                del element.attrib[key]
            elif key in ALLOWED_TYPES:
                assert greatspn.type_of(element.get(key)) in list(ALLOWED_TYPES[key]), element.get(
                    key
                )
    for each in tree.findall("gspn/own-measures"):
        tree.find("gspn").remove(each)
    tree.write(path)
    formulas = {each.get("comment"): each.get("expr") for each in tree.iter("formula")}
    return sm.read_net(path), formulas


def markings_and_generator(net):
    structure = net.unfold()
    return [list(up.values()) for up in structure.ups], structure.matrix().toarray()


def assert_same_ctmc(net, other):
    (markings, rates), (theirs, their_rates) = map(markings_and_generator, (net, other))
    assert markings == theirs
    assert their_rates == pytest.approx(rates, rel=1e-13)


@pytest.mark.parametrize("servers", [1, 2, math.inf])
@pytest.mark.parametrize("rate", AWKWARD_RATES)
def test_translated_rates_give_the_same_ctmc(rate, servers, tmp_path):
    size = "Ceil[#b / 2]" if servers == 2 else 1
    transitions = [
        sm.Timed("go", rate=rate, servers=servers, inputs={"a": 1}, outputs={"b": 1}),
        sm.Timed("back", rate=rate, servers=servers, inputs={"b": size}, outputs={"a": size}),
    ]
    net = sm.PetriNet({"a": 4, "b": 0}, transitions, capacities={"b": 3})
    assert_same_ctmc(net, as_greatspn_sees_it(net, tmp_path / "net.pnpro")[0])


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 6, 8, 12, 13, 14])  # These have no timeless trap.
def test_translated_random_nets_give_the_same_ctmc(seed, tmp_path):
    net = nets.build(*nets.random_rules(np.random.default_rng(seed)))
    assert_same_ctmc(net, as_greatspn_sees_it(net, tmp_path / "net.pnpro")[0])


def test_names_and_measures_are_translated(tmp_path):
    places = {"Fräse 1": 2, "Frase_1": 0, "Min": 0, "2nd": 0}
    transitions = [
        sm.Timed("Min", rate='#"Fräse 1"', inputs={"Fräse 1": 1}, outputs={"Min": 1}),
        sm.Immediate("铣", priority=0, inputs={"Min": 1}, outputs={"Fräse 1": 1}),
    ]
    measures = {
        "profit": '-2 * E(#"Fräse 1") + X(Min) / 20000 - P(#Min > 0) + 3',
        "loss": "-X(铣)",
        "lead_time": "E(#Min) / X(Min)",
    }
    net = sm.PetriNet(places, transitions, measures=measures, time_unit="min")
    other, formulas = as_greatspn_sees_it(net, tmp_path / "net.pnpro")
    assert_same_ctmc(net, other)
    assert formulas == {
        "profit": "5.0e-05 X{Min_3} + 3.0 P{True} - 2.0 E{#Frase_1_2} - P{#Min_2 > 0}",
        "loss": "P{False} - X{_}",
    }


@pytest.mark.parametrize("text", ["5e-05", "X(a)", "Min[#p, 2, 3]", '#"a b"', "1 + (#p > 0)"])
def test_the_type_checker_rejects_text_outside_the_grammar(text):
    assert greatspn.type_of(text) not in list("IRBM")


def test_an_edited_attribute_overrides_the_saved_original(tmp_path):
    path = tmp_path / "net.pnpro"
    sm.write_net(sm.PetriNet({"p": 1}, [sm.Timed("t", rate="#p / 2")]), path)
    path.write_text(path.read_text().replace("/ 2", "/ 4", 1))
    assert sm.read_net(path).solve()["throughput.t"] == 0.25


def test_a_function_that_greatspn_lacks_warns(tmp_path):
    net = sm.PetriNet({"p": 2}, [sm.Timed("t", rate="Log[#p]")])
    with pytest.warns(UserWarning, match="no Log"):
        sm.write_net(net, tmp_path / "net.pnpro")
    assert sm.read_net(tmp_path / "net.pnpro") == net
