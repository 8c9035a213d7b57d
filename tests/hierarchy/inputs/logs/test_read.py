"""`read_log` gives the same table of stops however a log was written and saved."""

import datetime as dt
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import hierarchy as hy
from hierarchy.inputs import sheets

pytestmark = pytest.mark.filterwarnings("error")
BOTTLING = Path(__file__).parents[5] / "shared" / "data" / "bottling-line.xlsx"
STOPS = [
    ("Presse ü", dt.datetime(2027, 3, 2, 8, 10), dt.datetime(2027, 3, 2, 9, 40), "jam"),
    ("saw", dt.datetime(2027, 3, 13, 23, 40), dt.datetime(2027, 3, 14, 0, 25), "blade"),
    ("saw", dt.datetime(2027, 10, 5, 12, 5), None, ""),
]
CLEAN = "Machine,Start,End,Cause"


@pytest.fixture
def read(tmp_path):
    def read_text(text, saved_as="utf-8", **options):
        (path := tmp_path / "log.csv").write_bytes(text.encode(saved_as))
        return as_tuples(hy.read_log(path, **options))

    return read_text


def as_tuples(log):
    assert list(log) == ["machine", "start", "end", "cause"]
    return [tuple(None if x is pd.NaT else x for x in row) for row in log.itertuples(index=False)]


def as_csv(header, row, delimiter=","):
    """Return `STOPS` as text, with `row` giving the cells of each stop."""
    return (
        "\n".join([header.replace(",", delimiter), *(delimiter.join(row(*s)) for s in STOPS)])
        + "\n"
    )


def row_formatter(pattern):
    """Return a function that gives a stop's cells. `pattern` is for `strftime`, or a function."""
    format_time = pattern if callable(pattern) else lambda when: when.strftime(pattern)
    return lambda name, start, end, cause: (
        name,
        format_time(start),
        format_time(end) if end else "",
        cause,
    )


def excel_serial(when):
    return (when - dt.datetime(1899, 12, 30)) / dt.timedelta(1)


def with_month_names(months, pattern):
    """Return a formatter that puts one of `months`, March or October, in place of "#"."""
    return lambda when: when.strftime(pattern).replace("#", months[when.month == 10])


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y-%m-%dT%H:%M:%S+05:30",
        "%Y-%m-%d %H:%M:%S -0500",
        "%Y-%m-%d %H:%M:%S CET",
        "%Y/%m/%d %H:%M",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M:%S %p",
        "%d.%m.%Y %H.%M",
        "%d.%m.%y, %H:%M Uhr",
        "%d-%b-%y %H:%M",
        "%A, %B %d, %Y at %I:%M %p",
        "%a %b %d %H:%M:%S %Y",
        "%H:%M %d/%m/%Y",
        "%Y年%m月%d日 %H:%M",
        " %Y-%m-%d\u00a0%H:%M ",
        with_month_names(["März", "Okt."], "%d. # %Y %H:%M"),
        with_month_names(["mars", "octobre"], "%d # %Y %Hh%M"),
        with_month_names(["marzo", "oct"], "%d de # de %Y %H:%M"),
        lambda when: f"{excel_serial(when):.9f}",
        lambda when: f"{excel_serial(when):.9f}".replace(".", ","),
        lambda when: f"{when.replace(tzinfo=dt.UTC).timestamp():.0f}",
        lambda when: f"{when.replace(tzinfo=dt.UTC).timestamp() * 1000:.0f}",
    ],
)
def test_timestamp_formats_are_recognised(read, pattern):
    assert read(as_csv(CLEAN, row_formatter(pattern), ";")) == STOPS


@pytest.mark.parametrize(
    "header",
    [
        "equipment_id,downtime_start_time,downtime_end_time,downtime_reason",
        "Asset Name,From,To,Failure mode",
        "turbine_num,time_on,time_off,description",
        "MachineName,StartTime,EndTime,ReasonCode",
        "Maschine,Störungsbeginn,Störungsende,Ursache",
        "Équipement,Date de début,Date de fin,Motif",
        "Line,Start,Stop,Fault",
        "Unit,Stop time,Restart time,Root cause",
        "Work center,Failed at,Repaired at,Category",
        "Station,Down,Up,Alarm",
        "Machine,Time down,Time up,Reason",
        "Machine,Failure date,Repair end date,Reason",
    ],
)
def test_usual_headings_are_recognised(read, header):
    assert read(as_csv(header, row_formatter("%F %R"))) == STOPS


