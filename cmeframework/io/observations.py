"""Reading a table of measurements."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from cmeframework.errors import CMEWarning, DataError, suggestion
from cmeframework.io.header import Table, find_table, label
from cmeframework.io.numerals import Numeral, marks_fitting_counts, marks_keeping_order, marks_shown
from cmeframework.io.sheets import Cell, read_sheets
from cmeframework.spelling import headers_for, spells
from cmeframework.storage import PathLike

_WHOLE_NUMBER = re.compile(r"(0|-?[1-9][0-9]{0,14})(\.0)?")


def read_observations(
    path: PathLike,
    *,
    columns: Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read measurements from a CSV, TSV or xlsx file, as people save them.

    The separator, the decimal mark, the encoding and the header row are found from the file.

    Parameters
    ----------
    path
        A table with a `time` column, and a `trajectory` column if it holds several time courses.
    columns
        The columns to read beside those two. By default all.
    rename
        New names for columns, such as ``{"Hours": "time", "GFP spots": "mRNA"}``.
    sheet
        The sheet of a workbook, where several hold measurements.
    decimal
        "." or ",", where the file leaves open what 1,250 means.
    encoding
        The encoding of a text file that is neither UTF-8 nor UTF-16.

    Returns
    -------
    DataFrame
        `time`, then the other columns, sorted by trajectory and time. NaN means not measured.

    Raises
    ------
    DataError
        With the row, the column and the cause, where the file is broken or ambiguous.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"`decimal` is '.' or ',', not {decimal!r}.")
    path = Path(path)
    table = find_table(read_sheets(path, sheet, encoding), path, rename or {})
    source = str(path) if table.sheet.name is None else f"{path}, sheet {table.sheet.name!r}"
    _check_shape(table, source)
    chosen = [_Column(source, table, name) for name in _chosen_names(table, columns, source)]
    numeric = [column for column in chosen if column.is_numeric]
    marks = marks_shown(numeral for column in numeric for numeral in column.numerals.values())
    marks = marks or set().union(*(column.marks_implied() for column in numeric))
    frame = pd.DataFrame(
        {c.name: c.numbers(decimal, marks) if c.is_numeric else c.labels() for c in chosen}
    ).dropna(how="all")
    _check_filled(frame, table, source)
    if table.sheet.guessed_encoding:
        _warn_of_guessed_letters(frame, source)
    order = ["trajectory", "time"] if "trajectory" in frame else ["time"]
    return frame.sort_values(order, kind="stable", ignore_index=True)


@dataclass(frozen=True)
class _Column:
    source: str
    table: Table
    name: str

    @cached_property
    def cells(self) -> list[Cell]:
        index = self.table.names.index(self.name)
        return [row.cell(index) for row in self.table.rows]

    @cached_property
    def numerals(self) -> dict[Cell, Numeral]:
        return {cell: Numeral.read(cell) for cell in dict.fromkeys(self.cells)}

    @cached_property
    def is_numeric(self) -> bool:
        """A column of notes stays text. In a column mostly of numbers, a word is a mistake."""
        if self.name in ("time", "trajectory"):
            return self.name == "time"
        filled = [self.numerals[cell].is_number for cell in self.cells if not self.numerals[cell].is_missing]
        return 2 * sum(filled) >= len(filled)

    def marks_implied(self) -> set[str]:
        """The decimal mark that makes sense of this column's numbers like 1,250; both, if custom differs."""
        separator, doubtful = (
            self.table.sheet.separator,
            [c for c, x in self.numerals.items() if x.is_ambiguous],
        )
        customary = set().union(*(self._customary_marks(str(cell)) for cell in doubtful if separator))
        if not doubtful or (customary and separator == ","):
            return set()
        numerals = [self.numerals[cell] for cell in self.cells]
        marks = marks_keeping_order(numerals) if self.name == "time" else marks_fitting_counts(numerals)
        return marks | customary if len(marks) == 1 else set()

    def labels(self) -> list[str | int | None]:
        texts = [label(cell) for cell in self.cells]
        if all(_WHOLE_NUMBER.fullmatch(text) for text in texts):
            return [int(float(text)) for text in texts]
        for cell, text in zip(self.cells, texts, strict=True):
            if self.table.sheet.separator and self._swallowed_rows(text):
                raise self._error(cell, "runs over the rows below. Close its quote")
        return [text or None for text in texts]

    def numbers(self, decimal: str | None, marks_in_file: set[str]) -> np.ndarray:
        marks = {decimal} if decimal else marks_shown(self.numerals.values()) or marks_in_file
        values = {cell: self._number(cell, marks, strict=bool(decimal)) for cell in self.numerals}
        if bracketed := [cell for cell in values if str(cell).startswith("(")]:
            doubt = self._error(bracketed[0], "is read as negative. If the brackets mean doubt, remove them")
            warnings.warn(str(doubt), CMEWarning, stacklevel=4)
        return np.array([values[cell] for cell in self.cells])

    def _number(self, cell: Cell, marks: set[str], strict: bool) -> float:
        numeral = self.numerals[cell]
        if not numeral.values:
            raise self._error(cell, self._why_no_number(cell))
        if strict and not marks & numeral.values.keys():
            raise self._error(cell, f"is not a number with the decimal mark {min(marks)!r}")
        if not numeral.is_ambiguous:
            return numeral.value
        marks = marks or self._customary_marks(str(cell))
        if len(marks) != 1:
            low, high = sorted(numeral.values.values())
            raise self._error(cell, f"may mean {low:g} or {high:g}. Give the decimal mark with `decimal`")
        return numeral.values[min(marks)]

    def _customary_marks(self, text: str) -> set[str]:
        """The decimal mark of a number like 1.250 in a file where no other number shows it."""
        semicolons = self.table.sheet.separator == ";"  # the separator of countries with a decimal comma
        if "," in text:
            return {","} if semicolons else set()
        among_whole_numbers = any(str(cell).isdigit() for cell in self.numerals)
        return set() if semicolons and among_whole_numbers else {"."}

    def _why_no_number(self, cell: Cell) -> str:
        if str(cell).startswith("="):
            return "is a formula with no stored value. Open the file in a spreadsheet and save it"
        if self.name == "time":
            return "is not a time. Give a plain number, in the model's unit of time since its start"
        return "is not a finite number. Correct it, empty the cell, or leave the column out"

    def _swallowed_rows(self, text: str) -> bool:
        separator = self.table.sheet.separator or ""
        return any(line.count(separator) >= len(self.table.names) - 1 for line in text.split("\n")[1:])

    def _error(self, cell: Cell, cause: str) -> DataError:
        row = self.table.rows[self.cells.index(cell)].number
        return DataError(f"{self.source}, row {row}, column {self.name!r}: {str(cell)[:40]!r} {cause}.")


