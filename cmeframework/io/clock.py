"""From the dates, durations or numbers of a table to the model's time, which starts at 0."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from numbers import Real
from typing import cast

import numpy as np

from cmeframework.errors import DataError, warn
from cmeframework.io.cells import Cell, as_cell
from cmeframework.io.columns import Column
from cmeframework.io.date_column import read_dates
from cmeframework.io.dates import DAY_FIRST, MONTH_FIRST, read_date, read_duration
from cmeframework.io.header import date_name
from cmeframework.io.numerals import Numeral

_DAY = timedelta(days=1)
UNITS = {
    "second": timedelta(seconds=1),
    "minute": timedelta(minutes=1),
    "hour": timedelta(hours=1),
    "day": _DAY,
    "week": 7 * _DAY,
    "year": 365.25 * _DAY,  # the mean over leap years, so that a rate means the same in each
}
_SHORT_UNITS = {"s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day"}
_SHORT_UNITS |= {"wk": "week", "y": "year", "yr": "year"}


@dataclass(frozen=True)
class Clock:
    """The moment at which the model starts, and the length of its unit of time."""

    origin: datetime | timedelta | float | None
    unit: timedelta | None
    dayfirst: bool | None

    @classmethod
    def of(cls, origin: object, unit: object, dayfirst: object) -> Clock:
        """From the arguments that a user gave."""
        if not (dayfirst is None or isinstance(dayfirst, bool)):
            raise DataError(f"`dayfirst` is True or False, not {dayfirst!r}.")
        if unit is not None and not _unit(str(unit)):
            raise DataError(f"`unit` is one of {', '.join(UNITS)}, not {unit!r}.")
        return cls(None if origin is None else _origin(origin, dayfirst), _unit(str(unit)), dayfirst)

    def times(self, column: Column, decimal: str | None = None, marks: set[str] | None = None) -> np.ndarray:
        """The model's time of each row, from the column `time` and any column `date` beside it."""
        first = next((cell for cell, numeral in column.numerals.items() if not numeral.is_missing), "")
        is_number = column.numerals[first].is_number if first != "" else True
        is_date = bool(read_date(first, near=2000)) and (column.table.is_dated or not is_number)
        other = date_name(column.table.names)
        beside = Column(column.source, column.table, other) if other and not is_date else None
        of_day = read_duration(first, of_day=True) is not None
        if isinstance(self.origin, datetime):
            times = self._since_date(self.origin, beside or column, column if beside and of_day else None)
        elif is_date or (beside and of_day) or (column.table.is_dated and self.origin is None):
            raise column.error(
                first,
                "is not a time since the model's start. Give the date of that start as `origin`, and the "
                "model's unit of time as `unit`",
            )
        elif of_day or isinstance(self.origin, timedelta):
            times = self._since_duration(column)
        else:
            times = (column.numbers(decimal, marks or set()) - (self.origin or 0)) * self._scale(column)
        if self.origin is not None and (early := times < 0).any():
            cell = column.cells[int(early.argmax())]
            warn(
                str(
                    column.error(
                        cell, "lies before `origin`, where the model starts. A fit refuses such rows"
                    )
                )
            )
        return times

    def _since_date(self, origin: datetime, days: Column, clock: Column | None) -> np.ndarray:
        if self.unit is None:
            raise DataError(f"With a date as `origin`, give the model's `unit` of time: {', '.join(UNITS)}.")
        dates = read_dates(days, origin, self.dayfirst)
        zone = min(dates.values(), default=origin).tzinfo
        if zone is None or origin.tzinfo is None:  # what has no time zone is in that of the other
            origin = origin.replace(tzinfo=zone)
        seconds = _seconds(days, {cell: date - origin for cell, date in dates.items()})
        if clock:
            seconds += _seconds(clock, _durations(clock, of_day=True))
        return seconds / self.unit.total_seconds()

    def _since_duration(self, column: Column) -> np.ndarray:
        spans = _durations(column, of_day=False)
        if self.unit is None:
            raise column.error(
                next(iter(spans)), "is not a time in the model's unit. Give that unit as `unit`"
            )
        start = self.origin if isinstance(self.origin, timedelta) else timedelta(0)
        times = (
            _seconds(column, {cell: span - start for cell, span in spans.items()}) / self.unit.total_seconds()
        )
        return times - self.origin if isinstance(self.origin, float) else times

    def _scale(self, column: Column) -> float:
        """Numbers are in the model's unit, unless that was given and their heading names another."""
        words = re.findall(r"[^\W\d]+", column.table.heading("time"))
        stated = {unit for word in words if (unit := _unit(word))}
        return stated.pop() / self.unit if self.unit and len(stated) == 1 else 1.0


def _unit(word: str) -> timedelta | None:
    word = word.strip().casefold()
    singular = word if word == "s" else word.removesuffix("s")
    return UNITS.get(_SHORT_UNITS.get(singular, singular))


def _origin(given: object, dayfirst: bool | None) -> datetime | timedelta | float:
    if isinstance(given, Real) and not isinstance(given, bool) and abs(cast(float, given)) < 1e308:
        return float(given)
    text = as_cell(given)
    dates = read_date(text)
    orders = dates if dayfirst is None else [DAY_FIRST if dayfirst else MONTH_FIRST]
    meanings = {dates[order] for order in orders if order in dates}
    if len(meanings) > 1:
        raise DataError(
            f"The order of day and month in `origin` {given!r} is ambiguous. Write it like 1978-01-21."
        )
    if meanings:  # a datetime may have a zone with summer time, which its text has lost
        return given if type(given) is datetime else meanings.pop()
    if (span := read_duration(text)) is not None:
        return span
    if (
        (numeral := Numeral.read(text)).is_number
        and not numeral.is_ambiguous
        and math.isfinite(numeral.value)
    ):
        return numeral.value
    raise DataError(
        f"`origin` is a number, a date like '1978-01-21' or a time like '9:30:00', not {given!r}."
    )


def _durations(column: Column, of_day: bool) -> dict[Cell, timedelta]:
    spans = {}
    for cell, numeral in column.numerals.items():
        if (span := read_duration(cell, of_day)) is not None:
            spans[cell] = span
        elif not numeral.is_missing:
            raise column.error(cell, "is not a time in hours, minutes and seconds. Write it like 0:30:00")
    return spans


def _seconds(column: Column, spans: Mapping[Cell, timedelta]) -> np.ndarray:
    return column.spread({c: spans[c].total_seconds() if c in spans else np.nan for c in column.numerals})
