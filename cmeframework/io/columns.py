"""One column of a table: its cells as numbers or as labels, or an error that names the cell."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmeframework.errors import DataError, warn
from cmeframework.io.cells import Cell, label
from cmeframework.io.header import RawTable
from cmeframework.io.numerals import Numeral, marks_fitting_counts, marks_keeping_order, marks_shown

_WHOLE_NUMBER = re.compile(r"(0|-?[1-9][0-9]{0,14})(\.0)?")


@dataclass(frozen=True)
class Column:
    """The column of `table` with this name. `source` is what messages call the table."""

    source: str
    table: RawTable
    name: str

    @cached_property
    def cells(self) -> Sequence[Cell]:
        return self.table.columns[self.name]

    @cached_property
    def numerals(self) -> dict[Cell, Numeral]:
        return {cell: Numeral.read(cell) for cell in dict.fromkeys(self.cells)}

    @cached_property
    def is_numeric(self) -> bool:
        """A column of notes stays text. In a column mostly of numbers, a word is a mistake."""
        if self.name in ("time", "trajectory"):
            return self.name == "time"
        votes = {cell: 1 if x.values else -1 for cell, x in self.numerals.items() if not x.is_missing}
        return -1 not in votes.values() or sum(votes.get(cell, 0) for cell in self.cells) >= 0

    def marks_implied(self) -> set[str]:
        """The decimal mark that makes sense of this column's numbers like 1,250; both, if custom differs."""
        separator = self.table.sheet.separator
        doubtful = [cell for cell, numeral in self.numerals.items() if numeral.is_ambiguous]
        customary = set().union(*(self._customary_marks(str(cell)) for cell in doubtful if separator))
        if not doubtful or (customary and separator == ","):
            return set()
        numerals = [self.numerals[cell] for cell in self.cells]
        marks = marks_keeping_order(numerals) if self.name == "time" else marks_fitting_counts(numerals)
        return marks | customary if len(marks) == 1 else set()

    def labels(self) -> list[str | int | None]:
        texts = {cell: label(cell) for cell in dict.fromkeys(self.cells)}
        if all(_WHOLE_NUMBER.fullmatch(text) for text in texts.values()):
            return [int(float(texts[cell])) for cell in self.cells]
        for cell in texts:
            if self.table.sheet.separator and self._swallowed_rows(str(cell)):
                raise self.error(cell, "runs over the rows below. Close its quote")
        return [texts[cell] or None for cell in self.cells]

    def numbers(self, decimal: str | None, marks_in_file: set[str]) -> np.ndarray:
        marks = {decimal} if decimal else marks_shown(self.numerals.values()) or marks_in_file
        values = {cell: self._number(cell, marks, strict=bool(decimal)) for cell in self.numerals}
        if bracketed := [cell for cell in values if isinstance(cell, str) and cell.startswith("(")]:
            warn(
                str(self.error(bracketed[0], "is read as negative. If the brackets mean doubt, remove them"))
            )
        return self.spread(values)

    def rough_numbers(self, mark: str) -> np.ndarray:
        """The numbers, with this decimal mark where there is a choice, and NaN for any other cell."""
        numerals = self.numerals.items()
        return self.spread(
            {cell: x.values.get(mark, x.value) if x.values else np.nan for cell, x in numerals}
        )

    def spread(self, values: dict[Cell, float]) -> np.ndarray:
        """From a value for each distinct cell to one for each row."""
        return np.fromiter(map(values.__getitem__, self.cells), float, len(self.cells))

    def error(self, cell: Cell, cause: str) -> DataError:
        row = self.table.rows[self.cells.index(cell)].number
        name = "date" if self.name == "time" and self.table.is_dated else self.name
        return DataError(f"{self.source}, row {row}, column {name!r}: {str(cell)[:40]!r} {cause}.")

    def _number(self, cell: Cell, marks: set[str], strict: bool) -> float:
        numeral = self.numerals[cell]
        if not numeral.values:
            raise self.error(cell, self._why_no_number(cell))
        if strict and not marks & numeral.values.keys():
            raise self.error(cell, f"is not a number with the decimal mark {min(marks)!r}")
        if not numeral.is_ambiguous:
            return numeral.value
        marks = marks or self._customary_marks(str(cell))
        if len(marks) != 1:
            low, high = sorted(numeral.values.values())
            raise self.error(cell, f"may mean {low:g} or {high:g}. Give the decimal mark with `decimal`")
        return numeral.values[min(marks)]

    @cached_property
    def _has_whole_numbers(self) -> bool:
        return any(str(cell).isdigit() for cell in self.numerals)

    def _customary_marks(self, text: str) -> set[str]:
        """The decimal mark of a number like 1.250 in a file where no other number shows it."""
        semicolons = self.table.sheet.separator == ";"  # the separator of countries with a decimal comma
        if "," in text:
            return {","} if semicolons else set()
        return set() if semicolons and self._has_whole_numbers else {"."}

    def _why_no_number(self, cell: Cell) -> str:
        if str(cell).startswith("="):
            return "is a formula with no stored value. Open the file in a spreadsheet and save it"
        if self.name == "time":
            return "is not a time. Give a plain number, in the model's unit of time since its start"
        return "is not a finite number. Correct it, empty the cell, or leave the column out"

    def _swallowed_rows(self, text: str) -> bool:
        separator = self.table.sheet.separator or ""
        return any(line.count(separator) >= len(self.table.names) - 1 for line in text.split("\n")[1:])
