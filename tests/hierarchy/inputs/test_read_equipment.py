import datetime
from pathlib import Path

import openpyxl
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
    ["Gate", "", 50, "", 1, 1, "hot", -1, "", "Time"],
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


def test_the_sample_table():
    assert (
        hy.read_equipment(Path(cellular.__file__).parents[1] / "equipment.csv")
        == cellular.EQUIPMENT
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ","), ("\t", ","), ("|", ".")])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_however_it_was_saved(read, encoding, delimiter, mark, newline):
    def cell(value):
        return f'"{value}"' if isinstance(value, str) else str(value).replace(".", mark)

    lines = ["Equipment; 2026, checked", "", *(delimiter.join(map(cell, row)) for row in ROWS)]
    lines.insert(4, delimiter * 9)
    assert read((newline.join(lines) + newline).encode(encoding)) == EXPECTED


def test_a_workbook(read):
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
def test_numbers_and_units(read, text, options, mttf, mttr):
    assert read(text, **options) == [hy.Component("a", mttf=mttf, mttr=mttr)]


@pytest.mark.parametrize(
    ("content", "words"),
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
        ("name,mttf,mttr\na,9,1\nTotal,9,1", "summary"),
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
def test_anything_ambiguous_names_its_place_and_cause(read, content, words):
    with pytest.raises(hy.ModelError, match=words):
        read(content)


def test_another_code_page_can_be_named(read):
    assert read("name,mttf\nСтанок,9".encode("cp1251"), encoding="cp1251")[0].name == "Станок"


def test_the_size_limit(read):
    with hy.limits(table_cells=10), pytest.raises(hy.TooLargeError, match="table_cells"):
        read(workbook(ROWS))


@pytest.mark.parametrize(
    ("heading", "count"),
    [("Machine count", 3), ("Qty installed", 3), ("No. of machines", 3), ("Failure count", 1)],
)
def test_a_count_of_machines_is_told_from_other_counts(tmp_path, heading, count):
    (path := tmp_path / "plant.csv").write_text(f"name,MTBF,MTTR,{heading}\na,10,1,3\n")
    assert hy.read_equipment(path)[0].count == count
