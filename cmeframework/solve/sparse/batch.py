"""The log-likelihood of one time course at many parameter points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from cmeframework.errors import TooLargeError
from cmeframework.solve.protocol import Reading, Settings
from cmeframework.solve.sparse.corridor import Corridor
from cmeframework.solve.sparse.engine import SparseEngine
from cmeframework.solve.sparse.lanes import LANES, in_blocks
from cmeframework.solve.sparse.planner import Draft, Planner, bound
from cmeframework.solve.sparse.stages import Points, Region, settings_at, shares_structure

_GAP_PER_TOL = 10.0  # the corridor's error is far below its difference from its core
_FINEST_GAP = 1e-11
_MOST_ROUNDS = 30
_LOST_GAP = 3.0  # beyond this gap, a point's paths are taken to run elsewhere
_TRUSTED_FACTOR = 10.0
_TRIAL_MEMORY = 5e7


@dataclass(frozen=True)
class _Plan:
    draft: Draft
    whole: Corridor
    core: Corridor
    region: Region  # of the pilots
    best: float  # log-likelihood when the draft was made


class SparseBatch:
    """Evaluates a time course's log-likelihood on a corridor of states, eight points at a time.

    The corridor is kept between calls. Every point is also evaluated on the corridor's core, and the gap
    between the two values shows whether the corridor must be widened for it.

    Parameters
    ----------
    settings
        Its `tol` is the error allowed in a log-likelihood.
    names
        The parameters that vary: those of the network, or of the readings' factors.
    readings
        At increasing times.
    """

    def __init__(self, settings: Settings, names: Sequence[str], readings: Sequence[Reading]) -> None:
        self._settings, self._names, self._readings = settings, tuple(names), tuple(readings)
        shared = readings and shares_structure(settings.space.network, names)
        self._planner = Planner(settings, self._names, readings) if shared else None
        self._plan: _Plan | None = None
        self._best = -math.inf

    def __call__(self, points: np.ndarray, depth: float = math.inf) -> np.ndarray:
        """The log-likelihood at each row of `points`; -inf where the readings are impossible.

        Points more than `depth` below the best one seen so far may be underestimated: the error allowed
        grows by a factor e for every further 2. That bounds the cost of points far from the posterior.
        """
        points = np.asarray(points, dtype=float)
        logs = np.full(len(points), np.nan)
        if self._planner and len(points) and (plan := self._plan or self._first_plan(self._planner, points)):
            logs = self._in_corridor(self._planner, plan, points, depth)
        for row in np.flatnonzero(np.isnan(logs)):
            logs[row] = self._alone(points[row])
        return logs

    def _in_corridor(self, planner: Planner, plan: _Plan, points: np.ndarray, depth: float) -> np.ndarray:
        """NaN at the points that the corridor cannot serve."""
        logs, gaps = self._evaluate(plan, points)
        tries = np.zeros(len(points), dtype=int)
        for _ in range(_MOST_ROUNDS + len(points)):
            self._best = max(self._best, np.nanmax(logs, initial=-math.inf))
            allowed = self._allowed(logs, gaps, depth)
            excess = np.where(
                plan.region.holds(points, _TRUSTED_FACTOR) | (allowed > 0.01),
                gaps / allowed,
                np.maximum(gaps / allowed, 2.0),
            )
            logs[(excess > 1) & (tries > 3) & (tries < 9)] = np.nan
            open_rows = np.flatnonzero((excess > 1) & (tries <= 3))
            if not len(open_rows):
                return logs
            pilots = _pilots(points, open_rows, logs, excess)
            draft = plan.draft.faded(math.exp(min(plan.best - self._best, 0) / 2))
            if gaps[pilots[0]] > _LOST_GAP:
                seeded = planner.seeded(draft, points[pilots[0]], self._settings.max_memory)
                if seeded is None:
                    logs[pilots[0]], gaps[pilots[0]], tries[pilots[0]] = -math.inf, 0.0, 9
                    continue
                draft = seeded
            else:
                pilots = pilots[gaps[pilots] <= _LOST_GAP]
            plan = self._replan(
                planner,
                draft,
                points[pilots],
                np.minimum(allowed[pilots], 1.0) / 10.0 ** tries[pilots],
                plan.region,
            )
            tries[pilots] += 1
            logs[open_rows], gaps[open_rows] = self._evaluate(plan, points[open_rows])
        logs[open_rows] = np.nan
        return logs

    def _allowed(self, logs: np.ndarray, gaps: np.ndarray, depth: float) -> np.ndarray:
        """The gap that each point may have. A large gap means that the point may be better than it looks."""
        strict = max(_GAP_PER_TOL * self._settings.tol, _FINEST_GAP)
        if depth == math.inf or self._best == -math.inf:
            return np.full(len(logs), strict)
        shortfall = self._best - (logs + 2 * np.minimum(gaps, 50)) - depth
        return strict * np.exp(np.clip(np.nan_to_num(shortfall) / 2, 0, 600))

    def _evaluate(self, plan: _Plan, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihoods, and their gaps: huge at impossible points, and 0 where there is no value."""
        work = sum(len(flow.shapes) for flow in plan.whole.flows)
        parts = in_blocks(
            partial(self._evaluate_block, plan), points, plan.whole.widest, work, self._settings.threads
        )
        logs, gaps = np.concatenate(parts, axis=1)
        return logs, np.where(np.isnan(logs), 0.0, np.nan_to_num(gaps, nan=1e6, posinf=1e6))

    def _evaluate_block(self, plan: _Plan, rows: np.ndarray) -> np.ndarray:
        points = Points(self._names, rows)
        failed = np.zeros((len(points) // LANES, LANES), dtype=bool)
        start, left_out = plan.draft.start.laws(points, failed)
        logs = np.where(failed.ravel(), np.nan, plan.whole.log_likelihoods(start, points))
        with np.errstate(invalid="ignore"):
            gaps = np.abs(logs - plan.core.log_likelihoods(start, points))
        gaps += np.minimum(left_out / plan.draft.start_depth * self._settings.tol / 10, 1.0)
        return np.stack([logs, gaps])[:, : len(rows)]

    def _first_plan(self, planner: Planner, points: np.ndarray) -> _Plan | None:
        """Begin at a point that is cheap to solve, since such a point tends to fit the readings."""
        parameters, middle = (
            self._settings.space.network.parameters,
            np.sort(points, axis=0)[len(points) // 2],
        )
        own = np.array([parameters.get(name, value) for name, value in zip(self._names, middle, strict=True)])
        guesses = [own] * bool(Region.around(points).holds(own[None], 1.0)[0]) + [
            middle,
            *points[:: len(points) // 6 + 1],
        ]
        guesses = list({guess.tobytes(): guess for guess in guesses}.values())
        blank, draft, most = planner.blank(), None, self._settings.max_memory
        for guess in guesses if len(guesses) > 1 else ():
            with suppress(TooLargeError):
                if draft := planner.seeded(blank, guess, min(_TRIAL_MEMORY, most)):
                    break
        if not (draft := draft or planner.seeded(blank, guess := guesses[0], most)):
            return None
        allowed = np.array([max(_GAP_PER_TOL * self._settings.tol, _FINEST_GAP)])
        return self._replan(planner, draft, guess[None], allowed, Region.around(guess[None]))

    def _replan(
        self, planner: Planner, draft: Draft, pilots: np.ndarray, allowed: np.ndarray, region: Region
    ) -> _Plan:
        draft, logs = planner.widened(draft, pilots, allowed / 10)
        best = max(self._best, np.nanmax(logs, initial=-1e300))
        self._plan = _Plan(draft, *planner.corridors(draft), region.including(pilots), best)
        return self._plan

    def _alone(self, point: np.ndarray) -> float:
        """One point on the adaptive engine, with a margin for readings that amplify earlier errors."""
        if not self._readings:
            return 0.0
        tol = self._settings.tol / (100 * len(self._readings))
        engine = SparseEngine(settings_at(self._settings, self._names, point, tol))
        law, total = engine.start(), 0.0
        for reading in (bound(x, dict(zip(self._names, point, strict=True))) for x in self._readings):
            law, log_likelihood = engine.weigh(engine.forward(law, reading.time, [reading]).end, reading)
            if (total := total + log_likelihood) == -math.inf:
                break
        return total


def _pilots(points: np.ndarray, rows: np.ndarray, logs: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Up to a chunk of `rows`: the likeliest, and then those that are badly served and far from the others."""
    ranks = np.argsort(np.argsort(points[rows], axis=0), axis=0) / len(rows)
    chosen, distance = [int(np.argmax(logs[rows]))], np.full(len(rows), np.inf)
    while len(chosen) < min(LANES, len(rows)):
        distance = np.minimum(distance, np.linalg.norm(ranks - ranks[chosen[-1]], axis=1) + 1e-9)
        distance[chosen] = -1
        chosen.append(int(np.argmax(distance * np.log1p(np.minimum(excess[rows], 1e6)))))
    return rows[chosen]
