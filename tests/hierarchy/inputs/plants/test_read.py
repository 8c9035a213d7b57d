"""`read_plant` reads stages, maintenance, stocks and settings as people type them."""

import datetime
import math

import attrs
import openpyxl
import pandas as pd
import pytest

import hierarchy as hy
from hierarchy.model.fitted import Fitted

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HEADER = "Machine,Stage,Cycle time (s),Buffer,MTBF (h),MTTR (min)"
ROWS = ["saw 1,Cut,120,40,90,30", "saw 2,Cut,144,,80,30", "oven,Bake,72,,200,240", "air,,,,900,60"]
TIMES = {"saw 1": (90, 0.5), "saw 2": (80, 0.5), "oven": (200, 4), "air": (900, 1)}
COMPONENTS = [hy.Component(name, mttf=mttf, mttr=mttr) for name, (mttf, mttr) in TIMES.items()]
STAGES = {"Cut": {"saw 1": 30, "saw 2": 25}, "Bake": {"oven": 50}}
FLOW = hy.Flow(STAGES, buffers={"Cut": 40}, needs={"air": 1})
WEEK, DAYS, MARCH = hy.Shifts("Mon-Fri 6-22"), "Mon-Fri 6-14", datetime.datetime(2027, 3, 1)


@pytest.fixture
def read(tmp_path):
    def read(*lines, encoding="utf-8", **options):
        (tmp_path / "plant.csv").write_bytes("\r\n".join([*lines, ""]).encode(encoding))
        return hy.read_plant(tmp_path / "plant.csv", **options)

    return read


def with_columns(headings, *cells):
    """Return the standard table with further `headings`, and their `cells` in its first rows."""
    empty = "," * headings.count(",")
    rows = (f"{row},{more}" for row, more in zip(ROWS, [*cells, *[empty] * 4], strict=False))
    return [f"{HEADER},{headings}", *rows]


def assert_same_flow(flow, expected=FLOW):
    assert list(flow.stages) == list(expected.stages)
    for stage, rates in expected.stages.items():
        assert dict(flow.stages[stage]) == pytest.approx(dict(rates))
    assert (flow.buffers, flow.needs, flow.demand) == (
        expected.buffers,
        expected.needs,
        expected.demand,
    )


def test_a_plain_table_gives_the_plant_and_its_flow(read):
    plant, flow = read(HEADER, *ROWS)
    assert plant == hy.Plant(COMPONENTS)
    assert_same_flow(flow)


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Rate", "30|25|50"),
        ("rate (parts/h)", "30|25|50"),
        ("Parts per hour", "30|25|50"),
        ("Units/min", "0.5|0.41666666667|0.83333333333"),
        ("UPH", "30|25|50"),
        ("Speed", "30/h|25 pcs/h|50 parts per hour"),
        ("Capacity [pcs/day]", "720|600|1200"),
        ("Rate,Unit", "0.5,pcs/min|25,pcs/h|50,/h"),
        ("cycle_time_min", "2|2.4|1.2"),
        ("CT (sec/part)", "120|144|72"),
        ("Cycle time", "2 min|0:02:24|72 s/part"),
        ("Cycle time,Unit", "2,min|144,s|1.2,min"),
        ("Cycle time (s),Cavities", "240,2|144,|288,4"),
        ("Rate,Cycle time (s)", "30,|25,143|,72"),
    ],
)
def test_rates_and_cycle_times_are_read_in_any_unit(read, heading, cells):
    rates = [*cells.split("|"), "," * heading.count(",")]
    places = "Cut,40", "Cut,40", "Bake,-", ",n/a"
    rows = [
        f"{n},{x},{t[0]},{t[1]},{r}"
        for (n, t), x, r in zip(TIMES.items(), places, rates, strict=True)
    ]
    plant, flow = read(f"Machine,Stage,Buffer,MTBF,MTTR,{heading}", *rows)
    assert plant == hy.Plant(COMPONENTS)
    assert_same_flow(flow)


def test_a_european_export_with_a_title_units_and_a_total_is_read(read):
    with pytest.warns(UserWarning, match="'Cut' do not follow each other"):
        plant, flow = read(
            "Werk Süd;;;;;;",
            ";;;;;;",
            "Machine;Station;Rate;Buffer before;MTBF;MTTR;Date",
            ";;parts/h;parts;h;h;",
            "saw 1;Cut;30,0;;90;0,5;2019",
            "oven;Bake;50;40;200;4;2020",
            "saw 2; cut. ;25;;80;0,5;2021",
            "air;;;;900;1;2019",
            "Total;;;;;;",
            encoding="cp1252",
        )
    assert set(plant.components) == set(COMPONENTS)
    assert_same_flow(flow)


