"""The processes or the cluster that `cme fit` spreads its work over."""

import multiprocessing
import signal
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from cmeframework.errors import ModelError, SolverError

_SECONDS_TO_CONNECT = 15  # a live scheduler answers at once, and a wrong address should not look like a hang


@contextmanager
def executor(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A Dask client, a pool of processes, or None for this process alone."""
    if workers is not None and (workers < 1 or scheduler):
        raise ModelError("Give either `workers`, at least 1, or `scheduler`.")
    if scheduler:
        with _client(scheduler) as client:
            yield client
    elif workers and workers > 1:
        # A forked process would inherit the locks of this one's threads.
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _end_on_interrupt)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        yield None


def _end_on_interrupt() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # at once, and without a traceback from each worker


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ModelError("A scheduler needs Dask: pip install distributed") from None
    try:
        return Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SolverError(f"No Dask scheduler answers at {address}: {error}. Check the address.") from error
