"""`read_net` and `write_net` are checked on small files, round trips and published nets."""

import math
from pathlib import Path

import numpy as np
import pytest

import hierarchy as hy
import submodels as sm
from tests.oracles import nets

PUBLIC = Path(__file__).parents[5] / "shared" / "nets"
public = pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public nets are not here")

PNPRO = """<?xml version="1.0" encoding="UTF-8"?>
<project name="shop" version="121"><gspn name="shop"><nodes>
  <place name="Fräse" marking="N"/><place name="défaut"/>
  <transition name="fail" type="EXP" delay="slow"/>
  <transition name="fix" type="EXP" nservers="K" delay="when #défaut==1 : 2; ever 3;"/>
  <constant name="slow" value="1/K/5"/><constant name="K" value="2"/>
  <template name="N" last-binding="7"/>
</nodes><edges>
  <arc head="fail" tail="Fräse" kind="INPUT"/><arc head="défaut" tail="fail" kind="OUTPUT"/>
  <arc head="fix" tail="défaut" kind="INPUT"/><arc head="Fräse" tail="fix" kind="OUTPUT"/>
</edges></gspn>
<measures gspn-name="shop"><assignments>
  <assignment varname="N" bind-model="SINGLE_VALUE" single-val="3"/>
</assignments></measures></project>
"""
PNML = """<?xml version="1.0" encoding="UTF-8"?>
<pnml xmlns="http://www.pnml.org/version-2009/grammar/pnml"><net id="n">
<definition name="quick" expression="4"/>
<page id="outer">
  <place id="p0"><name><text>Fräse</text></name><initialMarking><text>Default,2</text>
    </initialMarking><capacity><value>3</value></capacity></place>
  <page id="inner"><referencePlace id="r" ref="p0"/>
    <transition id="t0"><rate><value>quick * #(p0)</value></rate><timed><value>true</value></timed>
      <infiniteServer><value>true</value></infiniteServer></transition>
    <transition id="t1"><timed><value>false</value></timed><priority><value>2</value></priority>
    </transition>
    <arc id="a0" source="r" target="t0"/>
    <arc id="a1" source="t1" target="p0"><inscription><value>Default,2</value></inscription></arc>
    <arc id="a2" source="p0" target="t1"><type value="inhibition"/></arc>
</page></page></net></pnml>
"""
EXPECTED = {
    PNPRO: sm.PetriNet(
        {"Fräse": 3, "défaut": 0},
        [
            sm.Timed(
                "fail", rate=0.1, inputs={"Fräse": 1}, outputs={"défaut": 1}, servers=math.inf
            ),
            sm.Timed(
                "fix",
                rate="If[#défaut == 1, 2, 3]",
                inputs={"défaut": 1},
                outputs={"Fräse": 1},
            ),
        ],
    ),
    PNML: sm.PetriNet(
        {"Fräse": 2},
        [
            sm.Timed("t0", rate="4 * #Fräse", inputs={"Fräse": 1}, servers=math.inf),
            sm.Immediate("t1", priority=2, outputs={"Fräse": 2}, inhibitors={"Fräse": 1}),
        ],
        capacities={"Fräse": 3},
    ),
}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "net.xml").write_bytes(text.encode(encoding))
        return sm.read_net(tmp_path / "net.xml", **options)

    return read