def test_a_data_frame_is_read_with_the_columns_argument():
    frame = pd.DataFrame(
        {"Tag": ["a", "b"], "Where": [10.0, 20.0], "How fast": [3, 4], "MTBF": 9, "MTTR": 1}
    )
    _, flow = hy.read_plant(
        frame.assign(Buffer=[math.inf, None]), columns={"stage": "Where", "rate": "How fast"}
    )
    assert flow == hy.Flow({"10": {"a": 3}, "20": {"b": 4}}, buffers={"10": math.inf})


def test_all_units_of_a_machine_without_a_stage_are_needed_by_default(read):
    assert read(*with_columns("Count", "", "", "", "3"))[1].needs == {"air": 3}
    assert read(*with_columns("Count,Needed", ",", ",", ",", "3,2"))[1].needs == {"air": 2}


def test_maintenance_and_stocks_are_read(read):
    headings = "PM interval,Maintenance after (h),PM duration,First PM,"
    headings += "Spare part,Stock level,Lead time (d)"
    rows = (
        "weekly,,90 min,2027-03-03 06:00,blade,2,3",
        "2 weeks,500,2,12,Blade,,",
        ",,,,,0,0.5",
        "0,,0,,,0,0",
    )
    first, second, oven, air = read(*with_columns(headings, *rows), start="2027-03-01")[
        0
    ].components
    assert first.maintenance == (hy.Maintenance(every=168, duration=1.5, first=54),)
    assert second.maintenance == (
        hy.Maintenance(every=336, duration=2, first=12),
        hy.Maintenance(after=500, duration=2),
    )
    assert first.stock == second.stock == hy.Stock("blade", level=2, lead_time=72)
    assert oven.stock == hy.Stock("parts for oven", level=0, lead_time=12)
    assert air == COMPONENTS[-1]
    assert read(*with_columns("Stock,Lead time", "2,24"))[0].components[0].stock.level == 2


def test_operating_hours_a_ditto_and_an_mttf_of_never_are_understood(read):
    table = with_columns("PM interval (running hours),PM hours", "100,2")
    assert read(*table)[0].components[0].maintenance == (hy.Maintenance(after=100, duration=2),)
    assert_same_flow(read(*with_replacement("saw 2,Cut", "saw 2,ditto"))[1])
    plant, flow = read(HEADER, "bench,Check,60,,never,")
    assert hy.forecast(plant, flow, time=8760).reward_mean.item() == pytest.approx(60 * 8760)


def test_distributions_and_random_factors_are_read(read):
    headings = "MTTF distribution,MTTR distribution,MTTF uncertainty,MTTR variation"
    rows = "Weibull(1.8),fixed,20%,", "exponential,lognormal 0.9,,0.3 every 24 h; 0.1 every 1 week"
    first, second, *_ = read(*with_columns(headings, *rows))[0].components
    assert (first.mttf, first.mttr) == (
        hy.Uncertain(Fitted("weibull", 90, (1.8,)), cv=0.2),
        hy.Fixed(0.5),
    )
    daily = hy.Uncertain(Fitted("lognormal", 0.5, (0.9,)), cv=0.3, every=24)
    assert (second.mttf, second.mttr) == (80, hy.Uncertain(daily, cv=0.1, every=168))


def test_an_uncertainty_is_in_percent_if_its_heading_says_so(read):
    first, *_ = read(*with_columns("MTTF uncertainty (%)", "10", "5"))[0].components
    assert first.mttf == hy.Uncertain(90, cv=0.1)


