"""Files that are huge, deep, damaged or merely odd give their numbers or a DataError, and quickly."""

import datetime as dt
import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

import cmeframework as cme
from cmeframework import DataError, read_observations, write_table
from cmeframework.cli import main
from tests.small_problem import write_problem

ROWS = [["time", "X"], [1, 5], [2, 6]]
SHEET = "xl/worksheets/sheet1.xml"


def rewritten(path, change, part=SHEET):
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    parts[part] = change(parts[part].decode()).encode()
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as book:
        for name, content in parts.items():
            book.writestr(name, content)
    return path


def after_the_rows(xml):
    return lambda text: text.replace("</sheetData>", xml + "</sheetData>")


def test_rows_that_are_stored_out_of_order(workbook):
    def swap(text):
        head, *rows = text.replace("</sheetData>", "<row </sheetData>").split("<row ")
        return "<row ".join([head, rows[2], rows[0], rows[1]]) + rows[3]

    assert read_observations(rewritten(workbook(counts=ROWS), swap))["X"].tolist() == [5, 6]


@pytest.mark.parametrize("size", ["A1:A1", "A1:XFD1048576"])
def test_the_size_that_a_sheet_declares_does_not_count(workbook, size):
    path = rewritten(workbook(counts=ROWS), lambda text: text.replace("A1:B3", size))
    assert read_observations(path)["X"].tolist() == [5, 6]


def test_a_formatted_cell_in_the_last_corner(workbook):
    path = rewritten(
        workbook(counts=ROWS), after_the_rows('<row r="1048576"><c r="XFD1048576" s="0"/></row>')
    )
    assert read_observations(path)["X"].tolist() == [5, 6]


def test_a_sheet_that_is_a_chart(workbook):
    book = openpyxl.load_workbook(path := workbook(counts=ROWS))
    book.create_chartsheet("figure", 0).add_chart(openpyxl.chart.BarChart())
    book.save(path)
    assert read_observations(path)["X"].tolist() == [5, 6]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: text.replace("<v>6</v>", "<v>six</v>"), "damaged"),
        (lambda text: text.replace("<v>6</v>", f"<v>{'9' * 400}</v>"), "row 3"),
        (after_the_rows('<row r="3"><c r="B3"><v>7</v></c></row>'), "twice"),
        (after_the_rows('<row r="4"><c r="B4" t="s"><v>99</v></c></row>'), "damaged"),
        (after_the_rows('<row r="9999999999"><c><v>7</v></c></row>'), "rows in a sheet"),
        (after_the_rows("<a>" * 200 + "</a>" * 200), "levels of nesting"),
        (after_the_rows(" " * 20_000_000), "bytes when unpacked"),
        (lambda text: '<!DOCTYPE a [<!ENTITY b "c">]>' + text, "entities"),
    ],
)
def test_damaged_and_outsize_workbooks(workbook, change, message):
    with pytest.raises(DataError, match=message):
        read_observations(rewritten(workbook(counts=ROWS), change))


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2 * 10**9)
    with pytest.raises(DataError, match="more than 1,000,000,000 bytes"):
        read_observations(tmp_path / "huge.csv")


@pytest.mark.parametrize(("piece", "count", "what"), [(",", 10**6, "columns"), ("1\n", 10**7, "rows")])
def test_tables_past_the_limits(read, piece, count, what):
    with pytest.raises(DataError, match=f"more than {count:,} {what}"):
        read("time,X" + piece * (count + 1))


def test_a_line_longer_than_the_longest_cell(read):
    names = [f"reporter {n}" for n in range(15_000)]
    content = "Run 2; cells\n" + ",".join(["time", *names]) + "\n1" + ",2" * len(names)
    assert read(content, columns=names[-1:]).to_dict("list") == {"time": [1], names[-1]: [2]}


def test_a_table_packed_by_gzip(read):
    packed = gzip.compress(b"time,X\n1,2\n")
    assert read(packed)["X"].tolist() == [2]
    with pytest.raises(DataError, match="truncated"):
        read(packed[:-9])


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame({"time": np.zeros(1_048_576)}), "Write it as CSV"),
        (pd.DataFrame(np.zeros((1, 16_385))), "Write it as CSV"),
        (pd.DataFrame({"name": ["bell\a"]}), "control character"),
        (pd.DataFrame({"name": ["x" * 40_000]}), "32,767"),
        (pd.DataFrame({"time": [1]}, pd.Index([1], name="time")), "same name"),
    ],
)
def test_what_no_sheet_holds_leaves_the_old_file(tmp_path, frame, message):
    (path := tmp_path / "table.xlsx").write_text("old")
    with pytest.raises(DataError, match=message):
        write_table(frame, path)
    assert path.read_text() == "old" and len(list(tmp_path.iterdir())) == 1


def test_odd_values_become_text_in_a_sheet(tmp_path):
    values = [np.inf, 1j, (1, 2), dt.datetime(2024, 1, 1, tzinfo=dt.UTC), "#REF!"]
    write_table(pd.DataFrame({"value": values}), tmp_path / "table.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "table.xlsx").active["A"][1:]
    assert [cell.value for cell in cells] == list(map(str, values))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[parameters]\nk = " + "[" * 2000 + "]" * 2000, "levels of nesting"),
        ("[parameters]\nk = " + "{a=" * 2000 + "1" + "}" * 2000, "levels of nesting"),
        ("[" + "a." * 5000 + "a]", "levels of nesting"),
        ("[parameters]\nk = " + "9" * 400, "too many digits"),
        ("[parameters]\nk = " + "9" * 5000, "too many digits"),
        ("[parameters]\nk = 0x" + "f" * 5000, "too many digits"),
        ("#" * 5_000_000, "more than 4,000,000 bytes"),
    ],
    ids=range(7),
)
def test_odd_problem_files(tmp_path, text, message):
    with pytest.raises(DataError, match=message):
        cme.Problem(write_problem(tmp_path, text))


@pytest.mark.parametrize("name", ["time", "trajectory", "count", "probability", "species"])
def test_commands_on_a_species_with_the_name_of_a_column(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: path.touch())
    cme.ReactionNetwork({name: 0}, {}, [cme.Reaction(f"0 -> {name}", rate=2)]).to_sbml("m.xml")
    assert CliRunner().invoke(main, "solve m.xml --times 1,2", catch_exceptions=False).exit_code == 0
    moments = pd.read_csv("results/m/moments.csv")
    assert moments.iloc[:, :2].to_numpy() == pytest.approx(np.array([[1, 2], [2, 4]]), abs=1e-4)