@pytest.mark.parametrize(
    ("heading", "format_time", "options"),
    [
        ("Duration (min)", lambda m: f"{m:g}", {}),
        ("downtime_hours", lambda m: f"{m / 60:g}".replace(".", ","), {}),
        ("Minutes", lambda m: f"{m:g}", {}),
        ("Stop time [s]", lambda m: f"{60 * m:g}", {}),
        ("Duration", lambda m: f"{m:g}", {"time_unit": "min"}),
        ("Duration", lambda m: str(pd.Timedelta(minutes=m)), {}),
        ("Duration", lambda m: f"{m // 60:g}h {m % 60:g}m", {}),
        ("Duration", lambda m: f"PT{m:g}M", {}),
        ("Dauer (hh:mm)", lambda m: f"{m // 60:g}:{m % 60:g}", {}),
        ("Time to repair (mm:ss)", lambda m: f"{m:g}:00", {}),
    ],
)
def test_a_duration_may_replace_the_end(read, heading, format_time, options):
    def row(name, start, end, cause):
        return name, str(start), format_time((end - start).seconds / 60) if end else "", cause

    assert read(as_csv(f"Machine,Start,{heading},Cause", row, ";"), **options) == STOPS


@pytest.mark.parametrize(
    "header",
    [
        "Machine,Date,From,To,Cause",
        "Machine,Start date,Start time,End time,Cause",
        "Machine,Day,Time,Until,Cause",
    ],
)
def test_a_date_beside_times_of_day_runs_past_midnight(read, header):
    def row(name, start, end, cause):
        return (
            name,
            f"{start:%d/%m/%Y}",
            f"{start:%H:%M}",
            f"{end:%I:%M %p}" if end else "open",
            cause,
        )

    assert read(as_csv(header, row)) == STOPS


def test_an_end_may_have_its_own_date_column(read):
    text = "Start Date,Start Time,End Date,End Time\n2027-03-01,10:00,2027-03-04,24:00\n"
    assert read(text)[0][1:3] == (dt.datetime(2027, 3, 1, 10), dt.datetime(2027, 3, 5))


def test_a_duration_counts_the_days_between_two_times_of_day(read):
    text = "Date,Start,End,Duration (h)\n2027-03-01,10:00,11:00,49\n2027-03-05,10:00,,2\n"
    assert [row[2] for row in read(text)] == [
        dt.datetime(2027, 3, 3, 11),
        dt.datetime(2027, 3, 5, 12),
    ]


def test_durations_may_have_a_column_of_units(read):
    text = "Start,Duration,Unit\n2027-03-01 10:00,2,h\n2027-03-02 10:00,2,min\n"
    assert [(end - start).seconds for _, start, end, _ in read(text)] == [7200, 120]


