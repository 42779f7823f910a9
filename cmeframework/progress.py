"""Progress bars for long work: shown in terminals and notebooks, silent in logs."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_bar_is_open: ContextVar[bool] = ContextVar("bar_is_open", default=False)


@contextmanager
def progress(description: str, total: float | None = None) -> Iterator[Callable[[float], object]]:
    """Yield a function that adds an amount to the work done. Only the outermost bar shows."""
    if _bar_is_open.get() or not ("ipykernel" in sys.modules or sys.stderr.isatty()):
        yield lambda amount: None
        return

    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left" if total else "{desc}: {elapsed}"
    token = _bar_is_open.set(True)
    try:
        with tqdm(desc=description, total=total, bar_format=layout, delay=1.0, leave=False) as bar:
            yield lambda amount: bar.update(min(amount, total - bar.n) if total else amount)
    finally:
        _bar_is_open.reset(token)
