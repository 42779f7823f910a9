"""Time courses: the readings of one trajectory, in the form that engines take, and their likelihood."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.errors import DataError
from cmeframework.inference.conditions import observed_columns, of_network, under_conditions
from cmeframework.inference.data import Data, Table, tables
from cmeframework.inference.data_repeats import warn_of_pooled_cells
from cmeframework.inference.likelihood_focus import DEPTH, Floor
from cmeframework.inference.observation import ObservationModel
from cmeframework.inference.observation_factors import Observed
from cmeframework.inference.smoothing_pass import ImpossibleReading, forward_pass
from cmeframework.solve.engines import EngineChoice, first_that_fits
from cmeframework.solve.protocol import Reading

if TYPE_CHECKING:
    from cmeframework.model import ReactionNetwork
    from cmeframework.solve import TimeIntegrator
    from cmeframework.solve.initial import Initial

_BATCH_TOL = 100  # times tol: a batch bounds the error of its log-likelihood, about this pessimistically


@dataclass(frozen=True, eq=False)
class Course:
    """One trajectory's readings, at distinct, increasing times, and its experiment's conditions."""

    readings: tuple[Reading, ...]
    initial: Initial
    parameters: Mapping[str, float]  # of the network; known noise parameters are already in the readings
    label: Hashable
    rows: np.ndarray  # positions in its table, also of rows in which nothing was measured

    @property
    def end(self) -> float:
        """The time of the last reading."""
        return self.readings[-1].time if self.readings else 0.0

    def integrator(self, shared: TimeIntegrator) -> TimeIntegrator:
        """The shared integrator under this course's conditions."""
        return under_conditions(shared, self.initial, self.parameters)


class CourseLikelihood:
    """The log-likelihood of one course at many points, on the first of the engines that it fits."""

    def __init__(
        self, choices: Sequence[EngineChoice], readings: Sequence[Reading], names: tuple[str, ...]
    ) -> None:
        self._choices, self._readings, self._names = list(choices), readings, names
        self._batch: Callable[..., np.ndarray] | None = None
        self._best = -np.inf

    @property
    def engine(self) -> str:
        return self._choices[0].name

    def __call__(self, points: np.ndarray, floor: Floor = -np.inf) -> np.ndarray:
        logs = first_that_fits(self._choices, partial(self._evaluate, points, floor))
        self._best = logs.max(initial=self._best)
        return logs

    def _evaluate(self, points: np.ndarray, floor: Floor, choice: EngineChoice) -> np.ndarray:
        if choice is not self._choices[0]:
            self._choices, self._batch = self._choices[self._choices.index(choice) :], None
        if choice.name != "sparse":
            return np.array(
                [self._forward(choice, dict(zip(self._names, p, strict=True))) for p in points.tolist()]
            )
        if self._batch is None:
            from cmeframework.solve.sparse import SparseBatch

            settings = replace(choice.capped, tol=min(choice.settings.tol * _BATCH_TOL, 0.1))
            self._batch = SparseBatch(settings, self._names, self._readings)
        if floor == -np.inf:
            return self._batch(points)
        return self._batch(points, DEPTH if floor is None else max(self._best - floor, DEPTH))

    def _forward(self, choice: EngineChoice, values: dict[str, float]) -> float:
        engine = choice.with_parameters(values).build(len(self._readings))
        readings = [reading.at(values) for reading in self._readings]
        try:
            return sum(stop.log_likelihood for stop in forward_pass(engine, readings))
        except ImpossibleReading:
            return -np.inf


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
        Course(_readings(table, parts, rows, name), table.initial, parameters, table.label(name), rows)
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
        if factors:
            label, *others = labels.values()
            readings.append(
                Reading(time, factors, label + (f" and {len(others)} more at that time" if others else ""))
            )
    return tuple(readings)
