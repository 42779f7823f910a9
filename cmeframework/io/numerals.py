"""Numbers as people write them: either decimal mark, grouped thousands, and words for a missing value."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from cmeframework.io.cells import Cell

_MISSING = {"", "-", "--", "—", ".", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nd", "n.d.", "null"}
_MISSING |= {"none", "missing"}
_ASCII = str.maketrans("０１２３４５６７８９．，－＋−–\u00a0\u202f\u2009’", "0123456789.,-+--   '")
_LONGEST_LEAP = 1000**0.5  # halfway, by ratio, between the two meanings of 1,250


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


@dataclass(frozen=True, slots=True)
class Numeral:
    """The value of a cell under each decimal mark that can read it. A missing value is NaN under both."""

    values: dict[str, float]

    @classmethod
    def read(cls, cell: Cell) -> "Numeral":
        if isinstance(cell, float):
            return cls({} if math.isinf(cell) else dict.fromkeys(_GRAMMARS, cell))
        text = cell if cell.isascii() else cell.translate(_ASCII)
        if text.casefold() in _MISSING:
            return cls(dict.fromkeys(_GRAMMARS, math.nan))
        if text.startswith("(") and text.endswith(")"):  # how accountants write a negative number
            text = "-" + text[1:-1].strip()
        elif text.endswith("-"):  # and how their software does
            text = "-" + text[:-1]
        values = {}
        for mark, grammar in _GRAMMARS.items():
            if match := grammar.fullmatch(text):
                value = float(text.replace(match["gap"] or " ", "").replace(mark, "."))
                if math.isfinite(value):
                    values[mark] = value
        return cls(values)

    @property
    def value(self) -> float:
        """Of a number that is not ambiguous."""
        return next(iter(self.values.values()))

    @property
    def is_missing(self) -> bool:
        return math.isnan(self.values.get(".", 0.0))

    @property
    def is_number(self) -> bool:
        return bool(self.values) and not self.is_missing

    @property
    def is_ambiguous(self) -> bool:
        """Whether the value depends on the decimal mark, as that of 1,250 does."""
        return self.is_number and len(set(self.values.values())) > 1


def marks_fitting_counts(numerals: Sequence[Numeral]) -> set[str]:
    """The decimal mark that makes counts of a column like 12, 480 and 1,250."""
    numbers = [x for x in numerals if x.is_number]
    if sum(not x.is_ambiguous and x.value != 0 for x in numbers) < 2:  # zeros show no scale
        return set()
    return {mark for mark, values in _plausible_readings(numbers) if all(map(float.is_integer, values))}


def marks_keeping_order(numerals: Sequence[Numeral]) -> set[str]:
    """The decimal marks under which a column like 0, 600 and 1,200 never falls."""
    numbers = [x for x in numerals if x.is_number]
    return {mark for mark, values in _plausible_readings(numbers) if values == sorted(values)}


def _plausible_readings(numbers: Sequence[Numeral]) -> Iterator[tuple[str, list[float]]]:
    """The column under each mark, unless that leaps from its plain numbers to some far larger."""
    plain = max((abs(x.value) for x in numbers if not x.is_ambiguous), default=0) or math.inf
    for mark in _GRAMMARS:
        if min((abs(x.values[mark]) for x in numbers if x.is_ambiguous), default=0) <= _LONGEST_LEAP * plain:
            yield mark, [x.values.get(mark, x.value) for x in numbers]


def marks_shown(numerals: Iterable[Numeral]) -> set[str]:
    """The decimal marks that these numbers prove to be in use, as 0.5 and 1.234,5 do."""
    return {mark for numeral in numerals if len(numeral.values) == 1 for mark in numeral.values}
