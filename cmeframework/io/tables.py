"""Writing tables whose names stay text in a spreadsheet."""

import re
from pathlib import Path

import pandas as pd

from cmeframework.errors import DataError
from cmeframework.storage import PathLike, atomic_path

_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|nov|dec"
)
# What a spreadsheet would run as a formula, or turn into a number, a truth value or a date (Oct4).
_NOT_KEPT_AS_TEXT = re.compile(
    rf"\s*[=+\-@].*|[\t\r].*|[\d.,:/ -]+(e[+-]?\d+)?|true|false|({_MONTH})[ -]?\d+", re.IGNORECASE | re.DOTALL
)


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a table as CSV, TSV or xlsx, by the suffix of `path`, atomically.

    In xlsx every name is stored as text. In CSV and TSV, a name that a spreadsheet would take for a
    formula, a number or a date gets a leading apostrophe, which `read_observations` removes.
    The index is written unless it merely numbers the rows.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".tsv", ".xlsx"):
        raise DataError(f"Cannot write a table to {path}: the name must end in .csv, .tsv or .xlsx.")
    numbered = frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index)
    flat = frame if numbered else frame.reset_index()
    with atomic_path(path) as scratch:
        if suffix == ".xlsx":
            _write_workbook(flat, scratch)
        else:
            _write_text(flat, scratch, "\t" if suffix == ".tsv" else ",")


def _write_text(frame: pd.DataFrame, path: Path, separator: str) -> None:
    guarded = frame.apply(lambda c: c if pd.api.types.is_numeric_dtype(c) else c.map(_guard))
    text = guarded.rename(columns=_guard).to_csv(index=False, sep=separator, lineterminator="\n")
    # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better off without.
    path.write_text(text, encoding="ascii" if text.isascii() else "utf-8-sig")


def _guard(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _NOT_KEPT_AS_TEXT.fullmatch(value) else value


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        frame.to_excel(writer, index=False)
        for row in writer.book.active.rows:
            for cell in row:
                if cell.data_type in ("f", "e"):  # openpyxl takes "=..." for a formula, "#REF!" for an error
                    cell.data_type = "s"
