"""Measurements as users give them, and the checked tables that the rest of the package reads."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from cmeframework.errors import DataError, suggestion
from cmeframework.inference.data.aliases import within
from cmeframework.inference.data.histograms import cell_numbers
from cmeframework.model.definition import numbers_or_names
from cmeframework.spelling import headers_for
from cmeframework.views import html_view

if TYPE_CHECKING:
    from cmeframework.engines.initial import Initial
    from cmeframework.solve.start import Stationary

_DATED = 'To turn dates into times, call read_observations(frame, origin="1978-01-21", unit="day").'


@dataclass(frozen=True, eq=False, repr=False)
class Snapshots:
    """Marks each row of a table as another cell, measured once.

    Parameters
    ----------
    frame : DataFrame
        A `time` column, and a column per measured thing.
    weights : str, optional
        For a histogram, the column that says for how many cells each row stands.
    """

    frame: pd.DataFrame
    weights: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.frame, pd.DataFrame):
            raise DataError(f"Snapshots needs a DataFrame, not a {type(self.frame).__name__}.")
        object.__setattr__(self, "frame", self.frame.copy())
        if not isinstance(self.weights, str | None):
            raise DataError(
                f"`weights` must name a column of the table, not be a {type(self.weights).__name__}."
            )
        next(tables(self))

    def __len__(self) -> int:
        return len(self.frame)

    def __repr__(self) -> str:
        table = next(tables(self))
        return f"<Snapshots of {table.cell_numbers.sum():,.0f} cells at {len(np.unique(table.times))} times>"

    def _repr_html_(self) -> str:
        return html_view(repr(self), self.frame)


@dataclass(frozen=True, eq=False)
class Experiment:
    """Data from conditions of their own. A list of experiments shares all other parameters.

    Parameters
    ----------
    data : DataFrame, Snapshots or a list of them
    initial : mapping, Distribution, "stationary" or Stationary, optional
        The start, as for `TimeIntegrator`. A mapping updates the integrator's own mapping.
    parameters : mapping, optional
        Known values, such as a dose. A name stands for the value of another parameter, which may have a
        prior and need not be in the network.
    name : str, optional
        Labels the experiment in results and messages. By default its position in the list does.
    """

    data: Any = field(repr=False)
    initial: Initial | Stationary = None
    parameters: Mapping[str, float | str] | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "parameters", numbers_or_names("An experiment", self.parameters))


@dataclass(frozen=True, eq=False)
class Table:
    """One frame with valid times, and the conditions under which it was measured."""

    frame: pd.DataFrame
    times: np.ndarray
    path: tuple[Hashable, ...] = ()  # where it stands in the user's lists
    snapshots: bool = False
    initial: Initial | Stationary = None
    parameters: Mapping[str, float | str] = field(default_factory=dict)
    lent: frozenset[str] = frozenset()  # names whose values this table or one beside it takes
    weights: np.ndarray | None = None  # of a histogram: the cells for which each row stands
    _parsed: dict[str, np.ndarray] = field(default_factory=dict, repr=False)  # shared by copies

    @classmethod
    def of(cls, frame: pd.DataFrame, path: tuple[Hashable, ...] = ()) -> Table:
        """Drop the empty rows and check the times."""
        if "time" in frame.index.names and "time" not in frame.columns:
            frame = frame.reset_index()
        frame = frame[frame.notna().any(axis=1).to_numpy()]
        table = cls(frame, np.full(len(frame), np.nan), path)
        table = replace(table, times=table.numbers("time"))
        if not len(frame):
            raise DataError(f"The data{table.place} have no rows.")
        if (bad := ~(table.times >= 0)).any():
            cause = "has no time" if np.isnan(table.times[bad][0]) else "is before the start, at time 0"
            raise DataError(f"The reading in {table.row_label(bad.argmax())} {cause}. Correct or remove it.")
        return table

    @property
    def cell_numbers(self) -> np.ndarray:
        """For how many cells each row stands."""
        return np.ones(len(self.times)) if self.weights is None else self.weights

    def cell_rows(self) -> np.ndarray:
        """The position of each row, once for each of its cells."""
        return np.repeat(np.arange(len(self.times)), self.cell_numbers.astype(np.int64))

    def by_cell(self) -> Table:
        """The same with a row for each cell."""
        if self.weights is None:
            return self
        rows = self.cell_rows()
        return replace(self, frame=self.frame.iloc[rows], times=self.times[rows], weights=None, _parsed={})

    @property
    def place(self) -> str:
        """Words that tell this table from the others in a message, if there are others."""
        return f" of data set {'/'.join(map(str, self.path))}" if self.path else ""

    def find(self, name: str) -> Hashable | None:
        """The column called `name`, or else the only one that differs from it in letter case or spaces."""
        matches = headers_for(name, self.frame.columns)
        if len(matches) > 1:
            raise DataError(
                f"The columns {' and '.join(map(repr, matches))}{self.place} could each be {name!r}. "
                "Rename or drop all but one."
            )
        return matches[0] if matches else None

    def column(self, name: str) -> pd.Series:
        """A column that must be there."""
        if (found := self.find(name)) is None:
            dated = self.find("date") is not None or isinstance(self.frame.index, pd.DatetimeIndex)
            hint = _DATED if name == "time" and dated else suggestion(name, map(str, self.frame.columns))
            raise DataError(f"The data{self.place} have no column {name!r}. {hint}")
        return self.frame[found]

    def numbers(self, name: str) -> np.ndarray:
        """A column as finite numbers, with NaN for its empty cells."""
        if name not in self._parsed:
            self._parsed[name] = self._parse(name)
        return self._parsed[name].copy()

    def _parse(self, name: str) -> np.ndarray:
        cells = self.column(name)
        if cells.dtype.kind in "mMc":
            remedy = _DATED if name == "time" else "Convert it to real numbers."
            raise DataError(f"Column {name!r}{self.place} holds {cells.dtype}. {remedy}")
        values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        for position in np.flatnonzero(~np.isfinite(values) & cells.notna().to_numpy()):
            if str(cells.iloc[position]).strip():
                raise DataError(
                    f"Column {name!r} has '{cells.iloc[position]}' in {self.row_label(position)}, which is "
                    "no finite number. Correct the cell, or leave it empty if nothing was measured."
                )
        return values

    def trajectories(self) -> dict[Hashable, np.ndarray]:
        """The positions of each trajectory's rows. Without a `trajectory` column the one key is None."""
        if self.find("trajectory") is None:
            return {None: np.arange(len(self.frame))}
        codes, names = pd.factorize(self.column("trajectory"))
        if (codes < 0).any():
            raise DataError(f"The reading in {self.row_label(codes.argmin())} has no trajectory. Fill it in.")
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        return dict(zip(names.tolist(), groups, strict=True))

    def label(self, trajectory: Hashable = None) -> Hashable:
        """What results call this table, or one of its trajectories."""
        path = self.path if trajectory is None else (*self.path, trajectory)
        return path[0] if len(path) == 1 else "/".join(map(str, path))

    def row_label(self, position: int | np.integer) -> str:
        """Names a row, by its index in the frame and its time."""
        time = self.times[position]
        when = "" if np.isnan(time) else f" (time {time:g})"
        return f"row {self.frame.index[position]}{when}{self.place}"


DataSet: TypeAlias = pd.DataFrame | Snapshots | Experiment | Table
Data: TypeAlias = DataSet | Sequence[DataSet]


def tables(data: Data, path: tuple[Hashable, ...] = ()) -> Iterator[Table]:
    """Every frame in `data`, however it is wrapped. A table that has been checked passes as it is."""
    if isinstance(data, Table):
        yield data
    elif isinstance(data, pd.DataFrame):
        yield Table.of(data, path)
    elif isinstance(data, Snapshots):
        table = Table.of(data.frame, path)
        weights = None if data.weights is None else cell_numbers(table, data.weights)
        yield replace(table, snapshots=True, weights=weights)
    elif isinstance(data, Experiment):
        inner = tables(data.data, path if data.name is None else (*path[:-1], data.name))
        yield from within(list(inner), data.initial, data.parameters or {})
    elif isinstance(data, list | tuple) and data:
        for position, item in enumerate(data):
            yield from tables(item, (*path, position))
    else:
        given = "an empty list" if isinstance(data, list | tuple) else f"a {type(data).__name__}"
        raise DataError(
            "Data must be a DataFrame with a `time` column, Snapshots, an Experiment, or a list of these, "
            f"not {given}. read_observations(path) reads a file."
        )
