"""Spread batches of likelihoods over the workers of an executor or a Dask cluster.

A part of a likelihood adapts its states to the points that it meets, and its last digits follow. So that
the answer is the serial one, each part adapts in one place at a time, to the whole of each batch.
"""

from __future__ import annotations

import os
import pickle
import threading
import uuid
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import BrokenExecutor
from itertools import chain
from typing import Any

import cloudpickle
import numpy as np

from cmeframework.engines.evaluation import Evaluations, Floor
from cmeframework.engines.saving import Saved
from cmeframework.errors import CMEError, ModelError
from cmeframework.inference.likelihood.total import Likelihood
from cmeframework.parallel import Item, Result, helped_by
from cmeframework.tt.threads import one_blas_thread

# Setting a likelihood up is dear, so each worker thread holds on to a copy of its own.
_worker = threading.local()


class WorkersLostError(CMEError):
    """Not a `SolverError`, since no other point or method would fare better."""


def spread(likelihood: Likelihood, executor: Any) -> SpreadParts | SpreadPoints:
    """A stand-in for the likelihood that keeps the executor's workers busy."""
    pool = _Pool(executor)
    payload = _by_value(likelihood)  # in either case, so that what cannot travel fails before the work
    # Workers that share the points of a part wait while it adapts, so fewer whole parts do as well.
    if len(likelihood.parts()) ** 2 >= pool.count:
        return SpreadParts(likelihood, payload, pool)
    return SpreadPoints(likelihood, pool)


class SpreadParts:
    """Workers take whole trajectories or tables. What a part has learnt travels with it, there and back."""

    def __init__(self, likelihood: Likelihood, payload: bytes, pool: _Pool) -> None:
        self._likelihood, self._copy, self._pool = likelihood, (uuid.uuid4().hex, payload), pool
        self._groups = _shares(range(len(likelihood.parts())), pool.count)
        self._saved, self.engine = likelihood.saved(), likelihood.engine

    def part_values(self, points: np.ndarray, floors: Sequence[Floor]) -> Evaluations:
        """As `Likelihood.part_values`."""
        jobs = (
            (*self._copy, points, [floors[k] for k in parts], {str(k): self._saved[str(k)] for k in parts})
            for parts in self._groups
        )
        values, saved, engines = zip(*self._pool.run(_evaluate_parts, jobs), strict=True)
        self._saved = {part: entry for group in saved for part, entry in group.items()}
        self.engine = "+".join(sorted(set().union(*engines)))
        return Evaluations.stacked(values, len(points))

    def saved(self) -> Saved:
        return self._saved

    def restore(self, saved: Saved) -> None:
        self._likelihood.restore(saved)
        self._saved, self.engine = saved, self._likelihood.engine


class SpreadPoints:
    """The parts adapt in this process, and workers evaluate the points on the states that they choose."""

    def __init__(self, likelihood: Likelihood, pool: _Pool) -> None:
        self._likelihood, self._pool = likelihood, pool
        self.saved, self.restore = likelihood.saved, likelihood.restore

    @property
    def engine(self) -> str:
        return self._likelihood.engine

    def part_values(self, points: np.ndarray, floors: Sequence[Floor]) -> Evaluations:
        """As `Likelihood.part_values`."""
        with helped_by(self._pool):
            return self._likelihood.part_values(points, floors)


class _Pool:
    """An executor, as the `Workers` of `cmeframework.parallel`."""

    def __init__(self, executor: Any) -> None:
        if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
            raise ModelError(
                f"`executor` must be a concurrent.futures executor or a Dask client, not {executor!r}."
            )
        self._executor, self.count = executor, _worker_count(executor)

    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        payload = _by_value(task) if len(items) else b""
        jobs = ((payload, _by_value(share)) for share in _shares(items, self.count))
        return list(chain.from_iterable(self.run(_map_task, jobs)))

    def run(self, function: Callable[..., Result], jobs: Iterable[tuple[Any, ...]]) -> list[Result]:
        futures = []
        try:
            for arguments in jobs:
                futures.append(self._executor.submit(function, *arguments))
            return [future.result() for future in futures]
        except BrokenExecutor as error:
            raise WorkersLostError(
                f"The executor lost a worker and cannot go on ({error}). "
                "Fit with checkpoint=..., so that a new executor resumes where this one stopped."
            ) from error
        finally:
            for future in futures:
                if not future.done():
                    future.cancel()


def _by_value(thing: object) -> bytes:
    """So that workers need not be able to import a user's observation model."""
    try:
        return cloudpickle.dumps(thing)
    except (TypeError, pickle.PicklingError) as error:
        raise ModelError(
            f"The observation model cannot be sent to the workers ({error}). "
            "Keep open files, locks and connections out of its attributes."
        ) from error


def _shares(items: Sequence[Item], workers: int) -> list[Sequence[Item]]:
    count = min(workers, len(items))
    return [items[len(items) * k // count : len(items) * (k + 1) // count] for k in range(count)]


@one_blas_thread
def _evaluate_parts(
    token: str, payload: bytes, points: np.ndarray, floors: Sequence[Floor], saved: Saved
) -> tuple[Evaluations, Saved, set[str]]:
    if getattr(_worker, "token", None) != token:
        _worker.likelihood, _worker.token = cloudpickle.loads(payload), token
    likelihood, parts = _worker.likelihood, list(map(int, saved))
    likelihood.restore(saved)
    values, terms = likelihood.part_values(points, floors, parts), likelihood.parts()
    return values, {str(k): terms[k].saved() for k in parts}, {terms[k].engine for k in parts}


@one_blas_thread
def _map_task(task: bytes, items: bytes) -> list[Any]:
    return list(map(cloudpickle.loads(task), cloudpickle.loads(items)))


def _worker_count(executor: Any) -> int:
    if hasattr(executor, "nthreads"):  # a Dask client, whose workers may still be starting
        return sum(executor.nthreads().values()) or 2
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1
