"""A file is read with the meaning that it has in GreatSPN or PIPE, or is rejected by name."""

import warnings
from xml.etree import ElementTree

import pytest

import hierarchy as hy
import submodels as sm
from tests.submodels.petri.formats.test_files import PNML, PNPRO

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "net").write_text(text, "utf-8")
        return sm.read_net(tmp_path / "net", **options)

    return read


def project(fail="", marking="3", arc='kind="INPUT"', version=121):
    """Return a PNPRO file of a machine-repair net, with extra attributes for `fail` and its arc."""
    return f"""<project name="p" version="{version}"><gspn name="n"><nodes>
    <constant name="N" consttype="INTEGER" value="15/2"/>
    <constant name="r" consttype="REAL" value="7"/>
    <template name="K" type="INTEGER" last-binding="5"/>
    <place name="up" marking="{marking}"/><place name="down"/>
    <transition name="fail" type="EXP" {fail}/><transition name="fix" type="EXP" nservers="1"/>
    </nodes><edges><arc tail="up" head="fail" {arc}/><arc kind="OUTPUT" tail="fail" head="down"/>
    <arc kind="INPUT" tail="down" head="fix"/><arc kind="OUTPUT" tail="fix" head="up"/>
    </edges></gspn></project>"""


@pytest.mark.parametrize("servers", ["", 'nservers="2"', 'nservers="Infinite"'])
def test_a_marking_dependent_rate_is_the_total_rate_of_all_servers(read, servers):
    weights = {3: 1, 2: 1.5, 1: 1.5, 0: 0.75}
    expected = sum(n * x for n, x in weights.items()) / sum(weights.values())
    assert read(project(f'delay="0.5*#up" {servers}')).solve()["tokens.up"] == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("version", "arc"),
    [
        (100, 'type="INPUT" multiplicity="2" multiplicity-x="1.5"'),
        (110, 'kind="INPUT" multiplicity="2"'),
        (121, 'kind="OUTPUT" mult="5/2"'),
    ],
)
def test_arcs_are_read_in_every_version_of_pnpro(read, version, arc):
    assert read(project(arc=arc, version=version)).transitions[0].inputs == {"up": 2}


@pytest.mark.parametrize(
    ("marking", "tokens"),
    [
        ("N/2", 3),
        ("N/2*2", 6),
        ("Fract[K,2]", 2),
        ("9+(0-7)/2", 6),
        ("4+Mod[0-1,3]", 3),
        ("Ceil[N/2]", 4),
        ("Floor[r/2*3]", 10),
        ("If[N/2 == 3, 1, 2]", 1),
        ("If[r/2 == 3, 1, 2]", 2),
        ("2+Pow[2,0-1]", 2),
    ],
)
def test_integer_fields_use_integer_division(read, marking, tokens):
    assert read(project(marking=marking)).places["up"] == tokens


@pytest.mark.parametrize(
    ("delay", "rate"),
    [
        ("2/3", 2 / 3),
        ("(1/4)", 0.25),
        ("N/2", 3.5),
        ("Fract[1,4]", 0.25),
        ("2/#up", "2 / #up"),
        ("#up/2.0", "#up / 2"),
        ("0.5*#up/r", "0.5 * #up / 7"),
        ("If[#up/2 > 0, 1/4, 2]", "If[Trunc[#up / 2] > 0, 1 / 4, 2]"),
    ],
)
def test_constants_in_a_rate_are_real(read, delay, rate):
    assert read(project(f'delay="{delay}"')).transitions[0].rate == rate


def test_a_rate_that_drops_a_remainder_warns(read):
    with pytest.warns(UserWarning, match="'fail'.*'#up/2'.*remainder"):
        net = read(project('delay="#up/2"'))
    assert net.solve()["tokens.up"] == pytest.approx(2)  # 1, 2 and 3 are equally likely


def test_expressions_from_python_keep_real_division(read):
    net = read(project('guard="#up/2 > 0"'), measures={"half": "E(#up / 2) + N / 2"})
    assert net.solve()["half"] == pytest.approx(net.solve()["tokens.up"] / 2 + 3.5)
    assert net.reward_model().n_states == 3
    assert sm.Timed("t", rate="Fract[1, 2] + Rem[-1, 3] + Mod[-1, 3] + Trunc[-0.5]").rate == 1.5


