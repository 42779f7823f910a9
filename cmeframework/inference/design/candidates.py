"""What could be measured: a cell at one time, or a trajectory at several, under some conditions."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmeframework.arguments import checked_times
from cmeframework.errors import ModelError, suggestion
from cmeframework.inference.data.tables import Experiment, Snapshots, Table, tables
from cmeframework.inference.observation.base import ObservationModel, names_in

if TYPE_CHECKING:
    from cmeframework.model import ReactionNetwork


@dataclass(frozen=True, eq=False)
class Condition:
    """An experiment's start and known parameter values."""

    initial: Any
    parameters: Mapping[str, Any]


@dataclass(frozen=True)
class Candidate:
    """One cell, or one trajectory.

    `read` says for each of `times` which parts of the observation model give a reading.
    """

    condition: Condition
    times: tuple[float, ...]
    read: tuple[tuple[bool, ...], ...]


class Candidates:
    """Turns a user's words for designs into candidates.

    `conditions` maps names to values of parameters and initial counts.
    """

    def __init__(self, network: ReactionNetwork, observation: ObservationModel, conditions: Any) -> None:
        self._parts, self._plain = observation.parts(), Condition(None, {})
        if conditions is not None and not (
            isinstance(conditions, Mapping)
            and conditions
            and all(hasattr(values, "keys") for values in conditions.values())
        ):
            raise ModelError(
                "`conditions` must map names to values of parameters or initial counts, as in "
                f"{{'low': {{'dose': 1}}, 'high': {{'dose': 10}}}}, not be {conditions!r}."
            )
        self._conditions: dict[Hashable, Condition] = {}
        for name, values in (conditions or {}).items():
            initial = {key: value for key, value in dict(values).items() if key in network.species}
            known = {key: value for key, value in dict(values).items() if key not in initial}
            self._conditions[name] = Condition(
                initial or None, Experiment(None, None, known).parameters or {}
            )

    def offered(self, times: Any, in_courses: bool) -> pd.Series:
        """Each time, or each named schedule of times, under each of the conditions."""
        if not in_courses:
            schedules: dict[Hashable, Any] = {time: time for time in checked_times(times).tolist()}
        elif isinstance(times, Mapping) and times:
            schedules = dict(times)
        else:
            raise ModelError(
                "For time courses, `times` must map names to the schedules to choose from, as in "
                f"{{'early': [1, 2, 3], 'late': [5, 10, 15]}}, not be {times!r}."
            )
        axis = pd.Index(list(schedules), name="schedule" if in_courses else "time", tupleize_cols=False)
        conditions = list(self._conditions.values()) or [self._plain]
        if self._conditions:
            axis = pd.MultiIndex.from_product([list(self._conditions), axis], names=["condition", axis.name])
        return pd.Series([self._whole(c, when) for c in conditions for when in schedules.values()], axis)

    def counted(self, design: Any, argument: str) -> dict[Candidate, float]:
        """How many there are of each candidate, in a mapping from times to cells, or in data."""
        found: dict[Candidate, float] = {}
        if isinstance(design, Mapping | pd.Series):
            pairs = [(self._keyed(key), _checked_number(argument, key, n)) for key, n in design.items()]
        elif isinstance(design, _DATA) or (
            isinstance(design, list | tuple) and all(isinstance(x, (*_DATA, list)) for x in design)
        ):
            pairs = [pair for table in tables(design) for pair in self._in_table(table)]
        else:
            raise ModelError(
                f"`{argument}` must map times to numbers of cells, as in {{0: 500, 30: 500}}, or be data; "
                f"not {design!r:.60}."
            )
        for candidate, number in pairs:
            if number and candidate.times:
                found[candidate] = found.get(candidate, 0.0) + number
        return found

    def _keyed(self, key: Any) -> Candidate:
        if not isinstance(key, tuple):
            return self._whole(self._plain, key)
        if len(key) != 2 or key[0] not in self._conditions:
            raise ModelError(
                f"{key!r} must be a time, or a name from `conditions` and a time. "
                + suggestion(key[0] if key else "", map(str, self._conditions))
            )
        return self._whole(self._conditions[key[0]], key[1])

    def _whole(self, condition: Condition, times: Any) -> Candidate:
        times = tuple(np.sort(checked_times(times)).tolist())
        return Candidate(condition, times, ((True,) * len(self._parts),) * len(times))

    def _in_table(self, table: Table) -> list[tuple[Candidate, float]]:
        condition = Condition(table.initial, table.parameters)
        read = np.ones((len(table.times), len(self._parts)), dtype=bool)
        for flags, part in zip(read.T, self._parts, strict=True):
            for name in names_in(part, "columns"):
                flags &= table.column(name).notna().to_numpy()
        if table.snapshots:
            layouts = np.column_stack([table.times, read])
            _, firsts, numbers = np.unique(layouts, axis=0, return_index=True, return_counts=True)
            groups = list(firsts[:, None])
        else:
            groups = [rows[np.argsort(table.times[rows])] for rows in table.trajectories().values()]
            numbers = np.ones(len(groups), dtype=np.intp)
        return [
            (
                Candidate(
                    condition, tuple(table.times[rows].tolist()), tuple(map(tuple, read[rows].tolist()))
                ),
                n,
            )
            for rows, n in zip(groups, numbers.tolist(), strict=True)
            if read[rows].any()
        ]


_DATA = (pd.DataFrame, Snapshots, Experiment)


def _checked_number(argument: str, key: Any, number: Any) -> float:
    if isinstance(number, bool) or not (isinstance(number, Real) and 0 <= float(number) < np.inf):
        raise ModelError(f"`{argument}` has {number!r} cells at {key!r}. Give a number that is not negative.")
    return float(number)
