import datetime as dt

import numpy as np
import pandas as pd
import pytest

import cmeframework as cme
from cmeframework import CMEWarning, DataError, read_observations

pytestmark = pytest.mark.filterwarnings("error::cmeframework.CMEWarning")

START = {"origin": "1978-01-21", "unit": "day"}
DAYS = [dt.datetime(1978, 1, 22), dt.datetime(1978, 1, 31), dt.datetime(1978, 2, 3)]
TIMES = [1, 10, 13]
LAYOUTS = [
    *["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.000Z"],
    *["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%d/%m/%y", "%m/%d/%y", "%y-%m-%d", "%d. %m. %Y"],
    *["%d %b %Y", "%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%a, %d %b %Y", "%A, %B %d, %Y", "%m/%d/%Y %I:%M %p"],
    *["%G-W%V-%u", "%Y年%m月%d日", "%Y-%m-%d %H:%M+01:00", "'%Y-%m-%d"],
]


def dated(*cells, name="date"):
    return f"{name}\tX\n" + "".join(f"{cell}\t{n}\n" for n, cell in enumerate(cells))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_way_to_write_a_date(read, layout):
    frame = read(dated(*(f"{day:{layout}}" for day in DAYS)), **START)
    assert frame.to_dict("list") == {"time": TIMES, "X": [0, 1, 2]}


@pytest.mark.parametrize(
    "cell", ["22nd of January 1978", "22. Januar 1978", "22 janv. 1978", "22 de enero de 1978"]
)
def test_names_of_months(read, cell):
    assert read(dated(cell), **START)["time"].tolist() == [1]


@pytest.mark.parametrize("name", ["time", "Date", "DateTime", "timestamp", "Date (UTC)"])
def test_names_of_the_column(read, name):
    assert read(dated(*DAYS, name=name), **START)["time"].tolist() == TIMES


@pytest.mark.parametrize(
    ("unit", "time"),
    [("second", 86400), ("minute", 1440), ("hours", 24), ("day", 1), ("week", 1 / 7), ("year", 1 / 365.25)],
)
def test_units(read, unit, time):
    assert read(dated(DAYS[0]), origin="1978-01-21", unit=unit)["time"][0] == pytest.approx(time)


@pytest.mark.parametrize(
    "origin",
    [
        dt.date(1978, 1, 21),
        dt.datetime(1978, 1, 21),
        pd.Timestamp("1978-01-21"),
        np.datetime64("1978-01-21"),
        "21/1/1978",
    ],
)
def test_kinds_of_origin(read, origin):
    assert read(dated(*DAYS), origin=origin, unit="day")["time"].tolist() == TIMES


def test_an_open_order_of_day_and_month_needs_an_answer(read):
    cells = "02/02/1978", "03/02/1978", "04/02/1978"
    with pytest.raises(DataError, match=r"row 3.*ambiguous.*3 February 1978 or 2 March 1978.*`dayfirst`"):
        read(dated(*cells), **START)
    assert read(dated(*cells), **START, dayfirst=True)["time"].tolist() == [12, 13, 14]
    assert read(dated(*cells), **START, dayfirst=False)["time"].tolist() == [12, 40, 71]
    assert read(dated(*cells, name="date (dd/mm/yyyy)"), **START)["time"].tolist() == [12, 13, 14]


def test_a_short_year_comes_last_unless_the_origin_speaks_against_it(read):
    assert read(dated("22/01/24", "23/01/24"), origin="2024-01-21", unit="day")["time"].tolist() == [1, 2]
    with pytest.raises(DataError, match="ambiguous"):
        read(dated("24/01/22", "24/01/23"), origin="2024-01-21", unit="day")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (dated(*DAYS), {}, "row 2, column 'date'.*`origin`.*`unit`"),
        (dated(19780122, 19780203), {}, "`origin`"),
        (dated(19780122, 19780203), {"origin": 19780121}, "date of that start"),
        (dated(*DAYS), {"origin": "1978-01-21"}, "`unit`"),
        (dated(*DAYS), START | {"unit": "month"}, "`unit` is one of"),
        (dated(*DAYS), START | {"origin": "01/02/1978"}, "ambiguous"),
        (dated(*DAYS), START | {"origin": "soon"}, "`origin` is a number"),
        (dated(*DAYS), START | {"origin": float("nan")}, "`origin` is a number"),
        (dated("22/01/1978", "01/23/1978"), START, "row 3.*another order than '22/01/1978'"),
        (dated("22/01/1978"), START | {"dayfirst": False}, "another order than `dayfirst`"),
        (dated("1978-01-22", "1978-02-30"), START, "row 3.*not a date"),
        (dated("1978-01-22", "23 Jan"), START, "row 3.*not a date"),
        (dated("1978-01-22", ""), START, "row 3.*has no value"),
        (dated("1978-01-22 10:00Z", "1978-01-23 10:00"), START, "row 3.*no time zone"),
        (dated(1, 2, name="time"), START, "give a number as `origin`"),
        (dated("1:30:00", name="time"), {}, "`unit`"),
        (dated("1:30", name="time"), {"unit": "hour"}, "hours, minutes and seconds"),
    ],
)
def test_what_is_unclear_is_refused(read, content, options, message):
    with pytest.raises(DataError, match=message):
        read(content, **options)


