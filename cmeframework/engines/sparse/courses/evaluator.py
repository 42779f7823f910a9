"""The log-likelihood of one time course at many parameter points.

Each point is evaluated twice on fixed sets of states: on the whole projection, and on its core. Both are
lower bounds, and their gap shows whether the sets enclose the point's paths. If they do not, the sets are
widened for it. A point whose paths run elsewhere is scouted by a filter of its own, which either dismisses
it or brings new states. What no projection serves is filtered alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from cmeframework.engines.evaluation import DEPTH, Evaluations, Floor, leniency
from cmeframework.engines.gradients import Gradients
from cmeframework.engines.protocol import Reading, Settings
from cmeframework.engines.saving import Saved, are_equal
from cmeframework.engines.sparse.adjoint.course import CourseSlopes
from cmeframework.engines.sparse.batched.lanes import LANES, in_blocks
from cmeframework.engines.sparse.batched.points import Points, Region, first_guesses
from cmeframework.engines.sparse.courses.builder import ProjectionBuilder, can_project
from cmeframework.engines.sparse.courses.projection import Projection
from cmeframework.engines.sparse.courses.single import Filtered, PointFilter
from cmeframework.engines.sparse.courses.state_sets import RIM, StateSets
from cmeframework.errors import SolverError, TooLargeError
from cmeframework.parallel import on_workers

# Times the error allowed in a log-likelihood. The whole projection reaches RIM times further than its core,
# and errs that much less.
_GAP_PER_TOL = 10.0
_FINEST_GAP = 1e-11  # round-off in a sum of logarithms
_PILOT_MARGIN = 10.0  # pilots are served this much better than they need, for the sake of their neighbours
_LOST_GAP = 3.0  # the core then holds a twentieth of the likelihood, so the point's paths run elsewhere
_NO_PATH_GAP = 1e6  # stands for infinity where the core has no path
_TRUSTED_FACTOR = 10.0  # a rate further than this from all pilots' may open routes that the gap does not see
_MOST_TRIES = 4  # as a pilot, each ten times as strict, before a point is filtered alone
_NEGLIGIBLE = 14.0  # below the floor, where `leniency` allows an error of about 1 at the default tol
# Scouts cost as much as hundreds of projected points, so a call ends them after some that find nothing.
_FUTILE_SCOUTS, _POINTS_PER_FUTILE_SCOUT = 3, 32
# Work in jumps followed, of which a second holds about 1e9.
_FIRST_WORKS = (3e7, 2e9, None)  # cheap points tend to fit the readings, so they are tried first
_POINTS_FOR_ONE = 4  # in a batch, so many points follow a jump in the time that one takes alone
_INTERVAL_WORK = 1e6  # of the Python around one interval of a filter
_WORK_FACTOR = 30.0  # times the work at the best point, for any other
_LEAST_SCOUTING_WORK, _LEAST_FILTERING_WORK = 5e7, 2e9  # a twentieth of a second, and two seconds
# Local widening cannot find a route that runs apart from the others for several stages, but a finer filter
# can. It is run with each of these tolerances, as long as the sets are so small that it is cheap.
_DEEPENINGS, _DEEPENING_WORK = ((1e-10, 8000), (1e-50, 1500)), 1e8


@dataclass(frozen=True)
class _Projections:
    sets: StateSets
    whole: Projection
    core: Projection
    pilots: np.ndarray
    region: Region  # of the pilots
    work: float  # of one point
    best: float  # the highest log-likelihood seen when the sets were made

    @cached_property
    def saved(self) -> Saved:
        return {"sets": self.sets.saved(), "pilots": self.pilots, "best": self.best}


class _Batch:
    """One call's points, and what is known of them so far."""

    def __init__(self, points: np.ndarray, floor: Floor) -> None:
        self.points, self.floor = points, floor
        self.logs, self.errors = np.full(len(points), np.nan), np.full(len(points), np.inf)
        self.is_open = np.ones(len(points), dtype=bool)
        self.is_projected = np.zeros(len(points), dtype=bool)
        self.failure: SolverError | None = None

    def settle(self, row: int, found: Filtered) -> None:
        """A lower bound that is known already stays, if the filter has only shown that it does not matter."""
        ceiling = found.log_likelihood + found.error
        is_better = found.is_dismissed and self.logs[row] > -np.inf
        self.logs[row] = self.logs[row] if is_better else found.log_likelihood
        self.errors[row] = max(ceiling - self.logs[row], 0.0) if is_better else found.error
        self.is_open[row], self.failure = False, self.failure or found.failure


