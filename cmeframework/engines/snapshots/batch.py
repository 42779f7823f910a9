"""What is known so far of the cells' likelihood at a batch of points, and which points need more work.

A solve that misses the probability m gives a cell the likelihood q, where the truth lies between q and
q + m × the cell's likelihood in its best state (Fox, Neuert and Munsky, 2016). The sums of the logarithms
enclose the log-likelihood. A point is settled when they are close, or when the upper one is far below the
floor; never because the lower one is.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmeframework.engines.evaluation import DEPTH, ERROR_PER_TOL, Evaluations, Floor, leniency
from cmeframework.engines.snapshots.cells import Cells
from cmeframework.engines.snapshots.weighing import Weighed
from cmeframework.errors import SolverError

_STENCIL = 0.01  # the relative width of a batch of finite differences is at most this
_NEGLIGIBLE = 14.0  # below the floor: a ceiling there leaves a point under 1e-10 of the weight
_NO_WEIGHT = 700.0  # how far below its ceiling a point is put that has no lower bound: the range of doubles
_MOST_ERROR_PER_TOL = 1e4  # each cell may err by tol, up to half of what an evidence aims at by default
_DEEPENING = 1.7  # power on the probability missed while a cell is out of reach: seven tries span the doubles


@dataclass(frozen=True)
class CellEvaluations(Evaluations):
    """With each distinct cell's own log-likelihood, as points × cells, if that was asked for."""

    by_cell: np.ndarray | None = None


def allowed_error(tol: float, cells: float) -> float:
    """That of the log-likelihood of so many cells."""
    return min(tol * min(max(cells, ERROR_PER_TOL), _MOST_ERROR_PER_TOL), 1.0)


def is_stencil(points: np.ndarray) -> bool:
    """Whether the points seem to be meant for finite differences."""
    return len(points) > 1 and bool((np.ptp(points, axis=0) <= _STENCIL * np.abs(points).min(axis=0)).all())


