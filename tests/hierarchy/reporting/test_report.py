"""Tests of `report`, which read its HTML pages and workbooks back."""

import base64
import datetime
import json
import math
import os
import re
import shutil
import subprocess
import sys
from functools import cache
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pytest
import xarray as xr

import hierarchy as hy

# This name needs escaping in a spreadsheet, in HTML and in Matplotlib.
AWKWARD_NAME = "=1+1 <script>alert(1)</script> $x^2$ & 焼"
FLOW = hy.Flow({"cut": {AWKWARD_NAME: 50}, "<b>bake</b>": {"oven": 40}})


def plant(crews=1, **options):
    parts = [hy.Component(AWKWARD_NAME, mttf=90, mttr=10), hy.Component("oven", mttf=196, mttr=4)]
    return hy.Plant(parts, crews=crews, **options)


@cache
def month():
    """Return a month's forecast of the plant on shifts, and its sensitivity."""
    on_shifts = plant(start="2027-03-01", shifts="Mon-Fri 6-22")
    result = hy.forecast(on_shifts, FLOW, time=np.arange(0, 673, 168), lot=9000, amount=11_000)
    return result, hy.sensitivity(on_shifts, FLOW, time=672)


class ParsedPage(HTMLParser):
    """The tags and the visible text of an HTML page."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(" ".join(self.texts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts += [data] * (self.lasttag != "style")

    def figures(self):
        """Return the embedded SVG figures, parsed as XML."""
        sources = (attributes["src"] for tag, attributes in self.tags if tag == "img")
        return [ElementTree.fromstring(base64.b64decode(x.partition(",")[2])) for x in sources]


def read_sheets(path):
    """Return the rows of each sheet of a workbook, by the sheet's title."""
    return {sheet.title: list(sheet.values) for sheet in openpyxl.load_workbook(path)}


def test_the_page_gives_the_answer_first_and_loads_nothing(tmp_path):
    result, changes = month()
    hy.report(result, path := tmp_path / "month.html", changes=changes, title="<i>March</i>")
    page, last = ParsedPage(path), result.isel(time=-1, lot=0)
    due = last.due_at.sel(probability=0.9).dt.ceil("min").dt.strftime("%b %Y, %H:%M").item()
    gain = (
        -0.1
        * changes.elasticity.sel(component=AWKWARD_NAME, parameter="mttr").item()
        * last.reward_mean.item()
    )
    expected = [
        "<i>March</i>",
        f"Expected output {last.reward_mean.item():,.0f} parts",
        f"nine times in ten {math.floor(last.reward_quantile.sel(probability=0.1)):,} parts",
        due,
        "Output over time",
        f"The most is lost at {AWKWARD_NAME}",
        "The bottleneck is <b>bake</b>",
        "The crews",
        f"is repaired 10% sooner {gain:.0f}",
        "Inputs",
        "Mon-Fri 06:00-22:00",
        "Assumptions",
        "solved exactly",
    ]
    assert re.search(".*".join(map(re.escape, expected)), page.text)
    assert "reward_" not in page.text
    assert not {"script", "i", "iframe"} & {tag for tag, _ in page.tags}
    addresses = [
        x
        for _, attributes in page.tags
        for key, x in attributes.items()
        if key in ("src", "srcset", "href")
    ]
    assert len(addresses) > 4
    assert all(address.startswith("data:") for address in addresses)
    assert not re.search(r"url\(|@import|https?:", path.read_text("utf-8"))
    assert any("=1+1 <script>" in "".join(figure.itertext()) for figure in page.figures())


