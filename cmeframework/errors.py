"""The exceptions and the warning that users see."""

import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class CMEError(Exception):
    """Base of every error that this package raises on purpose."""


class ModelError(CMEError):
    """The network, a prior or a setting is not valid."""


class DataError(CMEError):
    """The measurements or a stored file are not valid, or the model cannot have produced them."""


class SolverError(CMEError):
    """A computation did not reach its accuracy."""


class TooLargeError(SolverError):
    """The problem needs more states, rank or memory than is allowed."""


class CMEWarning(UserWarning):
    """A result or a model is doubtful."""


def warn(message: str) -> None:
    """Issue a `CMEWarning` at the line from which the package was called."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("cmeframework."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CMEWarning, stacklevel=level)


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to a misspelt one, or lists them."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    if nearest := get_close_matches(str(name).casefold(), by_folded, n=1):
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    names = list(by_folded.values())
    return f"Known names: {', '.join(names[:20]) or 'none'}{', ...' if len(names) > 20 else ''}."
