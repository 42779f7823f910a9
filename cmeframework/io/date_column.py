"""A column of dates, read under the one order of day and month that fits all its cells."""

import re
from datetime import datetime, timedelta

from cmeframework.errors import warn
from cmeframework.io.cells import Cell
from cmeframework.io.columns import Column
from cmeframework.io.dates import DAY_FIRST, MONTH_FIRST, ORDERS, YEAR_FIRST, read_date

Readings = dict[Cell, dict[str, datetime]]
"""The date of each distinct cell under each order that can read it."""

_SERIAL_NUMBERS = (10_000, 100_000)  # the years 1927 to 2173; smaller numbers are more likely years or days
_ORDER_IN_HEADING = {DAY_FIRST: r"\b(dd|tt|jj)\W?mm\W?\w{2,4}\b", MONTH_FIRST: r"\bmm\W?dd\W?y{2,4}\b"}


def read_dates(column: Column, origin: datetime, dayfirst: bool | None) -> dict[Cell, datetime]:
    """The date of each distinct cell that is not empty."""
    filled = [cell for cell, numeral in column.numerals.items() if not numeral.is_missing]
    readings = {cell: read_date(cell, origin.year) for cell in filled}
    readings |= _serial_dates(column, [cell for cell in filled if not readings[cell]])
    for cell in filled:
        if not readings[cell]:
            hint = "For times that are numbers, give a number as `origin`"
            hint = hint if column.numerals[cell].is_number else "Write it like 1978-01-22"
            raise column.error(cell, f"is not a date with its day, month and year. {hint}")
    order = _order(column, readings, origin, dayfirst) if filled else YEAR_FIRST
    dates = {cell: readings[cell][order] for cell in filled}
    if len({date.tzinfo is None for date in dates.values()}) > 1:
        bare = next(cell for cell in filled if dates[cell].tzinfo is None)
        raise column.error(bare, "has no time zone, and other rows have one. Write them alike")
    _refuse_half_converted(column, readings, dates)
    return dates


def _serial_dates(column: Column, cells: list[Cell]) -> Readings:
    """A spreadsheet holds a date as a number of days, which shows where a cell has lost its format."""
    low, high = _SERIAL_NUMBERS
    days = {cell: x for cell in cells for x in column.numerals[cell].values.values() if low <= x < high}
    epoch = column.table.sheet.epoch
    dates = {cell: epoch + timedelta(seconds=round(86400 * number)) for cell, number in days.items()}
    for cell in list(dates)[:1]:
        warn(str(column.error(cell, f"is read as a spreadsheet's number for {dates[cell]:%Y-%m-%d}")))
    return {cell: dict.fromkeys(ORDERS, date) for cell, date in dates.items()}


def _order(column: Column, readings: Readings, origin: datetime, dayfirst: bool | None) -> str:
    heading = column.table.heading(column.name).casefold()
    stated = [order for order, pattern in _ORDER_IN_HEADING.items() if re.search(pattern, heading)]
    orders = stated or list(ORDERS) if dayfirst is None else [DAY_FIRST if dayfirst else MONTH_FIRST]
    reason = "the heading" if dayfirst is None else "`dayfirst`"
    for cell, dates in readings.items():
        if not (fitting := [order for order in orders if order in dates]):
            raise column.error(cell, f"has day and month in another order than {reason}. Write them alike")
        if fitting != orders:
            orders, reason = fitting, repr(cell)

    def distance(order: str) -> timedelta:
        return max(
            abs(x[order].replace(tzinfo=None) - origin.replace(tzinfo=None)) for x in readings.values()
        )

    if len(orders) > 1 and min(orders, key=distance) != YEAR_FIRST:  # 22/01/24 is rarely a day of 2022
        orders = [order for order in orders if order != YEAR_FIRST]
    for cell, dates in readings.items():
        if len(meanings := sorted({dates[order] for order in orders})) > 1:
            listed = " or ".join(f"{date.day} {date:%B %Y}" for date in meanings)
            raise column.error(
                cell,
                f"is ambiguous: it may mean {listed}, and no other row shows the order of day and month. "
                "Give it with `dayfirst`, or write the dates like 1978-01-22",
            )
    return orders[0]


def _refuse_half_converted(column: Column, readings: Readings, dates: dict[Cell, datetime]) -> None:
    """A spreadsheet that expects the other order turns 02/03 into a wrong date, and leaves 13/03 as text."""
    settled = [cell for cell in dates if str(cell)[:4].isdigit()]
    left_as_text = any(len(orders) < len(ORDERS) for orders in readings.values())
    if not (settled and left_as_text) or any(dates[cell].day > 12 for cell in settled):
        return
    swapped = dates | {
        cell: dates[cell].replace(day=dates[cell].month, month=dates[cell].day) for cell in settled
    }
    if max(swapped.values()) - min(swapped.values()) < max(dates.values()) - min(dates.values()):
        raise column.error(
            next(cell for cell in settled if swapped[cell] != dates[cell]),
            "seems to have day and month swapped, as when a spreadsheet converts only some of the dates. "
            "Write them all like 1978-01-22",
        )
