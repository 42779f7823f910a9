"""Which headers of a table stand for a name of the model."""

from collections.abc import Hashable, Iterable
from typing import TypeVar

Header = TypeVar("Header", bound=Hashable)


def spells(header: Hashable, name: str) -> bool:
    """Letter case does not count, and spaces stand for nothing or for underscores."""
    words = str(header).casefold().split()
    return name.casefold() in ("".join(words), "_".join(words), " ".join(words))


def headers_for(name: str, headers: Iterable[Header]) -> list[Header]:
    """Those that equal the name, or else those that spell it."""
    headers = list(headers)
    return [h for h in headers if h == name] or [h for h in headers if spells(h, name)]
