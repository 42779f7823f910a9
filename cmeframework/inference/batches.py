"""Spread batches of likelihoods over the workers of an executor or a Dask cluster."""

from __future__ import annotations

import os
import pickle
import threading
import uuid
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from itertools import product
from typing import Any

import cloudpickle
import numpy as np

from cmeframework.errors import CMEError, ModelError
from cmeframework.inference.likelihood import Likelihood
from cmeframework.inference.likelihood_focus import Floor

# A likelihood keeps its set-up between calls, so each worker thread holds on to a copy of its own.
_worker = threading.local()


class SpreadLikelihood:
    """A likelihood whose trajectories, or else whose points, are shared among workers."""

    def __init__(self, likelihood: Likelihood, executor: Any) -> None:
        if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
            raise ModelError(
                f"`executor` must be a concurrent.futures executor or a Dask client, not {executor!r}."
            )
        try:
            # By value, so that workers need not be able to import a user's observation model.
            self._payload = cloudpickle.dumps(likelihood)
        except (TypeError, pickle.PicklingError) as error:
            raise ModelError(
                f"The observation model cannot be sent to the workers ({error}). "
                "Keep open files, locks and connections out of its attributes."
            ) from error
        self._executor, self._token = executor, uuid.uuid4().hex
        self._parts = np.arange(len(likelihood.parts()))
        self._workers = _worker_count(executor)
        self.engine = likelihood.engine

    def part_values(self, points: np.ndarray, floors: Sequence[Floor]) -> np.ndarray:
        """As `Likelihood.part_values`."""
        groups = np.array_split(self._parts, max(1, min(self._workers, len(self._parts))))
        chunks = np.array_split(np.arange(len(points)), min(-(-self._workers // len(groups)), len(points)))
        values, tasks = np.empty((len(self._parts), len(points))), []
        try:
            for parts, rows in product(groups, chunks):
                arguments = self._token, self._payload, points[rows], [floors[part] for part in parts], parts
                tasks.append((np.ix_(parts, rows), self._executor.submit(_evaluate, *arguments)))
            for block, future in tasks:
                values[block], self.engine = future.result()
        except BrokenExecutor as error:
            raise WorkersLostError(
                f"The executor lost a worker and cannot go on ({error}). "
                "Fit with checkpoint=..., so that a new executor resumes where this one stopped."
            ) from error
        finally:
            for _, future in tasks:
                if not future.done():
                    future.cancel()
        return values


class WorkersLostError(CMEError):
    """Not a `SolverError`, since no other point or method would fare better."""


def _evaluate(token: str, payload: bytes, *arguments: Any) -> tuple[np.ndarray, str]:
    if getattr(_worker, "token", None) != token:
        _worker.likelihood, _worker.token = cloudpickle.loads(payload), token
    return _worker.likelihood.part_values(*arguments), _worker.likelihood.engine


def _worker_count(executor: Any) -> int:
    if hasattr(executor, "nthreads"):  # a Dask client, whose workers may still be starting
        return sum(executor.nthreads().values()) or 2
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1
