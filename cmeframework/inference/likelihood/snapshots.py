"""The likelihood of cells that were each measured once. One solve serves all the cells of a point."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import astuple, replace
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.evaluation import DEPTH, Evaluations, Floor
from cmeframework.engines.registry import EngineChoice
from cmeframework.errors import CMEWarning, DataError
from cmeframework.inference.likelihood.cells import Cells, Weighed, distinct_rows, grouped_cells
from cmeframework.parallel import on_workers, worker_count
from cmeframework.solve.choice import first_that_fits

if TYPE_CHECKING:
    from cmeframework.engines.saving import Saved
    from cmeframework.engines.sparse import SparseMarginals
    from cmeframework.inference.data.tables import Table
    from cmeframework.inference.observation.factors import Observed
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
        self._choices = integrator.engine_choices(max(self._times, default=0.0), batched=True)
        self._noise_is_inferred = any(part.observer.parameters for part in parts)
        self._outgrown = 0  # of the choices
        self._solves: dict[int, SparseMarginals] = {}
        self._level = 1

    @property
    def engine(self) -> str:
        return self._choices[self._outgrown].name

    def __call__(self, points: np.ndarray, floor: Floor = -np.inf) -> Evaluations:
        logs = self._evaluate(points, floor).log_likelihood if self._groups else np.zeros(len(points))
        return Evaluations(logs, np.zeros(len(points)))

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

    def saved(self) -> Saved:
        solves = {str(level): solve.saved() for level, solve in self._solves.items()}
        return {"outgrown": self._outgrown, "level": self._level, "solves": solves}

    def restore(self, saved: Saved) -> None:
        self._use(min(int(saved["outgrown"]), len(self._choices) - 1))
        self._level, solves = int(saved["level"]), saved.get("solves", {}) if self.engine == "sparse" else {}
        self._solves = {level: self._sparse_solve(level) for level in map(int, solves)}
        for level, solve in self._solves.items():
            solve.restore(solves[str(level)])

    def _use(self, position: int) -> None:
        if position != self._outgrown:
            self._outgrown, self._solves = position, {}

    def _evaluate(self, points: np.ndarray, floor: Floor) -> Weighed:
        return first_that_fits(self._choices[self._outgrown :], partial(self._on_engine, points, floor))

    def _on_engine(self, points: np.ndarray, floor: Floor, choice: EngineChoice) -> Weighed:
        self._use(self._choices.index(choice))
        finest = max(round(np.log(choice.finest_tol / choice.settings.tol) / np.log(_TOL_STEP)), 0)
        while True:
            level = min(self._level, finest)
            cells = self._weigh(points, self._marginals(level, points, floor))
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

    def _marginals(self, level: int, points: np.ndarray, floor: Floor) -> list[Marginal]:
        if self.engine != "sparse":
            by_point = on_workers(partial(self._at_point, self._finer(level)), points.tolist())
            return [_on_shared_rows(marginals) for marginals in zip(*by_point, strict=True)]
        solve = self._sparse_solve(level)
        if floor == -np.inf:
            return solve(points)
        return solve(points, lambda marginals: _matters(self._weigh(points, marginals), floor))

    def _finer(self, level: int) -> EngineChoice:
        choice = self._choices[self._outgrown]
        return replace(choice, settings=replace(choice.capped, tol=choice.settings.tol * _TOL_STEP**level))

    def _sparse_solve(self, level: int) -> SparseMarginals:
        if level not in self._solves:
            from cmeframework.engines.sparse import SparseMarginals

            settings, tol = self._finer(level).settings, self._choices[self._outgrown].settings.tol
            self._solves[level] = SparseMarginals(settings, self._names, self._times, self._species, tol)
        return self._solves[level]

    def _at_point(self, choice: EngineChoice, point: list[float]) -> list[Marginal]:
        engine = choice.with_parameters(dict(zip(self._names, point, strict=True))).build()
        current, marginals = engine.start(), []
        for time in self._times:
            current = engine.forward(current, time).end if time > 0 else current
            marginals.append(current.joint_table(self._species))
        return marginals

    def _weigh(self, points: np.ndarray, marginals: list[Marginal]) -> Weighed:
        values = [dict(zip(self._names, point, strict=True)) for point in points.tolist()]
        by_time, weigh = dict(zip(self._times, marginals, strict=True)), partial(_weighed, self._groups)
        # With known noise, all points share one table of the cells' likelihoods, and weighing is cheap.
        if not (self._noise_is_inferred and worker_count()):
            return weigh((by_time, values))
        shares = [
            ({time: (counts, p[:, rows]) for time, (counts, p) in by_time.items()}, [values[k] for k in rows])
            for rows in np.array_split(np.arange(len(points)), min(worker_count(), len(points)))
        ]
        return Weighed(*map(np.concatenate, zip(*map(astuple, on_workers(weigh, shares)), strict=True)))


def _weighed(groups: list[Cells], share: tuple[dict[float, Marginal], list[dict[str, float]]]) -> Weighed:
    by_time, values = share
    return reduce(add, (group.weigh(*by_time[group.time], values) for group in groups))


def _matters(cells: Weighed, floor: Floor) -> np.ndarray:
    return cells.lenient >= (cells.lenient.max() - DEPTH if floor is None else floor - DEPTH)


def _on_shared_rows(marginals: Sequence[Marginal]) -> Marginal:
    counts = np.concatenate([rows for rows, _ in marginals])
    rows, index = distinct_rows(counts, list(range(counts.shape[1])))
    points = np.repeat(np.arange(len(marginals)), [len(p) for _, p in marginals])
    probabilities = np.zeros((len(rows), len(marginals)))
    probabilities[index, points] = np.concatenate([p for _, p in marginals])
    return rows, probabilities
