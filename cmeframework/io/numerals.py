"""Numbers as people write them: either decimal mark, grouped thousands, and words for a missing value."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from cmeframework.io.sheets import Cell

_MISSING = {"", "-", "--", "—", ".", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nd", "n.d.", "null"}
_MISSING |= {"none", "missing"}
_ASCII = str.maketrans("０１２３４５６７８９．，－＋−–\u00a0\u202f\u2009’", "0123456789.,-+--   '")


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


@dataclass(frozen=True)
class Numeral:
    """The value of a cell under each decimal mark that can read it. A missing value is NaN under both."""

    values: dict[str, float]

    @classmethod
    def read(cls, cell: Cell) -> "Numeral":
        if isinstance(cell, float):
            return cls(dict.fromkeys(_GRAMMARS, cell))
        text = cell.translate(_ASCII)
        if text.casefold() in _MISSING:
            return cls(dict.fromkeys(_GRAMMARS, math.nan))
        if text.startswith("(") and text.endswith(")"):  # how accountants write a negative number
            text = "-" + text[1:-1].strip()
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
    """The decimal mark that makes counts of a column like 12, 480 and 1,250.

    The plain numbers must all be whole, and the largest nearer to 1250 than to 1.25, by ratio.
    """
    plain = [x.value for x in numerals if x.is_number and not x.is_ambiguous]
    doubtful = [x.values for x in numerals if x.is_ambiguous]
    if not doubtful or len(plain) < 2 or not all(value.is_integer() for value in plain):
        return set()
    if max(map(abs, plain)) ** 2 < min(math.prod(values.values()) for values in doubtful):
        return set()
    return {mark for mark in _GRAMMARS if all(values[mark].is_integer() for values in doubtful)}


def marks_keeping_order(numerals: Sequence[Numeral]) -> set[str]:
    """The decimal marks under which a column like 0, 600 and 1,200 never falls."""
    columns = {mark: [x.values.get(mark, x.value) for x in numerals if x.is_number] for mark in _GRAMMARS}
    return {mark for mark, values in columns.items() if values == sorted(values)}


def marks_shown(numerals: Iterable[Numeral]) -> set[str]:
    """The decimal marks that these numbers prove to be in use, as 0.5 and 1.234,5 do."""
    return {mark for numeral in numerals if len(numeral.values) == 1 for mark in numeral.values}