@pytest.mark.parametrize("text", [PNPRO, PNML], ids=["pnpro", "pnml"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
@pytest.mark.parametrize("declared", ["UTF-8", "ISO-8859-1", "UTF-16"])
def test_any_encoding_is_read_whatever_the_file_declares(read, text, encoding, declared):
    saved = text.replace("UTF-8", declared).replace("\n", "\r\n")
    assert read(saved, encoding) == EXPECTED[text]


def test_parameters_are_overridden_and_measures_attached(read):
    net = read(PNPRO, N=1, K=1, measures={"up": "E(#Fräse) / N"})
    assert net.solve()["up"] == pytest.approx(2 / 2.2)
    assert net.with_measures({"x": "X(fix)"}).solve()["x"] == pytest.approx(0.2 * 2 / 2.2)
    with pytest.raises(hy.ModelError, match="unknown parameter 'M'"):
        read(PNPRO, M=1)


@pytest.mark.parametrize("seed", range(15))
def test_a_written_net_reads_back_equal(seed, tmp_path):
    places, rules = nets.random_rules(np.random.default_rng(seed))
    awkward_name = ' <é> & "x"\n'
    rules.append(
        {
            "name": awkward_name,
            "rate": 1e-7 / 3,
            "guard": False,
            "inputs": {awkward_name: '#" <é> & ""x""\n"'},
        }
    )
    measures = {awkward_name: "X(t0) / (1 + E(#a)) - P(#b > 0)"}
    net = nets.build(places | {awkward_name: 1}, rules, measures=measures, time_unit="min")
    sm.write_net(net, tmp_path / "net.PNPRO")
    assert sm.read_net(tmp_path / "net.PNPRO") == net


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PNPRO.replace('"EXP" delay="slow"', '"GEN"'), "'fail' has a general distribution.*'1.0'"),
        (PNPRO.replace("<nodes>", '<nodes><color-class name="C"/>'), "color-class.*colours"),
        (PNPRO.replace('value="2"', 'value="slow"'), "defined by itself"),
        (PNPRO.replace("</gspn>", '</gspn><gspn name="other"/>'), "2 nets.*net="),
        (PNML.replace("Default,2", "Default,0,Red,1"), "Red.*colours"),
        (PNML.replace("inhibition", "reset"), "type 'reset'"),
        (PNML.replace("<priority>", "<deadline/><priority>"), "<deadline>"),
        (PNML.replace('target="t0"', 'target="t9"'), "'a0'"),
        (PNML.replace("<pnml", '<!DOCTYPE pnml [<!ENTITY a "b">]><pnml'), "entities"),
        (PNML[:300], "well-formed"),
        ("<html/>", "neither PNPRO nor PNML"),
    ],
    ids=range(11),
)
def test_an_unsupported_file_is_rejected_with_its_path_and_cause(read, text, words):
    with pytest.raises(hy.ModelError, match=f"net.xml.*{words}"):
        read(text)


def test_a_file_beyond_the_size_limit_is_rejected(read):
    with hy.limits(file_bytes=100), pytest.raises(hy.TooLargeError, match="file_bytes"):
        read(PNML)


@public
def test_the_dining_philosophers_net_has_the_reference_mttf():
    model = sm.read_net(PUBLIC / "philosophers.4.PNPRO").reward_model()
    assert model.n_states == 34
    assert model.steady_state(reward="uptime").mttf == pytest.approx(5.445544554455446, rel=1e-12)


@public
def test_the_flexible_manufacturing_net_has_the_reference_measures():
    net = sm.read_net(PUBLIC / "flexible-manufacturing.PNPRO", N=3)
    result = net.reward_model(working="!(#M3on > 0 && #M3go = 0)").steady_state(reward="uptime")
    assert result.steady_unavailability == pytest.approx(0.09226, abs=1e-4)
    assert result.mttf == pytest.approx(88.152, rel=1e-4)


@public
def test_published_example_nets_are_read_and_round_trip(tmp_path):
    assert sm.read_net(PUBLIC / "one-colour.xml").reward_model().n_states == 1
    assert sm.read_net(PUBLIC / "ClassicGSPN.xml").solve()["throughput.T0"] == pytest.approx(0.5)
    assert list(sm.read_net(PUBLIC / "gspn1.xml").places) == ["P1", "P2", "P3", "P4", "P5"]
    for path in (*PUBLIC.glob("*.xml"), *PUBLIC.glob("*.PNPRO")):
        net = sm.read_net(path)
        sm.write_net(net, tmp_path / "copy.PNPRO")
        assert sm.read_net(tmp_path / "copy.PNPRO") == net
