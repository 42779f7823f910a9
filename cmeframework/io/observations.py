"""Reading a table of measurements."""

import gc
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from cmeframework.errors import DataError, suggestion, warn
from cmeframework.io import frames
from cmeframework.io.cells import label
from cmeframework.io.clock import Clock
from cmeframework.io.columns import Column
from cmeframework.io.header import RawTable, find_table
from cmeframework.io.labels import look_alikes
from cmeframework.io.limits import check_table_size
from cmeframework.io.numerals import marks_shown
from cmeframework.io.sheets import read_sheets
from cmeframework.io.summaries import find_summaries
from cmeframework.spelling import LAYOUT_COLUMNS, spellings
from cmeframework.storage import PathLike


def read_observations(
    path: PathLike | pd.DataFrame,
    *,
    columns: Sequence[str] | Callable[[str], bool] | None = None,
    rename: Mapping[str, str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    origin: str | date | timedelta | float | None = None,
    unit: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Read measurements from a CSV, TSV or xlsx file, as people save them.

    The separator, the decimal mark, the encoding and the header row are found from the file.

    Parameters
    ----------
    path
        A table with a `time` column, and a `trajectory` column if it holds several time courses.
        A `date` column serves if none is named `time`. A DataFrame may stand for the file.
    columns
        The columns to read beside those two, or a function that accepts their names. By default all.
    rename
        New names for columns, such as ``{"Hours": "time", "GFP spots": "mRNA"}``.
    sheet
        The sheet of a workbook, where several hold measurements.
    decimal
        "." or ",", where the file leaves open what 1,250 means.
    encoding
        The encoding of a text file that is neither UTF-8 nor UTF-16.
    origin
        The model's time 0: a date such as "1978-01-21" for a dated table, or a number such as 1845.
    unit : {"second", "minute", "hour", "day", "week", "year"}
        The model's unit of time, for dates and durations.
    dayfirst
        Whether 01/02/1978 is in February, where no other row shows it.

    Returns
    -------
    DataFrame
        `time`, then the other columns, sorted by trajectory and time. NaN means not measured.

    Raises
    ------
    DataError
        With the row, the column and the cause, where the file is broken or ambiguous.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"`decimal` is '.' or ',', not {decimal!r}.")
    clock = Clock.of(origin, unit, dayfirst)
    rename = {label(old): new for old, new in (rename or {}).items()}
    columns = [columns] if isinstance(columns, str) else columns
    if isinstance(path, pd.DataFrame):
        frame, table = frames.timed(path, clock, rename)
        frame = frame[_chosen_names(table, columns, frames.SOURCE)].dropna(how="all")
        _check_filled(frame, table, frames.SOURCE)
        return _sorted(frame, frames.SOURCE)
    with _collector_paused():
        return _read_file(Path(path), columns, rename, sheet, decimal, encoding, clock)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """The rows of a long table set off collections of the whole heap, which cost 40% of the reading."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _read_file(
    path: Path,
    columns: Sequence[str] | Callable[[str], bool] | None,
    rename: Mapping[str, str],
    sheet: str | None,
    decimal: str | None,
    encoding: str | None,
    clock: Clock,
) -> pd.DataFrame:
    table = find_table(read_sheets(path, sheet, encoding), path, rename)
    source = str(path) if table.sheet.name is None else f"{path}, sheet {table.sheet.name!r}"
    _check_shape(table, source)
    chosen = [Column(source, table, name) for name in _chosen_names(table, columns, source)]
    chosen, doubts = _without_summaries(chosen, decimal)
    marks = _decimal_marks(chosen)
    times = clock.times(chosen[0], decimal, marks)
    others = {c.name: c.numbers(decimal, marks) if c.is_numeric else c.labels() for c in chosen[1:]}
    frame = pd.DataFrame({"time": times} | others).dropna(how="all")
    _check_filled(frame, chosen[0].table, source)
    for doubt in doubts:
        warn(doubt)
    if table.sheet.guessed_encoding:
        _warn_of_guessed_letters(frame, source)
    return _sorted(frame, source)


def _sorted(frame: pd.DataFrame, source: str) -> pd.DataFrame:
    if "trajectory" not in frame:
        return frame.sort_values("time", kind="stable", ignore_index=True)
    if twins := look_alikes(map(str, frame["trajectory"].unique())):
        warn(
            f"{source}: {twins[0]!a} and {twins[1]!a} are read as two trajectories. If one, spell them alike."
        )
    return frame.sort_values(["trajectory", "time"], kind="stable", ignore_index=True)


def _decimal_marks(columns: Sequence[Column]) -> set[str]:
    numeric = [column for column in columns if column.is_numeric]
    marks = marks_shown(numeral for column in numeric for numeral in column.numerals.values())
    return marks or set().union(*(column.marks_implied() for column in numeric))


def _without_summaries(columns: list[Column], decimal: str | None) -> tuple[list[Column], list[str]]:
    """The same columns, of which the first is the time, without any rows of totals or means; and warnings."""
    source, table = columns[0].source, columns[0].table
    marks = {decimal} if decimal else _decimal_marks(columns)
    mark = min(marks) if len(marks) == 1 else "," if table.sheet.separator == ";" else "."
    numbers = np.column_stack([column.rough_numbers(mark) for column in columns if column.is_numeric])
    summaries = find_summaries(table.rows, numbers[:, 0], numbers[:, 1:])
    doubts = []
    for positions, verdict in (
        (summaries.proven, "left out, as a total or another summary of the rows of measurements."),
        (
            summaries.suspected,
            "read as a measurement, but may be a total or another summary. If so, delete it.",
        ),
    ):
        if positions:
            others = f", like {len(positions) - 1} more," if len(positions) > 1 else ""
            doubts.append(f"{source}, row {table.rows[positions[0]].number}{others} is {verdict}")
    if not (left_out := set(summaries.proven)):
        return columns, doubts
    table = replace(table, rows=[row for position, row in enumerate(table.rows) if position not in left_out])
    return [replace(column, table=table) for column in columns], doubts


def _check_shape(table: RawTable, source: str) -> None:
    if not table.rows:
        raise DataError(f"{source} has no measurements below its header in row {table.header.number}.")
    separator, width = table.sheet.separator, len(table.names)
    check_table_size(source, len(table.rows), width)
    for row in table.rows if separator else ():
        if any(row.cells[width:]) or (separator == " " and len(row.cells) < width):
            hint = " With decimal commas, separate the cells by semicolons." if separator == "," else ""
            raise DataError(
                f"{source}, row {row.number} has {len(row.cells)} cells, and the header has {width}. "
                f"Give each column one name and one cell.{hint}"
            )


def _chosen_names(
    table: RawTable, wanted: Sequence[str] | Callable[[str], bool] | None, source: str
) -> list[str]:
    names = [name for name in table.names if name]
    if callable(wanted):
        names = [name for name in names if wanted(name) or name in LAYOUT_COLUMNS]
    elif wanted is not None:
        spelt = set().union(*map(spellings, names))
        for name in wanted:
            if name.casefold() not in spelt:
                hint = f"{suggestion(name, names)} A column can be given that name with `rename`."
                raise DataError(f"{source} has no column {name!r}. {hint}")
        kept = {name.casefold() for name in (*LAYOUT_COLUMNS, *wanted)}
        names = [header for header in names if not kept.isdisjoint(spellings(header))]
    for name, count in Counter(names).items():
        if count > 1:
            raise DataError(
                f"{source}, row {table.header.number}: {count} columns are named {name!r}. Give each its own "
                "name, or put time courses one below the other with a 'trajectory' column."
            )
    return sorted(names, key=lambda name: name != "time")


def _check_filled(frame: pd.DataFrame, table: RawTable, source: str) -> None:
    if frame.empty:
        raise DataError(f"{source} has no measurements below its header in row {table.header.number}.")
    for name in frame.columns.intersection(LAYOUT_COLUMNS):
        if frame[name].isna().any():
            row = table.rows[frame[name].isna().idxmax()].number
            raise DataError(f"{source}, row {row}, column {name!r} has no value. Every row needs its {name}.")


def _warn_of_guessed_letters(frame: pd.DataFrame, source: str) -> None:
    for text in [*frame.columns, *frame.get("trajectory", ())]:
        if not str(text).isascii():
            warn(f"{source} is not UTF-8, so {text!r} was read as Windows-1252. If wrong, give `encoding`.")
            return
