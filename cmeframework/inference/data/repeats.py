"""Signs that one time course holds many cells. Taken for one, they give a posterior that only looks good."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cmeframework.errors import CMEWarning

if TYPE_CHECKING:
    from cmeframework.inference.data.tables import Table

_SHORTEST_COURSE = 4  # shorter runs of increasing times arise by chance in shuffled rows


def repeated_readings(frame: pd.DataFrame) -> int:
    """The most readings in any one column that follow another of the same trajectory and time."""
    readings = frame.groupby(list(frame.columns.intersection(["trajectory", "time"]))).count()
    return int((readings - 1).clip(lower=0).sum().to_numpy().max(initial=0))


def warn_of_pooled_cells(table: Table, measured: Sequence[np.ndarray]) -> None:
    """Warn if the times of a table without trajectories repeat or restart in any of these sets of rows."""
    if table.find("trajectory") is not None or (np.diff(table.times) > 0).all():
        return
    marks = pd.DataFrame(np.where(measured, 1.0, np.nan).T).assign(time=table.times)
    if repeated_readings(marks) > 1 or any(_restarts(table.times[rows]) for rows in measured):
        warnings.warn(
            f"The times in the data{table.place} repeat or start again, and all rows are taken as readings "
            "of one cell. If several cells were followed over time, name the column that tells them apart "
            "'trajectory'. If each row is another cell, wrap the table in Snapshots. To confirm that it is "
            "one cell, give all rows the same 'trajectory'.",
            CMEWarning,
            stacklevel=2,
        )


def _restarts(times: np.ndarray) -> bool:
    """Whether the times look like courses over the same period, one below the other."""
    runs = np.split(times, np.flatnonzero(np.diff(times) < 0) + 1)
    if len(runs) < 2 or min(map(len, runs)) < _SHORTEST_COURSE:
        return False
    return max(run[0] for run in runs) < min(run[-1] for run in runs)
