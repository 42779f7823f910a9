"""How large and how deeply nested a file may be. docs/data.md states these limits to users."""

from cmeframework.errors import DataError

MOST_TABLE_BYTES = 10**9  # of a table that is read whole, which takes some ten times that in memory
MOST_CELLS = 10**8  # 20,000 genes by 5,000 cells
MOST_ROWS = 10**7  # hours of flow cytometry
MOST_COLUMNS = 10**6  # a column for each cell of an atlas

SHEET_ROWS, SHEET_COLUMNS, SHEET_CELL_LENGTH = 1_048_576, 16_384, 32_767  # fixed by the format xlsx
MOST_UNPACKED_BYTES = 4 * 10**9  # a cell takes about 40 bytes of XML
MOST_PACKING = 250  # real sheets pack some 10 times, a zip bomb 1,000 times
HARMLESS_UNPACKED_BYTES = 10**7  # read in seconds, however well they pack
MOST_WORKBOOK_PARTS = 10_000  # sheets, charts and pictures
DEEPEST_XML = 100  # charts, the deepest parts of a workbook, reach about 20

MOST_PROBLEM_BYTES = 4 * 10**6  # tens of thousands of experiments
DEEPEST_PROBLEM = 32  # the format itself needs 4 levels


def check_limit(source: object, what: str, amount: int, limit: int, remedy: str) -> None:
    """Refuse a file with more than `limit` of `what`."""
    if amount > limit:
        raise DataError(f"{source} has more than {limit:,} {what}, which is the limit. {remedy}")


def check_table_size(source: object, rows: int, columns: int) -> None:
    """Empty cells count too, since they take room once the table is read."""
    remedy = "Split it, or keep only the rows and columns that are needed."
    check_limit(source, "rows", rows, MOST_ROWS, remedy)
    check_limit(source, "columns", columns, MOST_COLUMNS, remedy)
    check_limit(source, "cells", rows * columns, MOST_CELLS, remedy)
