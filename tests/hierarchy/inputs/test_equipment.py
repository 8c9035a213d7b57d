"""`read_equipment` reads tables however they were saved, and names the place of any fault."""

import datetime
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import hierarchy as hy
from studies.models import cellular

ROWS = [
    [
        "Machine",
        "Site",
        "MTBF (h)",
        "MTTR (min)",
        "Qty",
        "Spares",
        "Standby",
        "Prio",
        "Team",
        "Fails",
    ],
    ["Fräse", "hall 1", 1200.5, 90, 2, 1, 0.25, 1, "fitters", "operation"],
    ["Oven, old", "", "3 d", "1 h 30 min", "", "", "", "", "", ""],
    ["Gate", "", 50, "never", 1, 1, "hot", -1, "", "Time"],
]
EXPECTED = [
    hy.Component(
        "Fräse",
        mttf=1200.5,
        mttr=1.5,
        count=2,
        spares=1,
        standby=0.25,
        priority=1,
        crew="fitters",
        fails="operation",
    ),
    hy.Component("Oven, old", mttf=72, mttr=1.5),
    hy.Component("Gate", mttf=50, spares=1, standby=1, priority=-1),
]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table"
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return hy.read_equipment(path, **options)

    return read


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def test_the_sample_table_gives_the_cellular_studys_equipment():
    assert (
        hy.read_equipment(Path(cellular.__file__).parents[1] / "equipment.csv")
        == cellular.EQUIPMENT
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ","), ("\t", ","), ("|", ".")])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encoding_delimiter_and_line_ends_do_not_matter(read, encoding, delimiter, mark, newline):
    def cell(value):
        return f'"{value}"' if isinstance(value, str) else str(value).replace(".", mark)

    lines = ["Equipment; 2026, checked", "", *(delimiter.join(map(cell, row)) for row in ROWS)]
    lines.insert(4, delimiter * 9)
    assert read((newline.join(lines) + newline).encode(encoding)) == EXPECTED


def test_a_workbook_is_read_with_its_number_formats_and_sheets(read):
    book = workbook([["Equipment"], [], *ROWS])
    book.active["D4"] = datetime.timedelta(minutes=90)
    book.active["C6"], book.active["C6"].number_format = 3000, '0 "min"'
    book.create_sheet("notes").append(["nothing here"])
    assert read(book) == EXPECTED
    book.copy_worksheet(book.active)
    with pytest.raises(hy.ModelError, match="sheet="):
        read(book)
    assert read(book, sheet="Sheet") == EXPECTED


