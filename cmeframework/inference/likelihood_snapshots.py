"""The likelihood of cells that were each measured once. One solve serves all the cells of a point."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.errors import CMEWarning, DataError
from cmeframework.inference.likelihood_cells import Weighed, distinct_rows, grouped_cells
from cmeframework.inference.likelihood_focus import DEPTH, Floor
from cmeframework.solve.engines import EngineChoice, first_that_fits

if TYPE_CHECKING:
    from cmeframework.inference.data import Table
    from cmeframework.inference.observation_factors import Observed
    from cmeframework.solve import TimeIntegrator

Marginal = tuple[np.ndarray, np.ndarray]  # rows of counts, and their probabilities (rows × points)

_TOL_STEP = 1e-3  # solves are kept for tolerances this far apart
_ACCEPTED = 100  # times tol, for a bound on the error that is about this pessimistic


class SnapshotLikelihood:
    """The log-likelihood of a table of snapshots at many points.

    A cell of probability p turns an error e of the solve into a relative error of up to e / p, so the
    solve's tolerance follows the rarest cell of the points that matter.
    """

    def __init__(
        self, integrator: TimeIntegrator, table: Table, parts: Sequence[Observed], names: tuple[str, ...]
    ) -> None:
        self._table, self._names = table, names
        observed = {name for part in parts for name in part.observer.species}
        self._species = tuple(name for name in integrator.network.species if name in observed)
        self._groups = list(grouped_cells(table, parts, self._species))
        self._times = sorted({group.time for group in self._groups})
        self._choices = integrator._choices(max(self._times, default=0.0), batched=True)
        self._solves: dict[int, Callable[..., list[Marginal]]] = {}
        self._level = 1

    @property
    def engine(self) -> str:
        return self._choices[0].name

    def __call__(self, points: np.ndarray, floor: Floor = -np.inf) -> np.ndarray:
        return self._evaluate(points, floor).log_likelihood if self._groups else np.zeros(len(points))

    def at_known_parameters(self) -> float:
        """The log-likelihood when nothing is inferred, or a `DataError` that names an impossible cell."""
        if not self._groups:
            return 0.0
        cells = self._evaluate(np.empty((1, 0)), -np.inf)
        if cells.log_likelihood[0] == -np.inf:
            raise DataError(
                f"The model cannot produce the cell in {self._table.row_label(cells.rarest_row[0])}. Check "
                "the row, the parameters, the StateSpace's sizes, and the observation model."
            )
        return float(cells.log_likelihood[0])

    def _evaluate(self, points: np.ndarray, floor: Floor) -> Weighed:
        return first_that_fits(self._choices, partial(self._on_engine, points, floor))

    def _on_engine(self, points: np.ndarray, floor: Floor, choice: EngineChoice) -> Weighed:
        if choice is not self._choices[0]:
            self._choices, self._solves = self._choices[self._choices.index(choice) :], {}
        finest = max(round(np.log(choice.finest_tol / choice.settings.tol) / np.log(_TOL_STEP)), 0)
        while True:
            level = min(self._level, finest)
            cells = self._weigh(points, self._marginals(choice, level, points, floor))
            rarity = cells.rarity[_matters(cells, floor)].min(initial=1.0)
            needed = (
                int(np.ceil(np.log(rarity * _ACCEPTED) / np.log(_TOL_STEP))) if rarity > 0 else 2 * level + 1
            )
            if rarity < 1 and not level - 1 <= needed <= level:
                self._level = max(needed, 1)
            if needed <= level or level == finest:
                break
        if choice.name == "tt" and choice.finest_tol > 1e-2 * rarity:
            message = (
                "Some cells are too rare for tensor trains to resolve their probability. Use engine='sparse'."
            )
            warnings.warn(message, CMEWarning, stacklevel=2)
        return cells

    def _marginals(
        self, choice: EngineChoice, level: int, points: np.ndarray, floor: Floor
    ) -> list[Marginal]:
        tol = choice.settings.tol
        finer = replace(choice.capped, tol=tol * _TOL_STEP**level)
        if choice.name != "sparse":
            return self._point_by_point(replace(choice, settings=finer), points)
        if level not in self._solves:
            from cmeframework.solve.sparse import SparseMarginals

            self._solves[level] = SparseMarginals(finer, self._names, self._times, self._species, tol)
        if floor == -np.inf:
            return self._solves[level](points)
        return self._solves[level](points, lambda marginals: _matters(self._weigh(points, marginals), floor))

    def _point_by_point(self, choice: EngineChoice, points: np.ndarray) -> list[Marginal]:
        by_time: list[list[Marginal]] = [[] for _ in self._times]
        for point in points.tolist():
            engine = choice.with_parameters(dict(zip(self._names, point, strict=True))).build()
            current = engine.start()
            for marginals, time in zip(by_time, self._times, strict=True):
                current = engine.forward(current, time).end if time > 0 else current
                marginals.append(current._table(self._species))
        return [_on_shared_rows(marginals) for marginals in by_time]

    def _weigh(self, points: np.ndarray, marginals: list[Marginal]) -> Weighed:
        values = [dict(zip(self._names, point, strict=True)) for point in points.tolist()]
        by_time = dict(zip(self._times, marginals, strict=True))
        return reduce(add, (group.weigh(*by_time[group.time], values) for group in self._groups))


def _matters(cells: Weighed, floor: Floor) -> np.ndarray:
    return cells.lenient >= (cells.lenient.max() - DEPTH if floor is None else floor - DEPTH)


def _on_shared_rows(marginals: list[Marginal]) -> Marginal:
    counts = np.concatenate([rows for rows, _ in marginals])
    rows, index = distinct_rows(counts, list(range(counts.shape[1])))
    points = np.repeat(np.arange(len(marginals)), [len(p) for _, p in marginals])
    probabilities = np.zeros((len(rows), len(marginals)))
    probabilities[index, points] = np.concatenate([p for _, p in marginals])
    return rows, probabilities