def pipe(rate="2.0", link="", inscription="Default,1", marking=""):
    """Return a file in PIPE's dialect of PNML, with one place and one transition."""
    return f"""<pnml><net id="n" type="P/T net"><token id="Default" enabled="true"/>
    <definition id="r0" name="top speed" expression="2.0" defType="real" type="text"/>
    <definition id="load" name="load" expression="2 * #(p, Default)"/>
    <definition name="N" expression="4" defType="int"/>
    <place id="p"><initialMarking><value>Default,3</value></initialMarking>{marking}
      <capacity><value>5</value></capacity><tagged><value>false</value></tagged></place>
    <transition id="t"><description>Cuts.</description><rate><value>{rate}</value></rate>
      <timed><value>true</value></timed>{link}</transition>
    <arc id="a" source="p" target="t"><inscription><value>{inscription}</value></inscription></arc>
    </net></pnml>"""


def test_named_rates_and_markings_of_pipe_are_parameters(read):
    link = '<toolspecific tool="PIPE" version="5" rateDefinition="{}"/>'
    text = pipe(link=link.format("r0"), marking='<toolspecific markingDefinition="N"/>')
    net = read(text, **{"top speed": 7, "N": 2})
    assert (net.transitions[0].rate, net.places["p"]) == (7, 2)
    assert read(pipe(link=link.format("load"))).transitions[0].rate == "2 * #p"
    with pytest.raises(hy.ModelError, match="unknown definition 'pace'"):
        read(pipe(link=link.format("pace")))


def test_expressions_of_pipe_are_translated(read):
    (only,) = read(pipe("cap(p) - #(p, Default)", inscription="Default,#(p,Default)/2")).transitions
    assert (only.rate, only.inputs["p"]) == ("5 - #p", "Floor[#p / 2]")
    with pytest.raises(hy.ModelError, match="Red.*colours"):
        read(pipe("#(p, Red)"))
    with pytest.raises(hy.ModelError, match="unknown place 'q'"):
        read(pipe("cap(q)"))


@pytest.mark.parametrize("text", [PNML, PNPRO, pipe()], ids=["pnml", "pnpro", "pipe"])
def test_unknown_elements_and_attributes_outside_annotations_are_rejected(read, text):
    annotations = {"name", "text", "value", "description", "token", "measures", "assignments"}
    for k, tag in enumerate(e.tag for e in ElementTree.fromstring(text.encode()).iter()):
        if tag.rpartition("}")[2] in {*annotations, "assignment"}:
            continue
        for add in (lambda e: e.set("oddity", "1"), lambda e: ElementTree.SubElement(e, "oddity")):
            root = ElementTree.fromstring(text.encode())
            add(list(root.iter())[k])
            with pytest.raises(hy.ModelError, match="oddity"):
                read(ElementTree.tostring(root, "unicode"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (pipe().replace("</net>", '<inhibitorArc source="p"/></net>'), "<inhibitorArc>"),
        (pipe().replace("false", "true"), "'p' is tagged"),
        (pipe(link="<rate><value>3</value></rate>"), "2 of <rate>"),
        (pipe(link="<toolspecific><firingDelay/></toolspecific>"), "own delay"),
        ("|0|\n|\nf 0 2 0 2 0 0 0\n", "GreatSPN's .net"),
        ('<net xmlns="http://pdv.cs.tu-berlin.de/TimeNET/schema/eDSPN" id="0"/>', "TimeNET"),
        ("<Snoopy/>", "Snoopy"),
        ("net shop\ntr t p -> q\n", "Tina"),
    ],
    ids=range(8),
)
def test_unsupported_features_and_formats_are_rejected_by_name(read, text, words):
    with pytest.raises(hy.ModelError, match=words):
        read(text)


def test_a_net_without_timing_warns(read):
    text = '<pnml><net id="n"><place id="p"/><transition id="t"/></net></pnml>'
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert read(text).transitions[0].rate == 1
    assert [("no timing" in str(w.message), w.filename) for w in caught] == [(True, __file__)]
