"""An executor or a Dask cluster, as the `Workers` of `cmeframework.parallel`."""

from __future__ import annotations

import os
import pickle
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from itertools import chain, islice
from typing import Any

import cloudpickle

from cmeframework.errors import CMEError, ModelError
from cmeframework.parallel import Item, Result
from cmeframework.tt.threads import one_blas_thread

_POLLING = 0.01  # seconds


class WorkersLostError(CMEError):
    """Not a `SolverError`, since no other point or method would fare better."""


class Pool:
    """Runs jobs on the `count` workers of an executor."""

    def __init__(self, executor: Any) -> None:
        if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
            raise ModelError(
                f"`executor` must be a concurrent.futures executor or a Dask client, not {executor!r}."
            )
        self._executor, self.count = executor, _worker_count(executor)

    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        payload = by_value(task) if len(items) else b""
        jobs = ((payload, by_value(share)) for share in shares(items, self.count))
        return list(chain.from_iterable(self.run(_map_task, jobs)))

    def run(self, function: Callable[..., Result], jobs: Iterable[tuple[Any, ...]]) -> list[Result]:
        """The results in order. A job that the executor loses is submitted once more."""
        submitted: list[tuple[Any, tuple[Any, ...]]] = []
        try:
            for arguments in jobs:
                submitted.append((self._submit(function, arguments), arguments))
            return [self._result(function, *job) for job in submitted]
        finally:
            _cancel(future for future, _ in submitted)

    def as_finished(
        self, function: Callable[..., Result], jobs: Iterable[tuple[Any, ...]], at_once: int
    ) -> Iterator[tuple[int, Result]]:
        """Each job's position and result as soon as it is there, with so many jobs submitted at a time."""
        waiting, running = enumerate(jobs), dict[int, tuple[Any, tuple[Any, ...]]]()
        try:
            while True:
                for number, arguments in islice(waiting, at_once - len(running)):
                    running[number] = self._submit(function, arguments), arguments
                if not running:
                    return
                # Dask's futures and the standard library's have no way of waiting in common.
                if not (done := [number for number, (future, _) in running.items() if future.done()]):
                    time.sleep(_POLLING)
                for number in done:
                    yield number, self._result(function, *running.pop(number))
        finally:
            _cancel(future for future, _ in running.values())

    def _submit(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        try:
            return self._executor.submit(function, *arguments)
        except RuntimeError as error:  # what executors and Dask raise once they are closed
            raise _lost(error) from error

    def _result(
        self, function: Callable[..., Result], future: Any, arguments: tuple[Any, ...], retries: int = 1
    ) -> Result:
        try:
            return future.result()
        except _losses() as error:
            if not retries or isinstance(error, BrokenExecutor):
                raise _lost(error) from error
        return self._result(function, self._submit(function, arguments), arguments, retries - 1)


def _cancel(futures: Iterable[Any]) -> None:
    for future in futures:
        if not future.done():
            future.cancel()


def _losses() -> tuple[type[BaseException], ...]:
    """How executors report work that was lost, as opposed to work that failed."""
    if "distributed" not in sys.modules:
        return BrokenExecutor, CancelledError
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    return BrokenExecutor, CancelledError, KilledWorker, CommClosedError


def _lost(error: BaseException) -> WorkersLostError:
    return WorkersLostError(
        f"The executor lost a worker or its work, and cannot go on ({type(error).__name__}: {error}). "
        "Fit with checkpoint=..., so that a new executor resumes where this one stopped."
    )


def by_value(thing: object) -> bytes:
    """So that workers need not be able to import a user's observation model."""
    try:
        return cloudpickle.dumps(thing)
    except (TypeError, pickle.PicklingError) as error:
        raise ModelError(
            f"The observation model cannot be sent to the workers ({error}). "
            "Keep open files, locks and connections out of its attributes."
        ) from error


def shares(items: Sequence[Item], workers: int) -> list[Sequence[Item]]:
    count = min(workers, len(items))
    return [items[len(items) * k // count : len(items) * (k + 1) // count] for k in range(count)]


@one_blas_thread
def _map_task(task: bytes, items: bytes) -> list[Any]:
    return list(map(cloudpickle.loads(task), cloudpickle.loads(items)))


def _worker_count(executor: Any) -> int:
    if hasattr(executor, "nthreads"):  # a Dask client, whose workers may still be starting
        return sum(executor.nthreads().values()) or 2
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1
