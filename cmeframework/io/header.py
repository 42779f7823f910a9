"""Finding the table of measurements in a file, below any titles and notes."""

import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import chain, repeat, zip_longest
from pathlib import Path

from cmeframework.errors import DataError
from cmeframework.io.cells import Cell, Row, Sheet, label
from cmeframework.io.dates import is_date_or_duration
from cmeframework.io.numerals import Numeral

_UNIT = r"\s*(\([^()]*\)|\[[^\[\]]*\])?"
_DATE = re.compile(r"date([ _/]?time)?" + _UNIT, re.IGNORECASE)
_TIMES = [re.compile(name, re.IGNORECASE) for name in ("time", "time" + _UNIT, "time[ _]?stamp" + _UNIT)]
_COMMENT = re.compile(r"#(\s|#|$)")


@dataclass(frozen=True)
class RawTable:
    """A sheet's header, the names in it ("" for a column without one), and the rows of data below.

    It `is_dated` if the column that `names` calls `time` is headed `date`.
    """

    sheet: Sheet
    header: Row
    names: list[str]
    rows: list[Row]
    units: Row | None = None
    is_dated: bool = False

    @cached_property
    def columns(self) -> dict[str, Sequence[Cell]]:
        """The cells below each name."""
        filled = zip_longest(*(row.cells[: len(self.names)] for row in self.rows), fillvalue="")
        return dict(zip(self.names, chain(filled, repeat(("",) * len(self.rows))), strict=False))

    def heading(self, name: str) -> str:
        """All that is written above a column's data."""
        return " ".join(label(row.cell(self.names.index(name))) for row in (self.header, self.units) if row)


class _Likeness(IntEnum):
    """How much a row looks like the header. Notes above a table have words like 'time' and 'date' too."""

    NO_TIME_BELOW = 0
    DATE_COLUMN = 1
    DATE_BELOW = 2
    NUMBER_BELOW = 3


def find_table(sheets: Iterable[Sheet], path: Path, rename: Mapping[str, str]) -> RawTable:
    """The one table with a `time` column, or else with a `date` column."""
    found, seen = [], []
    for sheet in sheets:
        seen.append(sheet)
        if best := _table_in(sheet, rename):
            if sheet.separator and best[0] > _Likeness.NO_TIME_BELOW:
                return best[1]
            found.append(best)
    if not found:
        raise DataError(
            f"{path} has no header row with a column named 'time' or 'date' and a column of measurements"
            f"{_likely_header(seen)}. Name the columns so, or say which holds the time with `rename`."
        )
    most = max(likeness for likeness, _ in found)
    tables = [table for likeness, table in found if likeness == most]
    if len(tables) > 1 and most > _Likeness.NO_TIME_BELOW:
        names = ", ".join(repr(table.sheet.name) for table in tables)
        raise DataError(f"{path} has measurements on several sheets: {names}. Choose one with `sheet`.")
    return tables[0]


def column_names(row: Row, rename: Mapping[str, str]) -> tuple[list[str], bool]:
    """The names in a header, and whether the one that is called `time` was `date`."""
    names = [label(cell) for cell in row.cells]
    names[0] = names[0].lstrip("# ")  # numpy writes its header as a comment
    names = [rename.get(name, name) for name in names]
    names = [name.casefold() if name.casefold() in ("time", "trajectory") else name for name in names]
    for pattern in (*_TIMES, _DATE):
        if any(map(pattern.fullmatch, names)):
            return ["time" if pattern.fullmatch(name) else name for name in names], pattern is _DATE
    return names, False


def date_name(names: Sequence[str]) -> str | None:
    """The name of a column of dates beside the column `time`."""
    return next(filter(_DATE.fullmatch, names), None)


def is_comment(row: Row) -> bool:
    return bool(_COMMENT.match(str(row.cells[0])))


def has_number(row: Row) -> bool:
    return any(Numeral.read(cell).is_number for cell in row.cells)


def _table_in(sheet: Sheet, rename: Mapping[str, str]) -> tuple[_Likeness, RawTable] | None:
    rows, best = sheet.rows, None
    data = [position for position, row in enumerate(rows) if not is_comment(row)]
    for position in _possible_headers(rows, rename):
        names, is_dated = column_names(rows[position], rename)
        if "time" not in names or sum(map(bool, names)) < 2 or (best and has_number(rows[position])):
            continue
        first, units = bisect_right(data, position), None
        if first < len(data) and _holds_units(rows[data[first]], rename):
            first, units = first + 1, rows[data[first]]
        likeness = _likeness(
            rows[data[first]].cell(names.index("time")) if first < len(data) else "", is_dated
        )
        if not best or likeness > best[0] or best[0] == _Likeness.NO_TIME_BELOW:
            best = likeness, rows[position], names, first, units, is_dated
        if likeness == _Likeness.NUMBER_BELOW:
            break
    if best is None:
        return None
    likeness, header, names, first, units, is_dated = best
    return likeness, RawTable(
        sheet, header, names, [rows[position] for position in data[first:]], units, is_dated
    )


def _possible_headers(rows: Sequence[Row], rename: Mapping[str, str]) -> Iterator[int]:
    """A quick sieve, since a file that is split by the wrong separator is searched to its end."""
    renamed = [old for old, new in rename.items() if re.search("time|date", new, re.IGNORECASE)]
    wanted = re.compile("|".join(["time", "date", *map(re.escape, renamed)]), re.IGNORECASE)
    return (n for n, row in enumerate(rows) if wanted.search(label(" ".join(map(str, row.cells)))))


def _likeness(below: Cell, is_dated: bool) -> _Likeness:
    if Numeral.read(below).is_number:
        return _Likeness.DATE_COLUMN if is_dated else _Likeness.NUMBER_BELOW
    if is_date_or_duration(below):
        return _Likeness.DATE_COLUMN if is_dated else _Likeness.DATE_BELOW
    return _Likeness.NO_TIME_BELOW


def _holds_units(row: Row, rename: Mapping[str, str]) -> bool:
    has_digits = any(
        re.search(r"^[+-]?\d|\d\d", str(cell)) for cell in row.cells
    )  # as in Jan 22, and not in m2
    return not has_digits and not has_number(row) and "time" not in column_names(row, rename)[0]


def _likely_header(sheets: list[Sheet]) -> str:
    """Quote the row above the first numbers, which a reader would take for the header."""
    for sheet in sheets:
        for above, row in zip(sheet.rows, sheet.rows[1:], strict=False):
            if has_number(row):
                cells = ", ".join(repr(label(cell)[:40]) for cell in above.cells[:12] if cell != "")
                return f" (row {above.number} has {cells})"
    return ""