def test_a_first_row_without_readings_is_not_taken_for_units(read):
    assert read("date\tX\nJan 22 1978\t\nJan 23 1978\t4\n", **START)["time"].tolist() == [1, 2]


def test_a_date_in_the_notes_is_not_the_table(read):
    assert read("Date,Operator\n2024-05-01,lab\n\ntime,X\n3,4\n").to_dict("list") == {"time": [3], "X": [4]}
    assert read("Date,2024-05-01\ndate,X\n1978-01-22,4\n", **START)["time"].tolist() == [1]


def test_a_date_beside_a_time(read):
    content = "date,time,X\n1978-01-22,7,4\n"
    assert read(content)["time"][0] == 7 and read(content, **START)["time"][0] == 1
    assert read(content.replace(",7,", ",18:00,"), **START, columns=["X"])["time"][0] == 1.75


def test_dates_in_a_workbook(workbook):
    rows = [["date", "X"], [DAYS[0], 1], [DAYS[1].date(), 2], ["1978-02-03", 4], ["Total", 7]]
    with pytest.warns(CMEWarning, match="row 5 is left out"):
        assert read_observations(workbook(cases=rows), **START)["time"].tolist() == TIMES


def test_dates_that_have_lost_their_format(read):
    with pytest.warns(CMEWarning, match="spreadsheet's number for 1978-01-22"):
        assert read(dated(28512, 28521.5), **START)["time"].tolist() == [1, 10.5]


def test_dates_that_a_spreadsheet_has_half_converted(workbook):
    rows = [["date", "X"], ["31/01/1978", 1], [dt.date(1978, 1, 2), 2], [dt.date(1978, 3, 2), 3]]
    with pytest.raises(DataError, match=r"row 3.*day and month swapped"):
        read_observations(workbook(cases=rows), **START)


def test_durations(read, workbook):
    rows = [["time", "X"], [dt.time(0, 30), 1], [dt.timedelta(hours=26), 2]]
    assert read_observations(workbook(counts=rows), unit="hour")["time"].tolist() == [0.5, 26]
    assert read(dated("10:30:00", name="time"), origin="9:00:00", unit="minute")["time"][0] == 90


def test_a_numeric_origin(read):
    assert read(dated(1845, 1846.5, name="time"), origin=1845)["time"].tolist() == [0, 1.5]
    assert read(dated(1846), origin="1845", unit="year")["time"].tolist() == [1]
    with pytest.warns(CMEWarning, match="row 2.*before `origin`"):
        assert read(dated(1844, name="time"), origin=1845)["time"][0] == -1


def test_numbers_are_converted_only_between_units_that_are_both_named(read):
    assert read(dated(90, name="Time (min)"))["time"][0] == 90
    assert read(dated(90, name="Time (min)"), unit="hour")["time"][0] == 1.5
    assert read(dated(90, name="time"), unit="hour")["time"][0] == 90


INDEX = pd.DatetimeIndex(DAYS)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"date": INDEX}),
        pd.DataFrame({"time": INDEX.date}),
        pd.DataFrame({"Date": INDEX.strftime("%d/%m/%Y")}),
        pd.DataFrame({"date": INDEX.to_period("D")}),
        pd.DataFrame({"date": INDEX.tz_localize("Asia/Tokyo")}),
        pd.DataFrame(index=INDEX),
    ],
)
def test_dates_as_pandas_holds_them(frame):
    frame = frame.assign(X=[4, 5, 6])
    assert read_observations(frame, **START).to_dict("list") == {"time": TIMES, "X": [4, 5, 6]}


def test_summer_time_between_the_origin_and_the_rows():
    frame = pd.DataFrame({"date": pd.DatetimeIndex(["2024-03-31 12:00"], tz="Europe/Berlin"), "X": 1})
    assert read_observations(frame, origin="2024-03-30 12:00", unit="hour")["time"][0] == 23


def test_a_dated_frame_in_a_fit_gets_the_remedy():
    with pytest.raises(DataError, match=r"read_observations\(frame, origin"):
        cme.Snapshots(pd.DataFrame({"date": INDEX, "X": 1}))