@pytest.mark.parametrize(
    ("text", "options", "mttf", "mttr"),
    [
        ("name,mttf_days,MTTR in min\na,2,30", {}, 48, 0.5),
        ("name,mttf,mttr [h]\na,2,0.5", {"time_unit": "min"}, 2, 30),
        ("name,mttf,mttr\n,d,min\na,1,6", {}, 24, 0.1),
        ("name,mttf,mttr,unit\na,120,6,min", {}, 2, 0.1),
        ("name,mttf,unit,mttr,unit\na,1,d,6,min", {}, 24, 0.1),
        ("sep=;\nname;mttf;mttr\na;1.200;0,5", {}, 1200, 0.5),
        ("name;mttf;mttr\na;1 200;1:30:00", {}, 1200, 1.5),
        ('name,mttf,mttr\na,"1,200",2.5', {}, 1200, 2.5),
        ("name;mttf;mttr\na;1,200;never", {"decimal": ","}, 1.2, None),
        ("ID,Name,MTTF,MTTR,MTTF source\n7,a,1e3,.5,guess", {}, 1000, 0.5),
    ],
)
def test_decimal_marks_and_units_are_recognised(read, text, options, mttf, mttr):
    assert read(text, **options) == [hy.Component("a", mttf=mttf, mttr=mttr)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name;mttf;mttr\na;1,200;2", "row 2, column 'mttf', '1,200'.*ambiguous.*decimal="),
        ("name,mttf,mttr\na,1,5,2", "row 2 has more cells"),
        ("name,mttf,mttr\na,1\nb,1,1", "row 2 ends before the column 'mttr'"),
        ("name,mttf,mttr\n\na,9,5 m", "row 3, column 'mttr'.*unit 'm'"),
        ("name,mttf (cycles),mttr\na,9,5", "row 2, column 'mttf .cycles.'.*unit 'cycles'"),
        ("name,mttf,mttr\na,9,1:30", "h:mm or m:ss"),
        ("name,mttf,mttr\na,,1", "row 2, column 'mttf'.*empty"),
        ("name,mttf,mttr\na,9,n/a", "row 2, column 'mttr'"),
        ("name,mttf,mttr\na,9,-1", "row 2, column 'mttr'.*positive"),
        ("name,mttf,mttr,count\na,9,1,1.5", "column 'count'.*whole"),
        ("name,mttf,mttr,standby\na,9,1,warm", "how warm"),
        ("name,mttf,mttr\na,9,1\na,9,1", "row 3.*duplicate.*row 2"),
        ("name,mttf,mttr\na,0,1", "row 2.*skip_incomplete"),
        ("name,mttf,mtbf,mttr\na,9,10,1", "'mttf' and 'mtbf'"),
        ("name,mttf,mttr,Qty on the floor\na,9,1,3", "looks like 'count'"),
        ("name,mttf,mttr,quantiy\na,9,1,3", "'quantiy' looks like 'count'"),
        ("name,mttf,Reparatur\na,9,1", "no column is the mttr"),
        ('name,mttf,mttr,note\na,9,1,"open\nb,9,1,x\n', "row 2 opens a quote"),
        ("", "header"),
        ("name,mttf\n", "no equipment"),
        ("name,mttf\nСтанок,9".encode("cp1251"), "encoding="),
        (b"PK\x03\x04 not a zip", "xlsx"),
        (workbook([["name", "mttf"], ["a", "=1+1"]]), "row 2, column 'mttf'.*formula"),
        (workbook([["name", "mttf"], ["a", datetime.date(2026, 5, 1)]]), "date"),
    ],
    ids=range(24),
)
def test_an_error_names_its_place_and_cause(read, content, message):
    with pytest.raises(hy.ModelError, match=message):
        read(content)


def test_another_code_page_can_be_named(read):
    assert read("name,mttf\nСтанок,9".encode("cp1251"), encoding="cp1251")[0].name == "Станок"


def test_a_table_past_the_cell_limit_is_refused(read):
    with hy.limits(table_cells=10), pytest.raises(hy.TooLargeError, match="table_cells"):
        read(workbook(ROWS))


@pytest.mark.parametrize(
    ("heading", "count"),
    [("Machine count", 3), ("Qty installed", 3), ("No. of machines", 3), ("Failure count", 1)],
)
def test_a_count_of_machines_is_told_from_other_counts(tmp_path, heading, count):
    (path := tmp_path / "plant.csv").write_text(f"name,MTBF,MTTR,{heading}\na,10,1,3\n")
    assert hy.read_equipment(path)[0].count == count


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "text",
    [
        "Name,Failure rate (1/h),Repair rate\na,0.01,0.05",
        "Name,Failure rate [failures/year],μ (per day)\na,87.6,1.2",
        "name,failure_rate_per_hour,repair rate 1/h\na,1e-2,1.2/d",
        "Name,λ (per million hours),MTTR\na,10000,20",
        'Name,"Failure rate (per 1,000 h)",MTTR\na,10,20',
        "Name,Failure rate (per 7.5 h),Repair rate\na,0.075,0.025 per 0.5 h",
        "Name,Failure rate (per 1.0e6 h),MTTR\na,10000,20",
        "Name,Failure rate (FIT),Repair rate (h^-1)\na,1e7,0.05",
        "Name,Failure rate,Repair rate\n,1/d,1/h\na,0.24,0.05",
        "Name,MTTF,Failure rate,MTTR,Units per hour\na,100,0.3,20,55",
        "Name,MTBF (operating hours),MTTR (calendar hrs)\na,100,20",
        "NAME,MTTF,MTTFUNITS,MTTR,MTTRUNITS\na,6000,Minute(s),20,HOURS",
        "NAME,MTBFUNITS,MTBF,MTTRUNITS,MTTR\na,min,6000,h,20",
        'name,mttf,mttr\na,"4 days, 4:00:00",0 days 20:00:00',
        "name,mttf,mttr\n\x00a\u200b\x1b[0m,100,20\nTotal,100,20",
        "site,name,mttf,mttr\nx,a_x000D_,100,20\nGrand total:,,100\n",
    ],
    ids=range(16),
)
def test_rates_units_and_totals_from_other_tools_are_read(read, text):
    ((name, mttf, mttr),) = ((each.name, each.mttf, each.mttr) for each in read(text))
    assert (name, mttf, mttr) == ("a", pytest.approx(100), pytest.approx(20))


