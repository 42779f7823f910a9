"""Finding the table of measurements in a file, below any titles and notes."""

import re
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, repeat, zip_longest
from pathlib import Path

from cmeframework.errors import DataError
from cmeframework.io.cells import Cell, Row, Sheet, label
from cmeframework.io.numerals import Numeral

_TIME = re.compile(r"time\s*(\([^()]*\)|\[[^\[\]]*\])?", re.IGNORECASE)
_COMMENT = re.compile(r"#(\s|#|$)")


@dataclass(frozen=True)
class Table:
    """A sheet's header, the names in it ("" for a column without one), and the rows of data below."""

    sheet: Sheet
    header: Row
    names: list[str]
    rows: list[Row]

    @property
    def starts_with_a_time(self) -> bool:
        return any(_is_time(row.cell(self.names.index("time"))) for row in self.rows[:1])

    @cached_property
    def columns(self) -> dict[str, Sequence[Cell]]:
        """The cells below each name."""
        filled = zip_longest(*(row.cells[: len(self.names)] for row in self.rows), fillvalue="")
        return dict(zip(self.names, chain(filled, repeat(("",) * len(self.rows))), strict=False))


def find_table(sheets: Iterable[Sheet], path: Path, rename: Mapping[str, str]) -> Table:
    """The one table with a `time` column."""
    tables, seen = [], []
    rename = {label(old): new for old, new in rename.items()}
    for sheet in sheets:
        seen.append(sheet)
        if table := _table_in(sheet, rename):
            if sheet.separator and table.starts_with_a_time:
                return table
            tables.append(table)
    if not tables:
        raise DataError(
            f"{path} has no header row with a column named 'time' and a column of measurements"
            f"{_likely_header(seen)}. Name the columns so, or say which holds the time with `rename`."
        )
    filled = [table for table in tables if table.starts_with_a_time]
    if len(filled) > 1:
        names = ", ".join(repr(table.sheet.name) for table in filled)
        raise DataError(f"{path} has measurements on several sheets: {names}. Choose one with `sheet`.")
    return (filled or tables)[0]


def _table_in(sheet: Sheet, rename: Mapping[str, str]) -> Table | None:
    """Notes above a table may hold the word 'time' too, so prefer a header with a time below it."""
    rows, found = sheet.rows, None
    data = [position for position, row in enumerate(rows) if not _COMMENT.match(str(row.cells[0]))]
    for position, row in enumerate(rows):
        names = _names(row, rename)
        if "time" in names and sum(map(bool, names)) > 1 and not (found and _has_number(row)):
            first = bisect_right(data, position)
            if first < len(data) and _holds_units(rows[data[first]], rename):
                first += 1
            found = row, names, first
            if first < len(data) and _is_time(rows[data[first]].cell(names.index("time"))):
                break
    if found is None:
        return None
    header, names, first = found
    return Table(sheet, header, names, [rows[position] for position in data[first:]])


def _is_time(cell: Cell) -> bool:
    return Numeral.read(cell).is_number


def _names(row: Row, rename: Mapping[str, str]) -> list[str]:
    names = [label(cell) for cell in row.cells]
    names[0] = names[0].lstrip("# ")  # numpy writes its header as a comment
    names = [rename.get(name, name) for name in names]
    names = [name.casefold() if name.casefold() in ("time", "trajectory") else name for name in names]
    return names if "time" in names else ["time" if _TIME.fullmatch(name) else name for name in names]


def _has_number(row: Row) -> bool:
    return any(Numeral.read(cell).is_number for cell in row.cells)


def _holds_units(row: Row, rename: Mapping[str, str]) -> bool:
    starts_with_digit = any(str(cell).lstrip("+-")[:1].isdigit() for cell in row.cells)
    return not starts_with_digit and not _has_number(row) and "time" not in _names(row, rename)


def _likely_header(sheets: list[Sheet]) -> str:
    """Quote the row above the first numbers, which a reader would take for the header."""
    for sheet in sheets:
        for above, row in zip(sheet.rows, sheet.rows[1:], strict=False):
            if _has_number(row):
                cells = ", ".join(repr(label(cell)[:40]) for cell in above.cells[:12] if cell != "")
                return f" (row {above.number} has {cells})"
    return ""
