"""Where independent pieces of work run: on threads, or on the workers that a fit has been given."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count(threads: int | None) -> int:
    """The number asked for; by default, what OMP_NUM_THREADS or else the machine allows."""
    if threads:
        return threads
    if (limit := os.environ.get("OMP_NUM_THREADS", "")).isdigit() and int(limit):
        return int(limit)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(task: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """`map` over a pool of threads. Ctrl-C waits only for the tasks that have begun."""
    if threads == 1 or len(items) < 2:
        return [task(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(task, items))


class Workers(Protocol):
    """Runs copies of a task elsewhere, so whatever the task changes is lost."""

    count: int

    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]: ...


_WORKERS: ContextVar[Workers | None] = ContextVar("workers", default=None)


@contextmanager
def helped_by(workers: Workers) -> Iterator[None]:
    """Within the block, `on_workers` uses these."""
    token = _WORKERS.set(workers)
    try:
        yield
    finally:
        _WORKERS.reset(token)


def worker_count() -> int:
    """The number of workers at hand, which may be 0."""
    return workers.count if (workers := _WORKERS.get()) else 0


def on_workers(task: Callable[[Item], Result], items: Sequence[Item], threads: int = 1) -> list[Result]:
    """`map` over the workers at hand, or else over threads. The result must not depend on which."""
    workers = _WORKERS.get()
    return workers.map(task, items) if workers else in_threads(task, items, threads)