@pytest.mark.parametrize("heading", ["Standby (%)", "Standby %", "standby_percent"])
def test_standby_may_be_a_percentage(read, heading):
    assert read(f"Name,MTTF,MTTR,Spares,{heading}\npump,100,2,1,1")[0].standby == 0.01
    book = workbook([["Name", "MTTF", heading], ["pump", 100, 0.25]])
    book.active["C2"].number_format = "0%"
    assert read(book)[0].standby == 0.25


def test_a_data_frame_is_read_with_its_index_and_timedeltas():
    frame = pd.DataFrame(ROWS[1:], columns=ROWS[0]).replace("", None)
    assert hy.read_equipment(frame) == hy.read_equipment(frame.set_index("Machine")) == EXPECTED
    times = pd.DataFrame({"mttf": pd.to_timedelta(["2 days"]), "mttr": [pd.NaT]}, index=["a"])
    assert hy.read_equipment(times, time_unit="d") == [hy.Component("a", mttf=2)]


def test_the_columns_argument_overrides_the_vocabulary(read):
    text = "Export\nBezeichnung;Laufzeit (min);MTTR;ID;Anzahl;Qty sold\nSäge;600;2;7;3;12"
    with pytest.raises(hy.ModelError, match="looks like 'count'.*None"):
        read(text)
    columns = {"name": "bezeichnung", "mttf": "Laufzeit (min)", "count": "Anzahl"}
    assert read(text, columns=columns) == [hy.Component("Säge", mttf=10, mttr=2, count=3)]
    with pytest.raises(hy.ModelError, match="unknown heading 'Anzal'.*Did you mean 'Anzahl'"):
        read(text, columns=columns | {"count": "Anzal"})
    with pytest.raises(hy.ModelError, match="fields to headings: unknown field 'anzahl'"):
        read(text, columns={"Anzahl": "count"})
    with pytest.raises(hy.ModelError, match=r"is the name.*mttf \('MTTF'\).*\['UID', 'MTTF'\]"):
        read("UID,MTTF\na,9")


def test_an_empty_mttr_among_filled_ones_warns(read):
    with pytest.warns(UserWarning, match="empty for 'b', which means never"):
        assert [c.mttr for c in read("name,mttf,mttr\na,9,1\nb,9,\nc,9,never")] == [1, None, None]


def test_incomplete_rows_can_be_left_out(read):
    with pytest.warns(UserWarning, match="3 of its rows.*'b', 'c', 'd'"):
        found = read("name,mttf,mttr\na,0.05,1\nb,0,0\nc,,1\nd,NA,", skip_incomplete=True)
    assert found == [hy.Component("a", mttf=0.05, mttr=1)]


GENERATORS = Path(__file__).parents[4] / "shared" / "data" / "rts-gmlc-gen.csv"


@pytest.mark.skipif(not GENERATORS.exists(), reason="the public table is not here")
@pytest.mark.parametrize("load", [Path, pd.read_csv])
def test_the_generator_table_of_rts_gmlc_is_read(load):
    with pytest.raises(hy.ModelError, match="no column is the name.*GEN UID"):
        hy.read_equipment(load(GENERATORS))
    with pytest.warns(UserWarning, match="64 of its rows"):
        found = hy.read_equipment(
            load(GENERATORS), columns={"name": "GEN UID"}, skip_incomplete=True
        )
    assert (len(found), found[0]) == (94, hy.Component("101_CT_1", mttf=450, mttr=50))
