"""Fuzz tests: whatever a parser is given, it returns a result or raises a `ModelError`."""

import io
import random
import re
import warnings
import zipfile

import pytest

import hierarchy as hy
import submodels as sm
from tests.hierarchy.inputs.test_equipment import ROWS, workbook
from tests.submodels.petri.formats.test_files import PNML, PNPRO

WORDS = """#p #q p "p" # ( ) [ ] { } , : ; + - * / ^ ** < <= == = != && || ! not and when ever
If Max Min Mod Log Sqrt X E P t 0 1 2.5 1e308 1e999 -1 .e True é ² ٣ " ' \\ \0 <a>
&amp; &#0; Default, Red,1 nan inf min h 1,200 1:30 % 99999999999999999999"""
FRAGMENTS = [*WORDS.split(), " ", "\n", "\r", "\t", ""]


def outcome(work):
    """Return "result" if `work` returns something, and "refusal" if it raises a `ModelError`."""
    try:
        return work() and "result"
    except hy.ModelError:
        return "refusal"


def mutated(rng, text):
    """Return `text` with a few random tokens inserted or replaced."""
    tokens = re.findall(r"\w+|.", text, re.DOTALL)
    for _ in range(rng.choice([1, 1, 2, 5])):
        place = rng.randrange(len(tokens))
        tokens[place : place + rng.choice([0, 1, 1, 9])] = [
            rng.choice(rng.choice([FRAGMENTS, tokens]))
        ]
    return "".join(tokens)


def damaged(rng, text):
    """Return mutated `text` in a random encoding, sometimes with a wrong byte or cut short."""
    content = bytearray(
        mutated(rng, text).encode(rng.choice(["utf-8"] * 5 + ["utf-16", "cp1252"]), "replace")
    )
    if rng.random() < 0.1:
        content[rng.randrange(len(content))] = rng.randrange(256)
    return bytes(content[: rng.randrange(len(content))] if rng.random() < 0.05 else content)


@pytest.mark.parametrize("seed", range(3))
def test_mutated_expressions_are_solved_or_refused(seed):
    rng, outcomes = random.Random(seed), set()
    for _ in range(1500):
        text = mutated(rng, "If[#p > 1, 2 * #p, Max[1, 3 / #p]]")
        text = rng.choice([text, " ".join(rng.choices(FRAGMENTS, k=rng.randint(1, 6)))])
        timed, measure = rng.choice([(text, "X(t)"), (1, f"E({text})"), (1, text)])

        def solve(timed=timed, measure=measure):
            net = sm.PetriNet({"p": 2}, [sm.Timed("t", rate=timed)], measures={"m": measure})
            assert net.with_measures({"m": net.measures["m"]}) == net
            return net.solve(), net.reward_model({"r": measure}).steady_state(reward="r")

        outcomes.add(outcome(solve))
    assert outcomes == {"result", "refusal"}


TABLE = "Equipment\n" + "\n".join(";".join(map(str, row)) for row in ROWS) + "\n"
STOPS = """Machine;Date;From;To;Duration (min);Cause
saw;13/03/27;23:40;0:25 AM;45;jam
7;2027-03-14;2027-03-14T08:00:01.5+01:00;;PT1.5H;
saw;1. März 2027;0.25;46447.5;;x
"""
CHANGES = "Time,Unit,State\n1803859200,a,Down\n20270301T0800,a,Running\n2027-03-01 09:00,b,Fault\n"


def read_log_quietly(path):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return [hy.read_log(path)]


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (sm.read_net, PNML),
        (sm.read_net, PNPRO),
        (hy.read_equipment, TABLE),
        (read_log_quietly, STOPS),
        (read_log_quietly, CHANGES),
    ],
    ids=["pnml", "pnpro", "csv", "stops", "changes"],
)
@pytest.mark.sampled(1)
def test_damaged_text_files_are_read_or_refused(read, text, tmp_path):
    rng, outcomes = random.Random(len(text)), set()
    for _ in range(2500):
        (tmp_path / "file").write_bytes(damaged(rng, text))
        outcomes.add(outcome(lambda: read(tmp_path / "file")))
    assert outcomes == {"result", "refusal"}


def test_damaged_workbooks_are_read_or_refused(tmp_path):
    rng, outcomes, original = random.Random(0), set(), io.BytesIO()
    workbook(ROWS).save(original)
    members = {
        name: zipfile.ZipFile(original).read(name).decode()
        for name in zipfile.ZipFile(original).namelist()
    }
    for _ in range(250):
        chosen = rng.choice([*members, *["xl/worksheets/sheet1.xml"] * 12])
        with zipfile.ZipFile(tmp_path / "file", "w") as archive:
            for name, text in members.items():
                archive.writestr(name, mutated(rng, text) if name == chosen else text)
        outcomes.add(outcome(lambda: hy.read_equipment(tmp_path / "file")))
    assert outcomes == {"result", "refusal"}