class Batch:
    """One call's points.

    Attributes
    ----------
    allowed
        The error of a log-likelihood above the floor.
    background
        A share of its peak that is added to each cell's likelihood, so that less of it need be resolved.
    best
        The highest log-likelihood that a point of this call or an earlier one is known to reach.
    logs, errors
        For an open point, its last estimate.
    depths
        The logarithm of the probability that a solve should miss at most, to settle each open point.
    work
        As in `Evaluations`, if a solver has told it.
    slopes
        None, unless gradients are wanted. A solver that gets them with its values may fill in their rows.
    """

    def __init__(
        self,
        cells: Cells,
        names: Sequence[str],
        points: np.ndarray,
        tol: float,
        floor: Floor = -math.inf,
        best: float = -math.inf,
        by_cell: bool = False,
        background: float = 0.0,
    ) -> None:
        self.cells, self.names, self.points, self.best, self._floor = cells, names, points, best, floor
        self.allowed = allowed_error(tol, cells.weights.sum())
        self.background = background
        self.logs, self.errors = np.full(len(points), np.nan), np.full(len(points), np.inf)
        self.by_cell = np.full((len(points), len(cells)), np.nan) if by_cell else None
        self.depths = np.full(len(points), math.log(self.allowed / cells.weights.sum()))
        self.failure: SolverError | None = None
        self.work = 0.0
        self.slopes: np.ndarray | None = None
        self.is_open, self._is_bounded = np.ones(len(points), dtype=bool), np.zeros(len(points), dtype=bool)
        self.is_stencil = is_stencil(points)

    @property
    def open(self) -> np.ndarray:
        return np.flatnonzero(self.is_open)

    @property
    def floor(self) -> float:
        return self.best - DEPTH if self._floor is None else min(self._floor, self.best - DEPTH)

    @property
    def is_focused(self) -> bool:
        """Whether points of low likelihood may be dismissed."""
        return self._floor != -math.inf

    def values(self, row: int) -> dict[str, float]:
        return dict(zip(self.names, self.points[row].tolist(), strict=True))

    def total(self, cell_logs: np.ndarray) -> np.ndarray:
        """The sum over all cells, of cells × points."""
        return self.cells.weights @ cell_logs

    def offer(
        self,
        rows: np.ndarray,
        weighed: Weighed,
        log_missing: np.ndarray,
        other_error: np.ndarray | float = 0.0,
    ) -> None:
        """Take a solve's results for some points, and settle those that it serves.

        `log_missing` is the logarithm of the probability that the solve misses, in a shape that broadcasts
        to cells × points; NaN if it has failed. `other_error` is one of either sign in the log-likelihoods.
        """
        if self.background:
            weighed = Weighed(
                np.logaddexp(weighed.logs, weighed.peaks + math.log(self.background)), weighed.peaks
            )
        with np.errstate(invalid="ignore", over="ignore"):
            room = weighed.peaks + log_missing
            ceilings = np.maximum(weighed.logs, room) + np.log1p(np.exp(-np.abs(weighed.logs - room)))
            ceilings = np.where(room == -np.inf, weighed.logs, ceilings)
            logs, ceiling = self.total(weighed.logs), self.total(ceilings)
            rarity = (weighed.logs - weighed.peaks).min(axis=0)
            reached = (weighed.logs > room).all(axis=0)
            # While a cell is out of reach, its likelihood says little about the depth that it needs.
            shallowest = np.broadcast_to(log_missing, room.shape).max(axis=0)
            blind = _DEEPENING * np.minimum(shallowest, math.log(self.allowed / self.cells.weights.sum()))
            spread = np.log(self.total(np.exp(rarity - weighed.logs + weighed.peaks)))
            depths = math.log(self.allowed) + rarity - spread
        self.depths[rows] = np.where(reached, depths, np.fmax(depths, blind))
        self.best = np.fmax.reduce(logs - other_error, where=ceiling == ceiling, initial=self.best)
        self.estimate(rows, logs, ceiling, other_error, weighed.logs)

    def estimate(
        self,
        rows: np.ndarray,
        logs: np.ndarray,
        ceilings: np.ndarray,
        other_error: np.ndarray | float = 0.0,
        cell_logs: np.ndarray | None = None,
    ) -> None:
        """Take log-likelihoods and bounds on them. One that is -inf proves nothing."""
        with np.errstate(invalid="ignore"):
            is_bounded = np.isfinite(ceilings + other_error)
            values = np.where(logs > -np.inf, logs, ceilings - _NO_WEIGHT)
            errors = np.maximum(ceilings - values, 0) + other_error
        kept = rows[is_bounded]
        self.logs[kept], self.errors[kept] = values[is_bounded], errors[is_bounded]
        self._is_bounded[kept] = True
        if self.by_cell is not None and cell_logs is not None:
            self.by_cell[kept] = cell_logs.T[is_bounded]
        self.review()

    def review(self) -> None:
        """Settle the points whose estimates suffice, now that the floor may have risen."""
        rows = np.flatnonzero(self.is_open & self._is_bounded)
        served = self.errors[rows] <= self.tolerances(rows)
        served |= self.logs[rows] + self.errors[rows] < self.floor - _NEGLIGIBLE
        # Differences are smooth only if all their points come from one solve.
        if not self.is_stencil or (served.all() and len(rows) == self.is_open.sum()):
            self.is_open[rows[served]] = False

    def tolerances(self, rows: np.ndarray) -> np.ndarray:
        """The errors allowed at these points, as far as their estimates tell."""
        ceilings = np.nan_to_num(self.logs[rows] + self.errors[rows], nan=np.inf, posinf=np.inf)
        return self.allowed * leniency(ceilings, self.floor)

    def best_first(self, rows: np.ndarray) -> np.ndarray:
        return rows[np.argsort(-np.nan_to_num(self.logs[rows], nan=-np.inf), kind="stable")]

    def settle(self, row: int, found: CellEvaluations) -> None:
        """Take the final word on one point."""
        self.logs[row], self.errors[row] = found.log_likelihood.item(), found.error.item()
        self.is_open[row], self.failure = False, self.failure or found.failure
        self.best = np.fmax(self.best, self.logs[row] - self.errors[row])
        if self.by_cell is not None and found.by_cell is not None:
            self.by_cell[row] = found.by_cell[0]

    def evaluations(self) -> CellEvaluations:
        """NaN at the points that are still open."""
        if self.by_cell is not None:
            self.by_cell[self.is_open] = np.nan
        logs, errors = np.where(self.is_open, np.nan, self.logs), np.where(self.is_open, np.inf, self.errors)
        return CellEvaluations(logs, errors, self.failure, self.work or np.nan, by_cell=self.by_cell)
