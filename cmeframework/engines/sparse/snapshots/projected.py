"""Snapshots of any network, on lists of states that are kept between calls, eight points at a time.

One plan reaches as deep into the tails as the rarest cell needs, at the points that matter. Another is
shallow and wide: it follows the probability of far points just well enough to dismiss them, so that they
do not make the first dearer for good.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cmeframework.engines.evaluation import DEPTH
from cmeframework.engines.protocol import Settings
from cmeframework.engines.saving import Saved, are_equal
from cmeframework.engines.snapshots.batch import Batch
from cmeframework.engines.snapshots.cells import Cells
from cmeframework.engines.snapshots.weighing import Weighing
from cmeframework.engines.sparse.adjoint.snapshots import PlanSlopes
from cmeframework.engines.sparse.batched.lanes import LANES
from cmeframework.engines.sparse.snapshots.plan import Plan
from cmeframework.errors import ModelError, TooLargeError

_TRUSTED_FACTOR = 1.5  # how far from the pilots their time steps are taken to hold
_ROUGH_STEPS = 1e-2  # the relative error of a cell's likelihood that is allowed for beyond that
_SHALLOW = 1e-9  # missed by the wide plan: a cell out of its reach then costs a point 20 at least
_DEEPEST = 1e-270  # leaves room above 1e-308 to share it among stages and states
_FAR = 1e-3  # a point that loses more has some of its probability elsewhere
_FIRST_STATES = (2e3, 6e4, math.inf)  # for the first pilot; cheap points tend to fit the cells
_WIDER, _SPARE_STATES = 10, 3000  # in a fit, a far point may take so many times the states, and so many more
_MOST_TRIES = 10  # as a pilot; seven span the depths of doubles
_FIRST_REVIEW = 256  # evaluations, which cost about as much as a new plan
_TERMS_PER_PIECE = 60  # of a Poisson series, typically
_BLOAT = 2.0  # a plan is made anew when it costs this many times what the points need


class ProjectedSnapshots:
    """A `SnapshotSolver` for parameters that move no start, switch or event."""

    def __init__(self, settings: Settings, names: Sequence[str], cells: Cells) -> None:
        self._settings, self._names, self._cells = settings, tuple(names), cells
        self._plans: dict[str, tuple[Plan, Weighing]] = {}
        self._slopes: PlanSlopes | None = None
        self._evaluations, self._next_review = 0, _FIRST_REVIEW

    def saved(self) -> Saved:
        plans = {kind: plan.saved for kind, (plan, _) in self._plans.items()}
        return {"counts": np.array([self._evaluations, self._next_review]), **plans}

    def restore(self, saved: Saved) -> None:
        self._evaluations, self._next_review = saved["counts"].tolist()
        for kind in ("deep", "wide"):
            if kind not in saved:
                self._plans.pop(kind, None)
            elif not (kind in self._plans and are_equal(self._plans[kind][0].saved, saved[kind])):
                self._adopt(kind, self._empty.restored(saved[kind]))

    def serve(self, batch: Batch) -> None:
        given = batch.open
        if "deep" not in self._plans and not self._find_first_plan(batch):
            return
        losses, tries = np.zeros(len(batch.points)), np.zeros(len(batch.points), dtype=int)
        losses[given] = self._offer("deep", batch, given)
        is_scouted = not batch.is_focused
        while True:
            is_waiting = batch.is_open & ~np.isnan(losses) & (tries < _MOST_TRIES)
            rows = np.flatnonzero(is_waiting & (batch.depths > math.log(_DEEPEST)))
            if not len(rows):
                break
            near = rows[losses[rows] <= _FAR]
            if not (len(near) or is_scouted):
                losses[self._scout(batch, rows)], is_scouted = np.nan, True
                continue
            pilots = _pilots(batch, near if len(near) else rows)
            tries[pilots] += 1
            attempts = [pilots, pilots[:1]] if len(pilots) > 1 else [pilots]
            if any(self._widen("deep", batch, some, self._most_states(batch)) for some in attempts):
                losses[is_waiting] = self._offer("deep", batch, np.flatnonzero(is_waiting))
            else:
                losses[pilots[0]] = np.nan
        self._review(batch, given[~batch.is_open[given] & (losses[given] <= _FAR)])

    @cached_property
    def _empty(self) -> Plan:
        return Plan.empty(self._settings, self._names, self._cells.times, self._cells.species)

    def _adopt(self, kind: str, plan: Plan) -> None:
        self._plans[kind] = plan, Weighing(self._cells, self._names, plan.counts)

    def _most_states(self, batch: Batch) -> float:
        return _WIDER * self._plans["deep"][0].widest + _SPARE_STATES if batch.is_focused else math.inf

    def _find_first_plan(self, batch: Batch) -> bool:
        rows = batch.best_first(batch.open)
        guesses = list(dict.fromkeys([*rows[:1], *rows[:: len(rows) // LANES + 1]]))
        caps = _FIRST_STATES if len(rows) > 1 else _FIRST_STATES[-1:]
        if batch.is_focused and batch.best > batch.logs[rows[0]] + DEPTH:  # another solver's far leftovers
            caps = _FIRST_STATES[:1]
        for most in caps:
            for row in guesses if most < math.inf else guesses[:1]:
                if self._widen("deep", batch, np.array([row]), most):
                    return True
        return False

    def _widen(self, kind: str, batch: Batch, pilots: np.ndarray, most_states: float) -> bool:
        plan = self._plans[kind][0] if kind in self._plans else self._empty
        depth, accuracy = self._needs(batch, pilots) if kind == "deep" else (_SHALLOW, _ROUGH_STEPS)
        try:
            self._adopt(kind, plan.widened(batch.points[pilots], depth, accuracy, most_states))
        except (TooLargeError, ModelError):  # a solve of the point alone tells the user why
            return False
        return True

    def _needs(self, batch: Batch, rows: np.ndarray) -> tuple[float, float]:
        """The probability that these points may lose, and the relative error of their time steps."""
        depth = max(math.exp(np.fmin.reduce(batch.depths[rows], initial=math.log(_SHALLOW))), _DEEPEST)
        return depth, min(self._settings.tol, _ROUGH_STEPS)

    def _offer(self, kind: str, batch: Batch, rows: np.ndarray) -> np.ndarray:
        """Returns the probability that each point has lost."""
        (plan, weighing), points = self._plans[kind], batch.points[rows]
        if batch.slopes is not None and kind == "deep":
            if self._slopes is None or self._slopes.plan is not plan:
                self._slopes = PlanSlopes(plan, self._cells)
            laws, missing, slopes = self._slopes.solve(points)
            batch.slopes[rows] = np.where(missing[-1, :, None] <= _FAR, slopes, np.nan)
        else:
            laws, missing = plan.solve(points)
        batch.work = max(batch.work, plan.work * _TERMS_PER_PIECE / LANES + weighing.work)
        is_rough = plan.is_varying & ~(plan.region.holds(points, _TRUSTED_FACTOR) & (kind == "deep"))
        step_errors = np.where(is_rough, _ROUGH_STEPS * self._cells.weights.sum(), 0.0)
        batch.offer(rows, weighing(laws, points), np.log(missing)[self._cells.time_index], step_errors)
        return missing[-1]

    def _scout(self, batch: Batch, rows: np.ndarray) -> np.ndarray:
        """Follow far points on the wide plan, the nearest first. Returns those that are too far for it."""
        region, most = self._plans["deep"][0].region, self._most_states(batch)
        rows, count = rows[np.argsort(region.distances(batch.points[rows]), kind="stable")], LANES
        if "wide" in self._plans:
            rows = rows[(self._offer("wide", batch, rows) > _SHALLOW) & batch.is_open[rows]]
        while len(rows):
            pilots = rows[np.unique(np.linspace(0, min(count, len(rows)) - 1, LANES).astype(int))]
            if self._widen("wide", batch, pilots, most):
                is_far = (self._offer("wide", batch, rows) > _SHALLOW) & ~np.isin(rows, pilots)
                rows, count = rows[is_far & batch.is_open[rows]], 2 * count
            elif len(pilots) > 1:
                count = 1
            else:
                break
        return rows

    def _review(self, batch: Batch, rows: np.ndarray) -> None:
        """Now and then, replace a plan that has grown for points which are no longer asked for."""
        rows = rows[batch.logs[rows] >= batch.floor]
        self._evaluations += max(len(rows), LANES)
        if self._evaluations < self._next_review or not len(rows):
            return
        self._next_review, (kept, weighing) = 4 * self._evaluations, self._plans.pop("deep")
        self._widen("deep", batch, _pilots(batch, rows), kept.widest)
        if "deep" not in self._plans or kept.work <= _BLOAT * self._plans["deep"][0].work:
            self._plans["deep"] = kept, weighing


def _pilots(batch: Batch, rows: np.ndarray) -> np.ndarray:
    """Up to a chunk of the points: the best, and the extremes among those that are about as good."""
    rows = batch.best_first(rows)
    if batch.is_focused:
        is_good = batch.logs[rows] >= batch.floor
        rows = rows[is_good] if is_good.any() else rows[:LANES]
    points = batch.points[rows]
    order = [0, batch.depths[rows].argmin(), *points.argmax(axis=0), *points.argmin(axis=0)]
    return rows[list(dict.fromkeys(order))[:LANES]]
