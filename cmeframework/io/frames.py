"""The times of a DataFrame that is dated as pandas does it."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime

import pandas as pd

from cmeframework.errors import DataError
from cmeframework.io.cells import Cell, Row, Sheet, as_cell
from cmeframework.io.clock import Clock
from cmeframework.io.columns import Column
from cmeframework.io.header import RawTable, column_names, date_name

SOURCE = "The DataFrame"


def timed(frame: pd.DataFrame, clock: Clock, rename: Mapping[str, str]) -> tuple[pd.DataFrame, RawTable]:
    """The frame with the model's time in `time`, and a table of its header and its times as they were."""
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        frame = frame.rename_axis("time" if "time" not in frame else "date")
    unheld = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(unheld).reset_index(drop=True) if unheld else frame.reset_index(drop=True)
    header = Row(0, tuple(map(as_cell, frame.columns)) or ("",))
    names, is_dated = column_names(header, rename)
    if names.count("time") != 1:
        raise DataError(f"{SOURCE} needs one column named 'time' or 'date'. Say which it is with `rename`.")
    frame = frame.set_axis(names, axis=1)
    places = [names.index(name) for name in ("time", date_name(names)) if name]
    columns = [frame.iloc[:, place] for place in places]
    rows = [Row(n, cells) for n, cells in enumerate(zip(*map(_cells, columns), strict=True))]
    heading = Row(0, tuple(header.cells[place] for place in places))
    table = RawTable(Sheet(rows), heading, [names[place] for place in places], rows, is_dated=is_dated)
    zone = getattr(columns[0].dtype, "tz", None)
    if zone and isinstance(clock.origin, datetime) and not clock.origin.tzinfo:  # summer time may differ
        local = pd.Timestamp(clock.origin).tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        clock = replace(clock, origin=local.tz_convert("UTC").to_pydatetime())
    return frame.assign(time=clock.times(Column(SOURCE, table, "time"), decimal=".")), replace(
        table, names=names
    )


def _cells(column: pd.Series) -> list[Cell]:
    """A period, such as a week, stands for its first moment, as a date does."""
    return ["" if pd.isna(x) else as_cell(x.start_time if isinstance(x, pd.Period) else x) for x in column]
