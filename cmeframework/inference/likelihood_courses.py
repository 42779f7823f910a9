"""Time courses: the readings of one trajectory, in the form that engines take, and their likelihood."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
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
from cmeframework.solve.parallel import on_workers
from cmeframework.solve.protocol import Reading

if TYPE_CHECKING:
    from cmeframework.model import ReactionNetwork
    from cmeframework.solve import TimeIntegrator
    from cmeframework.solve.initial import Initial
    from cmeframework.solve.saving import Saved
    from cmeframework.solve.sparse import SparseBatch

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
        self._outgrown = 0  # of the choices
        self._batch: SparseBatch | None = None
        self._best = -np.inf

    @property
    def engine(self) -> str:
        return self._choices[self._outgrown].name

    def __call__(self, points: np.ndarray, floor: Floor = -np.inf) -> np.ndarray:
        logs = first_that_fits(self._choices[self._outgrown :], partial(self._evaluate, points, floor))
        self._best = logs.max(initial=self._best)
        return logs

    def saved(self) -> Saved:
        batch = self._batch.saved() if self._batch else {}
        return {"outgrown": self._outgrown, "best": self._best, "batch": batch}

    def restore(self, saved: Saved) -> None:
        self._use(min(int(saved["outgrown"]), len(self._choices) - 1))
        self._best = float(saved["best"])
        if saved.get("batch") and self.engine == "sparse":
            self._sparse_batch().restore(saved["batch"])
        else:
            self._batch = None

    def _use(self, position: int) -> None:
        if position != self._outgrown:
            self._outgrown, self._batch = position, None

    def _sparse_batch(self) -> SparseBatch:
        if self._batch is None:
            from cmeframework.solve.sparse import SparseBatch

            choice = self._choices[self._outgrown]
            settings = replace(choice.capped, tol=min(choice.settings.tol * _BATCH_TOL, 0.1))
            self._batch = SparseBatch(settings, self._names, self._readings)
        return self._batch

    def _evaluate(self, points: np.ndarray, floor: Floor, choice: EngineChoice) -> np.ndarray:
        self._use(self._choices.index(choice))
        if choice.name != "sparse":
            return np.array(on_workers(partial(self._forward, choice), points.tolist()))
        if floor == -np.inf:
            return self._sparse_batch()(points)
        return self._sparse_batch()(points, DEPTH if floor is None else max(self._best - floor, DEPTH))

    def _forward(self, choice: EngineChoice, point: list[float]) -> float:
        values = dict(zip(self._names, point, strict=True))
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
