"""An executor or a Dask cluster, as the `Workers` of `cmeframework.parallel`."""

from __future__ import annotations

import os
import pickle
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from itertools import chain
from typing import Any

import cloudpickle

from cmeframework.errors import CMEError, ModelError
from cmeframework.parallel import Item, Result
from cmeframework.tt.threads import one_blas_thread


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
        return list(self.stream(function, jobs, ahead=sys.maxsize))

    def stream(
        self, function: Callable[..., Result], jobs: Iterable[tuple[Any, ...]], ahead: int
    ) -> Iterator[Result]:
        """The same one by one, with at most so many jobs `ahead` of the results."""
        submitted: deque[tuple[Any, tuple[Any, ...]]] = deque()

        def submit(arguments: tuple[Any, ...]) -> Any:
            try:
                return self._executor.submit(function, *arguments)
            except RuntimeError as error:  # what executors and Dask raise once they are closed
                raise _lost(error) from error

        def result(future: Any, arguments: tuple[Any, ...], retries: int = 1) -> Result:
            try:
                return future.result()
            except _losses() as error:
                if not retries or isinstance(error, BrokenExecutor):
                    raise _lost(error) from error
            return result(submit(arguments), arguments, retries - 1)

        try:
            for arguments in jobs:
                submitted.append((submit(arguments), arguments))
                if len(submitted) > ahead:
                    yield result(*submitted.popleft())
            while submitted:
                yield result(*submitted.popleft())
        finally:
            for future, _ in submitted:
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
