"""The log-likelihood of one time course at many parameter points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property, partial

import numpy as np

from cmeframework.engines.distribution import Distribution
from cmeframework.engines.evaluation import DEPTH, Evaluations, Floor
from cmeframework.engines.protocol import Reading, Settings
from cmeframework.engines.saving import Saved, are_equal
from cmeframework.engines.sparse.batched.intervals import shares_structure
from cmeframework.engines.sparse.batched.lanes import LANES, in_blocks
from cmeframework.engines.sparse.batched.points import Points, Region, first_guesses, settings_at
from cmeframework.engines.sparse.courses.builder import ProjectionBuilder
from cmeframework.engines.sparse.courses.projection import Projection
from cmeframework.engines.sparse.courses.state_sets import StateSets
from cmeframework.engines.sparse.engine import SparseEngine
from cmeframework.errors import TooLargeError
from cmeframework.parallel import on_workers

_GAP_PER_TOL = 10.0  # a projection's error is far below its gap
_FINEST_GAP = 1e-11
_PILOT_MARGIN = 10.0  # pilots are served this much better than they need, for the sake of their neighbours
_LOST_GAP = 3.0  # beyond this gap, a point's paths run elsewhere
_IMPOSSIBLE_GAP = 1e6
_TRUSTED_FACTOR = 10.0  # a rate further than this from all pilots' may open routes that the gap does not see
_MOST_TRIES = 4  # as a pilot, before a point is left to the adaptive engine
_FUTILE_PROBES = 3  # of lost points in one call, before the others are taken to be as unlikely
_ROUGH_ERROR = 5.0  # of the log-likelihood in a probe
_FIRST_PROBE_WORK = 2e9
_LEAST_PROBE_WORK = 5e7
_PROBE_WORK_FACTOR = 30.0  # times the work at the points that mattered


@dataclass(frozen=True)
class _Plan:
    sets: StateSets
    whole: Projection
    core: Projection
    region: Region  # of the pilots
    best: float  # the highest log-likelihood seen when the sets was made

    @cached_property
    def saved(self) -> Saved:
        return {"sets": self.sets.saved(), "region": asdict(self.region), "best": self.best}


class CourseEvaluator:
    """Evaluates a time course's log-likelihood on a projection of states, eight points at a time.

    The projection is kept between calls. Every point is also evaluated on the projection's core, and the gap
    between the two values shows whether the projection must be widened for it.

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
        self._shared = bool(readings) and shares_structure(settings.space.network, names)
        self._builder = ProjectionBuilder(settings, self._names, readings)
        self._strict_gap = max(_GAP_PER_TOL * settings.tol, _FINEST_GAP)
        self._plan: _Plan | None = None
        self._best = -math.inf

    def __call__(self, points: np.ndarray, floor: Floor = -math.inf) -> Evaluations:
        """The log-likelihood at each row of `points`; -inf where the readings are impossible.

        Points more than `depth` below the best one seen so far may be underestimated: the error allowed
        grows by a factor e for every further 2. That bounds the cost of points far from the posterior.
        """
        points = np.asarray(points, dtype=float)
        depth = math.inf if floor == -math.inf else DEPTH if floor is None else max(self._best - floor, DEPTH)
        logs = np.full(len(points), np.nan)
        if self._shared and len(points) and (plan := self._plan or self._first_plan(points)):
            logs = self._in_projection(plan, points, depth)
        unserved = np.isnan(logs)
        logs[unserved] = on_workers(partial(self._outside_projection, depth), list(points[unserved]))
        return Evaluations(logs, np.full(len(logs), self._settings.tol))

    def saved(self) -> Saved:
        return {"best": self._best, "plan": self._plan.saved if self._plan else {}}

    def restore(self, saved: Saved) -> None:
        self._best = float(saved["best"])
        if not (plan := saved.get("plan")):
            self._plan = None
        elif not (self._plan and are_equal(self._plan.saved, plan)):
            sets, region = self._builder.restored(plan["sets"]), Region(**plan["region"])
            self._plan = _Plan(sets, *self._builder.projections(sets), region, float(plan["best"]))

    def _outside_projection(self, depth: float, point: np.ndarray) -> float:
        if self._shared and (rough := self._probe(point, depth)[1]) < self._best - depth - _ROUGH_ERROR:
            return rough
        return self._alone(point)

    def _in_projection(self, plan: _Plan, points: np.ndarray, depth: float) -> np.ndarray:
        """Widen the projection until it serves the points. NaN marks those that it cannot serve."""
        logs, gaps = self._evaluate(plan, points)
        tries, waiting, futile = np.zeros(len(points), dtype=int), np.ones(len(points), dtype=bool), 0
        while True:
            self._best = max(self._best, np.nanmax(logs, initial=-math.inf))
            allowed = self._allowed_gaps(logs, gaps, depth)
            untried = ~plan.region.holds(points, _TRUSTED_FACTOR) & (allowed < 10 * self._strict_gap)
            waiting &= ((gaps > allowed) | untried) & ~np.isnan(logs)
            waiting &= (gaps <= _LOST_GAP) | (futile < _FUTILE_PROBES)
            logs[waiting & (tries == _MOST_TRIES)] = np.nan
            if not len(rows := np.flatnonzero(waiting & ~np.isnan(logs))):
                return logs

            sets = plan.sets.faded(math.exp(min(plan.best - self._best, 0) / 2))
            if len(near := rows[gaps[rows] <= _LOST_GAP]):
                pilots = near[_spread_out(points[near], logs[near], gaps[near] / allowed[near])]
            else:
                pilots = rows[np.lexsort((plan.region.distances(points[rows]), -logs[rows]))[:1]]
                trail, rough = self._probe(points[pilots[0]], depth)
                if trail is None or rough < self._best - depth - _ROUGH_ERROR:
                    logs[pilots], waiting[pilots] = max(logs[pilots[0]], rough), False
                    futile += depth < math.inf and self._best > -math.inf
                    continue
                sets = sets.joined(self._builder.deepened(trail, points[pilots[0]]))
            wanted = np.minimum(allowed[pilots], 1.0) / 10.0 ** tries[pilots]
            plan = self._replan(sets, points[pilots], wanted, plan.region)
            tries[pilots] += 1
            logs[rows], gaps[rows] = self._evaluate(plan, points[rows])

    def _allowed_gaps(self, logs: np.ndarray, gaps: np.ndarray, depth: float) -> np.ndarray:
        if depth == math.inf or self._best == -math.inf:
            return np.full(len(logs), self._strict_gap)
        # The larger a point's gap, the further it may lie above its value.
        ceiling = np.where(logs > -np.inf, logs + gaps * np.minimum(2 + 2 * gaps, 30), np.inf)
        return self._strict_gap * np.exp(np.clip((self._best - depth - ceiling) / 2, 0, 600))

    def _evaluate(self, plan: _Plan, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihoods and their gaps."""
        task, work = (
            partial(self._evaluate_block, plan),
            sum(len(generator.shapes) for generator in plan.whole.generators),
        )
        logs, gaps = np.hstack(in_blocks(task, points, plan.whole.widest, work, self._settings.threads))
        return logs, np.nan_to_num(gaps, nan=_IMPOSSIBLE_GAP, posinf=_IMPOSSIBLE_GAP)

    def _evaluate_block(self, plan: _Plan, rows: np.ndarray) -> np.ndarray:
        points = Points(self._names, rows)
        failed = points.flags()
        start, left_out = plan.sets.start.vectors(points, failed)
        logs = np.where(failed.ravel(), np.nan, plan.whole.log_likelihoods(start, points))
        with np.errstate(invalid="ignore"):
            gaps = np.abs(logs - plan.core.log_likelihoods(start, points))
        gaps += np.minimum(
            left_out / plan.sets.start_depth * self._settings.tol / 10, 2 * _LOST_GAP * left_out**0.1
        )
        return np.stack([logs, gaps])[:, : len(rows)]

    def _first_plan(self, points: np.ndarray) -> _Plan | None:
        """Begin at a point that is cheap to solve, since such a point tends to fit the readings."""
        guesses, trail = first_guesses(self._settings, self._names, points), None
        for guess in guesses if len(guesses) > 1 else ():
            with suppress(TooLargeError):
                if trail := self._builder.trail(guess, _FIRST_PROBE_WORK)[0]:
                    break
        if not trail and not (trail := self._builder.trail(guess := guesses[0], None)[0]):
            return None
        trail = self._builder.deepened(trail, guess)
        return self._replan(trail, guess[None], np.array([self._strict_gap]), Region.around(guess[None]))

    def _replan(self, sets: StateSets, pilots: np.ndarray, allowed: np.ndarray, region: Region) -> _Plan:
        sets, logs = self._builder.widened(sets, pilots, allowed / _PILOT_MARGIN)
        best = max(self._best, np.nanmax(logs, initial=-1e300))
        self._plan = _Plan(sets, *self._builder.projections(sets), region.including(pilots), best)
        return self._plan

    def _probe(self, point: np.ndarray, depth: float) -> tuple[StateSets | None, float]:
        """A rough solve. Where poor points may be underestimated, a very dear one is given up."""
        if depth == math.inf or self._plan is None or self._best == -math.inf:
            return self._builder.trail(point, None)
        try:
            return self._builder.trail(point, _LEAST_PROBE_WORK + _PROBE_WORK_FACTOR * self._plan.sets.work)
        except TooLargeError:
            return None, -math.inf

    def _alone(self, point: np.ndarray) -> float:
        """One point on the adaptive engine, with a margin for readings that amplify earlier errors."""
        if not self._readings:
            return 0.0
        tol = self._settings.tol / (100 * len(self._readings))
        engine = SparseEngine(settings_at(self._settings, self._names, point, tol))
        law: Distribution = engine.start()
        values, total = dict(zip(self._names, point, strict=True)), 0.0
        for reading in (reading.at(values) for reading in self._readings):
            law, log_likelihood = engine.weigh(engine.forward(law, reading.time, reading).end, reading)
            if (total := total + log_likelihood) == -math.inf:
                break
        return total


def _spread_out(points: np.ndarray, logs: np.ndarray, excess: np.ndarray) -> list[int]:
    """Up to a chunk of the points: the likeliest, then those badly served and far from the others."""
    ranks = np.argsort(np.argsort(points, axis=0), axis=0) / len(points)
    chosen, distance = [int(np.argmax(logs))], np.full(len(points), np.inf)
    while len(chosen) < min(LANES, len(points)):
        distance = np.minimum(distance, np.linalg.norm(ranks - ranks[chosen[-1]], axis=1))
        distance[chosen] = -1
        chosen.append(int(np.argmax(distance * np.log(np.clip(excess, 2, 1e6)))))
    return chosen
