"""Tests of the `performability` command, most of which call `main` in an empty folder."""

import datetime
import os
import re
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import hierarchy as hy
from hierarchy.cli import forecast, main

ROOT = Path(__file__).parents[3]
TABLE = "Crews,2\nMachine,Stage,Rate,MTBF,MTTR\nsaw,cut,50,90,10\noven,bake,50,196,4\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Return a function that runs a command line, and gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    Path("plant.csv").write_text(TABLE)

    def run_command(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return status, out, re.sub("performability: compiling.*\n", "", err)

    return run_command


@pytest.mark.parametrize(
    "time",
    [
        "720",
        "'30 days'",
        "30d",
        "'4 weeks 2 d'",
        "'43,200 min'",
        "720:00:00",
        "2027-05-01",
        "'1 month'",
        "'1 May 2027'",
    ],
)
def test_every_form_of_the_horizon_gives_the_same_summary(run, time):
    status, out, err = run(f"forecast plant.csv --time {time} --start 2027-04-01 --lot 30,000")
    assert (status, err) == (0, "")
    assert re.search(
        r"Sat 1 May 2027.*Expected output +31,800 parts.*Due date for 30,000", out, re.DOTALL
    )
    assert "saw (84%)" in out
    assert os.listdir() == ["plant.csv"]


def test_a_bare_time_is_in_hours_whatever_the_plants_unit(run):
    Path("minutes.csv").write_text(
        "Machine,Stage,Rate (1/h),MTBF (h),MTTR (h)\nsaw,Cut,60,1e12,1\n"
    )
    assert re.search(
        "Expected output +120 parts", run("forecast minutes.csv --time 2 --unit min")[1]
    )


def test_flags_override_the_table_and_every_file_is_written(run):
    flags = "--crews '1 x Mon-Fri 6-14' --shifts 'Mon-Fri 6-22' --demand 40 --start 2027-03-01"
    status, out, _ = run(
        f"forecast plant.csv --time 7d {flags} --precision 0.004 -o a.html --output a.xlsx -o a.nc"
    )
    options = {"crews": "Mon-Fri 6-14", "shifts": "Mon-Fri 6-22", "demand": 40}
    exact = hy.forecast(*hy.read_plant("plant.csv", **options), time=168, probability=None)
    result = xr.load_dataset("a.nc")
    assert (status, sorted(os.listdir())) == (0, ["a.html", "a.nc", "a.xlsx", "plant.csv"])
    assert result.reward_mean[-1].item() == pytest.approx(exact.reward_mean.item(), 0.01)
    assert result.sizes["time"] > 20
    assert (np.diff(result.ideal_output) >= 0).all()
    assert "Gain if saw" in out
    assert "What would gain most" in Path("a.html").read_text("utf-8")


def test_a_lot_without_a_time_gives_its_due_date_and_a_report(run):
    status, out, _ = run("forecast plant.csv --lot 5000 -o a.xlsx")
    due = hy.forecast(*hy.read_plant("plant.csv"), lot=5000).due_date.values[0, -1]
    assert (status, f"{due:.0f} h" in out) == (0, True)
    assert "Losses" in openpyxl.load_workbook("a.xlsx").sheetnames


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("forecast plant.csv", "--time"),
        ("forecast none.csv --time 1", "Cannot read 'none.csv'"),
        ("forecast . --time 1", "Cannot read"),
        ("forecast plant.csv --time soon", "--time 'soon'"),
        ("forecast plant.csv --time -5", "positive"),
        ("forecast plant.csv --time '3 moons'", "known unit"),
        ("forecast plant.csv --time 2027-04-01", "--start"),
        ("forecast plant.csv --time 2027-02-31 --start 2027-01-01", "no such date"),
        ("forecast plant.csv --time 2026-04-01 --start 2027-01-01", "before the start"),
        ("forecast plant.csv --time 1 --lot many", "--lot must be a number"),
        ("forecast plant.csv --time 1 --shifts sometimes", "--shifts.*sometimes"),
        ("forecast plant.csv --time 1 --crews fitters=2", "unknown crew pool"),
        ("forecast plant.csv --time 1 --precision 5", "precision"),
        ("forecast plant.csv --time 1 --seed x", "--seed"),
        ("forecast plant.csv --time 1 --column stage=", '--column "stage=HEADING"'),
        ("forecast plant.csv --time 1 --column stage", "--column takes"),
        ("forecast plant.csv --time 1 --limit file_bytes=9", "--limit file_bytes=NUMBER"),
        ("forecast plant.csv --time 1 -o a.pdf", "must end in"),
        ("forecast plant.csv --time 1 -o no/a.html", "no folder"),
        ("forecast plant.csv --time 1 --unit moon", "--unit"),
        ("fit plant.csv", "plant.csv: "),
        ("fit plant.csv -o ./plant.csv", "overwrite the input"),
        ("example plant.csv", "Cannot make the folder"),
    ],
)
def test_bad_input_gives_one_error_message_and_writes_nothing(run, line, message):
    status, out, err = run(line)
    assert (status > 0, out) == (True, "")
    assert re.fullmatch(f"performability: error: .*{message}.*\n", err)
    assert (os.listdir(), Path("plant.csv").read_text()) == (["plant.csv"], TABLE)


def test_the_input_is_not_overwritten_through_a_link(run):
    os.link("plant.csv", "other.xlsx")
    assert "overwrite the input" in run("forecast plant.csv --time 1 -o other.xlsx")[2]


