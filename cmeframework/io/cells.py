"""Rows of cells: what a table of any format is first read into."""

import re
import sys
import unicodedata
from dataclasses import dataclass
from datetime import datetime

Cell = str | float
"""Text without surrounding spaces, or a number that a workbook stores as one."""

# Soft hyphens, spaces without width, and marks of the direction of writing.
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]")


@dataclass(frozen=True, slots=True)
class Row:
    """A row that is not empty, with the number that an editor or a spreadsheet shows for it."""

    number: int
    cells: tuple[Cell, ...]

    def cell(self, index: int) -> Cell:
        return self.cells[index] if index < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    """Rows of cells. A workbook's sheet has a `name`, and a text file has a `separator`."""

    rows: list[Row]
    name: str | None = None
    separator: str | None = None
    guessed_encoding: bool = False
    epoch: datetime = datetime(1899, 12, 30)  # from which a spreadsheet counts its days


def as_cell(value: object) -> Cell:
    """Dates and durations become the text that Python prints for them."""
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool) and not abs(value) > sys.float_info.max:
        return float(value)
    text = str(value)
    return (text if text.isascii() else _INVISIBLE.sub("", text)).strip()


def label(cell: Cell) -> str:
    """A cell as a name, with one spelling for what looks the same.

    Spaces of any kind and number become one, and an accent joins its letter. The apostrophe goes
    that makes a spreadsheet keep a name as text.
    """
    if not isinstance(cell, str):
        return repr(cell).removesuffix(".0")
    text = " ".join(unicodedata.normalize("NFC", cell).split())
    return text if text.endswith("'") else text.removeprefix("'")
