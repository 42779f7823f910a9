"""Progress bars for long work: shown in terminals and notebooks, silent in logs."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

Advance = Callable[[float], object]

_bar_is_open: ContextVar[bool] = ContextVar("bar_is_open", default=False)
_fill_part: ContextVar[Advance | None] = ContextVar("fill_part", default=None)  # takes a fraction


def tell(line: str) -> None:
    """Write a line to standard error. A log that is closed, or on a full disk, must not end the work."""
    if sys.stderr is not None:
        with suppress(OSError, ValueError):
            print(line, file=sys.stderr, flush=True)


@contextmanager
def progress(description: str, total: float | None = None) -> Iterator[Advance]:
    """Yield a function that adds an amount to the work done. Only the outermost bar shows."""
    if _bar_is_open.get() or not ("ipykernel" in sys.modules or sys.stderr.isatty()):
        fill = _fill_part.get()
        outer = _fill_part.set(None)
        try:
            yield lambda amount: fill(amount / total) if fill and total else None
        finally:
            _fill_part.reset(outer)
        return

    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left" if total else "{desc}: {elapsed}"
    token = _bar_is_open.set(True)
    try:
        with tqdm(desc=description, total=total, bar_format=layout, delay=1.0, leave=False) as bar:
            yield lambda amount: bar.update(min(amount, total - bar.n) if total else amount)
    finally:
        _bar_is_open.reset(token)


@contextmanager
def progress_part(advance: Advance, amount: float) -> Iterator[None]:
    """A block that is worth `amount` of a bar. A bar opened inside it fills that part as it goes."""
    left = amount

    def fill(fraction: float) -> None:
        nonlocal left
        step = min(fraction * amount, left)
        left -= step
        advance(step)

    token = _fill_part.set(fill)
    try:
        yield
    finally:
        _fill_part.reset(token)
    advance(left)
