"""Rows that are no measurements, and labels that only look different."""

import pytest

from cmeframework import CMEWarning, read_observations

pytestmark = pytest.mark.filterwarnings("error::cmeframework.CMEWarning")

CELLS = "trajectory,time,X\na,1,2\na,2,4\nb,1,1\nb,2,5\n"


@pytest.mark.parametrize(
    "content",
    [
        CELLS + "Total,6,12\n",
        CELLS + "Grand total,,12\n",
        CELLS + "Summe:,6,12\n",
        CELLS + ",TOTAL,12\n",
        CELLS + "Mean,1.5,3\nSD,0.577,1.83\n",
        CELLS + "average,1,1.5\naverage,2,4.5\n",
        CELLS.replace("b,1", "a Total,3,6\nb,1") + "b Total,3,6\n",
        CELLS.replace("a,1", "Total,6,12\na,1"),
    ],
)
def test_summaries_are_left_out_with_a_warning(read, content):
    with pytest.warns(CMEWarning, match="left out"):
        assert read(content).to_dict("list") == read(CELLS).to_dict("list")


def test_a_total_in_a_workbook(workbook):
    rows = [["trajectory", "time", "X"], ["a", 1, 2], ["b", 2, 4], ["Total", 3, 6]]
    with pytest.warns(CMEWarning, match="row 4 is left out"):
        assert read_observations(workbook(cells=rows))["X"].tolist() == [2, 4]


@pytest.mark.parametrize("row", ["Total,6,13\n", "c,6,12\n"])
def test_a_row_that_only_looks_like_a_total_is_kept_with_a_warning(read, row):
    with pytest.warns(CMEWarning, match="row 6 is read as a measurement"):
        assert len(read(CELLS + row)) == 5


def test_a_mouse_may_be_called_max(read):
    assert len(read(CELLS + "Max,1,7\nMax,2,3\n")) == 6


@pytest.mark.parametrize(
    "label", ["cell\u00a0é", "cell  é", "cell e\u0301", "\u200bcell é", "cell\u2009é\u00a0"]
)
def test_labels_that_look_the_same_are_one(read, label):
    assert read(f"trajectory,time,X\ncell é,1,2\n{label},2,4\n")["trajectory"].tolist() == ["cell é"] * 2


@pytest.mark.parametrize("label", ["Cell-a", "cell–a", "cell-\u0430", "cell -a"])
def test_labels_that_look_alike_draw_a_warning(read, label):
    with pytest.warns(CMEWarning, match="two trajectories"):
        assert read(f"trajectory,time,X\ncell-a,1,2\n{label},2,4\n")["trajectory"].nunique() == 2


def test_many_readings_with_three_decimals(read):
    values = [round(1 + n * 0.017, 3) for n in range(20_000)]
    assert read("time,X\n" + "".join(f"1,{value:.3f}\n" for value in values))["X"].tolist() == values
