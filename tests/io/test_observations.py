import datetime

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from cmeframework import CMEWarning, DataError, read_observations

CLEAN = "time,mRNA,Protein\n0,2,4\n0.5,2.519,1250\n12,,-0.5\n"
EXPECTED = pd.DataFrame({"time": [0, 0.5, 12], "mRNA": [2, 2.519, np.nan], "Protein": [4, 1250, -0.5]})
ROWS = [["time", "mRNA", "Protein"], [0, 2, 4], [0.5, 2.519, 1250], [12, None, -0.5]]
GERMAN = "time;mRNA;Protein\n0;2;4\n0,5;2,519;1.250\n12;;-0,5\n"

SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Windows-1252 title": f"Zählung, 5 µM\n{CLEAN}".encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas in quotes": 'time,mRNA,Protein\n0,2,4\n"0,5","2,519",1250\n12,,"-0,5"\n',
    "spaces between thousands": GERMAN.replace("1.250", "1\u00a0250,0"),
    "commas between thousands": CLEAN.replace("1250", '"1,250"'),
    "aligned by spaces": " time  mRNA  Protein\n 0  2  4\n 0.5  2.519  1250\n 12  NA  -0.5\n",
    "declared separator": "sep=;\n" + GERMAN,
    "title": "Counts over time; second run\n\n" + CLEAN,
    "export details": "Date,2024-05-01\nTime,14:32\nUser,lab\n" + CLEAN,
    "units": CLEAN.replace("Protein\n", "Protein\nmin,molecules,molecules\n"),
    "unit in the name": CLEAN.replace("time", "Time (min)"),
    "comments": "# " + CLEAN.replace("\n12", "\n# lamp changed\n12"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "empty rows and columns": CLEAN.replace("\n", ",\n,,,\n  \n"),
    "row of NA": CLEAN + "NA,NA,NA\n",
    "NA": CLEAN.replace(",,", ",NA,"),
    "spaces and case": CLEAN.replace(",", " , ").replace("time", " TIME"),
    "typographic minus": CLEAN.replace("-", "−"),
    "trailing minus": CLEAN.replace("-0.5", "0.5-"),
    "unsorted": "time,mRNA,Protein\n12,,-0.5\n0,2,4\n0.5,2.519,1250\n",
    "time last": "mRNA,Protein,time\n2,4,0\n2.519,1250,0.5\n,-0.5,12\n",
    "pandas index": EXPECTED.to_csv(),
}

REFUSED = {
    "": "is empty",
    "time,A\n": "no measurements below its header in row 1",
    "hours,A\n1,2\n": r"named 'time'.*row 1 has 'hours', 'A'",
    "time,A\n1,2\n\n2,about 3\n": r"row 4, column 'A': 'about 3' is not a finite number",
    "time,A\n1,2\n2,#DIV/0!\n": "row 3, column 'A'",
    "time,A\n1,2\n2,inf\n": "row 3, column 'A'",
    "time,A\n1,2\n2,1e999\n": "row 3, column 'A'",
    "time,A\n1,2\n,3\n": "row 3, column 'time' has no value",
    "time,A\n0:30,2\n1:00,3\n": "row 2, column 'time': '0:30' is not a time",
    "time,A\n1,2\nmean,2\n": "row 3, column 'time'",
    "time,A\n1,2\ntime,A\n1,3\n": "row 3, column 'time'",
    "time,A\n0,5,2\n": "row 2 has 3 cells, and the header has 2.*decimal commas",
    "time,A,A\n1,2,3\n": "2 columns are named 'A'",
    "time,Time,A\n1,2,3\n": "2 columns are named 'time'",
    "time\tA\n1\t1,250\n": r"row 2, column 'A': '1,250' may mean 1.25 or 1250",
    "time\tA\n1\t2\n2\t1,250\n3\t1\n": "row 3, column 'A'.*may mean",
    "time\tA\n600\t1\n1,200\t1\n0\t1\n": "row 3, column 'time'.*may mean",
    "time\tA\n1\t40\n2\t480\n3\t1.250\n": "row 4, column 'A'.*may mean",
    "time\tA\n1\t0\n2\t0\n3\t1,250\n4\t2,519\n": "row 4, column 'A'.*may mean",
    "time,A\n1,2\n2,(-3)\n": "row 3, column 'A'",
    "time;A\n1;980\n2;1.250\n": "row 3, column 'A'.*may mean",
    "time,trajectory,A\n1,a,2\n2,,3\n": "row 3, column 'trajectory' has no value",
    'time,A,note\n1,2,"dim\n2,3,fine\n': "row 2, column 'note'.*Close its quote",
    "time,A\n1,\0\n": "not a text file",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAME)
def test_every_form_reads_like_the_clean_file(read, form):
    assert_frame_equal(read(SAME[form]), EXPECTED)


@pytest.mark.parametrize("content", REFUSED)
def test_broken_and_ambiguous_files_are_refused_with_the_place(read, content):
    with pytest.raises(DataError, match=REFUSED[content]):
        read(content)