def test_the_workbook_has_numbers_dates_and_units(tmp_path):
    result, changes = month()
    hy.report(result, path := tmp_path / "month.xlsx", changes=changes)
    sheets, last = read_sheets(path), result.isel(time=-1, lot=0)
    assert list(sheets)[:2] + list(sheets)[-3:] == [
        "Answer",
        "Over time",
        "Inputs",
        "Assumptions",
        "Method",
    ]
    assert sheets["Answer"][1][:2] == (
        "Expected output (parts)",
        pytest.approx(last.reward_mean.item()),
    )
    assert abs(np.datetime64(sheets["Answer"][3][1]) - last.due_at.values[-1]) <= np.timedelta64(
        1, "m"
    )
    header, *rows = sheets["Over time"]
    assert header[:2] == ("Until", "Expected (parts)")
    assert [row[0] for row in rows] == [datetime.datetime(2027, 3, 1 + 7 * k) for k in range(5)]
    assert [row[1] for row in rows] == pytest.approx(result.reward_mean.values)
    assert sheets["Losses"][1][:2] == (
        AWKWARD_NAME,
        pytest.approx(last.lost_output.sel(component=AWKWARD_NAME).item()),
    )
    assert all(
        x.data_type != "f" for sheet in openpyxl.load_workbook(path) for row in sheet for x in row
    )


def test_a_simulation_read_from_netcdf_is_reported_with_standard_errors(tmp_path):
    flow = hy.Flow(FLOW.stages, buffers={"cut": 30})
    hy.forecast(plant(), flow, time=100, precision=0.01).to_netcdf(tmp_path / "result.nc")
    result = xr.load_dataset(tmp_path / "result.nc")
    hy.report(result, tmp_path / "week.xlsx")
    sheets = read_sheets(tmp_path / "week.xlsx")
    assert sheets["Answer"][1][2] == pytest.approx(result.reward_mean_stderr.item())
    assert sheets["Losses"][0][2] == "Output lost: standard error (parts)"
    assert sheets["Inputs"][1][:6] == (AWKWARD_NAME, "cut", 50, 30, 1, 90)
    assert f"simulated {result.runs:,} times" in sheets["Method"][0][0]
    assert json.loads(result.inputs)["assumptions"]


def test_a_sweep_compares_its_designs(tmp_path):
    def study(crews, start):
        return hy.forecast(plant(crews, start=start), FLOW, time=200, lot=5000)

    result = hy.sweep(study, {"crews": [0, 2, -1, 1], "start": ["2027-03-01"]}, on_error="record")
    hy.report(result, tmp_path / "designs.html")
    hy.report(result, tmp_path / "designs.xlsx")
    header, *rows = read_sheets(tmp_path / "designs.xlsx")["Designs"]
    assert header[:3] == ("crews", "start", "Expected output (parts)")
    assert [row[0] for row in rows[:4]] == [2, 1, 0, -1]
    assert [row[2] for row in rows[:3]] == pytest.approx(
        result.reward_mean.sel(crews=[2, 1, 0]).values.ravel()
    )
    assert isinstance(rows[0][4], datetime.datetime)
    assert rows[2][4] == "never"
    assert "crews must be a whole number" in rows[3][-1]
    assert "The first design in full: crews 2" in ParsedPage(tmp_path / "designs.html").text


def test_a_design_that_never_finishes_is_ranked_before_one_that_failed(tmp_path):
    def study(crews):
        return hy.forecast(plant(crews), FLOW, lot=5000)

    hy.report(hy.sweep(study, {"crews": [-1, 0]}, on_error="record"), tmp_path / "designs.xlsx")
    _, *rows = read_sheets(tmp_path / "designs.xlsx")["Designs"]
    assert [row[0] for row in rows[:2]] == [0, -1]


MACHINE = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})


