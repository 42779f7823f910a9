"""Tables in which a row stands for many cells. Taken for one cell a row, they give another law."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.errors import CMEWarning, DataError

if TYPE_CHECKING:
    from cmeframework.inference.data.tables import Table

_TALLY_NAME = re.compile(
    r"((n|no|num|number)(of)?)?cells|(n|num)cell|cell(counts?|numbers)|freq(uency|uencies)?|weights?|tally"
)
_VAGUE_NAME = re.compile(r"n|num|number|counts?|occurrences|size")  # a reading may be called so too


def cell_numbers(table: Table, column: str) -> np.ndarray:
    """A column that says for how many cells each row stands."""
    numbers = table.numbers(column)
    if (bad := ~((numbers >= 0) & (numbers % 1 == 0))).any():
        found = "nothing" if np.isnan(first := numbers[bad][0]) else f"{first:g}"
        raise DataError(
            f"Column {column!r} has {found} in {table.row_label(bad.argmax())}, but weights are whole "
            "numbers of cells, from 0 up. Multiply shares by the number of cells that were measured."
        )
    if not numbers.any():
        raise DataError(f"Column {column!r}{table.place} is 0 in every row, so there are no cells.")
    return numbers


def names_a_tally(header: object, surely: bool = False) -> bool:
    """Whether a column of this name may hold numbers of cells, or `surely` does."""
    name = re.sub(r"[^a-z]", "", str(header).casefold().replace("#", "n"))
    return bool(_TALLY_NAME.fullmatch(name) or (not surely and _VAGUE_NAME.fullmatch(name)))


def warn_of_unused_tally(table: Table, used: Sequence[str]) -> None:
    """Warn if a column that the likelihood does not read seems to hold numbers of cells."""
    if table.weights is not None:
        return
    for header in table.frame.columns:
        if not names_a_tally(header) or header in map(table.find, used):
            continue
        column, others = table.frame[header], table.frame.drop(columns=header)
        if getattr(column, "dtype", np.dtype(object)).kind not in "iuf" or column.nunique() < 2:
            continue
        # A histogram lists each outcome once.
        if (column.dropna() >= 0).all() and (
            names_a_tally(header, surely=True) or not others.duplicated().any()
        ):
            warnings.warn(
                f"The column {header!r}{table.place} looks like numbers of cells, but each row is taken for "
                f"one cell. For a histogram write Snapshots(table, weights={header!r}), or drop it.",
                CMEWarning,
                stacklevel=2,
            )
