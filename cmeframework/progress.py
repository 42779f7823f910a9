"""The progress of long work: a bar in terminals and notebooks, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

Advance = Callable[[float], object]

_LONG = 60.0  # seconds; shorter work leaves no line in a log
_SETTLED = 10.0  # seconds; an earlier estimate mostly measures the set-up
_LONGEST_SILENCE = 600.0  # seconds; six lines an hour show that a job lives, and flood no log

_outermost: ContextVar[Advance | None] = ContextVar("outermost", default=None)
_fill_part: ContextVar[Advance | None] = ContextVar("fill_part", default=None)  # takes a fraction


def tell(line: str) -> None:
    """Write a line to standard error. A log that is closed, or on a full disk, must not end the work."""
    if sys.stderr is not None:
        with suppress(OSError, ValueError):
            print(line, file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    """A span of time in the unit that a person would choose."""
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s"


@contextmanager
def progress(description: str, total: float | None = None) -> Iterator[Advance]:
    """Yield a function that adds an amount to the work done. Only the outermost work shows."""
    if _outermost.get() or _fill_part.get():
        with _within(total) as advance:
            yield advance
        return
    shown = _bar if "ipykernel" in sys.modules or _is_terminal() else _logged
    with shown(description, total) as advance:
        token = _outermost.set(advance)
        try:
            yield advance
        finally:
            _outermost.reset(token)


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


def _is_terminal() -> bool:
    with suppress(AttributeError, ValueError):  # standard error is absent or closed
        return sys.stderr.isatty()
    return False


@contextmanager
def _within(total: float | None) -> Iterator[Advance]:
    """Work inside other work fills its part, or else only shows that the whole is alive."""
    fill, outermost = _fill_part.get(), _outermost.get()
    token = _fill_part.set(None)
    try:
        yield lambda amount: fill(amount / total) if fill and total else outermost and outermost(0)
    finally:
        _fill_part.reset(token)


@contextmanager
def _bar(description: str, total: float | None) -> Iterator[Advance]:
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left" if total else "{desc}: {elapsed}"
    with tqdm(desc=description, total=total, bar_format=layout, delay=1.0, leave=False) as bar:
        yield lambda amount: bar.update(min(amount, total - bar.n) if total else amount)


@contextmanager
def _logged(description: str, total: float | None) -> Iterator[Advance]:
    """A line once the work is seen to be long, and another each time that its age has doubled."""
    began, due, done, told = time.monotonic(), _SETTLED, 0.0, False

    def advance(amount: float) -> None:
        nonlocal due, done, told
        done += amount
        if (age := time.monotonic() - began) < due:
            return
        if total and 0 < done < total:
            left = age * (total - done) / done
            news = f"{done / total:.0%} done after {duration(age)}, about {duration(left)} left"
        else:
            left, news = 0.0, f"still at work after {duration(age)}, with no estimate of the rest"
        if age + left > _LONG:
            tell(f"{description}: {news}.")
            due, told = age + min(age, _LONGEST_SILENCE), True

    yield advance
    if told:
        tell(f"{description}: done after {duration(time.monotonic() - began)}.")
