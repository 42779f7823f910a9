"""From a CSV, TSV or xlsx file to rows of cells."""

import csv
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cmeframework.errors import DataError, suggestion
from cmeframework.io.text import decode, read_bytes

Cell = str | float
"""Text without surrounding spaces, or a number that a workbook stores as one."""

_SEPARATORS = ("\t", ";", ",", "|", " ")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?$', re.IGNORECASE | re.MULTILINE)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_BROKEN_WORKBOOK = (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, TypeError, ValueError)


@dataclass(frozen=True)
class Row:
    """A row that is not empty, with the number that an editor or a spreadsheet shows for it."""

    number: int
    cells: list[Cell]

    def cell(self, index: int) -> Cell:
        return self.cells[index] if index < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    """Rows of cells. A workbook's sheet has a `name`, and a text file has a `separator`."""

    rows: list[Row]
    name: str | None = None
    separator: str | None = None
    guessed_encoding: bool = False


def read_sheets(path: Path, sheet: str | None = None, encoding: str | None = None) -> Iterator[Sheet]:
    """Each visible sheet of a workbook, or a text file split by each separator that it may use."""
    content = read_bytes(path)
    if content.startswith(_OLD_EXCEL):
        raise DataError(f"{path} is an old or password-protected Excel file. Save it as xlsx or CSV.")
    if content.startswith(_ZIP):
        yield from _workbook_sheets(content, path, sheet)
        return
    if sheet is not None:
        raise DataError(f"{path} is a text file, so it has no sheet {sheet!r}. Leave `sheet` out.")
    text = decode(content, path, encoding)
    declared = _SEPARATOR_LINE.match(text.content)
    for separator in declared.groups() if declared else _SEPARATORS:
        if separator in text.content:
            rows = _split(text.content, separator, path)
            yield Sheet(rows, separator=separator, guessed_encoding=text.guessed)


def _split(text: str, separator: str, path: Path) -> list[Row]:
    lines = (line.strip() + "\n" for line in text.split("\n")) if separator == " " else io.StringIO(text)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, number = [], 1
    try:
        for fields in reader:
            if any(cells := [_cell(field) for field in fields]):
                rows.append(Row(number, cells))
            number = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"{path}, row {number}: {error}. Look for a quote that is not closed.") from None
    return rows


def _workbook_sheets(content: bytes, path: Path, wanted: str | None) -> list[Sheet]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            names = [sheet.title for sheet in values.worksheets if sheet.sheet_state == "visible"]
            if wanted is not None and wanted not in values.sheetnames:
                raise DataError(f"{path} has no sheet {wanted!r}. {suggestion(wanted, names)}")
            chosen = names if wanted is None else [wanted]
            return [Sheet(list(_worksheet_rows(values[name], formulas[name])), name) for name in chosen]
    except _BROKEN_WORKBOOK as error:
        raise DataError(f"{path} is damaged or is not xlsx ({error}). Save it as xlsx or CSV.") from error


def _worksheet_rows(values: Any, formulas: Any) -> Iterator[Row]:
    values.reset_dimensions()  # some exporters state a wrong size
    formulas.reset_dimensions()
    for number, (row, written) in enumerate(zip(values.rows, formulas.values, strict=True), start=1):
        # A formula that no spreadsheet has computed yet must not pass for an empty cell.
        cells = [
            _cell(formula if cell.value is None and cell.data_type == "n" else cell.value)
            for cell, formula in zip(row, written, strict=True)
        ]
        if any(cell != "" for cell in cells):
            yield Row(number, cells)


def _cell(value: object) -> Cell:
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    text = str(value)
    return (text if text.isascii() else text.translate(_INVISIBLE)).strip()
