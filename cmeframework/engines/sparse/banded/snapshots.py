"""The likelihood of snapshots by banded solves, whose cost does not grow with stiffness.

Each point gets more levels until little probability meets the top. Over time it is solved at several
tolerances, whose differences give the error. A point whose law lies far above the cells is not followed: a
top that reflects only makes low counts likelier, so it is dismissed once it is hopeless under two tops.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.special import log_softmax, logsumexp

from cmeframework.engines.protocol import Settings
from cmeframework.engines.saving import Saved
from cmeframework.engines.snapshots.batch import Batch
from cmeframework.engines.snapshots.cells import Cells
from cmeframework.engines.snapshots.weighing import Weighed, Weighing
from cmeframework.engines.sparse.banded.blocks import BLOCK
from cmeframework.engines.sparse.banded.kernels import Jobs, Laws, Schedule, log_stationary, rim_states, solve
from cmeframework.engines.sparse.banded.structure import Band, LevelsAndPhases, Scales
from cmeframework.engines.sparse.batched.start import FixedStart
from cmeframework.errors import SolverError
from cmeframework.model import ReactionNetwork, formula
from cmeframework.model.plain import with_instant_phases
from cmeframework.parallel import on_workers, thread_count
from cmeframework.spaces import StateSpace
from cmeframework.spaces.state_index import StateIndex

_GROWTH = 1.5  # of the levels, from one box to the next
_GROWTH_OVER_TIME = 1.2  # where a solve costs far more than a new box
_LOOSEST_TOL, _TIGHTENING = 1e-3, 8.0  # the error of a solve falls in proportion to its tolerance
_FINEST_GRADE = 7  # a tolerance of 5e-10, near which round-off takes over
_LEAST_GRADE_ALONE = 2.0  # outside a fit: from here on, errors fall as regularly as their estimate assumes
# The grades by which the checking solves are coarser. Loose steps can agree by chance, which in a fit moves
# one value of many. A value that stands alone has three checks, in lanes that would be idle.
_CHECKS, _CHECKS_ALONE = (1.0,), (0.5, 0.75, 1.0)
_AIM = 0.6  # of the error allowed, for the next solve
_STENCIL_GRADES = 2  # finer than needed, since the steps of neighbouring points differ
_CAUTION = 2.0  # on the error that the difference from a coarser solve implies
_START_DEPTH = 1e-40  # left out of a random start
_SHALLOWEST, _DEEPEST = 1e-9, 1e-290  # probabilities to which a solve is accurate
_DEEPEST_OVER_TIME = 1e-60  # steps grow with the logarithm, and a series of positive terms is then cheaper
_DEPTH_MARGIN = 1e4  # a deeper solve takes few more steps, and too shallow a one is lost
_MOST_STEPS = 20_000  # a point that needs more is left to the next solver
_MOST_STATES = 2**17  # 8 lanes of their band outgrow every cache
_USUAL_SHARE = 0.85  # of the points that matter are served at the first attempt
_MANY_POINTS, _PILOTS = 4 * BLOCK, BLOCK // 2  # one block shows what the rest of a large batch needs
_FEW_PHASES = 4  # a step then costs about as much as fifty terms of a series
_MOST_ROUNDS = 60  # only ends the loop: each raises a box, a tolerance or a depth
_UNKNOWN_LOSS = 1.0  # a point is dismissed only so far below the floor that this error is allowed
_TASKS_AT_ONCE = 8  # bounds the memory of their laws
_JOBS_PER_TASK, _ENTRIES_PER_TASK = 32 * BLOCK, 2**21  # enough to hide Python; 16 MB


@dataclass(frozen=True)
class _Box:
    band: Band
    schedule: Schedule
    rows: int
    weighing: Weighing


@dataclass
class _Efforts:
    """For each point of a batch: its box, its grade of tolerance, and the probability to resolve."""

    boxes: np.ndarray
    grades: np.ndarray
    floors: np.ndarray
    reflected: np.ndarray  # the log-likelihood under the last top, if probability met it
    enough: np.ndarray  # rows of the box, grade and depth that would probably have served
    is_deep: np.ndarray  # whether a cell is too rare for doubles


class BandedSnapshots:
    """A `SnapshotSolver` that serves networks of levels and phases, and leaves others alone."""

    def __init__(self, settings: Settings, names: Sequence[str], cells: Cells) -> None:
        self._settings, self._names, self._cells = settings, tuple(names), cells
        self._boxes: dict[int, _Box | None] = {}
        self._usual = np.array([0, 1, _SHALLOWEST])  # the efforts of the last points that mattered

    def saved(self) -> Saved:
        return {"usual": self._usual}

    def restore(self, saved: Saved) -> None:
        self._usual = saved.get("usual", self._usual).copy()

    @property
    def has_even_cost(self) -> bool:
        """In a fit. Neither an elimination nor an implicit step costs more under faster rates."""
        return self._serves(is_fit=True)

    def _serves(self, is_fit: bool) -> bool:
        if self._structure is None:
            return False
        # At constant rates a series has no error of steps, and only a fit's far points make it the dearer.
        is_cheaper = is_fit and self._structure.phases <= _FEW_PHASES
        return not self._is_over_time or is_cheaper or bool(self._structure.scales.is_timed.any())

    def serve(self, batch: Batch) -> None:
        if not self._serves(batch.is_focused):
            return
        given, is_pilot = batch.open, np.zeros(len(batch.points), dtype=bool)
        if self._is_over_time and len(given) > _MANY_POINTS and not batch.is_stencil:
            is_pilot[given[:: len(given) // _PILOTS + 1]] = True
            self._pursue(batch, is_pilot)
        self._pursue(batch, ~is_pilot)

    def _pursue(self, batch: Batch, is_given: np.ndarray) -> None:
        """Raise the efforts on these points until they are settled, and note what they took."""
        count, given = len(batch.points), np.flatnonzero(is_given & batch.is_open)
        box, grade, floor = self._usual
        grade = grade if batch.is_focused else max(grade, _LEAST_GRADE_ALONE)
        if batch.background:  # the cells then reach down to it, so a shallower attempt would be wasted
            floor = min(floor, batch.background * batch.allowed / batch.cells.weights.sum())
        efforts = _Efforts(
            np.full(count, max(int(box), self._least_box)),
            np.full(count, min(grade + _STENCIL_GRADES * batch.is_stencil, _FINEST_GRADE), dtype=float),
            np.full(count, floor),
            np.full(count, np.nan),
            np.zeros((count, 3)),
            np.zeros(count, dtype=bool),
        )
        is_waiting = is_given
        for _ in range(_MOST_ROUNDS):
            if not (is_waiting := is_waiting & batch.is_open).any():
                break
            # Small boxes first: their values raise the floor, which spares the others.
            rows = np.flatnonzero(is_waiting & (efforts.boxes == efforts.boxes[is_waiting].min()))
            is_waiting[rows] = self._attempt(batch, rows, efforts)
            if batch.is_stencil:
                efforts.boxes[:], efforts.grades[:] = efforts.boxes.max(), efforts.grades.max()
                efforts.floors[:] = efforts.floors.min()
        if not (self._is_over_time or self._start):
            self._serve_in_logs(batch, np.flatnonzero(batch.is_open & efforts.is_deep), efforts.boxes)
        good = given[~batch.is_open[given] & (batch.logs[given] >= batch.floor)]
        if len(good) and not batch.is_stencil:
            box, grade, depth = np.quantile(efforts.enough[good], _USUAL_SHARE, axis=0, method="higher")
            self._usual = np.array([box, max(grade, 1), math.exp(-depth)])

    @cached_property
    def _start(self) -> FixedStart | None:
        return None if isinstance(self._settings.initial, str) else FixedStart(self._settings, _START_DEPTH)

    @cached_property
    def _structure(self) -> LevelsAndPhases | None:
        network = self._settings.space.network
        if any(not formula.names(x).isdisjoint(self._names) for x in network.initial_formulas.values()):
            return None
        try:
            start = self._start.states if self._start else np.array([[*network.initial_counts.values()]])
        except SolverError:
            return None
        space = self._settings.space
        has_other_jumps = network.resets or network.state_events or network.counters or space.sizes
        if (
            network.bursts
            and not has_other_jumps
            and all(x.law == "geometric" for x in network.bursts.values())
        ):
            space = _without_bursts(network)
        if space.network.bursts and self._is_over_time:
            return None
        return LevelsAndPhases.of(
            space, self._names, _widened(start, len(space.network.species)), entangled=True
        )

    @property
    def _is_over_time(self) -> bool:
        return self._cells.times[-1] > 0

    @cached_property
    def _least_box(self) -> int:
        """It holds the start, and the counts that explain the cells unless those depend on the point."""
        assert self._structure is not None
        start = self._box_above(self._start.states[:, self._structure.level].max() if self._start else 0)
        is_fixed = self._read_level is not None and not any(group.parameters for group in self._cells.groups)
        return max(start, self._box_of_cells({})) if is_fixed else start

    @cached_property
    def _read_level(self) -> int | None:
        """The level's place among the species that the cells depend on."""
        assert self._structure is not None
        name = self._settings.space.network.species[self._structure.level]
        return self._cells.species.index(name) if name in self._cells.species else None

    @property
    def _growth(self) -> float:
        return _GROWTH_OVER_TIME if self._is_over_time else _GROWTH

    def _box_above(self, count: float) -> int:
        """The least box with some room above a count."""
        return math.ceil(math.log(1.25 * count + 16, self._growth))

    def _box_of_cells(self, values: Mapping[str, float]) -> int:
        return self._box_above(self._cells.likeliest_counts(values)[:, self._read_level].max())

    def _dismiss(self, batch: Batch, rows: np.ndarray, box: int, now: np.ndarray, before: np.ndarray) -> None:
        """Points that are hopeless under this top and the last, both above the cells, and no better now."""
        is_far = batch.is_open[rows] & (np.maximum(before, now) < batch.floor) & (now <= before + 1)
        if any(group.parameters for group in self._cells.groups):
            is_far[is_far] = [box > self._box_of_cells(batch.values(row)) for row in rows[is_far]]
        if is_far.any():
            batch.estimate(rows[is_far], now[is_far], np.maximum(before, now)[is_far], _UNKNOWN_LOSS)

    def _is_too_high(self, number: int) -> bool:
        """Whether the band ends before this box, although it holds the cells many times over."""
        assert self._structure is not None
        is_beyond = self._growth**number * self._structure.phases > _MOST_STATES
        return is_beyond and self._read_level is not None and self._growth ** (number - self._least_box) > 10

    def _box(self, number: int) -> _Box | None:
        assert self._structure is not None
        if number not in self._boxes:
            levels = math.ceil(self._growth**number)
            band = self._structure.band(levels) if levels * self._structure.phases <= _MOST_STATES else None
            self._boxes[number] = band and self._new_box(self._structure, band, levels)
        return self._boxes[number]

    def _new_box(self, structure: LevelsAndPhases, band: Band, levels: int) -> _Box:
        network, times, states = self._settings.space.network, self._cells.times, structure.states(levels)
        counts = states[:, [network.species.index(name) for name in self._cells.species]]
        index, start = StateIndex(counts[:0]), np.zeros(len(states) + 1 if self._start else 0)
        if all(x.is_exact and len(x.factors) == len(self._cells.species) for x in self._cells.groups):
            index.add(self._cells.likeliest_counts({}))  # no other count is looked at
            rows = index.find(counts).astype(np.int64)
        else:
            rows = index.add(counts).astype(np.int64)
        if self._start:
            start[structure.places(_widened(self._start.states, states.shape[1]))] = self._start.probabilities
            start[-1] = _START_DEPTH * (self._settings.initial is not None)
        # Switches that move with the parameters are found by the control of the steps.
        switches = (
            network.switches_between(0, times[-1])
            if network.switch_parameters.isdisjoint(self._names)
            else []
        )
        stops = np.unique([0.0, *times, *switches])
        outputs = np.where(np.isin(stops, times), np.searchsorted(times, stops), -1)
        weighing = Weighing(self._cells, self._names, [index.states.copy()] * len(times))
        return _Box(
            band, Schedule(start, stops, outputs, rows, _MOST_STEPS + 4 * len(stops)), len(index), weighing
        )

    def _attempt(self, batch: Batch, rows: np.ndarray, efforts: _Efforts) -> np.ndarray:
        """Solve for points that share a box, and raise their efforts. Returns which are worth another try."""
        if (box := self._box(efforts.boxes[rows[0]])) is None:
            if batch.is_focused and batch.background and self._is_too_high(efforts.boxes[rows[0]]):
                # Far nodes of a rate that varies among cells, for which a list of states would take minutes.
                batch.is_open[rows], batch.logs[rows], batch.errors[rows] = False, np.nan, np.inf
                batch.failure = batch.failure or SolverError(f"A law reaches beyond {_MOST_STATES:,} states.")
                if batch.by_cell is not None:
                    batch.by_cell[rows] = np.nan
            return np.zeros(len(rows), dtype=bool)
        points, grades = batch.points[rows], efforts.grades[rows]
        floors = efforts.floors[rows] if self._is_over_time else np.full(len(rows), _DEEPEST)
        if self._is_over_time:
            checks = _CHECKS if batch.is_focused else _CHECKS_ALONE
            weighed, missing, steps, fine, errors = self._checked(box, batch, rows, grades, floors, checks)
        else:
            weighed, missing, steps = self._solved(box, points, floors, floors)
            fine, errors = np.maximum(weighed.logs, weighed.peaks + math.log(_DEEPEST)), np.zeros(len(rows))
        per_state = (box.band.down + 2) * (box.band.up + 2)
        batch.work = max(
            batch.work, (1 + 10 * steps) * len(box.schedule.rows) * per_state / 4 + box.weighing.work
        )
        batch.offer(rows, weighed, np.log(missing + floors)[self._cells.time_index], errors)

        has_failed, needed = np.isnan(missing).any(axis=0), np.exp(batch.depths[rows])
        is_cramped = missing.max(axis=0) > np.maximum(needed / 3, floors / 3)
        reflected = np.where(is_cramped & ~has_failed, batch.total(fine) + errors, np.nan)
        if batch.is_focused and self._read_level is not None:
            self._dismiss(batch, rows, efforts.boxes[rows[0]], reflected, efforts.reflected[rows])
        is_rough = errors > batch.tolerances(rows) / 2
        with np.errstate(divide="ignore"):
            finer = np.log(errors / batch.tolerances(rows) / _AIM) / math.log(_TIGHTENING)
        is_shallow = (floors > needed / 3) & self._is_over_time
        # A tail's logarithm grows at least in proportion to the levels, and at most as their square.
        is_roomy = (missing.max(axis=0) < needed ** (self._growth**1.5)) & (
            efforts.boxes[rows] > self._least_box
        )
        depths = np.clip(
            math.log(_DEPTH_MARGIN) - batch.depths[rows],
            -math.log(_SHALLOWEST),
            -math.log(_DEEPEST_OVER_TIME) - 1,
        )
        efforts.enough[rows] = np.column_stack(
            [efforts.boxes[rows] - is_roomy, grades + np.fmax(finer, -1) / 2, np.nan_to_num(depths)]
        )
        efforts.reflected[rows], efforts.is_deep[rows] = reflected, (needed < 3 * _DEEPEST) & ~has_failed
        # Far too small a box grows as fast as a stationary one.
        leap = np.where(missing.max(axis=0) > np.sqrt(needed), round(math.log(_GROWTH, self._growth)), 1)
        efforts.boxes[rows] += leap * (is_cramped & batch.is_open[rows])
        is_refined = is_rough & ~is_cramped & batch.is_open[rows]
        efforts.grades[rows] += np.where(is_refined, np.clip(finer + 0.1, 0.25, 2), 0)
        efforts.floors[rows] = np.where(
            is_shallow & batch.is_open[rows], needed / _DEPTH_MARGIN, efforts.floors[rows]
        )
        can_improve = is_cramped | is_rough | is_shallow | batch.is_stencil
        is_in_range = (efforts.grades[rows] <= _FINEST_GRADE) & (efforts.floors[rows] > _DEEPEST_OVER_TIME)
        return can_improve & is_in_range & ~has_failed

    def _serve_in_logs(self, batch: Batch, rows: np.ndarray, boxes: np.ndarray) -> None:
        """Stationary laws, for points under which some cell is rarer than doubles go."""
        assert self._structure is not None
        while len(rows) and (box := self._box(number := boxes[rows].min())):
            some = rows if batch.is_stencil else batch.best_first(rows[boxes[rows] == number])[:BLOCK]
            points, places = batch.points[some], box.schedule.rows
            padded = np.resize(points, (BLOCK * math.ceil(len(some) / BLOCK), len(self._names)))
            jobs = self._jobs(box, padded, np.ones(len(padded)), np.ones(len(padded)))
            logs = log_softmax(log_stationary(box.band, self._structure.scales, jobs)[: len(some)], axis=1)
            laws = np.full((box.rows, len(some)), -np.inf)
            np.logaddexp.at(laws, places[places >= 0], logs.T[places >= 0])
            weighed = box.weighing([laws], points, are_logs=True)
            batch.offer(some, weighed, logsumexp(logs[:, -rim_states(box.band) :], axis=1))
            boxes[some] = number + 1
            rows = np.setdiff1d(rows[batch.is_open[rows]], some[~np.isfinite(weighed.logs).all(axis=0)])

    def _checked(
        self,
        box: _Box,
        batch: Batch,
        rows: np.ndarray,
        grades: np.ndarray,
        floors: np.ndarray,
        checks: Sequence[float],
    ) -> tuple[Weighed, np.ndarray, float, np.ndarray, np.ndarray]:
        """As `_solved`; then the cells' logarithms as far as resolved, and the errors of the steps."""
        solves, looser = len(checks) + 1, _TIGHTENING ** np.array([0, *checks])
        tols, floors = np.outer(looser, _LOOSEST_TOL / _TIGHTENING**grades).ravel(), np.tile(floors, solves)
        found, missing, steps = self._solved(box, np.tile(batch.points[rows], (solves, 1)), tols, floors)
        fine, *coarser = np.split(np.logaddexp(found.logs, found.peaks + np.log(floors)), solves, axis=1)
        gaps = [np.hypot(batch.total(fine - x), np.sqrt(batch.total((fine - x) ** 2))) for x in coarser]
        errors = _CAUTION * np.max(gaps / (looser[1:, None] - 1), axis=0)
        missing = missing[:, : len(rows)] + 0 * sum(
            np.split(missing, solves, axis=1)
        )  # NaN if any has failed
        return Weighed(*(x[:, : len(rows)] for x in found)), missing, steps, fine, errors

    def _jobs(self, box: _Box, points: np.ndarray, tols: np.ndarray, floors: np.ndarray) -> Jobs:
        assert self._structure is not None
        values, levels = (
            dict(zip(self._names, points.T, strict=True)),
            len(box.schedule.rows) // self._structure.phases,
        )
        own_scales = self._structure.own_scales(levels, values, len(points))
        return Jobs(self._structure.registers(values, len(points)), own_scales, tols, floors)

    def _solved(
        self, box: _Box, points: np.ndarray, tols: np.ndarray, floors: np.ndarray
    ) -> tuple[Weighed, np.ndarray, float]:
        """The cells' likelihoods, the probability at fault by time, and the mean number of steps."""
        assert self._structure is not None
        threads = thread_count(self._settings.threads)
        most = _ENTRIES_PER_TASK // (
            box.rows * len(self._cells.times) + max(-box.band.terms.min(initial=0), 0)
        )
        if self._is_over_time:
            most = min(most, _JOBS_PER_TASK, math.ceil(len(points) / threads))
        size = BLOCK * max(math.ceil(most / BLOCK), 1)
        parts = [slice(k, k + size) for k in range(0, len(points), size)]
        task = partial(_laws, box.band, self._structure.scales, box.schedule, box.rows)
        weighed, missing, steps = [], [], []
        for first in range(0, len(parts), _TASKS_AT_ONCE):
            some = parts[first : first + _TASKS_AT_ONCE]
            done = on_workers(task, [self._jobs(box, points[x], tols[x], floors[x]) for x in some], threads)
            for part, laws in zip(some, done, strict=True):
                weighed.append(box.weighing(list(laws.probabilities), points[part]))
                missing.append(laws.missing)
                steps.append(laws.steps)
        joined = Weighed(*map(np.hstack, zip(*weighed, strict=True)))
        return joined, np.hstack(missing), float(np.concatenate(steps).mean())


@lru_cache(maxsize=8)  # thousands of genes ask the same
def _without_bursts(network: ReactionNetwork) -> StateSpace:
    return StateSpace(with_instant_phases(network))


def _widened(states: np.ndarray, species: int) -> np.ndarray:
    """With no burst under way."""
    return np.pad(states, ((0, 0), (0, species - states.shape[1])))


def _laws(band: Band, scales: Scales, schedule: Schedule, rows: int, jobs: Jobs) -> Laws:
    count, times = len(jobs.tols), int(schedule.outputs.max()) + 1
    padded = np.minimum(np.arange(BLOCK * math.ceil(count / BLOCK)), count - 1)
    laws = Laws(
        np.zeros((times, rows, len(padded))), np.full((times, len(padded)), np.nan), np.zeros(len(padded))
    )
    solve(band, scales, schedule, Jobs(*(x[padded] for x in jobs)), laws)
    return Laws(*(x[..., :count] for x in laws))
