"""A journal of the likelihoods that a fit has evaluated.

A method is a function of its seed and of the likelihoods that it is told. Run again, it asks for the same
batches, is answered from the journal, and so arrives at once where it was interrupted. The journal also
keeps what the likelihood had learnt by then, so that the later answers are the same too.
"""

from __future__ import annotations

import hashlib
import json
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cmeframework.engines.saving import Resumable, Saved, flattened, nested
from cmeframework.errors import CMEWarning, DataError
from cmeframework.inference.likelihood.slopes import Slopes, slopes_of
from cmeframework.inference.methods.interface import LogFunction
from cmeframework.storage import PathLike, read_archive, write_archive

_KIND, _VERSION = "checkpoint", 2
PROBLEM = "data, model or solver settings"  # a key of the identity
_WRITING_SHARE = 0.05  # of a fit's time, at most


class Checkpoint:
    """Wraps a log-likelihood, and keeps its answers in a file.

    The archive's metadata are `fit`, a digest of each thing in `identity`; `methods`, in the order in which
    the fit tries them; and `batches`, a digest of each batch's place and points, with their number.
    The array `values` holds the log-likelihoods in that order, and `noise` the `noise_responses`.
    The other arrays are what the `learners` behind the log-likelihood saved after the last batch.
    """

    def __init__(
        self,
        path: PathLike,
        identity: Mapping[str, Any],
        noise_responses: np.ndarray,
        log_likelihood: LogFunction,
        learners: Mapping[str, Resumable],
    ) -> None:
        self._path, self._log_likelihood, self._learners = Path(path), log_likelihood, learners
        self._identity = {
            name: _digest(json.dumps(value, sort_keys=True, default=repr).encode())
            for name, value in identity.items()
        }
        self._noise = noise_responses
        self.methods: list[str] = []
        self._batches, self._saved = self._read() if self._path.exists() else ({}, {})
        for name in learners.keys() & self._saved.keys():
            learners[name].restore(self._saved[name])
        self.replayed = self._calls = 0
        self._begun, self._warned = bool(self._batches), False
        self.write()  # now, so that a path that cannot be written fails before the work

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._answer(b"", points, self._log_likelihood)

    def slopes(self, points: np.ndarray, level: float) -> Slopes | None:
        """They are kept like any batch: the values, the gradients and their one count, in a row."""

        def in_a_row(points: np.ndarray) -> np.ndarray:
            found = slopes_of(self._log_likelihood, points, level)
            return np.concatenate([np.ravel(part) for part in found]) if found else np.empty(0)

        if not len(row := self._answer(b"slopes", points, in_a_row)):
            return None
        return Slopes(row[: len(points)], row[len(points) : -1].reshape(points.shape), int(row[-1]))

    def _answer(self, kind: bytes, points: np.ndarray, function: LogFunction) -> np.ndarray:
        self._calls += 1
        key = _digest(b"%d:" % self._calls + kind + np.ascontiguousarray(points).tobytes())
        if key in self._batches:
            self.replayed += len(points)
        else:
            values = function(points)
            # Now, since an interruption leaves the learners in the middle of the next batch.
            self._batches[key], self._saved = values, {name: x.saved() for name, x in self._learners.items()}
            if time.monotonic() >= self._next_write:
                self.write()
        return self._batches[key].copy()

    def write(self) -> None:
        """Bring the file up to date. Once the work has begun, a failure to do so must not end it."""
        began = time.monotonic()
        sizes = {key: len(values) for key, values in self._batches.items()}
        metadata = {"fit": self._identity, "methods": self.methods, "batches": sizes}
        arrays = {"values": np.concatenate([np.empty(0), *self._batches.values()]), "noise": self._noise}
        try:
            write_archive(self._path, _KIND, _VERSION, metadata, arrays | flattened(self._saved))
        except DataError as error:
            if not self._begun:
                raise
            if not self._warned:
                self._warned = True
                message = f"{error} The fit goes on, but would resume from an earlier point if interrupted."
                warnings.warn(message, CMEWarning, stacklevel=2)
        self._begun = True
        self._next_write = began + (time.monotonic() - began) / _WRITING_SHARE

    def _read(self) -> tuple[dict[str, np.ndarray], Saved]:
        archive = read_archive(self._path, _KIND, _VERSION)
        differing = [name for name, x in self._identity.items() if archive.metadata["fit"].get(name) != x]
        if archive.version == 1:
            # Its values could depend on the order of the calls, and its digest of the problem was of that
            # release's code. The fit starts again, so that it is right whatever the file was made for.
            self._refuse([name for name in differing if name != PROBLEM])
            return {}, {}
        self._refuse(differing)
        noise = archive.arrays["noise"]
        if noise.shape != self._noise.shape or not np.allclose(
            noise, self._noise, 1e-9, 1e-9, equal_nan=True
        ):
            self._refuse([f"{PROBLEM}: the observation model gives other likelihoods"])
        sizes, self.methods = archive.metadata["batches"], archive.metadata.get("methods", [])
        ends = np.cumsum(list(sizes.values()), dtype=int)
        saved = nested(archive.arrays)
        del saved["noise"]
        return dict(zip(sizes, np.split(saved.pop("values"), ends)[:-1], strict=True)), saved

    def _refuse(self, differences: list[str]) -> None:
        if differences:
            raise DataError(
                f"The checkpoint {self._path} belongs to another fit: it differs in its {differences[0]}. "
                "Delete it, or give another path."
            )


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