@pytest.mark.parametrize(
    ("result", "phrase"),
    [
        (lambda: MACHINE.accumulated([40, 8]), "Expected output 403 parts in 40 h"),
        (
            lambda: MACHINE.evaluate([4, 8], amount=range(0, 100, 10), lot=50),
            "Expected time for 50 parts 5 h",
        ),
        (lambda: MACHINE.steady_state(), "10 parts/h"),
        (lambda: MACHINE.quantile(8, 0.05), "promised 19 times in 20 44 parts"),
        (
            lambda: MACHINE.accumulated(8, reward="uptime").squeeze("time"),
            "Expected up time 6.94 h",
        ),
        (lambda: month()[0].isel(time=2, lot=0, probability=0), "by Mon 15 Mar 2027"),
        (lambda: month()[1], "What would gain most"),
        (lambda: hy.forecast(plant(0), FLOW, lot=50_000), "nine times in ten never"),
        (
            lambda: hy.sweep(
                lambda lot, name: {"cost": 2.5 * lot}, {"lot": [1, 2], "name": [AWKWARD_NAME]}
            ),
            f"2 {AWKWARD_NAME} 5",
        ),
    ],
    ids=range(9),
)
def test_each_kind_of_result_is_reported(tmp_path, result, phrase):
    hy.report(found := result(), tmp_path / "page.HTML")
    hy.report(found, tmp_path / "book.xlsx")
    text = ParsedPage(tmp_path / "page.HTML").text
    assert phrase in text
    assert not re.search(r"\b(nan|inf|None)\b", text)


def test_the_levels_of_an_element_are_not_taken_for_designs(tmp_path):
    lathe = hy.Element("lathe", {("up", "down"): 0.1, ("down", "up"): 1}, {"up": 10, "down": 0})
    hy.report(hy.series(lathe).evaluate([8, 80], demand=5), tmp_path / "page.html")
    assert "designs" not in ParsedPage(tmp_path / "page.html").text


def test_a_failed_report_leaves_the_existing_file_unchanged(tmp_path, monkeypatch):
    (path := tmp_path / "page.html").write_text("kept")
    for arguments, phrase in [
        ((MACHINE.probabilities(1), path), "nothing of what is made"),
        ((path, month()[0]), "result first"),
        ((month()[0], tmp_path / "page.pdf"), "ending"),
        ((month()[0], tmp_path / "no" / "book.xlsx"), "Cannot write"),
    ]:
        with pytest.raises(hy.ModelError, match=phrase):
            hy.report(*arguments)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r'pip install "performability\[plot\]"'):
        hy.report(month()[0], path)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["kept"]


FRAME = """<iframe src="page.html" width="{}" height="800" style="border: 0"></iframe><script>
onload = () => {{ const page = frames[0].document, images = [...page.images];
  document.body.textContent = JSON.stringify({{
    width: page.documentElement.scrollWidth, drawn: images.map(x => x.naturalWidth) }}) }}
</script>"""


@pytest.mark.slow
@pytest.mark.parametrize("machines", [3, 1000])
def test_in_a_browser_every_figure_shows_and_the_page_fits(tmp_path, machines):
    names = "chromium", "chromium-browser", "google-chrome", "chrome", "msedge"
    if not (browser := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("This needs Chromium or Chrome on the path.")
    parts = [hy.Component(f"{'Long' * 9} {k}", mttf=300 + k % 7, mttr=5) for k in range(machines)]
    flow = hy.Flow(
        {f"stage {k}": {x.name: 10 for x in parts[k : k + 2]} for k in range(0, machines, 2)}
    )
    result = hy.forecast(
        hy.Plant(parts, crews=30), flow, time=range(0, 169, 24), precision=0.02, probability=0.9
    )
    hy.report(result, tmp_path / "page.html")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    )
    flags += "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    seen = {}
    for width in (360, 1200):
        (frame := tmp_path / "frame.html").write_text(FRAME.format(width))
        command = [
            browser,
            *flags.split(),
            f"--user-data-dir={tmp_path / 'profile'}",
            frame.as_uri(),
        ]
        shown = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
        seen[width] = json.loads(re.search(r'\{"width.*?\}', shown)[0])
        assert seen[width]["width"] <= width
        assert len(seen[width]["drawn"]) == 4
    assert 0 < min(seen[360]["drawn"]) <= max(seen[360]["drawn"]) < min(seen[1200]["drawn"])
