"""The likelihood of snapshots at many points: solvers take turns on the points that are still open."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from cmeframework.engines.evaluation import Floor
from cmeframework.engines.saving import Resumable, Saved
from cmeframework.engines.snapshots.batch import Batch, CellEvaluations
from cmeframework.engines.snapshots.cells import Cells

_LARGEST_BATCH = 1 << 21  # entries of cells × points, of which a few arrays are held: 16 MB each


class SnapshotSolver(Resumable, Protocol):
    def serve(self, batch: Batch) -> None:
        """Settle those of the batch's open points that it can."""


class SnapshotEvaluator:
    """An `Evaluator` of cells. `solvers` are in the order of their cost, and the last must be general."""

    def __init__(
        self, cells: Cells, names: Sequence[str], tol: float, solvers: Sequence[SnapshotSolver]
    ) -> None:
        self._cells, self._names, self._tol, self._solvers = cells, tuple(names), tol, solvers
        self._best = -math.inf

    def __call__(
        self, points: np.ndarray, floor: Floor = -math.inf, by_cell: bool = False, background: float = 0.0
    ) -> CellEvaluations:
        pieces = min(len(points) * len(self._cells) // _LARGEST_BATCH + 1, len(points))
        found = [self._evaluate(part, floor, by_cell, background) for part in np.array_split(points, pieces)]
        if len(found) == 1:
            return found[0]
        return CellEvaluations(
            np.concatenate([x.log_likelihood for x in found]),
            np.concatenate([x.error for x in found]),
            next((x.failure for x in found if x.failure), None),
            found[-1].work,
            by_cell=np.vstack([x.by_cell for x in found if x.by_cell is not None]) if by_cell else None,
        )

    def saved(self) -> Saved:
        return {"best": self._best} | {type(solver).__name__: solver.saved() for solver in self._solvers}

    def restore(self, saved: Saved) -> None:
        self._best = float(saved["best"])
        for solver in self._solvers:
            solver.restore(saved.get(type(solver).__name__, {}))

    def _evaluate(
        self, points: np.ndarray, floor: Floor, by_cell: bool, background: float
    ) -> CellEvaluations:
        batch = Batch(self._cells, self._names, points, self._tol, floor, self._best, by_cell, background)
        for solver in self._solvers:
            if batch.is_open.any():
                solver.serve(batch)
        self._best = batch.best
        return batch.evaluations()
