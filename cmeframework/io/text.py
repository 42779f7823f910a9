"""From a file's bytes to its text, whatever editor or system saved it."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from cmeframework.errors import DataError, suggestion
from cmeframework.io.limits import check_limit

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LINE_END = re.compile(r"(?<!\r)\r++\n|\r")
_CODE_FENCE = re.compile(r"^[ \t]*```\w*[ \t]*$", re.MULTILINE)


@dataclass(frozen=True)
class Text:
    """Lines ended by a newline. `guessed` is set where nothing told the encoding of letters beyond ASCII."""

    content: str
    guessed: bool = False


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """A file to read, or an error that says why it cannot be."""
    if "\0" in str(path):
        raise DataError(f"{str(path)!r} is not the name of a file.")
    try:
        with path.open("rb") as stream:
            yield stream
    except FileNotFoundError:
        neighbours = sorted(file.name for file in path.parent.glob("*") if file.suffix == path.suffix)
        hint = suggestion(path.name, neighbours) if neighbours else "Check its name and folder."
        raise DataError(f"There is no file {path}. {hint}") from None
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from error


def read_bytes(path: Path, most: int) -> bytes:
    """The content of a file that is not empty, and has at most this many bytes."""
    with opened(path) as stream:
        remedy = "Check that it is the right file, or split it."
        check_limit(path, "bytes", os.fstat(stream.fileno()).st_size, most, remedy)
        content = bytearray()
        while block := stream.read(1 << 20):  # a pipe does not tell its size
            content += block
            check_limit(path, "bytes", len(content), most, remedy)
    if not content or content.isspace():
        raise DataError(f"{path} is empty. Save or export it again.")
    return bytes(content)


def decode(content: bytes, path: Path, encoding: str | None = None) -> Text:
    """Decode by `encoding`, a byte-order mark or UTF-8, and failing those as Windows-1252."""
    marked = encoding or _marked_encoding(content)
    guessed = False
    try:
        text = content.decode(marked or "utf-8")
    except LookupError:
        raise DataError(f"Unknown encoding {encoding!r}. Use a name such as 'utf-8' or 'cp1251'.") from None
    except ValueError as error:
        if marked:
            raise DataError(f"{path} is not valid {marked} ({error}). Save it as UTF-8.") from None
        text, guessed = _decode_mixed(content), True
    if "\0" in text:
        raise DataError(f"{path} is not a text file. Save it as UTF-8 text.")
    text = _LINE_END.sub("\n", text.removeprefix("\ufeff"))
    return Text(_CODE_FENCE.sub("", text), guessed)


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    if content[:4].count(0) == 2:  # two ASCII letters in UTF-16 without a mark
        return "utf-16-le" if content[0] else "utf-16-be"
    return None


def _decode_mixed(content: bytes) -> str:
    """Read each line as UTF-8 where it is that. Different bytes always give different text."""
    lines = []
    for line in content.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True):
        try:
            lines.append(line.decode("utf-8"))
        except UnicodeError:
            lines.append(line.decode("cp1252", errors="backslashreplace"))
    return "".join(lines)