class CourseEvaluator:
    """The sparse engine's `Evaluator` of a time course. Its projection is kept between calls.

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
        self._settings, self._names = settings, tuple(names)
        self._shared = can_project(settings, names)
        self._builder = ProjectionBuilder(settings, self._names, readings)
        self._filter = PointFilter(settings, self._names, readings)
        self._strict_gap = max(_GAP_PER_TOL * settings.tol, _FINEST_GAP)
        self._projections: _Projections | None = None
        self._slopes: tuple[_Projections, CourseSlopes] | None = None
        # The highest value so far; and the work and the range of numbers that the best filtered point took.
        self._best, self._best_filtered, self._work, self._is_rare = -math.inf, -math.inf, 0.0, False

    def __call__(self, points: np.ndarray, floor: Floor = -math.inf) -> Evaluations:
        batch = self._evaluated(points, floor)
        return self._evaluations(batch)

    def gradients(self, points: np.ndarray, floor: Floor = -math.inf) -> Gradients:
        """Evaluations, with the gradients of the points that the projection has served."""
        batch, slopes = self._evaluated(points, floor), np.full(np.shape(points), np.nan)
        if (projections := self._projections) and batch.is_projected.any() and not self._builder.timetable:
            if self._slopes is None or self._slopes[0] is not projections:
                whole, start = projections.whole, projections.sets.start
                self._slopes = projections, CourseSlopes(self._settings, self._names, start, whole)
            slopes[batch.is_projected] = self._slopes[1](batch.points[batch.is_projected])
        return Gradients(self._evaluations(batch), slopes)

    def _evaluations(self, batch: _Batch) -> Evaluations:
        alone = len(self._builder.stage_ends) * 2 * (self._work + _INTERVAL_WORK)
        share = batch.is_projected.mean() if len(batch.points) else 0.0
        work = share * (self._projections.work if self._projections else 0.0) + (1 - share) * alone
        return Evaluations(batch.logs, batch.errors, batch.failure, work)

    def _evaluated(self, points: np.ndarray, floor: Floor) -> _Batch:
        batch = _Batch(np.asarray(points, dtype=float), floor)
        if self._shared and len(points) and not self._projections and not self._expects_rare(batch):
            self._find_first_projection(batch)
        if self._projections and len(points):
            self._project(self._projections, batch)
        self._filter_the_rest(batch)
        return batch

    def saved(self) -> Saved:
        known = np.array([self._best, self._best_filtered, self._work, self._is_rare])
        return {"known": known, "projections": self._projections.saved if self._projections else {}}

    def restore(self, saved: Saved) -> None:
        self._best, self._best_filtered, self._work, is_rare = saved["known"].tolist()
        self._is_rare = bool(is_rare)
        if not (kept := saved.get("projections")):
            self._projections = None
        elif not (self._projections and are_equal(self._projections.saved, kept)):
            self._adopt(self._builder.restored(kept["sets"]), kept["pilots"].copy(), float(kept["best"]))

    def _floor(self, batch: _Batch) -> float:
        return self._best - DEPTH if batch.floor is None else min(batch.floor, self._best - DEPTH)

    def _max_work(self, batch: _Batch, least: float) -> float | None:
        return None if self._floor(batch) == -math.inf else least + _WORK_FACTOR * self._work

    def _expects_rare(self, batch: _Batch) -> bool:
        """In a fit, an outlier that takes logarithms at the best point takes them at the others too."""
        return self._is_rare and batch.floor != -math.inf

    def _note(self, found: Filtered) -> None:
        if not found.is_dismissed and found.log_likelihood > self._best_filtered:
            self._best_filtered, self._work, self._is_rare = found.log_likelihood, found.work, found.is_rare
            tapes = [stop.interval.tape for stop in found.stops if stop.interval]
            if (cap := self._settings.max_work) and (work := sum(tape.work for tape in tapes)) > cap:
                raise TooLargeError(f"A rough filter follows {work:.2g} jumps where the data fit best.")

    def _find_first_projection(self, batch: _Batch) -> None:
        waiting = first_guesses(self._settings, self._names, batch.points)
        for max_work in _FIRST_WORKS if len(waiting) > 1 else _FIRST_WORKS[-1:]:
            too_dear = []
            for guess in waiting if max_work else waiting[:1]:
                found = self._filter.scouted(guess, -math.inf, max_work, self._builder.stage_ends)
                if found.stops:
                    self._note(found)
                    wanted = np.array([self._strict_gap])
                    self._rebuild(self._sets_for(found, guess), guess[None], wanted, batch.points)
                    return
                if found.failure and not found.is_rare:
                    too_dear.append(guess)
                    if max_work is None:
                        for row in np.flatnonzero((batch.points == guess).all(axis=1)).tolist():
                            batch.settle(row, found)
            waiting = too_dear

    def _project(self, projections: _Projections, batch: _Batch) -> None:
        """Widen the projection until it serves the points. Those that it cannot serve stay open."""
        points, logs, gaps = batch.points, batch.logs, np.zeros(len(batch.points))
        rows, tries = np.flatnonzero(batch.is_open), np.zeros(len(points), dtype=int)
        waiting, scouts_left = batch.is_open.copy(), _FUTILE_SCOUTS + len(points) // _POINTS_PER_FUTILE_SCOUT
        while True:
            if len(rows):
                logs[rows], gaps[rows] = self._evaluate(projections, points[rows])
            self._best = np.fmax.reduce(logs[waiting], initial=self._best)
            # The larger a point's gap, the further it may lie above its value: up to RIM gaps.
            excess = np.where(logs > -np.inf, gaps * np.minimum(2 + 2 * gaps, RIM), np.inf)
            with np.errstate(invalid="ignore"):
                allowed = self._strict_gap * leniency(
                    np.nan_to_num(logs + excess, nan=np.inf), self._floor(batch)
                )
            untried = self._untried(projections, points) & (allowed < 10 * self._strict_gap)
            served = waiting & (gaps <= allowed) & ~untried & (logs > -np.inf)
            batch.errors[served], batch.is_open[served] = np.where(gaps < 1, gaps, excess)[served], False
            batch.is_projected |= served
            waiting &= ~served & ~np.isnan(logs) & (tries < _MOST_TRIES)
            if not len(rows := np.flatnonzero(waiting)):
                return

            sets = projections.sets.faded(math.exp(min(projections.best - self._best, 0) / 2))
            if len(near := rows[gaps[rows] <= _LOST_GAP]):
                pilots = near[_spread_out(points[near], logs[near], gaps[near] / allowed[near])]
            elif scouts_left <= 0:
                logs[rows], batch.is_open[rows] = np.nan, False
                return
            else:
                pilots = rows[np.lexsort((projections.region.distances(points[rows]), -logs[rows]))[:1]]
                if not (found := self._scouted(batch, pilots[0])).stops:
                    waiting[pilots], rows = False, rows[:0]
                    scouts_left -= self._floor(batch) > -math.inf and not batch.is_open[pilots[0]]
                    continue
                sets = sets.joined(self._sets_for(found, points[pilots[0]]))
            wanted = np.minimum(allowed[pilots], 1.0) / 10.0 ** tries[pilots]
            tries[pilots] += 1
            try:
                projections = self._rebuild(sets, points[pilots], wanted, points[rows])
            except TooLargeError:
                waiting[pilots], rows = False, rows[:0]

    def _untried(self, projections: _Projections, points: np.ndarray) -> np.ndarray:
        """Where a point may have routes that no pilot has had, which the gap would not show."""
        untried = ~projections.region.holds(points, _TRUSTED_FACTOR)
        if timetable := self._builder.timetable:
            known = set(timetable.routes(Points(self._names, projections.pilots)))
            untried |= [x not in known for x in timetable.routes(Points(self._names, points))[: len(points)]]
        return untried

    def _scouted(self, batch: _Batch, row: int) -> Filtered:
        """Settles the point if it is dismissed, impossible or too dear. One that is too rare stays open."""
        negligible, max_work = self._floor(batch) - _NEGLIGIBLE, self._max_work(batch, _LEAST_SCOUTING_WORK)
        found = self._filter.scouted(batch.points[row], negligible, max_work, self._builder.stage_ends)
        if found.stops:
            self._note(found)
        elif not found.is_rare:
            batch.settle(row, found)
        return found

    def _sets_for(self, scouted: Filtered, point: np.ndarray) -> StateSets:
        sets = self._builder.sets_used(scouted.stops)
        for tol, most_states in _DEEPENINGS:
            if sum(map(len, sets.supports)) > most_states:
                break
            finer = self._filter.filtered(point, tol, -math.inf, _DEEPENING_WORK, self._builder.stage_ends)
            sets = sets.joined(self._builder.sets_used(finer.stops)) if finer.stops else sets
        return sets

    def _rebuild(
        self, sets: StateSets, pilots: np.ndarray, allowed: np.ndarray, neighbours: np.ndarray
    ) -> _Projections:
        sets, logs = self._builder.widened(sets, pilots, allowed / _PILOT_MARGIN, neighbours)
        earlier = self._projections.pilots if self._projections else pilots[:0]
        return self._adopt(
            sets, np.vstack([pilots, earlier]), np.nanmax(logs, initial=max(self._best, -1e300))
        )

    def _adopt(self, sets: StateSets, pilots: np.ndarray, best: float) -> _Projections:
        whole, core = self._builder.projections(sets)
        latest = Points(self._names, pilots[:1])
        work = (whole.work(latest) + core.work(latest)) / _POINTS_FOR_ONE
        self._projections = _Projections(sets, whole, core, pilots, Region.around(pilots), work, best)
        return self._projections

    def _evaluate(self, projections: _Projections, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihoods and their gaps."""
        whole, task = projections.whole, partial(self._evaluate_block, projections)
        work = sum(len(generator.shapes) for generator in whole.generators)
        logs, gaps = np.hstack(in_blocks(task, points, whole.widest, work, self._settings.threads))
        return logs, np.nan_to_num(gaps, nan=_NO_PATH_GAP, posinf=_NO_PATH_GAP)

    def _evaluate_block(self, projections: _Projections, rows: np.ndarray) -> np.ndarray:
        points = Points(self._names, rows)
        failed = points.flags()
        if self._builder.timetable:
            failed.flat[:] = self._builder.timetable.starts_otherwise(points)
        start, left_out = projections.sets.start.vectors(points, failed)
        logs = np.where(failed.ravel(), np.nan, projections.whole.log_likelihoods(start, points))
        with np.errstate(invalid="ignore"):
            gaps = np.abs(logs - projections.core.log_likelihoods(start, points))
        # What the start leaves out is missing from both, so it is added: as an error where it is small, and
        # so as to mark the point as lost where it is not.
        share = left_out / projections.sets.start_depth
        gaps += np.minimum(share * self._settings.tol / 10, 2 * _LOST_GAP * left_out**0.1)
        return np.stack([logs, gaps])[:, : len(rows)]

    def _filter_the_rest(self, batch: _Batch) -> None:
        """Until one value is known nothing can be dismissed, so a cheap point is looked for first."""
        for max_work in _FIRST_WORKS if batch.floor != -math.inf and batch.is_open.sum() > 1 else ():
            rows = np.flatnonzero(batch.is_open)
            for row in rows[:: len(rows) // LANES + 1] if max_work else rows[:1]:
                if self._best == -math.inf:
                    found = self._filter.checked(batch.points[row], -math.inf, max_work, False)
                    if not (found.failure and max_work):
                        self._enter(batch, row, found)
        rows = np.flatnonzero(batch.is_open)
        max_work = self._max_work(batch, _LEAST_FILTERING_WORK)
        if batch.floor != -math.inf and batch.failure and self._best == -math.inf:
            max_work = _LEAST_FILTERING_WORK
        negligible = self._floor(batch) - _NEGLIGIBLE
        task = partial(
            self._filter.checked, negligible=negligible, max_work=max_work, is_rare=self._expects_rare(batch)
        )
        for row, found in zip(rows.tolist(), on_workers(task, list(batch.points[rows])), strict=True):
            self._enter(batch, row, found)

    def _enter(self, batch: _Batch, row: int, found: Filtered) -> None:
        batch.settle(row, found)
        self._note(found)
        self._best = np.fmax(self._best, found.log_likelihood)


def _spread_out(points: np.ndarray, logs: np.ndarray, excess: np.ndarray) -> list[int]:
    """Up to a chunk of the points: the likeliest, then those badly served and far from the others."""
    ranks = np.argsort(np.argsort(points, axis=0), axis=0) / len(points)
    chosen, distance = [int(np.argmax(logs))], np.full(len(points), np.inf)
    while len(chosen) < min(LANES, len(points)):
        distance = np.minimum(distance, np.linalg.norm(ranks - ranks[chosen[-1]], axis=1))
        distance[chosen] = -1
        chosen.append(int(np.argmax(distance * np.log(np.clip(excess, 2, 1e6)))))
    return chosen