def _check_shape(table: Table, source: str) -> None:
    if not table.rows:
        raise DataError(f"{source} has no measurements below its header in row {table.header.number}.")
    separator, width = table.sheet.separator, len(table.names)
    for row in table.rows if separator else ():
        if any(row.cells[width:]) or (separator == " " and len(row.cells) < width):
            hint = " With decimal commas, separate the cells by semicolons." if separator == "," else ""
            raise DataError(
                f"{source}, row {row.number} has {len(row.cells)} cells, and the header has {width}. "
                f"Give each column one name and one cell.{hint}"
            )


def _chosen_names(table: Table, wanted: Sequence[str] | None, source: str) -> list[str]:
    names = [name for name in table.names if name]
    if wanted is not None:
        for name in wanted:
            if not headers_for(name, names):
                hint = f"{suggestion(name, names)} A column can be given that name with `rename`."
                raise DataError(f"{source} has no column {name!r}. {hint}")
        kept = ["time", "trajectory", *wanted]
        names = [header for header in names if any(spells(header, name) for name in kept)]
    for name, count in Counter(names).items():
        if count > 1:
            raise DataError(
                f"{source}, row {table.header.number}: {count} columns are named {name!r}. Give each its own "
                "name, or put time courses one below the other with a 'trajectory' column."
            )
    return sorted(names, key=lambda name: name != "time")


def _check_filled(frame: pd.DataFrame, table: Table, source: str) -> None:
    for name in frame.columns.intersection(["time", "trajectory"]):
        if frame[name].isna().any():
            row = table.rows[frame[name].isna().idxmax()].number
            raise DataError(f"{source}, row {row}, column {name!r} has no value. Every row needs its {name}.")


def _warn_of_guessed_letters(frame: pd.DataFrame, source: str) -> None:
    for text in [*frame.columns, *frame.get("trajectory", ())]:
        if not str(text).isascii():
            message = (
                f"{source} is not UTF-8, so {text!r} was read as Windows-1252. If wrong, give `encoding`."
            )
            warnings.warn(message, CMEWarning, stacklevel=3)
            return
