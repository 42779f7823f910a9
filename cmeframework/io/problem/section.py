"""Reading TOML so that every mistake names its key."""

from __future__ import annotations

import os
import reprlib
import sys
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import date, datetime, time
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from cmeframework.errors import CMEError, DataError, suggestion
from cmeframework.io.limits import MOST_PROBLEM_BYTES
from cmeframework.io.problem.toml import parse_toml
from cmeframework.io.text import decode, read_bytes

Kind = type | tuple[type, ...]
"""What a value may be. `float` admits integers too."""

_KIND_NAMES = {
    str: "text in quotes",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    list: "a list",
    dict: "a table",
    date: "a date",
    datetime: "a date and time",
    time: "a time of day",
}


@dataclass(frozen=True)
class Section:
    """A table of a TOML file, which knows its own place there."""

    path: Path
    entries: Mapping[str, Any]
    place: str = ""

    @classmethod
    def read(cls, path: Path) -> Section:
        return cls(path, parse_toml(decode(read_bytes(path, MOST_PROBLEM_BYTES), path).content, path))

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def allow(self, keys: Collection[str], elsewhere: Mapping[str, str] | None = None) -> None:
        """Refuse any other key. `elsewhere` tells where keys belong that are valid in another place."""
        for key in self.entries:
            if key not in keys:
                home = (elsewhere or {}).get(key)
                hint = f"It belongs {home}." if home else suggestion(key, keys)
                raise self.error(f"unknown key {key!r}. {hint}")

    def get(self, key: str, kind: Kind, default: Any = None) -> Any:
        """The value of a key that may be absent."""
        if key not in self.entries:
            return default
        value, kinds = self.entries[key], kind if isinstance(kind, tuple) else (kind,)
        if isinstance(value, str) and {int, float, bool} & set(kinds):
            value = unquoted(value)
        if not (type(value) in kinds or (type(value) is int and float in kinds)):
            wanted = " or ".join(_KIND_NAMES[kind] for kind in kinds)
            raise self.error(f"{key!r} must be {wanted}, not {reprlib.repr(value)}.")
        return value

    def require(self, key: str, kind: Kind) -> Any:
        """The value of a key that must be there."""
        if key not in self.entries:
            for misspelt in get_close_matches(key, self.entries, n=1, cutoff=0.7):
                raise self.error(f"unknown key {misspelt!r}. Did you mean {key!r}?")
            raise self.error(f"the key {key!r} is missing.")
        return self.get(key, kind)

    def given(self, kinds: Mapping[str, Kind]) -> dict[str, Any]:
        """The values of those of the keys that are there."""
        return {key: self.get(key, kind) for key, kind in kinds.items() if key in self}

    def all(self, kind: Kind) -> dict[str, Any]:
        """The values of a table whose keys are the user's names."""
        return {key: self.get(key, kind) for key in self}

    def texts(self, key: str) -> list[str] | None:
        """A list of names that may be absent. One name may stand for a list."""
        values = self.get(key, (list, str))
        values = [values] if isinstance(values, str) else values
        if values is not None and not all(isinstance(value, str) for value in values):
            raise self.error(f"{key!r} must be a list of names in quotes, not {values!r}.")
        return values

    def numbers(self, key: str) -> list[float]:
        """A list of numbers that must be there."""
        values = [unquoted(value) for value in self.require(key, list)]
        if not all(type(value) in (int, float) for value in values):
            raise self.error(f"{key!r} must be a list of numbers, not {reprlib.repr(values)}.")
        return values

    def file(self, key: str) -> Path:
        """A path, relative to the TOML file's folder."""
        name = self.require(key, str)
        if not name.strip() or "\0" in name:
            raise self.error(f"{key!r} is {repr(name) if name else 'empty'}. Give the name of a file.")
        return self.path.parent / os.path.expanduser(name.replace("\\", "/"))

    def table(self, key: str, shorthand: str | None = None) -> Section:
        """A table within this one, empty if absent. Plain text may stand for { `shorthand` = text }."""
        value = self.get(key, (dict, str) if shorthand else dict, {})
        entries = {shorthand: value} if shorthand and isinstance(value, str) else value
        return Section(self.path, entries, self._place_of(key))

    def tables(self, key: str) -> list[Section]:
        """The tables written as [[key]]."""
        values = self.entries.get(key, [])
        if not (isinstance(values, list) and all(isinstance(value, dict) for value in values)):
            raise self.error(f"write each of the {key} under its own line [[{key}]].")
        return [Section(self.path, value, self._place_of(f"{key} {n}")) for n, value in enumerate(values, 1)]

    def error(self, message: str) -> DataError:
        return DataError(self._located(message))

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Add this table's place to the errors of the block, which must not read from the table."""
        try:
            yield
        except CMEError as error:
            raise type(error)(self._located(str(error))) from error

    def _located(self, message: str) -> str:
        return f"{self.path}, in [{self.place}]: {message}" if self.place else f"{self.path}: {message}"

    def _place_of(self, key: str) -> str:
        return f"{self.place}.{key}" if self.place else key


def unquoted(value: Any) -> Any:
    """The number or truth value that a text spells, or else the value as it is."""
    if isinstance(value, str):
        if value.casefold() in ("true", "false"):
            return value.casefold() == "true"
        with suppress(ValueError):
            if abs(int(value)) <= sys.float_info.max:
                return int(value)
        with suppress(ValueError):
            return float(value)
    return value


def plain(name: str) -> str:
    """`Log-normal` and `log_normal` as `lognormal`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))
