"""Versioned archives of arrays, written atomically and read without pickle.

An archive is a zip file with `header.json` and one `.npy` member for each array, so that
`numpy.load` opens it too.
"""

from __future__ import annotations

import base64
import io
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cmeframework import __version__
from cmeframework.errors import DataError

PathLike = str | os.PathLike[str]

_FORMAT = "cmeframework"
_HEADER = "header.json"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    MemoryError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


@dataclass(frozen=True)
class Archive:
    """What `write_archive` stored. `version` is that of the layout of this `kind`."""

    kind: str
    version: int
    metadata: dict[str, Any]
    arrays: dict[str, np.ndarray]


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which replaces `path` if the block ends without error."""
    target = Path(path)
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except OSError as error:
        cause = (error.strerror or error) if target.parent.is_dir() else "its folder does not exist"
        raise DataError(f"Cannot write {target}: {cause}.") from error
    finally:
        with suppress(OSError):  # it is gone after a success, and after a failure must not hide the cause
            scratch.unlink()


def write_archive(
    path: PathLike, kind: str, version: int, metadata: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Store JSON-like `metadata` (numpy numbers and mappings too) and numeric `arrays` at exactly `path`."""
    header = {
        "format": _FORMAT,
        "written_by": __version__,
        "kind": kind,
        "version": version,
        "metadata": metadata,
        "arrays": list(arrays),
    }
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, True, 1) as file:
        file.writestr(_HEADER, json.dumps(header, indent=1, default=json_ready))
        for name, array in arrays.items():
            with file.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(path: PathLike, kind: str | None = None, version: int | None = None) -> Archive:
    """Read an archive. Refuse one of another `kind`, or one newer than `version`, where these are given."""
    with _opened(path) as file:
        header = _header(file)
        if kind is not None and header["kind"] != kind:
            raise DataError(f"{path} holds a {header['kind']}, not a {kind}.")
        if version is not None and header["version"] > version:
            raise DataError(
                f"{path} has format version {header['version']}, and this release reads up to {version}. "
                f"Upgrade cmeframework to {header['written_by']} or later."
            )
        arrays = {name: _array(file, name) for name in header["arrays"]}
        return Archive(header["kind"], header["version"], header["metadata"], arrays)


def array_to_text(array: np.ndarray) -> str:
    """Its `.npy` file in base 64, for an array within metadata."""
    file = io.BytesIO()
    np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)
    return base64.b64encode(file.getvalue()).decode()


def array_from_text(text: str) -> np.ndarray:
    return np.lib.format.read_array(io.BytesIO(base64.b64decode(text)), allow_pickle=False)


def archive_kind(path: PathLike) -> str:
    """The kind of result that an archive holds, without reading its arrays."""
    with _opened(path) as file:
        return str(_header(file)["kind"])


@contextmanager
def _opened(path: PathLike) -> Iterator[zipfile.ZipFile]:
    try:
        stream = Path(path).open("rb")  # noqa: SIM115 - closed below, apart from the errors of opening
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    try:
        with stream, zipfile.ZipFile(stream) as file:
            yield file
    except _DAMAGE as error:
        raise DataError(
            f"{path} is truncated, damaged, or not a result saved by cmeframework ({error}). "
            "Copy it again, or compute it anew."
        ) from error


def _header(file: zipfile.ZipFile) -> dict[str, Any]:
    header = json.loads(file.read(_HEADER))
    if header["format"] != _FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    return header


def _array(file: zipfile.ZipFile, name: str) -> np.ndarray:
    content = file.read(f"{name}.npy")  # whole, so that the checksum is checked before anything is parsed
    return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)


def json_ready(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"{type(value).__name__} cannot be stored as JSON")
