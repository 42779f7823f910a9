"""The decorator of every compiled loop in the package."""

import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba
from numba.core.caching import FunctionCache

from cmeframework.progress import tell

# A disk that is full or not readable, or a file that a crash has cut short or filled with zeros.
# An index that an earlier release wrote may name classes that are gone.
_CACHE_FAULTS = (OSError, EOFError, pickle.UnpicklingError, AttributeError, ImportError)


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """`numba.njit` with a disk cache and without the GIL. Use as `@kernel` or `@kernel(fastmath=True)`.

    The first compilation in a process prints a notice, so that the pause does not look like a hang.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(**{"nogil": True, "error_model": "numpy", **options})(function)
        if not numba.extending.is_jitted(dispatcher):  # NUMBA_DISABLE_JIT is set
            return dispatcher
        try:
            dispatcher._cache = _OptionalCache(function)  # type: ignore[attr-defined]
        except RuntimeError:  # no folder can be written to, so each process compiles for itself
            return dispatcher
        _listen_for_compilation()
        return dispatcher

    return decorate if function is None else decorate(function)


class _OptionalCache(FunctionCache):
    """The cache only saves time, so a kernel runs even if it cannot be stored or loaded."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except _CACHE_FAULTS:
            self._drop_index()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except _CACHE_FAULTS:
            self._drop_index()  # it is written first, and may now point to the code of an older source

    def _drop_index(self) -> None:
        with suppress(OSError):
            os.unlink(self._cache_file._index_path)


class _Notice(numba.core.event.Listener):
    """numba sends its compile event only when the cache misses."""

    shown = False

    def on_start(self, event: Any) -> None:
        module = event.data["dispatcher"].py_func.__module__ or ""
        if not self.shown and module.startswith("cmeframework."):
            self.shown = True
            tell("cmeframework: compiling kernels for first use; this takes some seconds.")

    def on_end(self, event: Any) -> None:
        pass


@cache
def _listen_for_compilation() -> None:
    numba.core.event.register("numba:compile", _Notice())
