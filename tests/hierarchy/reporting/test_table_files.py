"""Tests of `write_table`, above all that names are never written as formulas."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest

import hierarchy as hy

NAMES = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =x", "#N/A", "Fräse; 铣床", "007"]


@pytest.fixture(scope="module")
def result():
    plant = hy.Plant([hy.Component(name, mttf=10, mttr=1) for name in NAMES])
    return hy.compose(plant, lambda up: {"throughput": sum(up.values())}).failures(1)


def test_names_stay_text_in_a_workbook(result, tmp_path):
    hy.write_table(result, tmp_path / "t.xlsx")
    header, *rows = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert [cell.value for cell in header] == ["variable", "time", "component", "value", "units"]
    assert [row[2].value for row in rows[: len(NAMES)]] == NAMES
    assert {(row[2].data_type, row[3].data_type) for row in rows} == {("s", "n")}


@pytest.mark.parametrize(("ending", "delimiter"), [("csv", ","), ("TSV", "\t")])
def test_names_stay_text_in_csv(result, tmp_path, ending, delimiter):
    hy.write_table(result, path := tmp_path / f"t.{ending}")
    _, *rows = csv.reader(path.read_text("utf-8-sig").splitlines(), delimiter=delimiter)
    assert [row[2] for row in rows[: len(NAMES)]] == [f"'{x}" for x in NAMES[:5]] + NAMES[5:]
    assert [float(row[3]) for row in rows] == hy.tidy(result).value.tolist()


def test_headings_an_index_and_special_values_are_written_safely(tmp_path):
    values = {"=a": [-1.5, np.inf], "day": pd.to_datetime(["2027-03-01", None])}
    hy.write_table(pd.DataFrame(values, index=["=b", "c\x07"]), tmp_path / "t.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert list(sheet.values) == [
        ("index", "=a", "day"),
        ("=b", -1.5, pd.Timestamp("2027-03-01")),
        ("c\ufffd", "inf", None),
    ]
    assert all(cell.data_type != "f" for row in sheet for cell in row)


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_an_equipment_table_reads_back(tmp_path, ending):
    hy.write_table(pd.DataFrame({"name": ["=1+1"], "mttf": [9]}), path := tmp_path / f"t.{ending}")
    assert hy.read_equipment(path) == [hy.Component("=1+1", mttf=9)]


@pytest.mark.parametrize(("name", "message"), [("t.xls", "ending"), ("no/t.csv", "Cannot write")])
def test_an_unsupported_or_unwritable_path_is_refused(result, tmp_path, name, message):
    with pytest.raises(hy.ModelError, match=message):
        hy.write_table(result, tmp_path / name)
