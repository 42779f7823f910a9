"""A table that a problem file names, with the options for reading it and for choosing its rows."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date, datetime, time
from pathlib import Path

import pandas as pd

from cmeframework.errors import DataError, suggestion
from cmeframework.io.cells import as_cell, label
from cmeframework.io.observations import read_observations
from cmeframework.io.problem.section import Kind, Section
from cmeframework.spelling import headers_for

CLOCK_KEYS: dict[str, Kind] = {"origin": (str, float, date, datetime, time), "unit": str, "dayfirst": bool}
_OPTIONS: dict[str, Kind] = {"sheet": str, "decimal": str, "encoding": str, **CLOCK_KEYS}
TABLE_KEYS = ("file", "rename", *_OPTIONS, "where", "between")
# How a problem file spells what a message of the library asks for, most specific first.
_EXAMPLES = {
    "data": {
        "rename": 'rename = { Hours = "time", Spots = "mRNA" }',
        "sheet": 'sheet = "Run 1"',
        "decimal": 'decimal = ","',
        "dayfirst": "dayfirst = true",
        "origin": 'origin = 1978-01-21, unit = "day"',
        "unit": 'unit = "day"',
    },
    "genes": {
        "genes_in": 'genes_in = "rows"',
        "species": 'layers = { M = "counts" }',
        "genes": 'names = ["Gatm", "Got1"]',
        "weights": 'weights = "cells"',
        "sheet": 'sheet = "Run 1"',
    },
}


def read_table(
    section: Section, columns: Sequence[str], keep: Callable[[str], bool] = lambda _: False
) -> pd.DataFrame:
    """The chosen rows of these columns, and of any others whose names `keep` accepts."""
    path, rename, where = section.file("file"), section.table("rename").all(str), section.table("where")
    options, needed, headers = section.given(_OPTIONS), [*columns, *where], []

    def is_wanted(header: str) -> bool:
        headers.append(header)
        return keep(header) or any(headers_for(name, [header]) for name in needed)

    with with_examples("data", path), warnings.catch_warnings():
        if "between" in section:
            warnings.filterwarnings("ignore", ".*lies before `origin`")
        frame = read_observations(path, columns=is_wanted, rename=rename, **options)
        for name in needed:
            if not headers_for(name, frame.columns):
                hint = f"{suggestion(name, headers)} A column can be given that name with `rename`."
                raise DataError(f"{path} has no column {name!r}. {hint}")
    for name in where:
        frame = _rows_where(frame, where, name)
    return _rows_between(frame, section) if "between" in section else frame


def data_clock(file: Section) -> Section:
    """The table that has the data's `origin`."""
    parent = next(iter(file.tables("experiments")), file)
    return parent.table("data", shorthand="file")


def model_times(section: Section, key: str, clock: Section) -> list[float]:
    """A list of times, in which dates are placed by the `origin` and `unit` in `clock`."""
    values = section.require(key, list)
    if not (values and all(isinstance(value, date) for value in values)):
        return section.numbers(key)
    frame, options = pd.DataFrame({"date": values, "place": range(len(values))}), clock.given(CLOCK_KEYS)
    with section.blamed():
        return read_observations(frame, **options).sort_values("place")["time"].tolist()


@contextmanager
def with_examples(table: str, path: Path) -> Iterator[None]:
    """Add to an error how a problem file spells the option that it asks for."""
    try:
        yield
    except DataError as error:
        for key, entry in _EXAMPLES[table].items():
            if f"`{key}`" in str(error):
                example = f'{table} = {{ file = "{path.name}", {entry} }}'
                raise DataError(f"{error} In the problem file, for example: {example}") from error
        raise


def _rows_where(frame: pd.DataFrame, where: Section, name: str) -> pd.DataFrame:
    given = where.entries[name]
    texts = frame[headers_for(name, frame.columns)[0]].map(lambda value: label(as_cell(value)))
    wanted = [label(as_cell(value)) for value in (given if isinstance(given, list) else [given])]
    for text in wanted or [""]:
        if not (texts == text).any():
            raise where.error(f"no row has {name} = {text!r}. {suggestion(text, texts.unique())}")
    return frame[texts.isin(wanted)].reset_index(drop=True)


def _rows_between(frame: pd.DataFrame, section: Section) -> pd.DataFrame:
    ends = model_times(section, "between", section)
    if len(ends) != 2 or not (inside := frame["time"].between(*ends)).any():
        span = f"{frame['time'].min():g} to {frame['time'].max():g}"
        raise section.error(f"`between` is [first, last], around some of the times, which run from {span}.")
    return frame[inside].reset_index(drop=True)
