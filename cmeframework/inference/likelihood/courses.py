"""Time courses: the readings of one trajectory, in the form that engines take."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.protocol import Reading
from cmeframework.errors import DataError
from cmeframework.inference.data.repeats import warn_of_pooled_cells
from cmeframework.inference.data.tables import Data, Table, tables
from cmeframework.inference.observation.base import ObservationModel
from cmeframework.inference.observation.conditions import observed_columns, of_network, under_conditions
from cmeframework.inference.observation.factors import Observed

if TYPE_CHECKING:
    from cmeframework.engines.initial import Initial
    from cmeframework.model import ReactionNetwork
    from cmeframework.solve import TimeIntegrator
    from cmeframework.solve.start import Stationary


@dataclass(frozen=True, eq=False)
class Course:
    """One trajectory's readings, at distinct, increasing times, and its experiment's conditions.

    A row in which nothing was measured is a reading only if there are counters, which restart after it.
    """

    readings: tuple[Reading, ...]
    initial: Initial | Stationary
    parameters: Mapping[
        str, float | str
    ]  # of the network; known noise parameters are already in the readings
    label: Hashable
    rows: np.ndarray  # positions in its table, also of rows in which nothing was measured

    @property
    def end(self) -> float:
        """The time of the last reading."""
        return self.readings[-1].time if self.readings else 0.0

    @property
    def informative(self) -> tuple[Reading, ...]:
        """The readings up to the last that measures something: all that the likelihood depends on."""
        return self.readings[: max((k + 1 for k, x in enumerate(self.readings) if x.factors), default=0)]

    def integrator(self, shared: TimeIntegrator) -> TimeIntegrator:
        """The shared integrator under this course's conditions."""
        return under_conditions(shared, self.initial, self.parameters)


def courses(
    data: Data, observation: ObservationModel, network: ReactionNetwork, inferred: Sequence[str] = ()
) -> list[Course]:
    """The time courses in `data`. Their factors depend on no parameters but those in `inferred`."""
    found = []
    for table in tables(data):
        if table.snapshots:
            raise DataError("Snapshots are separate cells, measured once each, and have no time course.")
        found += table_courses(table, observed_columns(table, observation, network, inferred), network)
    return found


def table_courses(table: Table, parts: Sequence[Observed], network: ReactionNetwork) -> list[Course]:
    """A course for each trajectory of a table."""
    warn_of_pooled_cells(table, [part.measured for part in parts])
    parameters = of_network(table.parameters, network)
    return [
        Course(
            tuple(x for x in _readings(table, parts, rows, name) if x.factors or network.counters),
            table.initial,
            parameters,
            table.label(name),
            rows,
        )
        for name, rows in table.trajectories().items()
    ]


def _readings(
    table: Table, parts: Sequence[Observed], rows: np.ndarray, trajectory: Hashable
) -> tuple[Reading, ...]:
    """Rows with the same time are repeated measurements of one state, and make one reading."""
    readings, where = [], "" if trajectory is None else f" in trajectory {trajectory!r}"
    for time, same_time in groupby(rows[np.argsort(table.times[rows], kind="stable")], table.times.item):
        labels = {row: table.row_label(row) + where for row in same_time}
        factors = tuple(
            part.observer.factor(part.reading(row, time), time, label)
            for row, label in labels.items()
            for part in parts
            if part.measured[row]
        )
        label, *others = labels.values()
        readings.append(
            Reading(time, factors, label + (f" and {len(others)} more at that time" if others else ""))
        )
    return tuple(readings)