def workbook(path, settings, title="Settings"):
    book = openpyxl.Workbook()
    book.active.title = title
    for row in settings:
        book.active.append(row)
    sheet = book.create_sheet("Machines")
    for row in [HEADER, *ROWS]:
        sheet.append([float(x) if x.isdigit() else x or None for x in row.split(",")])
    sheet.merge_cells("B2:B3")
    sheet.merge_cells("D2:D3")
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("title", "settings"),
    [
        (
            "Settings",
            [
                ["Setting", "Value"],
                ["Shifts", "Mon-Fri 6-22"],
                ["Crews", f"2 x {DAYS}"],
                ["Start", MARCH],
                ["Demand", 45],
            ],
        ),
        (
            "Sheet2",
            [
                ["shifts", "crews", "start", "demand"],
                ["Mo–Fr 06:00–22:00", f"{DAYS}: 2", "2027-03-01", "45/h"],
            ],
        ),
        (
            "Setup",
            [
                ["Our plant"],
                [],
                [None, "Shift pattern:", "Mon-Fri 6-22", "two shifts"],
                [None, "Crews:", 2, DAYS],
                [None, "Start date:", "01.03.2027"],
                [None, "Demand", 0.75, "parts/min"],
            ],
        ),
        (
            "settings",
            [
                ["Shifts", "Mon-Wed 6-22"],
                ["Shifts", "Thu-Fri 6-22"],
                ["Crews", 2.0],
                ["Crew hours", DAYS],
                ["start", "1 March 2027"],
                ["Demand (parts/h)", "45"],
            ],
        ),
    ],
    ids=range(4),
)
def test_a_sheet_of_settings_is_read_in_any_layout(tmp_path, title, settings):
    path = workbook(tmp_path / "plant.xlsx", settings, title)
    for options in ({}, {"sheet": "Machines"}):
        plant, flow = hy.read_plant(path, **options)
        assert plant == hy.Plant(COMPONENTS, shifts=WEEK, crews=hy.Shifts({DAYS: 2}), start=MARCH)
        assert_same_flow(flow, attrs.evolve(FLOW, demand=45))


def test_arguments_override_the_settings_above_the_table(read):
    lines = (
        "Crews,1",
        "# shifts: Mon-Fri 6-22",
        'Closed,"2027-03-26, 2027-08-02 to 2027-08-13"',
        "Start,2027-03-01",
    )
    closed = ["2027-03-26", ("2027-08-02", "2027-08-14")]
    assert read(*lines, HEADER, *ROWS)[0] == hy.Plant(
        COMPONENTS, crews=1, shifts=hy.Shifts(WEEK.hours, closed=closed), start=MARCH
    )
    plant, flow = read(
        *lines,
        HEADER,
        *ROWS,
        crews=hy.Shifts(DAYS),
        shifts="daily 6-22",
        start="2027-04-01",
        demand=9,
        preemptive=True,
    )
    assert (plant.crews, plant.shifts) == tuple(
        hy.Shifts(x, closed=closed) for x in (DAYS, "daily 6-22")
    )
    assert (plant.start.month, plant.preemptive, flow.demand) == (4, True, 9)
    assert read(*lines, HEADER, *ROWS, crews="unlimited")[0].crews is None


@pytest.mark.parametrize(
    ("text", "crews"),
    [
        ("2 crews", 2),
        ("24/7", hy.Shifts("24/7")),
        (DAYS, hy.Shifts(DAYS)),
        (
            "2 × Mon-Fri 06:00-14:00; Sat 6-14; 1 x Sun 6-14",
            hy.Shifts({"Mon-Sat 6-14": 2, "Sun 6-14": 1}),
        ),
        ("Mon-Fri 06:00-14:00 × 2; Sat 6-14", hy.Shifts({DAYS: 2, "Sat 6-14": 1})),
        ("Mon-Fri 06:00-14:00 (3)", hy.Shifts({DAYS: 3})),
    ],
)
def test_crews_may_be_given_as_text(read, text, crews):
    assert read(HEADER, *ROWS, crews=text)[0].crews == crews


def test_each_crew_pool_gets_its_own_crews(read):
    table = with_columns("Crew", "Fitters", "fitters", "Electricians", "Fitters")
    lines = "Crews (fitters),2", f"Electricians crew,{DAYS}", *table
    assert read(*lines)[0].crews == {"Fitters": 2, "Electricians": hy.Shifts(DAYS)}
    assert read(*lines, crews={"fitters": 3})[0].crews["Fitters"] == 3
    assert read(*with_columns("Crew", *["all"] * 4), crews=2)[0].crews == {"all": 2}
    with pytest.raises(hy.ModelError, match="crews of each"):
        read(*table, crews=2)
    with pytest.raises(hy.ModelError, match=r"row 5, column 'Crew'.*Crews \(Electricians\)"):
        read(lines[0], *table)
    with pytest.warns(UserWarning, match="no repair waits"):
        assert read(*table)[0] == hy.Plant(COMPONENTS)


def test_the_time_unit_setting_converts_times_and_rates(read):
    plant, flow = read("Time unit,minutes", HEADER, *ROWS, demand="45/h")
    assert (plant.time_unit, plant.components[0].mttf, flow.demand) == ("min", 5400, 0.75)
    assert flow.stages["Cut"]["saw 1"] == pytest.approx(0.5)


