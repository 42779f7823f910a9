"""From a file or an archive to XML text, opening nothing outside the model's folder or archive."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import os
import posixpath
import re
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import IO
from urllib.parse import unquote
from xml.etree import ElementTree

from cmeframework.errors import ModelError
from cmeframework.model.formula.limits import LimitError
from cmeframework.model.sbml import limits
from cmeframework.model.sbml.markup import check_markup

_UNPACKING_ERRORS = (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile)
_DECLARATION = re.compile(r"<\?xml\s[^>]*\?>")
_DECLARED_ENCODING = re.compile(rb"\s*<\?xml\s[^>]*?encoding\s*=\s*[\"']([-\w.]+)")
_SNIFFED_BYTES = 16_384  # room for a long comment before the root element
_ENCODING_BY_START = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (b"<\0\0\0", "utf-32-le"),
    (b"\0\0\0<", "utf-32-be"),
    (b"<\0", "utf-16-le"),
    (b"\0<", "utf-16-be"),
)


@dataclass(frozen=True)
class Source:
    """XML text, and where the files that it refers to may lie: in the folder or archive `home`."""

    text: str
    home: Path | zipfile.ZipFile | None = None
    path: str = ""  # within home

    def locate(self, reference: str) -> str:
        """The path within `home` of a file that this one names."""
        relative = unquote(reference.removeprefix("file:")).replace("\\", "/")
        path = posixpath.normpath(posixpath.join(posixpath.dirname(self.path), relative))
        outside = bool(re.search(r"[:\0]", relative)) or path.startswith("/") or path.split("/")[0] == ".."
        if not outside and isinstance(self.home, Path):
            outside = not Path(os.path.realpath(self.home / path)).is_relative_to(self.home)
        if outside or self.home is None:
            raise ModelError(
                f"its source {reference!r} is outside the model's folder or archive, and is not opened. "
                "Put the file beside the model and name it by a relative path."
            )
        return path

    def neighbour(self, path: str) -> Source:
        """The file at a path that `locate` gave."""
        assert self.home is not None
        content = (
            _read_file(self.home / path) if isinstance(self.home, Path) else _read_member(self.home, path)
        )
        return Source(_xml_text(_decompressed(content)), self.home, path)


def is_xml(source: object) -> bool:
    return isinstance(source, str) and source.lstrip("\ufeff \t\r\n").startswith("<")


def open_source(source: str | os.PathLike[str], member: str | None) -> Source:
    """The SBML in a file, in a compressed file, in an archive, or in the string itself."""
    if isinstance(source, str) and is_xml(source):
        return Source(_declared_as_utf8(source))
    path = Path(source).expanduser()
    content = _decompressed(_read_file(path))
    if not content.startswith(b"PK"):
        if member is not None:
            raise ModelError(f"member={member!r} was given, but the file is not a zip or OMEX archive.")
        return Source(_xml_text(content), path.parent.resolve(), path.name)
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
    except _UNPACKING_ERRORS as error:
        raise _damaged(error) from None
    if sum(entry.file_size for entry in archive.infolist() if _may_be_xml(entry)) > limits.MAX_UNPACKED_BYTES:
        raise _too_large_unpacked()
    return Source("", archive).neighbour(member or _main_member(archive))


def _read_file(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise ModelError(
                f"{str(path)!r} {'is not a file' if path.exists() else 'does not exist'}. Check the path."
            )
        if path.stat().st_size > limits.MAX_FILE_BYTES:
            raise LimitError(f"the file is larger than the limit of {limits.MAX_FILE_BYTES // 10**6} MB.")
        return path.read_bytes()
    except (OSError, ValueError) as error:
        raise ModelError(f"the file cannot be read ({error}).") from None


def _damaged(error: Exception) -> ModelError:
    return ModelError(f"the compressed file is damaged, cut short or encrypted ({error}). Get a new copy.")


def _too_large_unpacked() -> ModelError:
    return LimitError(f"it unpacks to more than the limit of {limits.MAX_UNPACKED_BYTES // 10**6} MB.")


def _unpacked(stream: IO[bytes] | io.BufferedIOBase) -> bytes:
    with stream:
        content = stream.read(limits.MAX_UNPACKED_BYTES + 1)
    if len(content) > limits.MAX_UNPACKED_BYTES:
        raise _too_large_unpacked()
    return content


def _decompressed(content: bytes) -> bytes:
    try:
        if content.startswith(b"\x1f\x8b"):
            return _unpacked(gzip.GzipFile(fileobj=io.BytesIO(content)))
        return _unpacked(bz2.BZ2File(io.BytesIO(content))) if content.startswith(b"BZh") else content
    except _UNPACKING_ERRORS as error:
        raise _damaged(error) from None


def _members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    entries = (entry for entry in archive.infolist() if entry.filename and not entry.is_dir())
    return {posixpath.normpath(entry.filename.replace("\\", "/")).lstrip("/"): entry for entry in entries}


def _may_be_xml(entry: zipfile.ZipInfo) -> bool:
    return entry.filename.lower().endswith((".xml", ".sbml"))


def _opened(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> IO[bytes]:
    # For the other methods, zipfile unpacks a whole block however little is asked for.
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ModelError(f"{entry.filename!r} is packed by a method other than deflate. Unpack the archive.")
    return archive.open(entry)


def _read_member(archive: zipfile.ZipFile, path: str) -> bytes:
    members = _members(archive)
    if path not in members:
        raise ModelError(f"the archive has no member {path!r}. It holds: {', '.join(list(members)[:20])}.")
    try:
        return _unpacked(_opened(archive, members[path]))
    except _UNPACKING_ERRORS as error:
        raise _damaged(error) from None


def _main_member(archive: zipfile.ZipFile) -> str:
    members = _members(archive)
    candidates = _masters(archive) if "manifest.xml" in members else []
    candidates = candidates or [path for path, entry in members.items() if _is_sbml(archive, entry)]
    if not candidates:
        raise ModelError(
            f"the archive holds no SBML file, only: {', '.join(list(members)[:20]) or 'nothing'}."
        )
    if len(candidates) > 1:
        raise ModelError(
            f"the archive holds several SBML files: {', '.join(candidates)}. Choose one with member=."
        )
    return candidates[0]


def _masters(archive: zipfile.ZipFile) -> list[str]:
    try:
        text = _xml_text(_read_member(archive, "manifest.xml"))
        check_markup(text)
    except ModelError as error:
        raise ModelError(f"manifest.xml: {error}") from None
    return [
        posixpath.normpath(entry.get("location", "")).lstrip("/")
        for entry in ElementTree.fromstring(text)
        if "sbml" in entry.get("format", "").lower() and entry.get("master", "").lower() in ("true", "1")
    ]


def _is_sbml(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bool:
    try:
        with _opened(archive, entry) as stream:
            start = stream.read(_SNIFFED_BYTES).replace(b"\0", b"")
    except _UNPACKING_ERRORS as error:
        raise _damaged(error) from None
    root = re.search(rb"<(?:[\w.-]+:)?([\w.-]+)[\s>]", re.sub(rb"(?s)<!--.*?(-->|\Z)", b"", start))
    return (root is not None and root[1] == b"sbml") or entry.filename.endswith((".xml.gz", ".sbml.gz"))


def _encoding(content: bytes) -> str:
    for start, encoding in _ENCODING_BY_START:
        if content.startswith(start):
            return encoding
    declared = _DECLARED_ENCODING.match(content)
    encoding = declared[1].decode() if declared else "utf-8"
    # A declaration that could be read as ASCII is not in UTF-16 or UTF-32, whatever it says.
    return "utf-8" if re.match(r"(?i)utf-?(16|32)", encoding) else encoding


def _xml_text(content: bytes) -> str:
    encoding = _encoding(content)
    try:
        return _declared_as_utf8(content.decode(encoding))
    except (LookupError, UnicodeError) as error:
        if not isinstance(error, UnicodeDecodeError):
            raise ModelError(
                f"line 1: the encoding {encoding!r} is unknown. Save the file as UTF-8."
            ) from None
        line = content.count(b"\n", 0, error.start) + 1
        raise ModelError(
            f"line {line}: the bytes are not {encoding} text ({error.reason}). If this is an SBML file, save "
            "it as UTF-8 or declare its encoding."
        ) from None


def _declared_as_utf8(text: str) -> str:
    """The text under a UTF-8 declaration, with every line still at its number."""
    body = text.lstrip("\ufeff \t\r\n")
    declaration = _DECLARATION.match(body)
    start = len(text) - len(body) + (declaration.end() if declaration else 0)
    return '<?xml version="1.0" encoding="UTF-8"?>' + "\n" * text.count("\n", 0, start) + text[start:]
