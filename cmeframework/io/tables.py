"""Writing tables whose names stay text in a spreadsheet."""

import io
import re
import sys
from datetime import date, time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cmeframework.errors import DataError
from cmeframework.io.limits import SHEET_CELL_LENGTH, SHEET_COLUMNS, SHEET_ROWS
from cmeframework.storage import PathLike, atomic_path

_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|nov|dec"
)
# What a spreadsheet would run as a formula, or turn into a number, a truth value or a date (Oct4).
_NOT_KEPT_AS_TEXT = re.compile(
    rf"\s*[=+\-@].*|[\t\r].*|[\d.,:/ -]+(e[+-]?\d+)?|true|false|({_MONTH})[ -]?\d+", re.IGNORECASE | re.DOTALL
)
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a table as CSV, TSV or xlsx, by the suffix of `path`, atomically.

    In xlsx every name is stored as text. In CSV and TSV, a name that a spreadsheet would take for a
    formula, a number or a date gets a leading apostrophe, which `read_observations` removes.
    The index is written unless it merely numbers the rows.

    Raises
    ------
    DataError
        If the file cannot be written, or the table does not fit its format. Any old file stays whole.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".tsv", ".xlsx"):
        raise DataError(f"Cannot write a table to {path}: the name must end in .csv, .tsv or .xlsx.")
    flat = _with_index_as_columns(frame, path)
    if suffix == ".xlsx":
        content = _workbook(flat, path)
    else:
        content = _text(flat, path, "\t" if suffix == ".tsv" else ",")
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


def _with_index_as_columns(frame: pd.DataFrame, path: PathLike) -> pd.DataFrame:
    if frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index):
        return frame
    try:
        return frame.reset_index()
    except ValueError as error:
        raise DataError(
            f"Cannot write {path}: the index and a column have the same name ({error}). Rename the column."
        ) from None


def _text(frame: pd.DataFrame, path: PathLike, separator: str) -> bytes:
    guarded = frame.apply(lambda c: c if pd.api.types.is_numeric_dtype(c) else c.map(_guard))
    text = guarded.rename(columns=_guard).to_csv(index=False, sep=separator, lineterminator="\n")
    try:  # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better off without.
        return text.encode("ascii" if text.isascii() else "utf-8-sig")
    except UnicodeError as error:
        raise DataError(f"Cannot write {path}: a name is not valid text ({error}). Correct it.") from None


def _guard(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _NOT_KEPT_AS_TEXT.fullmatch(value) else value


def _workbook(frame: pd.DataFrame, path: PathLike) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    if len(frame) >= SHEET_ROWS or frame.shape[1] > SHEET_COLUMNS:
        raise DataError(
            f"Cannot write {path}: the table has {len(frame) + 1:,} rows and {frame.shape[1]:,} columns, "
            f"and a sheet holds {SHEET_ROWS:,} and {SHEET_COLUMNS:,}. Write it as CSV."
        )
    header = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else name for name in frame.columns]
    # All cells first, since a sheet that is given up half written leaves its scratch file open.
    rows = [[_stored(x, path) for x in row] for row in (header, *frame.itertuples(index=False, name=None))]
    book, content = Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet("Sheet1")

    def text_cell(text: str) -> object:
        cell = WriteOnlyCell(sheet, text)
        cell.data_type = "s"  # openpyxl takes "=..." for a formula, "#REF!" for an error
        return cell

    try:
        for row in rows:
            sheet.append([text_cell(value) if isinstance(value, str) else value for value in row])
        book.save(content)
    except OSError as error:
        raise DataError(
            f"Cannot write {path}: {error.strerror} in the folder for temporary files."
        ) from error
    return content.getvalue()


def _stored(value: Any, path: PathLike) -> object:
    """A value as a sheet can hold it. What is no number and no plain date becomes text."""
    if pd.isna(value) is True:
        return None
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, int | float | Decimal) and -sys.float_info.max <= value <= sys.float_info.max:
        return value
    if isinstance(value, date | time | timedelta) and getattr(value, "tzinfo", None) is None:
        return value
    text = str(value)
    if len(text) > SHEET_CELL_LENGTH or _NOT_IN_XML.search(text):
        raise DataError(
            f"Cannot write {path}: {text[:40]!r} has a control character or more than {SHEET_CELL_LENGTH:,} "
            "letters, which no sheet holds. Write the table as CSV."
        )
    return text
