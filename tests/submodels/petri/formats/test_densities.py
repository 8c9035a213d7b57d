"""GreatSPN's general transitions are read and written as fixed, uniform or Erlang delays."""

import math

import pytest
from scipy import stats

import hierarchy as hy
import submodels as sm

FILE = """<project name="p" version="121"><gspn name="n"><nodes>
<place name="a" marking="2"/><constant name="d" consttype="REAL" value="3"/>
<transition name="t" type="GEN" delay="{}"/></nodes><edges>
<arc head="t" tail="a" kind="INPUT"/><arc head="a" tail="t" kind="OUTPUT"/>
</edges></gspn></project>"""


def read(tmp_path, text, **parameters):
    (tmp_path / "net.PNPRO").write_text(text)
    return sm.read_net(tmp_path / "net.PNPRO", measures={"throughput": "X(t)"}, **parameters)


@pytest.mark.parametrize(
    ("density", "mean", "variance"),
    [
        ("I[3]", 3, 0),
        (" I[ Max[d, 1] / 2 ] ", 1.5, 0),
        ("Uniform[1, d]", 2, 1 / 3),
        ("Uniform[2, 2]", 2, 0),
        ("Erlang[0.5, 3]", 6, 12),
        ("Erlang[10.0, 40]", 4, 0.4),
    ],
)
def test_a_general_transition_has_its_density_and_one_server(tmp_path, density, mean, variance):
    measures = read(tmp_path, FILE.format(density)).solve(precision=0.005)
    for name, value in {"throughput": 1 / mean, "variance_rate": variance / mean**3}.items():
        assert abs(measures[name] - value) <= 4 * measures[f"stderr.{name}"] + 1e-12


def test_a_parameter_overrides_a_delay(tmp_path):
    assert read(tmp_path, FILE.format("I[d]"), d=4).transitions[0].delay == hy.Fixed(4)


@pytest.mark.parametrize(
    ("density", "words"),
    [
        ("Triangular[1, 3]", "'t'.*Triangular"),
        ("Pareto[1, 3]", "Pareto"),
        ("TruncatedExp[1, 3]", "TruncatedExp"),
        ("0.5 * R[1, 3]", r"R\[1, 3\]"),
        ("I[1] * 0.5 + 0.5 * I[2]", "density"),
        ("FN:Norm[1, 2]", "FN:Norm"),
        ("I[#a]", "depends on the marking"),
        ("I[0]", "immediate"),
        ("Uniform[3, 1]", "least <= most"),
        ("Erlang[3, 0.5]", "rate comes first"),
    ],
)
def test_an_unsupported_density_is_rejected_by_name(tmp_path, density, words):
    with pytest.raises(hy.ModelError, match=words):
        read(tmp_path, FILE.format(density))


def test_ignored_priorities_of_general_transitions_give_a_warning(tmp_path):
    other = '<transition name="u" type="GEN" delay="I[1]" priority="2"/></nodes>'
    with pytest.warns(UserWarning, match="differ in priority"):
        read(tmp_path, FILE.format("I[1]").replace("</nodes>", other))


def net_with_delay(delay, servers=1):
    return sm.PetriNet({"a": 2}, [sm.Timed("t", delay=delay, servers=servers, inputs={"a": 1})])


@pytest.mark.parametrize(
    "delay",
    [
        hy.Fixed(5e-5),
        stats.uniform(0.1, 0.2),
        hy.PhaseType.erlang(3, 0.7),
        stats.erlang(40, scale=0.25),
    ],
)
def test_a_written_delay_reads_back_equal(tmp_path, delay):
    sm.write_net(net_with_delay(delay), path := tmp_path / "net.PNPRO")
    assert sm.read_net(path) == net_with_delay(delay)
    assert "[5e-0" not in path.read_text()  # the grammar wants a decimal point
    with pytest.warns(UserWarning, match="one server"):
        sm.write_net(net_with_delay(delay, math.inf), path)
    assert sm.read_net(path) == net_with_delay(delay, math.inf)


def test_an_unwritable_delay_leaves_the_existing_file_unchanged(tmp_path):
    (path := tmp_path / "net.PNPRO").write_text("kept")
    with pytest.raises(hy.ModelError, match="'t'.*fixed, a uniform or an Erlang"):
        sm.write_net(net_with_delay(stats.lognorm(1)), path)
    assert path.read_text() == "kept"
