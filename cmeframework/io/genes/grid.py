"""A rectangle of counts with its labels, and which way round it lies."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median_high

import pandas as pd

from cmeframework.errors import DataError
from cmeframework.io.cells import Row, Sheet, as_cell, label
from cmeframework.io.header import has_number, is_comment
from cmeframework.io.limits import check_table_size
from cmeframework.io.numerals import Numeral

_GENE_CORNER = re.compile(r"(gene|feature|transcript)s?\W?_?(ids?|names?|symbols?)?|symbol", re.IGNORECASE)
_CELL_CORNER = re.compile(r"(cell|sample)\W?_?(ids?|names?|barcodes?)?|barcodes?|obs_names", re.IGNORECASE)
_GENE_LABEL = re.compile(r"ENS[A-Z]*[GT]\d{6}|FBgn\d|WBGene\d|AT\dG\d{5}|(?i:^gene[ _.-]?\d+$)")
_CELL_LABEL = re.compile(r"[ACGT]{8}|(?i:^cell[ _.-]?\d+$)")  # a barcode, or a number


@dataclass(frozen=True)
class Grid:
    """`names` head the columns. Rows have `labels` if the first column held these, under `corner`."""

    source: str
    names: list[str]
    rows: list[Row]
    labels: list[str] | None = None
    corner: str = ""

    def has_genes_in_rows(self, genes: Sequence[str] | None, layered: re.Pattern[str] | None) -> bool:
        """By the first of several signs that fits one side alone."""
        if self.labels is None:
            return False
        wanted = set(genes or ())
        sides = self.labels, self.names
        signs = (
            [layered is not None and any(map(layered.fullmatch, side)) for side in sides],
            [bool(wanted) and wanted <= set(side) for side in sides],
            [bool(corner.fullmatch(self.corner)) for corner in (_GENE_CORNER, _CELL_CORNER)],
            [_mostly(_GENE_LABEL, side) for side in sides],
            [_mostly(_CELL_LABEL, side) or _is_numbering(side) for side in reversed(sides)],
        )
        for in_rows, in_columns in signs:
            if in_rows != in_columns:
                return in_rows
        raise DataError(
            f"{self.source} does not show whether its genes are in the rows ({self.labels[0]!r}, ...) or in "
            f"the columns ({self.names[0]!r}, ...). Say which with `genes_in`."
        )


def find_grid(sheets: Iterable[Sheet], path: Path) -> Grid:
    """The one rectangle of numbers in a file, below any titles."""
    found = []
    for sheet in sheets:
        rows = [row for n, row in enumerate(sheet.rows) if n == 0 or not is_comment(row)]
        width = median_high([_filled(row) for row in rows] or [0])
        full = (n for n, row in enumerate(rows) if 2 * _filled(row) > width and has_number(row))
        if (first := next(full, None)) is None:
            continue
        has_header_above = first > 0 and 2 * (_filled(rows[first - 1]) + 1) > width + (width > 2)
        found.append((sheet, rows[first - has_header_above :]))
        if sheet.separator and width > 1:
            found = found[-1:]
            break
    if not found:
        raise DataError(f"{path} has no table of counts. Give the genes in its first row or first column.")
    if len(found) > 1 and found[0][0].name:
        names = ", ".join(repr(sheet.name) for sheet, _ in found)
        raise DataError(f"{path} has numbers on several sheets: {names}. Choose one with `sheet`.")
    sheet, (header, *rows) = found[0]
    return _grid(str(path) if sheet.name is None else f"{path}, sheet {sheet.name!r}", header, rows)


def frame_grid(frame: pd.DataFrame) -> Grid:
    flat = frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index(allow_duplicates=True)
    header = Row(0, tuple(map(as_cell, flat.columns)))
    if flat is not frame and frame.index.names == [None]:
        header = Row(0, ("", *header.cells[1:]))
    cells = flat.astype(object).where(flat.notna(), None).to_numpy().tolist()
    return _grid("The DataFrame", header, [Row(n, tuple(map(as_cell, row))) for n, row in enumerate(cells)])


def _grid(source: str, header: Row, rows: list[Row]) -> Grid:
    if not rows or not header.cells:
        raise DataError(f"{source} has no counts below its header in row {header.number}.")
    names, width = [label(cell) for cell in header.cells], len(rows[0].cells)
    check_table_size(source, len(rows), width)
    if width == len(names) + 1 and rows[0].cells[-1] != "":  # R gives the labels' column no header
        names.insert(0, "")
    names[0] = names[0].lstrip("# ")
    for row in rows:
        if any(cell != "" for cell in row.cells[len(names) :]) or any(names[len(row.cells) :]):
            raise DataError(
                f"{source}, row {row.number} has {len(row.cells)} cells, and the header has {len(names)}. "
                "Give each column one name and one cell."
            )
    firsts = [row.cells[0] for row in rows]
    are_numbers = 2 * sum(bool(Numeral.read(cell).values) for cell in firsts) >= len(firsts)
    has_corner = not names[0] or _GENE_CORNER.fullmatch(names[0]) or _CELL_CORNER.fullmatch(names[0])
    if not has_corner and names[1:] and all(Numeral.read(name).values for name in names[1:]):
        raise DataError(f"{source} has counts in row {header.number}. Put a row of names above it.")
    if are_numbers and not has_corner:
        return Grid(source, names, rows)
    if len(names) < 2:
        raise DataError(f"{source} has labels and no counts.")
    counts = [Row(row.number, row.cells[1:]) for row in rows]
    return Grid(source, names[1:], counts, [label(cell) for cell in firsts], names[0])


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _mostly(pattern: re.Pattern[str], labels: Sequence[str]) -> bool:
    return 2 * sum(bool(pattern.search(text)) for text in labels) > len(labels)


def _is_numbering(labels: Sequence[str]) -> bool:
    """As pandas and R label what has no name."""
    numbers = [text.removeprefix("V") for text in labels]
    return any(numbers == [str(first + n) for n in range(len(labels))] for first in (0, 1))
