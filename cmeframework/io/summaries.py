"""Rows of totals and means, which a spreadsheet holds among the measurements.

A label alone proves nothing: a mouse may be called Max. So a row counts as a summary if its label names a
statistic and its numbers are that statistic of the other rows: of all, of the block above it, or of those
at its time.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from cmeframework.io.cells import Row, label

Statistic = Callable[[np.ndarray], float]

_SPREADS: tuple[Statistic, ...] = (
    lambda values: values.std(),
    lambda values: values.std(ddof=1),
    lambda values: values.std(ddof=1) / np.sqrt(len(values)),
)
# The labels that spreadsheets write, in their commonest languages.
_STATISTICS: dict[str, tuple[Statistic, ...]] = {
    "(?:sub|grand)?totals?|total[ei]|totaal|totalt|sum|summ[ae]|somm[ae]|s[ou]ma|gesamt(?:ergebnis|summe)?|"
    "ergebnis|razem|celkem|toplam|итого?|всего|сумма|合計|合计|总计|總計|합계|σ|∑": (np.sum,),
    "mean|average|avg|mittelwert|durchschnitt|moyenne|m[eé]dia|promedio|gemiddelde|среднее|平均值?": (
        np.mean,
    ),
    "m[eé]dian[ae]?": (np.median,),
    r"sd|std|st(?:d|andard)?\.? ?dev(?:iation)?|sem?": _SPREADS,
    "min|minimum": (np.min,),
    "max|maximum": (np.max,),
    "count": (len,),
}
_WORD = re.compile(r"\b(?:" + "|".join(f"({words})" for words in _STATISTICS) + r")\b", re.IGNORECASE)
_ROUNDING = 0.01  # a summary is often shown with three digits
_FEWEST_FOR_A_BARE_SUM = 4  # of fewer rows, the next is too often the sum by chance: 0, 1, 2, 3


@dataclass(frozen=True)
class Summaries:
    """Positions of the rows that are proven summaries, and of those that only look like one."""

    proven: list[int]
    suspected: list[int]


def find_summaries(rows: Sequence[Row], times: np.ndarray, readings: np.ndarray) -> Summaries:
    """`readings` has a row for each of `rows`. It and `times` have NaN where a cell holds no number."""
    labelled = _labelled_rows(rows)
    comparison = _Comparison(times, readings, labelled)
    proven, suspected = set(), set()
    for text, positions in labelled.items():
        if all(comparison.confirms(position, text) for position in positions):
            proven.update(positions)
        elif len(positions) == 1 and _WORD.fullmatch(text.rstrip(":")) and _leads(text, rows[positions[0]]):
            suspected.update(positions)
    if len(rows) - 1 not in proven and _ends_in_summed_row(times, readings):
        suspected.add(len(rows) - 1)
    return Summaries(sorted(proven), sorted(suspected - proven))


def names_a_total(text: str) -> bool:
    """Unlike `Max`, no gene and no cell is called so."""
    word = _WORD.fullmatch(text.casefold().removeprefix("grand ").rstrip(":"))
    return word is not None and word.lastindex == 1


def _labelled_rows(rows: Sequence[Row]) -> dict[str, list[int]]:
    distinct = set().union(*(row.cells for row in rows))
    words = {c for c in distinct if isinstance(c, str) and not c[-1:].isdigit() and _WORD.search(c)}
    labelled = defaultdict(list)
    for position, row in enumerate(rows if words else ()):
        for cell in words.intersection(row.cells):
            if not cell.startswith("="):
                labelled[label(cell)].append(position)
    return labelled


def _leads(text: str, row: Row) -> bool:
    """A note beside a row, such as "max" at the peak, is no label of it."""
    filled = [label(cell) for cell in row.cells if cell != ""]
    return text in filled[: max(1, len(filled) - 1)]


def ends_in_sums(numbers: np.ndarray) -> bool:
    """Whether the last row is the sum of the rows above it."""
    above, last = numbers[:-1], numbers[-1]
    if len(above) < _FEWEST_FOR_A_BARE_SUM or not np.nansum(last):
        return False
    return bool(np.allclose(np.nansum(above, axis=0), last, rtol=1e-9))


def _ends_in_summed_row(times: np.ndarray, readings: np.ndarray) -> bool:
    return ends_in_sums(times[:, None]) and bool((times[:-1] < times[-1]).all()) and ends_in_sums(readings)


class _Comparison:
    """The statistics of the rows without such a label. Each is computed once."""

    def __init__(self, times: np.ndarray, readings: np.ndarray, labelled: dict[str, list[int]]) -> None:
        self._times, self._readings = times, readings
        plain = np.ones(len(times), dtype=bool)
        plain[[position for positions in labelled.values() for position in positions]] = False
        self._blocks = np.cumsum(plain & ~np.r_[False, plain[:-1]])  # a labelled row joins the block above
        self._groups: dict[tuple[str, float], list[int]] = defaultdict(list)
        for position in np.flatnonzero(plain).tolist() if labelled else ():
            for group in self._groups_of(position):
                self._groups[group].append(position)
        self._statistic = cache(self._computed)

    def confirms(self, position: int, text: str) -> bool:
        word, given = _WORD.search(text), self._readings[position]
        filled = ~np.isnan(given)
        if not (word and word.lastindex and filled.any()):
            return False
        return any(
            np.allclose(given[filled], self._statistic(group, statistic)[filled], rtol=_ROUNDING)
            for statistic in list(_STATISTICS.values())[word.lastindex - 1]
            for group in self._groups_of(position)
        )

    def _groups_of(self, position: int) -> list[tuple[str, float]]:
        return [("all", 0), ("block", self._blocks[position]), ("time", self._times[position])]

    def _computed(self, group: tuple[str, float], statistic: Statistic) -> np.ndarray:
        columns = (column[~np.isnan(column)] for column in self._readings[self._groups.get(group, [])].T)
        return np.array([statistic(column) if len(column) > 1 else np.nan for column in columns])
