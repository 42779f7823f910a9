"""From an xlsx file to rows of cells, at a cost that follows its content and not the size it declares."""

import io
import warnings
import zipfile
from array import array
from contextlib import suppress
from pathlib import Path
from typing import IO, Any
from xml.parsers import expat

import openpyxl
from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

from cmeframework.errors import DataError, suggestion
from cmeframework.io import limits
from cmeframework.io.cells import Cell, Row, Sheet, as_cell
from cmeframework.io.limits import check_limit, check_table_size

_REMEDY = "Save it anew from a spreadsheet, or as CSV."


def read_workbook(content: bytes, path: Path, wanted: str | None) -> list[Sheet]:
    """The sheet that is wanted, or else all that are visible."""
    try:
        _check_package(content, path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, keep_links=False)
            sheets = {sheet.title: sheet for sheet in book.worksheets}  # without those that are a chart
            visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
            if wanted is not None and wanted not in sheets:
                raise DataError(f"{path} has no sheet {wanted!r} with cells. {suggestion(wanted, visible)}")
            return _within_limits([sheets[name] for name in (visible if wanted is None else [wanted])], path)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # openpyxl validates little, so damage shows as an error of any kind
        cause = " ".join(str(error.__cause__ or error).split())[:100]
        raise DataError(f"{path} is damaged or is not xlsx ({cause}). Save it as xlsx or CSV.") from error


def _check_package(content: bytes, path: Path) -> None:
    """The sizes that a zip file declares are binding, since zipfile unpacks no more than that."""
    with zipfile.ZipFile(io.BytesIO(content)) as package:
        parts = package.infolist()
        check_limit(path, "parts", len(parts), limits.MOST_WORKBOOK_PARTS, _REMEDY)
        unpacked = sum(part.file_size for part in parts)
        plausible = max(limits.MOST_PACKING * len(content), limits.HARMLESS_UNPACKED_BYTES)
        check_limit(
            path, "bytes when unpacked", unpacked, min(plausible, limits.MOST_UNPACKED_BYTES), _REMEDY
        )
        for part in parts:
            with package.open(part) as stream:
                _check_nesting(stream, path)


def _check_nesting(stream: IO[bytes], path: Path) -> None:
    depth = 0

    def enter(name: str, attributes: list[str]) -> None:
        nonlocal depth
        depth += 1
        if depth > limits.DEEPEST_XML:
            check_limit(path, "levels of nesting", depth, limits.DEEPEST_XML, _REMEDY)

    def leave(name: str) -> None:
        nonlocal depth
        depth -= 1

    def refuse_entity(*_: object) -> None:
        raise DataError(f"{path} defines XML entities, which no spreadsheet does. {_REMEDY}")

    parser = expat.ParserCreate()
    parser.ordered_attributes = True
    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.EntityDeclHandler = refuse_entity
    with suppress(expat.ExpatError):  # a picture, or damage that openpyxl reports if the part matters
        while block := stream.read(1 << 20):
            parser.Parse(block)


class _CellParser(WorkSheetParser):
    """Gives only the stored cells. openpyxl's public rows pad every gap, and drop what is unsorted."""

    def parse_cell(self, element: Any) -> dict[str, Any]:
        cell: dict[str, Any] = super().parse_cell(element)
        # A formula that no spreadsheet has computed yet must not pass for an empty cell.
        if cell["value"] is None and cell["data_type"] == "n" and element.find(FORMULA_TAG) is not None:
            cell["value"] = "=" + element.findtext(FORMULA_TAG)
        return cell


def _within_limits(worksheets: list[Any], path: Path) -> list[Sheet]:
    """Columns that are empty throughout are left out."""
    sheets, total = [], 0
    for worksheet in worksheets:
        stored = _stored_rows(worksheet, path)
        used = sorted({column for columns, _ in stored.values() for column in columns})
        total += len(stored) * len(used)
        check_limit(path, "cells", total, limits.MOST_CELLS, "Choose one `sheet`, or split it.")
        rows = []
        for number in sorted(stored):
            cells = dict(zip(*stored.pop(number), strict=True))
            rows.append(Row(number, tuple([cells.get(column, "") for column in used])))
        sheets.append(Sheet(rows, worksheet.title, epoch=worksheet.parent.epoch))
    return sheets


def _stored_rows(worksheet: Any, path: Path) -> dict[int, tuple["array[int]", list[Cell]]]:
    """The columns and the values of the cells that are not empty, by row."""
    book = worksheet.parent
    rows: dict[int, tuple[array[int], list[Cell]]] = {}
    with worksheet._get_source() as source:
        formats = book.epoch, book._date_formats, book._timedelta_formats
        for number, cells in _CellParser(source, worksheet._shared_strings, True, *formats).parse():
            if filled := [(c["column"], value) for c in cells if (value := as_cell(c["value"])) != ""]:
                columns, values = zip(*filled, strict=True)
                check_limit(path, "rows in a sheet", number, limits.SHEET_ROWS, _REMEDY)
                check_limit(path, "columns in a sheet", max(columns), limits.SHEET_COLUMNS, _REMEDY)
                if number in rows or len(set(columns)) < len(columns):
                    raise ValueError(f"row {number} holds a cell twice")
                rows[number] = array("H", columns), list(values)
                check_table_size(path, len(rows), len(columns))
    return rows
