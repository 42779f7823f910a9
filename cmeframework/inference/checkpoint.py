"""A journal of the likelihoods that a fit has evaluated.

A method is a function of its seed and of the likelihoods that it is told. Run again, it asks for the same
batches, is answered from the journal, and so arrives at once where it was interrupted.
"""

from __future__ import annotations

import hashlib
import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cmeframework.errors import DataError
from cmeframework.inference.methods.interface import LogFunction
from cmeframework.storage import PathLike, read_archive, write_archive

_KIND, _VERSION = "checkpoint", 1
_WRITING_SHARE = 0.05  # of a fit's time, at most


class Checkpoint:
    """Wraps a log-likelihood, and keeps its answers in a file.

    The archive's metadata are `fit`, a digest of each thing in `identity`, and `batches`, a digest of each
    batch's points with their number. Its one array, `values`, holds the log-likelihoods in that order.
    """

    def __init__(self, path: PathLike, identity: Mapping[str, Any], log_likelihood: LogFunction) -> None:
        self._path, self._log_likelihood = Path(path), log_likelihood
        self._identity = {
            name: _digest(json.dumps(value, sort_keys=True, default=repr).encode())
            for name, value in identity.items()
        }
        self._batches = self._read() if self._path.exists() else {}
        self.replayed = 0
        self.write()  # now, so that a path that cannot be written fails before the work

    def __call__(self, points: np.ndarray) -> np.ndarray:
        key = _digest(np.ascontiguousarray(points).tobytes())
        if key in self._batches:
            self.replayed += len(points)
        else:
            self._batches[key] = self._log_likelihood(points)
            if time.monotonic() >= self._next_write:
                self.write()
        return self._batches[key].copy()

    def write(self) -> None:
        """Bring the file up to date."""
        began = time.monotonic()
        metadata = {"fit": self._identity, "batches": {key: len(v) for key, v in self._batches.items()}}
        values = np.concatenate([np.empty(0), *self._batches.values()])
        write_archive(self._path, _KIND, _VERSION, metadata, {"values": values})
        self._next_write = began + (time.monotonic() - began) / _WRITING_SHARE

    def _read(self) -> dict[str, np.ndarray]:
        archive = read_archive(self._path, _KIND, _VERSION)
        for name, digest in self._identity.items():
            if archive.metadata["fit"].get(name) != digest:
                raise DataError(
                    f"The checkpoint {self._path} belongs to another fit: it differs in its {name}. "
                    "Delete it, or give another path."
                )
        sizes = archive.metadata["batches"]
        ends = np.cumsum(list(sizes.values()), dtype=int)
        return dict(zip(sizes, np.split(archive.arrays["values"], ends)[:-1], strict=True))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
