"""From a CSV, TSV or xlsx file to rows of cells."""

import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from cmeframework.errors import DataError
from cmeframework.io.cells import Row, Sheet, as_cell
from cmeframework.io.limits import MOST_TABLE_BYTES, check_limit, check_table_size
from cmeframework.io.text import decode, read_bytes

SEPARATORS = ("\t", ";", ",", "|", " ")
SEPARATOR_LINE = re.compile(r'"?sep=([^"\n])"?$', re.IGNORECASE | re.MULTILINE)
GZIP, ZIP, OLD_EXCEL = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read_sheets(path: Path, sheet: str | None = None, encoding: str | None = None) -> Iterator[Sheet]:
    """Each visible sheet of a workbook, or a text file split by each separator that it may use."""
    content = read_bytes(path, MOST_TABLE_BYTES)
    if content.startswith(GZIP):
        content = _unpacked(content, path)
    if content.startswith(OLD_EXCEL):
        raise DataError(f"{path} is an old or password-protected Excel file. Save it as xlsx or CSV.")
    if content.startswith(ZIP):
        from cmeframework.io.workbook import read_workbook

        yield from read_workbook(content, path, sheet)
        return
    if sheet is not None:
        raise DataError(f"{path} is a text file, so it has no sheet {sheet!r}. Leave `sheet` out.")
    text = decode(content, path, encoding)
    check_table_size(path, text.content.count("\n"), 1)
    lines = text.content.split("\n")
    declared = SEPARATOR_LINE.match(text.content)
    failures = []
    for separator in declared.groups() if declared else SEPARATORS:
        if separator in text.content or separator == ",":  # a single column has no separator
            try:
                _check_size(lines, separator, path)
                rows = list(split_rows((line + "\n" for line in lines), separator, path))
            except DataError as error:  # under a wrong separator, a long line is one overlong cell
                failures.append(error)
            else:
                yield Sheet(rows, separator=separator, guessed_encoding=text.guessed)
    if failures:
        raise failures[0]


def split_rows(lines: Iterable[str], separator: str, path: Path) -> Iterator[Row]:
    """The rows of these lines, one at a time."""
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for fields in reader:
            plain = "".join(fields).isascii()
            if any(cells := tuple(map(str.strip if plain else as_cell, fields))):
                yield Row(number, cells)
            number = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"{path}, row {number}: {error}. Look for a quote that is not closed.") from None


def _unpacked(content: bytes, path: Path) -> bytes:
    """Public archives hand out their tables packed by gzip."""
    unpacked = bytearray()
    try:
        with gzip.open(io.BytesIO(content)) as stream:
            while block := stream.read(1 << 20):
                unpacked += block
                check_limit(path, "bytes when unpacked", len(unpacked), MOST_TABLE_BYTES, "Split it.")
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{path} is truncated or damaged ({error}). Copy it again.") from error
    return bytes(unpacked)


def _check_size(lines: list[str], separator: str, path: Path) -> None:
    """By counting separators, which is much quicker than splitting."""
    widths = [line.count(separator) + 1 for line in lines if line] or [1]
    check_table_size(path, 1, max(widths))
    check_table_size(path, len(widths), sum(widths) // len(widths))
