"""The finished fits of a run, in an SQLite file. Each is committed by itself, so a kill loses none."""

from __future__ import annotations

import io
import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from cmeframework.errors import DataError, warn
from cmeframework.inference.posterior.density import Stored
from cmeframework.storage import PathLike, json_ready

_APPLICATION, _VERSION = 0x434D4566, 1  # "CMEf"


class Journal:
    """Its table `fits` has a `digest` of all that a fit depends on, and its `metadata` and `arrays`."""

    def __init__(self, path: PathLike) -> None:
        self._path, self._has_warned = Path(path), False
        with self._explained():
            self._database = sqlite3.connect(self._path, isolation_level=None)
            try:
                self._check_or_create()
            except BaseException:
                self.close()
                raise

    def get(self, digest: str) -> Stored | None:
        with self._explained():
            row = self._database.execute(
                "SELECT metadata, arrays FROM fits WHERE digest = ?", [digest]
            ).fetchone()
        return row and (json.loads(row[0]), dict(np.load(io.BytesIO(row[1]), allow_pickle=False)))

    def add(self, digest: str, stored: Stored) -> None:
        """A failure to write must not end the work."""
        np.savez(buffer := io.BytesIO(), allow_pickle=False, **stored[1])
        row = digest, json.dumps(stored[0], default=json_ready), buffer.getvalue()
        try:
            self._database.execute("INSERT OR REPLACE INTO fits VALUES (?, ?, ?)", row)
        except sqlite3.Error as error:
            if not self._has_warned:
                self._has_warned = True
                warn(f"Cannot write {self._path}: {error}. The fits go on, but would not resume from here.")

    def close(self) -> None:
        self._database.close()

    def _check_or_create(self) -> None:
        application, version, tables = (
            self._database.execute(query).fetchone()[0]
            for query in (
                "PRAGMA application_id",
                "PRAGMA user_version",
                "SELECT count(*) FROM sqlite_master",
            )
        )
        if tables and application != _APPLICATION:
            raise DataError(f"{self._path} is a database, but no checkpoint of fit_each. Give another path.")
        if version > _VERSION:
            raise DataError(f"{self._path} has format version {version}. Upgrade cmeframework to read it.")
        self._database.executescript(
            f"BEGIN; PRAGMA application_id = {_APPLICATION}; PRAGMA user_version = {_VERSION}; "
            "CREATE TABLE IF NOT EXISTS fits (digest TEXT PRIMARY KEY, metadata TEXT, arrays BLOB); COMMIT"
        )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise DataError(
                f"Cannot use {self._path} as a checkpoint of fit_each: {error}. Give another path."
            ) from error
