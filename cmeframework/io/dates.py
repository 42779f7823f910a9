"""Dates and durations as people, spreadsheets and pandas write them.

No order of day and month is guessed: a cell gives its date under each order that can read it.
"""

import re
import unicodedata
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone

from cmeframework.io.cells import Cell

DAY_FIRST, MONTH_FIRST, YEAR_FIRST = ORDERS = ("dmy", "mdy", "ymd")

# In English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_FILLER = re.compile(
    r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|de|at|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?)\b|[年月日]"
)
_CLOCK = r"(\d{1,9}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
_CLOCK_AT_END = re.compile(rf"(?:t| ){_CLOCK} ?(z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?[0-5]\d)?)?$", re.ASCII)
_DURATION = re.compile(rf"(?:(\d{{1,6}}) days?,? )?{_CLOCK}", re.ASCII)
_WEEK = re.compile(r"(\d{4})-?w(\d\d)(?:-?([1-7]))?", re.ASCII)
_PARTS = re.compile(r"(\d{1,4}|[a-z]+)[-/., ]*(\d{1,4}|[a-z]+)(?:[-/., ]*(\d{1,4}))?[., ]*", re.ASCII)
_LONGEST = 64  # letters; "Wednesday, 27th of September 1978 at 10:30:00.000000 pm +01:00" has 62


def read_date(cell: Cell, near: int | None = None) -> dict[str, datetime]:
    """The date under each of the `ORDERS` that can read it. `near` gives a short year its century."""
    text = _plain(cell)
    clock, zone = timedelta(0), None
    try:
        if match := _CLOCK_AT_END.search(text):
            text, clock, zone = text[: match.start()], _span(*match.groups()[:4]), _zone(match[5])
        days = _days(_FILLER.sub(" ", text).strip(" ,"), near) if clock <= timedelta(days=1) else {}
        return {order: datetime(*day.timetuple()[:3], tzinfo=zone) + clock for order, day in days.items()}
    except (ValueError, OverflowError):
        return {}


def read_duration(cell: Cell, of_day: bool = False) -> timedelta | None:
    """A span like 1:30:00. Without seconds, 1:30 may mean hours or minutes, unless it is a time `of_day`."""
    if (match := _DURATION.fullmatch(_plain(cell))) and (of_day or match[4] or match[5]):
        with suppress(ValueError):
            return timedelta(days=int(match[1] or 0)) + _span(*match.groups()[1:])
    return None


def is_date_or_duration(cell: Cell) -> bool:
    return bool(read_date(cell, near=2000)) or read_duration(cell, of_day=True) is not None


def _plain(cell: Cell) -> str:
    text = cell if isinstance(cell, str) else repr(cell).removesuffix(".0")
    if len(text) > _LONGEST:
        return ""
    if not text.isascii():
        decomposed = unicodedata.normalize("NFKD", re.sub("[‐‑‒–−]", "-", text))
        text = "".join(letter for letter in decomposed if not unicodedata.combining(letter))
    return " ".join(text.casefold().removeprefix("'").split())


def _span(hours: str, minutes: str, seconds: str | None, half: str | None) -> timedelta:
    if half and not 1 <= int(hours) <= 12:
        raise ValueError(hours)
    whole = int(hours) % 12 + 12 * (half == "p") if half else int(hours)
    return timedelta(hours=whole, minutes=int(minutes), seconds=float((seconds or "0").replace(",", ".")))


def _zone(text: str | None) -> timezone | None:
    if text is None:
        return None
    digits = re.sub(r"\D", "", text).ljust(4, "0")
    return timezone((-1 if "-" in text else 1) * timedelta(hours=int(digits[:2]), minutes=int(digits[2:])))


def _days(text: str, near: int | None) -> dict[str, date]:
    if week := _WEEK.fullmatch(text):
        return dict.fromkeys(ORDERS, date.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 1)))
    if text.isdigit():
        return dict.fromkeys(ORDERS, date.fromisoformat(text)) if len(text) == len("yyyymmdd") else {}
    parts = re.findall(r"\d+|[a-z]+", text) if _PARTS.fullmatch(text) else []
    years = [part for part in parts if part.isdigit() and len(part) == 4]
    if len(parts) == 2 and len(years) == 1 and not re.fullmatch(r"\d+[., ]\d+", text):  # a month, no number
        parts.remove(years[0])
        parts = [years[0], *parts, "1"]
    if len(parts) != 3:
        return {}
    days = {}
    for order in ORDERS:
        day, month, year = (parts[order.index(letter)] for letter in "dmy")
        with suppress(ValueError):
            days[order] = date(_year(year, near), _month(month), int(day))
    if days and (years[:1] == parts[:1] or not all(map(str.isdigit, parts))):  # one reading, in any country
        return dict.fromkeys(ORDERS, next(iter(days.values())))
    return days


def _year(text: str, near: int | None) -> int:
    if len(text) == 2 and near is not None:
        return int(text) + 100 * round((near - int(text)) / 100)
    if len(text) != 4:
        raise ValueError(text)
    return int(text)


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    (month,) = (n for n, names in enumerate(_MONTHS, 1) if len(text) > 2 and f" {text}" in f" {names}")
    return month
