"""Which headers of a table stand for a name of the model."""

from collections.abc import Hashable, Iterable
from typing import TypeVar

Header = TypeVar("Header", bound=Hashable)

LAYOUT_COLUMNS = ("time", "trajectory")  # they place a row, and never hold a count


def spellings(header: Hashable) -> set[str]:
    """The names, in lower case, that a header may stand for: a space is nothing or an underscore."""
    words = str(header).casefold().split()
    return {"".join(words), "_".join(words), " ".join(words)}


def headers_for(name: str, headers: Iterable[Header]) -> list[Header]:
    """Those that equal the name, or else those that spell it."""
    headers = list(headers)
    if name in headers:
        return [h for h in headers if str(h) == name]
    # The times are no readings of a species called Time.
    return [h for h in headers if name.casefold() in spellings(h) and h not in LAYOUT_COLUMNS]
