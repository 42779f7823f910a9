"""From a file's bytes to its text, whatever editor or system saved it."""

import codecs
import re
from dataclasses import dataclass
from pathlib import Path

from cmeframework.errors import DataError, suggestion

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LINE_END = re.compile(r"\r+\n|\r")
_CODE_FENCE = re.compile(r"^[ \t]*```\w*[ \t]*$", re.MULTILINE)


@dataclass(frozen=True)
class Text:
    """Lines ended by a newline. `guessed` is set where nothing told the encoding of letters beyond ASCII."""

    content: str
    guessed: bool = False


def read_bytes(path: Path) -> bytes:
    """The content of a file that is not empty."""
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        neighbours = sorted(file.name for file in path.parent.glob(f"*{path.suffix}"))
        hint = suggestion(path.name, neighbours) if neighbours else "Check its name and folder."
        raise DataError(f"There is no file {path}. {hint}") from None
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    if not content.strip():
        raise DataError(f"{path} is empty. Save or export it again.")
    return content


def decode(content: bytes, path: Path, encoding: str | None = None) -> Text:
    """Decode by `encoding`, a byte-order mark or UTF-8, and failing those as Windows-1252."""
    marked = encoding or _marked_encoding(content)
    guessed = False
    try:
        text = content.decode(marked or "utf-8")
    except LookupError:
        raise DataError(f"Unknown encoding {encoding!r}. Use a name such as 'utf-8' or 'cp1251'.") from None
    except UnicodeError as error:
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
