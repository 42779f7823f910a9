"""The decorator of every compiled loop in the package."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numba


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """`numba.njit` with a disk cache and without the GIL. Use as `@kernel` or `@kernel(fastmath=True)`.

    The first compilation in a process prints a notice, so that the pause does not look like a hang.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(**{"nogil": True, "error_model": "numpy", **options})(function)
        if not numba.extending.is_jitted(dispatcher):  # NUMBA_DISABLE_JIT is set
            return dispatcher
        try:
            dispatcher.enable_caching()
        except RuntimeError:  # no folder can be written to, so each process compiles for itself
            return dispatcher
        _listen_for_compilation()
        return dispatcher

    return decorate if function is None else decorate(function)


class _Notice(numba.core.event.Listener):
    """numba sends its compile event only when the cache misses."""

    shown = False

    def on_start(self, event: Any) -> None:
        module = event.data["dispatcher"].py_func.__module__ or ""
        if not self.shown and module.startswith("cmeframework."):
            self.shown = True
            print("cmeframework: compiling kernels for first use; this takes some seconds.", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


@cache
def _listen_for_compilation() -> None:
    numba.core.event.register("numba:compile", _Notice())
