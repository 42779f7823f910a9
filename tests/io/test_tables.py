import csv

import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from cmeframework import DataError
from cmeframework.io import read_observations, write_table

NAMES = ["=1+1", "+A", "-A", "@A", "Oct4", "1E5", "TRUE"]
SUMMARY = pd.DataFrame({"=mean": -1.5}, index=pd.Index([*NAMES, "kon"], name="parameter"))


def test_names_are_guarded_in_csv_and_numbers_are_not(tmp_path):
    write_table(SUMMARY, tmp_path / "summary.csv")
    header, *rows = csv.reader((tmp_path / "summary.csv").read_text().splitlines())
    assert header == ["parameter", "'=mean"]
    assert rows == [*([f"'{name}", "-1.5"] for name in NAMES), ["kon", "-1.5"]]


def test_names_are_text_cells_in_xlsx(tmp_path):
    write_table(SUMMARY, tmp_path / "summary.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "summary.xlsx").active
    assert [(cell.value, cell.data_type) for cell in sheet["A"][1:-1]] == [(name, "s") for name in NAMES]
    assert (sheet["B1"].data_type, sheet["B2"].value) == ("s", -1.5)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_a_written_table_reads_back(tmp_path, suffix):
    frame = pd.DataFrame({"time": [0.125, 2], "trajectory": ["-dox", "=a"], "Oct4": 1.25, "NFκB": [None, 3]})
    write_table(frame, tmp_path / f"data{suffix}")
    assert_frame_equal(read_observations(tmp_path / f"data{suffix}"), frame)


def test_an_unknown_suffix_is_refused(tmp_path):
    with pytest.raises(DataError, match=r"\.csv, \.tsv or \.xlsx"):
        write_table(SUMMARY, tmp_path / "summary.xls")