@pytest.mark.parametrize("saved_as", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_titles_totals_and_the_order_of_rows_do_not_matter(read, saved_as, delimiter):
    header, *body = as_csv(CLEAN, row_formatter("%F %R"), delimiter).splitlines()
    lines = ["Downtime report, line 2", "", header, body[2], "", body[0], header, body[1], "Total"]
    assert read("\r\n".join(lines), saved_as) == STOPS


def test_a_row_of_units_is_applied_and_footnotes_are_skipped(read):
    text = (
        "Start,Duration\n,[min]\n2027-03-01 10:00,2\n\nExported: 2027-04-01 08:00\n,end of report"
    )
    assert [(end - start).seconds for _, start, end, _ in read(text)] == [120]


def test_a_machine_that_is_spelt_in_two_ways_warns(read):
    with pytest.warns(UserWarning, match="'Saw 1', 'saw1' are taken for different machines"):
        read("Machine,Start,Minutes\nSaw 1,2027-03-01 10:00,2\nsaw1,2027-03-01 11:00,2\n")


def test_durations_are_true_when_the_clocks_change(read):
    text = "Start,End\n2027-03-28T01:30+01:00,2027-03-28T03:30+02:00\n2027-03-29T06:00+02:00,\n"
    first, second = read(text)
    assert first[2] - first[1] == dt.timedelta(hours=1)
    assert second[1] == dt.datetime(2027, 3, 29, 6)


def test_several_time_zones_are_converted_to_the_most_common(read):
    starts = ["2027-03-01T08:00-05:00", "2027-03-01T15:00Z", "2027-03-01T12:00-05:00"]
    found = read("Start,Minutes\n" + "".join(f"{start},5\n" for start in starts))
    assert [row[1].hour for row in found] == [8, 10, 12]


def test_the_order_of_day_and_month_is_inferred_from_all_dates(read):
    text = "Start,End\n01/03/2027 08:00,02/03/2027 08:00\n"
    with pytest.raises(hy.ModelError, match="ambiguous.*01/03/2027.*dayfirst="):
        read(text)
    assert [read(text, dayfirst=first)[0][1].month for first in (True, False)] == [3, 1]
    assert read(text + "04/03/2027 08:00,13/03/2027 08:00\n")[0][1].month == 3
    assert read(text + "04/03/2027 08:00,04/13/2027 08:00\n")[0][1].month == 1
    assert read(text.replace("/", "."))[0][1].month == 3


def test_numeric_times_may_count_from_an_origin(read):
    found = read("Start (h),End (h)\n1.5,30\n", origin="2027-03-01")
    assert found[0][1:3] == (dt.datetime(2027, 3, 1, 1, 30), dt.datetime(2027, 3, 2, 6))


def state_change_lines(down, up):
    """Return `STOPS` as lines that each record a change to the state `down` or `up`."""
    found = [("saw", dt.datetime(2027, 1, 1), up, "")]
    for name, start, end, cause in STOPS:
        found += [(name, start, down, cause), *[(name, end, up, "")] * bool(end)]
    return [",".join(map(str, row)) for row in found]


@pytest.mark.parametrize(
    ("heading", "down", "up", "options"),
    [
        ("State", "DOWN", "Running", {}),
        ("Status", "Stopped", "idle", {}),
        ("event_type", "fault_start", "fault_end", {}),
        ("Event", "Stop", "Start", {}),
        ("Running", 0, 1, {}),
        ("is_down", True, False, {}),
        ("State", 7, 2, {"down": [7]}),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_a_log_of_state_changes_gives_the_stops(read, heading, down, up, options, step):
    lines = [f"Machine,Timestamp,{heading},Reason", *state_change_lines(down, up)[::step]]
    assert read("\n".join(lines), **options) == STOPS


def test_consecutive_down_states_are_one_stop_and_unknown_states_warn(read):
    states = ["Run", "Fault", "Fault", "Repair", "Run", "Run", "Setup", "Starved"]
    text = "Time,State\n" + "".join(f"2027-03-01 0{k}:00,{s}\n" for k, s in enumerate(states))
    with pytest.warns(UserWarning, match="'Setup' are taken for stops"):
        found = read(text)
    assert [(a.hour, b.hour, cause) for _, a, b, cause in found] == [
        (1, 4, "Fault"),
        (6, 7, "Setup"),
    ]
    assert len(read(text, down=["fault", "repair"])) == 1


def test_alarms_that_overlap_are_cleared_one_by_one(read):
    events = [("on", "a"), ("on", "b"), ("off", "b"), ("off", "a"), ("off", "a")]
    lines = [f"2027-03-01 0{k}:00,alarm {kind},{cause}\n" for k, (kind, cause) in enumerate(events)]
    found = read("Time,Event,Cause\n" + "".join(lines))
    assert [(a.hour, b.hour, cause) for _, a, b, cause in found] == [(0, 3, "a"), (1, 2, "b")]


def test_running_rows_are_dropped_but_closed_tickets_are_kept(read):
    text = "Date,Start,End,Status\n2027-03-01,06:00,08:00,{}\n2027-03-01,08:00,09:00,{}\n"
    assert [row[3] for row in read(text.format("Running", "Jam"))] == ["Jam"]
    assert len(read(text.format("Closed", "Active"))) == 2


def test_the_best_ranked_column_of_each_field_is_chosen(read):
    text = "ID,Line,Machine,Machine no,Shift start,Start,End,Reason code,Reason\n"
    text += "".join(f"1,L,saw,{k},06:00,2027-03-01 08:00,09:00,7,jam\n" for k in (11, 12))
    assert [(name, start.hour, cause) for name, start, _, cause in read(text)] == [
        ("11", 8, "jam"),
        ("12", 8, "jam"),
    ]
    assert read(text, columns={"machine": "Line", "cause": None})[0][::3] == ("L", "")


def test_an_unread_column_that_may_name_the_machines_warns(read):
    text = "Kiln,Start,Minutes\n" + "".join(f"{k % 2},2027-03-01 0{k}:00,5\n" for k in range(6))
    with pytest.warns(UserWarning, match="columns={'machine': 'Kiln'}"):
        assert {row[0] for row in read(text)} == {"machine"}
    assert len(read(text, columns={"machine": None})) == 6


def test_a_very_long_overnight_stop_warns(read):
    with pytest.warns(UserWarning, match="row 2 the end is before the start"):
        read("Date,From,To\n2027-03-01,10:00,09:50\n")


@pytest.mark.parametrize("streamed", [False, True])
def test_the_log_is_found_among_a_workbooks_sheets(tmp_path, monkeypatch, streamed):
    monkeypatch.setattr(sheets, "_STREAMING_BYTES", 0 if streamed else 10**9)
    book = openpyxl.Workbook()
    book.active.append(["Date", "Shift start", "Shift end"])
    page = book.create_sheet("stops")
    for row in (["Stops in 2027"], ["Machine", "Date", "Start", "Duration", "Cause"]):
        page.append(row)
    for name, start, end, cause in STOPS:
        length = end and (dt.datetime.min + (end - start)).time()
        page.append([name, start.date(), start.time(), length, cause])
    book.save(tmp_path / "log.xlsx")
    assert as_tuples(hy.read_log(tmp_path / "log.xlsx")) == STOPS
    book.copy_worksheet(page)
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(hy.ModelError, match="all hold stops.*sheet="):
        hy.read_log(tmp_path / "log.xlsx")


def test_data_frames_are_read_whatever_their_types():
    frame = pd.DataFrame(STOPS, columns=["machine", "start", "end", "cause"])
    zoned = frame.assign(**{x: frame[x].dt.tz_localize("Europe/Paris") for x in ("start", "end")})
    timed = frame.assign(duration=frame.end - frame.start).drop(columns="end").set_index("start")
    titled = pd.DataFrame([list(frame), *STOPS], columns=["Report", "", " ", "  "])
    for each in (frame, hy.read_log(frame), zoned, timed, titled, frame.astype(object)[::-1]):
        assert as_tuples(hy.read_log(each)) == STOPS
    assert as_tuples(hy.read_log(frame[:0])) == []


def test_dates_that_a_spreadsheet_converted_in_part_are_refused():
    starts = [dt.datetime(2027, 1, 3), dt.datetime(2027, 2, 3), "13/03/2027 08:00"]
    with pytest.raises(hy.ModelError, match="day and month swapped"):
        hy.read_log(pd.DataFrame({"start": starts, "minutes": 5}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "Start,End\n2027-03-01 08:00,\n2027-03-02 08:00,2027-03-02 07:00",
            "row 3.*ends before its start",
        ),
        ("Start,Minutes\n2027-03-01 08:00,-5", "row 2.*ends before its start"),
        ("Date,Start,End,Minutes\n2027-03-01,10:00,09:50,10", "row 2.*ends before its start"),
        ("Start,End\nyesterday,", "row 2, column 'Start', 'yesterday'.*not a date"),
        ("Start,End\n2027-02-30 08:00,", "no such date"),
        ("Start,End\n2027-02-03 25:00,", "no such time"),
        ("Start,End\n0227-02-03 05:00,", "year 227"),
        ("Start,End\n,2027-03-01 08:00", "row 2, column 'Start': the cell is empty"),
        ("Start,End\n08:00,09:00", "no date"),
        ("Start,End\n12.5,14", "origin="),
        ("Start,Duration\n2027-03-01 08:00,15", "no unit.*time_unit="),
        ("Start,Duration\n2027-03-01 08:00,1:30", "h:mm or m:ss"),
        ("Date,Minutes\n2027-03-01,15\n2027-03-01,20", "row 3.*no time of day"),
        ("Start,Minutes\n13/03/2027,1\n03/14/2027,1", "has the day first.*the month"),
        ("Start,Minutes\n27-03-01,1\n27-03-14,1", "may begin with the year"),
        (
            "Machine,Start,End\n,2027-03-01,\nsaw,2027-03-02,",
            "row 2, column 'Machine': the cell is empty",
        ),
        ("Machine,Start,End\nsaw, big,2027-03-01 08:00,09:00", "row 2 has more cells"),
        ("Machine,Start,End\nsaw,2027-03-01 08", "row 2 is cut short"),
        ("Machine,Start,Weight\nsaw,2027-03-01,1", "no column is the end"),
        ("Start,start,End\n1,2,3", "could both be the start"),
        ("Time,State\n2027-03-01 08:00,A", "which of 'A' are stops.*down="),
        ("a,b\n1,2", "none of its first 100 rows is a header"),
        ("", "none of its first 100 rows is a header"),
    ],
)
def test_an_error_names_its_place_and_cause(read, text, message):
    with pytest.raises(hy.ModelError, match=f"log.csv: .*{message}"):
        read(text)


@pytest.mark.parametrize("limit", ["log_rows", "log_bytes"])
def test_only_the_limits_for_logs_apply(read, limit):
    with hy.limits(**{limit: 3}), pytest.raises(hy.TooLargeError, match=limit):
        read(as_csv(CLEAN, row_formatter("%F %R")))
    with hy.limits(table_cells=1, file_bytes=1):
        assert read(as_csv(CLEAN, row_formatter("%F %R"))) == STOPS


@pytest.mark.skipif(not BOTTLING.exists(), reason="the workbook is not part of the project")
def test_the_bottling_lines_log_is_read():
    log = hy.read_log(BOTTLING)
    assert (len(log), set(log.machine)) == (1388, {"machine"})
    assert (log.end - log.start).sum() / pd.Timedelta(hours=1) == pytest.approx(131.90, abs=0.005)
