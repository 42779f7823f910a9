"""The likelihood of snapshots on any engine: solves for each point, ever finer until they reach the cells."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from cmeframework.engines.evaluation import ERROR_PER_TOL
from cmeframework.engines.forward_backward import LostReading, unresolved
from cmeframework.engines.protocol import Engine
from cmeframework.engines.reachability import first_impossible
from cmeframework.engines.registry import EngineChoice
from cmeframework.engines.saving import Saved
from cmeframework.engines.snapshots.batch import Batch, CellEvaluations
from cmeframework.engines.snapshots.weighing import Weighed, Weighing
from cmeframework.errors import SolverError
from cmeframework.model import formula
from cmeframework.parallel import on_workers

Builder = Callable[..., Engine]  # from the settings, a cap on its work, and `step_tols`

_FINEST_STEPS = 1e-12  # under varying rates a finer tol buys only round-off, with ever more steps
_DEEPEST_STEPS = 1e-28  # the same, if the steps have a relative tolerance of their own
_MARGIN = 10.0  # a solve misses this much less than it may, so that it is seldom repeated
_ROUND = 8  # points solved before the floor is raised by their values
# In a fit, work in jumps followed, of which a second holds about 1e9. Cheap points tend to fit the cells.
_FIRST_WORKS, _LEAST_WORK = (3e7, 2e9, None), 5e8
_USUAL_WORK = 3e7  # of a small solve by itself, most of it set-up
_MOST_FAILURES = 3  # in one call of a fit; the points are tried best first, so the rest would fail too


class PointwiseSnapshots:
    """A `SnapshotSolver` that keeps nothing between calls. `build` serves engines that can cap their work."""

    def __init__(self, choice: EngineChoice, build: Builder | None = None) -> None:
        self._choice, self._build = choice, build

    def saved(self) -> Saved:
        return {}

    def restore(self, saved: Saved) -> None:
        pass

    def serve(self, batch: Batch) -> None:
        batch.is_stencil = False
        batch.review()
        if batch.is_focused and self._build and batch.is_open.sum() > 1:
            self._find_a_value(batch)
        failures, batch.work = 0, batch.work + _USUAL_WORK * batch.is_open.mean()
        while len(rows := batch.best_first(batch.open)) and failures < _MOST_FAILURES:
            rows = rows[:_ROUND] if batch.is_focused else rows
            work = _LEAST_WORK if batch.is_focused and (batch.best > -math.inf or batch.failure) else None
            found = on_workers(partial(self._solve, work), [self._alone(batch, row) for row in rows])
            for row, result in zip(rows.tolist(), found, strict=True):
                batch.settle(row, result)
                failures += batch.is_focused and result.failure is not None
            batch.review()

    def _find_a_value(self, batch: Batch) -> None:
        """Until one is known, no point can be dismissed."""
        for work in _FIRST_WORKS:
            rows = batch.best_first(batch.open)
            for row in rows[:: len(rows) // _ROUND + 1] if work else rows[:1]:
                if batch.best == -math.inf:
                    found = self._solve(work, self._alone(batch, row))
                    if not (found.failure and work):
                        batch.settle(row, found)
        batch.review()

    def _alone(self, batch: Batch, row: int) -> Batch:
        floor, tol = batch.floor if batch.is_focused else -math.inf, self._choice.settings.tol
        alone = Batch(
            batch.cells, batch.names, batch.points[[row]], tol, floor, batch.best, True, batch.background
        )
        alone.depths[:] = batch.depths[row]
        return alone

    def _solve(self, work: float | None, batch: Batch) -> CellEvaluations:
        choice = self._choice.with_parameters(batch.values(0))
        try:
            is_possible = _Point(batch, choice, self._build, work).solve()
        except SolverError as failure:
            batch.failure, is_possible = failure, True
        found = batch.evaluations()
        return found if is_possible else replace(found, log_likelihood=np.full(1, -np.inf), error=np.zeros(1))


class _Point:
    """A batch of one point, with each cell's log-likelihood and the probability that its solve has missed."""

    def __init__(self, batch: Batch, choice: EngineChoice, build: Builder | None, work: float | None) -> None:
        self._batch, self._choice, self._build, self._work = batch, choice, build, work
        self._cells, self._values = batch.cells, batch.values(0)
        self._logs, self._peaks, self._missing = np.zeros((3, len(batch.cells), 1))
        self._is_varying = any(map(formula.has_time, choice.settings.space.network.propensities))
        self._step_error = 0.0  # of the log-likelihood

    def solve(self) -> bool:
        """False if a cell is proven impossible; then it alone has -inf in `by_cell`."""
        batch, finest = self._batch, self._choice.finest_tol * len(self._cells.times)
        if self._is_varying:
            finest = max(finest, _DEEPEST_STEPS if self._build else _FINEST_STEPS)
        tol = self._choice.settings.tol
        while True:
            tol = max(min(tol, math.exp(batch.depths[0])) / _MARGIN, finest)
            # While a cell is out of reach, a solve is likely to tell no more than how deep to go.
            engine = self._in_bulk(tol, is_rough=tol > finest and bool(np.isneginf(self._logs).any()))
            if not batch.is_open[0] or tol == finest:
                break
        resolved = self._missing[:, 0] == -np.inf
        while batch.is_open[0] and not resolved.all():
            # Only the cells that take more than their share of the error are worth a solve of their own.
            doubts = self._peaks[:, 0] + self._missing[:, 0] - self._logs[:, 0]
            doubtful = ~resolved & ~(doubts < math.log(batch.allowed / self._cells.weights.sum() / 2))
            cell = self._most_remote(np.flatnonzero(doubtful if doubtful.any() else ~resolved))
            if not self._resolve(engine, cell, np.flatnonzero(doubtful)):
                assert batch.by_cell is not None
                batch.by_cell[0], batch.is_open[0] = (
                    np.where(np.arange(len(doubts)) == cell, -np.inf, np.nan),
                    False,
                )
                return False
            resolved = self._missing[:, 0] == -np.inf
            self._offer()
        batch.is_open[0] = False
        return True

    def _offer(self) -> None:
        self._batch.offer(
            np.zeros(1, dtype=int), Weighed(self._logs, self._peaks), self._missing, self._step_error
        )

    def _in_bulk(self, tol: float, is_rough: bool) -> Engine:
        cells, settings = self._cells, replace(self._choice.capped, tol=tol / len(self._cells.times))
        if self._build and self._is_varying:
            each = 1.0 if is_rough else self._batch.allowed / 2 / cells.weights.sum()
            tols = each / len(cells.times), min(ERROR_PER_TOL * each, 1.0) / len(cells.times)
            engine, self._step_error = (
                self._build(settings, self._work, step_tols=tols),
                each * cells.weights.sum(),
            )
        else:
            engine = self._build(settings, self._work) if self._build else self._choice.engine(settings)
        law, tables = engine.start(), []
        for time in cells.times:
            law = engine.forward(law, time).end if time > 0 else law
            tables.append(law.joint_table(cells.species))
        weighing = Weighing(cells, self._batch.names, [counts for counts, _ in tables])
        self._logs, self._peaks = map(np.array, weighing([p[:, None] for _, p in tables], self._batch.points))
        self._missing[:] = math.log(tol)
        self._offer()
        return engine

    def _most_remote(self, cells: np.ndarray) -> int:
        """The likely rarest of these cells: of those without any probability, the one at the far end."""
        rarities = (self._logs - self._peaks)[cells, 0]
        if rarities.min() > -np.inf:
            return int(cells[rarities.argmin()])
        counts, cells = self._cells.likeliest_counts(self._values), cells[rarities == -np.inf]
        typical = counts[np.argmax(self._logs - self._peaks)]
        return int(cells[np.abs(counts[cells] - typical).sum(axis=1).argmax()])

    def _resolve(self, engine: Engine, cell: int, others: np.ndarray) -> bool:
        """Find one rare cell's likelihood, and those of `others` that come with it. False if it is 0."""
        reading = self._cells.reading(cell).at(self._values)
        if self._logs[cell] == -np.inf and first_impossible(engine.settings, [reading]):
            return False
        with suppress(LostReading):
            if finer := engine.for_rare_readings([reading]):
                law = finer.start()
                law = finer.forward(law, reading.time).end if reading.time > 0 else law
                rarity = finer.weigh(law, reading)[1] - self._peaks[cell, 0]
                for other in {cell, *others[self._cells.time_index[others] == self._cells.time_index[cell]]}:
                    log = finer.weigh(law, self._cells.reading(other).at(self._values))[1]
                    if log > -np.inf and log - self._peaks[other, 0] >= rarity:
                        self._logs[other], self._missing[other] = log, -np.inf
                    elif log > -np.inf:
                        self._logs[other] = log
                if self._missing[cell] == -np.inf:
                    return True
            else:
                course = self._choice.engine.course_likelihood(self._choice, (), [reading])
                found = course(np.empty((1, 0)), -math.inf)
                if found.failure:
                    raise found.failure
                self._logs[cell], self._missing[cell] = found.log_likelihood[0], -np.inf
                return bool(found.log_likelihood[0] > -np.inf)
        raise unresolved(reading, engine.name)