def with_replacement(old, new):
    """Return the standard table with the text `old` replaced by `new`."""
    return [line.replace(old, new) for line in [HEADER, *ROWS]]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (with_replacement("Stage", "Place"), "no column is the stage"),
        (with_replacement("Cycle time (s)", "Colour"), "no column is the rate or the cycle time"),
        (with_replacement("Buffer", "Buffre size"), "'Buffre size' looks like 'buffer'"),
        (with_replacement("saw 2,Cut", "saw 2,"), "row 3, column 'Stage'.*has a rate"),
        (with_replacement(",72,", ",,"), "row 4, column 'Cycle time.*empty"),
        (with_replacement(",72,", ",0,"), "row 4.*positive"),
        (with_replacement(",72,", ",quick,"), "row 4.*'quick'"),
        (with_replacement("144,,", "144,30,"), "row 3, column 'Buffer'.*'Cut' has 40 in row 2"),
        (with_replacement("72,,", "72,10,"), "row 4.*'Bake' is the last stage"),
        (with_replacement("120,40", "120,-4"), "row 2.*at least 0"),
        (with_replacement("air,,,", "air,,,5"), "row 5.*has no buffer"),
        (with_replacement("Buffer", "Buffer (min)"), "not a time"),
        ([HEADER, ROWS[-1]], "no row has a stage"),
        (with_columns("Rate", "45"), "row 2, column 'Rate'.*cycle time gives 30"),
        (with_columns("Rate (per shift)", "240"), "'shift'"),
        (["Shifts,Mon-Fri 6-14", *with_columns("Rate", "720/day")], "any number of hours"),
        (
            ["Machine,Stage,Rate,MTBF,MTTR", "a,x,400 kg/h,9,1", "b,y,0.5 t/h,9,1"],
            "row 3.*'t'.*'kg'",
        ),
        (["Machine,Stage,Rate,Buffer (pallets),MTBF,MTTR", "a,x,4,3,9,1", "b,y,5,,9,1"], "pallet"),
        (with_columns("PM every,PM hours", "monthly,3"), "4 weeks"),
        (["Crews,1", "Shfits,Mon-Fri 6-22", HEADER, *ROWS], "Did you mean 'shifts'"),
        (with_columns("Maintenance every", "100"), "row 2.*how long"),
        (with_columns("Maintenance duration", "2"), "row 2.*how often"),
        (with_columns("PM every,PM duration", "2,3"), "row 2.*no time to work"),
        (with_columns("PM every,PM duration,First PM", "9,3,2027-03-01"), "needs a start"),
        (with_columns("Stock,Stock level", "blade,2"), "'blade' has no lead time"),
        (with_columns("Stock,Stock level,Lead time", "a,2,5", "a,3,5"), "row 3.*has 2 in row 2"),
        (with_columns("MTTR distribution", "cauchy"), "row 2.*no known distribution"),
        (with_columns("MTTR distribution", "weibull"), "row 2.*not the shape"),
        (["Shifts,Mon-Fri early", HEADER, *ROWS], "row 1, 'Shifts'.*early"),
        (["Start,01/03/2027", HEADER, *ROWS], "row 1.*two ways"),
        (["Crews,1.5", HEADER, *ROWS], "row 1.*whole number"),
        (["Crews,1", "Crews,2", HEADER, *ROWS], "row 2.*repeats"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_an_error_names_its_place_and_cause(read, lines, message):
    with pytest.raises(hy.ModelError, match=f"plant.csv: .*{message}"):
        read(*lines)


def test_what_may_be_misread_gets_a_warning(read, tmp_path):
    with pytest.warns(UserWarning, match="cycle times of 'saw 1'.*no unit"):
        read(*with_replacement("Cycle time (s)", "Cycle time"))
    with pytest.warns(UserWarning, match="'Opening times' is not a setting"):
        read("Author,Planning office", "Opening times,Mon-Fri 6-22", HEADER, *ROWS)
    with pytest.warns(UserWarning, match="no use of the columns 'Scrap %'"):
        read(*with_columns("Scrap %,Notes", "2,old"))
    with pytest.warns(UserWarning, match="lead times are not read"):
        read(*with_columns("Lead time", "5"))
    with pytest.warns(UserWarning, match="'Colour' is not a setting"):
        hy.read_plant(workbook(tmp_path / "plant.xlsx", [["Colour", "red"]]))
    with pytest.raises(hy.ModelError, match="Did you mean 'shifts'"):
        hy.read_plant(workbook(tmp_path / "plant.xlsx", [["Shfits", DAYS]]))


def test_read_equipment_ignores_the_columns_of_a_plant(tmp_path):
    (tmp_path / "plant.csv").write_text(
        "\n".join(with_columns("MTTR distribution", "anything")) + "\n"
    )
    assert hy.read_equipment(tmp_path / "plant.csv") == COMPONENTS