@pytest.mark.parametrize(
    ("ending", "package", "extra"),
    [("html", "matplotlib", "plot"), ("xlsx", "openpyxl", "io"), ("nc", "h5netcdf", "io")],
)
def test_a_missing_extra_is_named_before_any_work(run, monkeypatch, ending, package, extra):
    monkeypatch.setitem(sys.modules, package, None)
    status, out, err = run(f"forecast plant.csv --time 1 -o a.{ending}")
    assert (status, out, err.endswith(f'pip install "performability[{extra}]"\n')) == (1, "", True)


def test_warnings_and_interrupts_print_no_traceback(run, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(forecast, "full_forecast", interrupt)
    Path("plant.csv").write_text(TABLE.replace("196,4", "196,"))
    status, _, err = run("forecast plant.csv --time 1")
    assert status == 130
    assert re.fullmatch(
        "performability: warning: plant.csv: the MTTR is empty.*\n.*interrupted.\n", err
    )


@pytest.mark.parametrize("command", ["", "forecast", "fit", "example"])
def test_help_has_examples(run, command):
    status, out, _ = run(f"{command} --help")
    assert (status, f"\n  performability {command}" in out) == (0, True)


def test_the_example_can_be_read_and_is_never_overwritten(run):
    assert run("example demo")[0] == 0
    plant, flow = hy.read_plant("demo/plant.xlsx")
    assert (len(plant.components), len(flow.buffers), plant.start) == (
        40,
        8,
        datetime.datetime(2027, 3, 1),
    )
    assert isinstance(plant.crews, hy.Shifts)
    assert any(part.maintenance for part in plant.components)
    assert "there already" in run("example demo")[2]


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_a_fit_survives_the_round_trip_through_a_table(run, ending):
    rng, rows = np.random.default_rng(0), []
    repairs = {
        "=a": lambda: rng.lognormal(-2, 1),
        "b1": lambda: rng.choice([0.05, 0.3, 0.9]),
        "b2": lambda: 0.3,
    }
    for day in pd.bdate_range("2027-01-04", periods=40):
        for name, repair in repairs.items():
            hour, run_time = 6.0, rng.lognormal(0.5, 0.7)
            while (hour := hour + rng.exponential(run_time)) < 22:
                rows.append([name, day + pd.Timedelta(hours=hour), length := repair()])
                hour += length
    pd.DataFrame(rows, columns=["Machine", "Start", "Hours"]).to_csv("stops.csv", index=False)
    status, out, _ = run(f"fit stops.csv --shifts 'Mon-Fri 6-22' --same b=b1,b2 -o fitted.{ending}")
    assert (status, "b × 2: mttf" in out) == (0, True)
    assert "no row has a stage" in run(f"forecast fitted.{ending} --time 8")[2]
    if ending == "csv":
        text = Path("fitted.csv").read_text("utf-8")
        Path("fitted.csv").write_text(re.sub(r'(?m)^("[^"]*"),"",""', r"\1,cut,60", text), "utf-8")
    else:
        sheet = (book := openpyxl.load_workbook("fitted.xlsx"))["Equipment"]
        sheet["B2"], sheet["C2"], sheet["B3"], sheet["C3"] = "cut", 60, "cut", 60
        book.save("fitted.xlsx")
    plant, flow = hy.read_plant(f"fitted.{ending}")
    shifts = hy.Shifts("Mon-Fri 6-22")
    with warnings.catch_warnings(action="ignore"):
        fitted = hy.fit("stops.csv", observed=shifts, same={"b": ["b1", "b2"]})
    assert "observed" in repr(fitted.components)
    assert "every=" in repr(fitted.components)
    direct, round_trip = (
        hy.simulate(x, flow, time=168, runs=50, samples=True)
        for x in (hy.Plant(fitted.components, shifts=shifts), plant)
    )
    assert round_trip.reward_samples.values == pytest.approx(direct.reward_samples.values, 1e-9)


def test_the_compilation_notice_is_printed_once(tmp_path):
    (tmp_path / "plant.csv").write_text("Machine,Stage,Rate,MTBF,MTTR\nsaw,cut,50,90,10\n")
    script = (
        "import numba, hierarchy.cli as cli, hierarchy.cli.forecast as subcommand\n"
        "subcommand.run = lambda args: [numba.njit(lambda: 1)() for _ in range(2)]\n"
        "cli.main(['forecast', 'plant.csv'])"
    )
    process = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert re.fullmatch("performability: compiling for the first time.*\n", process.stderr)


@pytest.mark.slow
def test_the_command_runs_from_an_installed_wheel(tmp_path):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    pip = [tmp_path / "env/bin/python", "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT], check=True)
    subprocess.run([*pip, "install", f"{next(tmp_path.glob('*.whl'))}[plot,io]"], check=True)
    (folder := tmp_path / "empty").mkdir()
    for line in (
        "example .",
        "forecast plant.xlsx --time '4 weeks' --lot 25000 -o a.html -o a.xlsx",
    ):
        subprocess.run(
            [tmp_path / "env/bin/performability", *shlex.split(line)], cwd=folder, check=True
        )
    assert "Where output is lost" in (folder / "a.html").read_text("utf-8")
    assert "Losses" in openpyxl.load_workbook(folder / "a.xlsx").sheetnames