@pytest.mark.parametrize("separator", [",", "\t"])
def test_unsorted_times_do_not_turn_a_fraction_into_thousands(read, separator):
    frame = read("time,A\n0,1\n2,2\n1.125,3\n".replace(",", separator))
    assert frame["time"].tolist() == [0, 1.125, 2]


def test_brackets_are_read_as_a_minus_sign_with_a_warning(read):
    with pytest.warns(CMEWarning, match="row 3, column 'A'.*read as negative"):
        assert read("time,A\n1,2\n2,(3)\n")["A"].tolist() == [2, -3]


def test_decimal_settles_an_ambiguous_number(read):
    assert read("time\tA\n1\t1,250\n", decimal=",")["A"][0] == 1.25
    assert read("time\tA\n1\t1,250\n", decimal=".")["A"][0] == 1250
    with pytest.raises(DataError, match="not a number with the decimal mark ','"):
        read(CLEAN, decimal=",")


def test_trajectories_keep_their_labels_and_notes_stay_text(read):
    frame = read("Trajectory,time,A,note\n1.10,2,5,dim\n1.1,1,6,\n1.10,1,7,fine\n")
    assert frame["trajectory"].tolist() == ["1.1", "1.10", "1.10"]
    assert frame["A"].tolist() == [6, 7, 5]
    assert frame["note"].tolist()[1:] == ["fine", "dim"]
    assert read("trajectory,time,A\n10,1,5\n2,1,6\n")["trajectory"].tolist() == [2, 10]


def test_columns_are_renamed_and_chosen(read):
    content = "Hours,spots,well\n1,5,1\n2,6,2b\n"
    rename = {"Hours": "time", "spots": "mRNA"}
    assert read(content, rename=rename, columns=["mrna"]).to_dict("list") == {"time": [1, 2], "mRNA": [5, 6]}
    with pytest.raises(DataError, match=r"no column 'mRAN'. Did you mean 'mRNA'"):
        read(content, rename=rename, columns=["mRAN"])


def test_a_guessed_code_page_is_announced(read):
    content = "time,Белок\n1,2\n".encode("cp1251")
    with pytest.warns(CMEWarning, match="give `encoding`"):
        read(content)
    assert list(read(content, encoding="cp1251")) == ["time", "Белок"]


def test_a_missing_file_gets_the_nearest_name(tmp_path):
    (tmp_path / "counts.csv").touch()
    with pytest.raises(DataError, match=r"Did you mean 'counts\.csv'"):
        read_observations(tmp_path / "count.csv")


def test_workbook_with_notes_a_title_and_numbers_as_text(workbook):
    table = [[None, *row] for row in ROWS]
    table[2][1:3] = ["0,5", " 2,519"]
    path = workbook(notes=[["time", "minutes since the dose"]], counts=[["Run 2"], [], *table])
    assert_frame_equal(read_observations(path), EXPECTED)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([[0, 12], [1, 480], [2, "1,250"]], [[0, 12], [1, 480], [2, 1250]]),
        ([[0, 0.5], [600, "2,125"], ["1,200", 3]], [[0, 0.5], [600, 2125], [1200, 3]]),
        ([[0, 40], [600, 480], ["1.200", "1.250"]], [[0, 40], [600, 480], [1200, 1250]]),
        ([[1, 0.5], ["1,250", "2,125"], [60, 3]], [[1, 0.5], [1.25, 2.125], [60, 3]]),
    ],
)
def test_the_rest_of_a_workbook_settles_a_text_cell(workbook, rows, expected):
    assert read_observations(workbook(counts=[["time", "A"], *rows])).to_numpy().tolist() == expected


def test_a_text_cell_among_fractions_stays_ambiguous(workbook):
    with pytest.raises(DataError, match=r"'1,250' may mean 1\.25 or 1250"):
        read_observations(workbook(counts=[["time", "A"], [0, 4.5], [1, "1,250"], [2, 300]]))


def test_several_sheets_need_a_choice(workbook):
    path = workbook(control=ROWS[:2], treated=ROWS)
    with pytest.raises(DataError, match="several sheets: 'control', 'treated'"):
        read_observations(path)
    with pytest.raises(DataError, match="Did you mean 'treated'"):
        read_observations(path, sheet="Treat")
    assert_frame_equal(read_observations(path, sheet="treated"), EXPECTED)


@pytest.mark.parametrize(
    ("row", "message"),
    [([13, "=B2*2", 1], "row 5, column 'mRNA'.*formula"), ([datetime.time(1), 1, 1], "row 5.*not a time")],
)
def test_workbook_cells_without_a_number_are_refused(workbook, row, message):
    with pytest.raises(DataError, match=message):
        read_observations(workbook(counts=[*ROWS, row]))


def test_a_truncated_workbook_is_refused(workbook):
    path = workbook(counts=ROWS)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(DataError, match="damaged"):
        read_observations(path)
