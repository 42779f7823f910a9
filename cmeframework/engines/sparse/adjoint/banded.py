"""The gradient of the log-likelihood of snapshots, for networks of levels and phases.

The pass makes a solve of its own. That must give the value which the banded solver has settled, and else is
repeated with more levels or shorter steps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.snapshots.messages import Messages
from cmeframework.engines.sparse.adjoint import implicit
from cmeframework.engines.sparse.adjoint.timed_scales import TimedScales
from cmeframework.engines.sparse.banded.structure import Band, LevelsAndPhases
from cmeframework.engines.sparse.batched.start import FixedStart
from cmeframework.model import formula
from cmeframework.parallel import on_workers, thread_count
from cmeframework.simulation.lanes import WIDTH
from cmeframework.spaces.state_index import StateIndex

if TYPE_CHECKING:
    from cmeframework.engines.protocol import Settings
    from cmeframework.engines.saving import Saved
    from cmeframework.engines.snapshots.batch import Batch
    from cmeframework.engines.snapshots.cells import Cells

_GROWTH = 1.2  # of the levels, from one box to the next
_LOOSEST_TOL, _TIGHTENING, _FINEST_GRADE = 1e-2, 4.0, 12  # down to 6e-10, near which round-off takes over
# In a fit, gradients only guide steps that the values then judge. They are those of a function which is
# within this of the log-likelihood.
_GUIDING_ERROR = 0.05
_MOST_ATTEMPTS = 8  # each grows the box by a half or more, so they span a factor of 25 in the counts
_MOST_STATES = 2**17  # 16 lanes of their band outgrow every cache
_START_DEPTH, _DEEPEST = 1e-40, 1e-100  # left out of a random start; and resolved, above the steps' haze
_STEPS_AT_ONCE = 32  # on one piece of the tape
_RIM_SHARE = 8  # the top eighth of a stationary law stands for all that lies beyond it
_BESIDE, _SMOOTH = 1e-9, 1e-6  # a rate that changes by less than the second so near a switch does not jump


@dataclass(frozen=True)
class _AdjointBox:
    """`rows` has each state's place among the distinct counts that the cells read."""

    band: Band
    start: np.ndarray | None
    rows: np.ndarray
    messages: Messages

    def summed(self, law: np.ndarray) -> np.ndarray:
        return np.transpose([np.bincount(self.rows, lane) for lane in law.T])


class BandedSlopes:
    """A `BackwardPass` for the points that `BandedSnapshots` has settled."""

    def __init__(self, settings: Settings, names: Sequence[str], cells: Cells) -> None:
        self._settings, self._names, self._cells = settings, tuple(names), cells
        self._network = settings.space.network
        self._boxes: dict[int, _AdjointBox | None] = {}
        self._usual = np.zeros(2, dtype=np.int64)  # the box and the grade that served the last points

    def saved(self) -> Saved:
        return {"usual": self._usual}

    def restore(self, saved: Saved) -> None:
        self._usual = saved.get("usual", self._usual).copy()

    def slopes(self, batch: Batch, rows: np.ndarray) -> np.ndarray:
        slopes, waiting = np.full((len(rows), len(self._names)), np.nan), np.arange(len(rows))
        if self._structure is None:
            return slopes
        number, grade = max(int(self._usual[0]), self._least_box(batch.values(rows[0]))), int(self._usual[1])
        allowed = batch.errors[rows] + batch.tolerances(rows) + _GUIDING_ERROR * batch.is_focused
        if not batch.is_focused:
            grade = math.ceil(math.log(_LOOSEST_TOL / self._settings.tol, _TIGHTENING))
        needed = np.exp(batch.depths[rows]).clip(min=_DEEPEST) * allowed / batch.allowed
        for attempt in range(_MOST_ATTEMPTS):
            if (box := self._box(number)) is None:
                break
            blocks = np.split(waiting, np.arange(WIDTH, len(waiting), WIDTH))
            jobs = [(batch.points[rows[x]], batch.logs[rows[x]], allowed[x], needed[x]) for x in blocks]
            task = partial(self._of_block, box, _LOOSEST_TOL / _TIGHTENING ** min(grade, _FINEST_GRADE))
            done = on_workers(task, jobs, thread_count(self._settings.threads))
            slopes[waiting], misfits, missing = (np.concatenate(x) for x in zip(*done, strict=True))
            is_cramped = (misfits > 1) & (missing > needed[waiting])
            is_rough = (misfits > 1) & ~is_cramped
            if not attempt and batch.is_focused:
                # A tail's logarithm grows at most as the square of the levels.
                has_room = (missing < np.minimum(needed, 1) ** (_GROWTH**2)).all()
                has_slack = (misfits < 1 / (2 * _TIGHTENING)).all()
                changes = [int(is_cramped.any()) - int(has_room), int(is_rough.any()) - int(has_slack)]
                self._usual = np.clip(np.add([number, grade], changes), 0, [number + 1, _FINEST_GRADE])
            number, grade = number + 2 * is_cramped.any(), grade + 2 * is_rough.any()
            if not len(waiting := waiting[misfits > 1]):
                break
        return np.where(self._unseen(batch.points[rows]), np.nan, slopes)

    @cached_property
    def _start(self) -> FixedStart | None:
        return None if isinstance(self._settings.initial, str) else FixedStart(self._settings, _START_DEPTH)

    @cached_property
    def _structure(self) -> LevelsAndPhases | None:
        start = self._start.states if self._start else np.array([[*self._network.initial_counts.values()]])
        return LevelsAndPhases.of(self._settings.space, self._names, start)

    @cached_property
    def _stops(self) -> np.ndarray:
        network, times = self._network, self._cells.times
        are_fixed = network.switch_parameters.isdisjoint(self._names)
        return np.unique([0.0, *times, *(network.switches_between(0, times[-1]) if are_fixed else [])])

    @cached_property
    def _chain_rule(self) -> TimedScales:
        assert self._structure is not None
        return TimedScales(
            self._structure.scale_formulas, self._names, self._stops, not self._jump_parameters
        )

    def _unseen(self, points: np.ndarray) -> np.ndarray:
        """Parameters that are 0, whose step has no scale, and those that move a jump of a rate in time."""
        return (points == 0) | [name in self._jump_parameters for name in self._names]

    @cached_property
    def _jump_parameters(self) -> frozenset[str]:
        """Those that move a switch, unless all rates are continuous there whatever their values."""
        assert self._structure is not None
        network = self._network
        if not (moving := network.switch_parameters.intersection(self._names)):
            return frozenset()
        # Values with no special relation to each other, and none of them 0.
        shifts = np.random.default_rng(0).uniform(0.01, 0.1, len(self._names))
        own = [(name, x) for name, x in zip(self._names, shifts, strict=True) if name in network.parameters]
        network = network.with_parameters(
            **{name: network.parameters[name] * (1 + x) or x for name, x in own}
        )
        times = np.outer(network.switches_between(0, 100 * self._stops[-1])[:100], [1 - _BESIDE, 1 + _BESIDE])
        for scale in self._structure.scale_formulas:
            before, after = np.broadcast_to(formula.evaluate(scale, network.parameters, times), times.shape).T
            if not (len(times) and np.allclose(before, after, rtol=_SMOOTH, atol=_SMOOTH / self._stops[-1])):
                return frozenset(moving)
        return frozenset()

    def _least_box(self, values: dict[str, float]) -> int:
        """It has some room above the start, and above the counts that explain the cells."""
        assert self._structure is not None
        level, species = self._structure.level, self._cells.species
        counts = [self._start.states[:, level].max() if self._start else 0]
        if (name := self._network.species[level]) in species:
            counts.append(self._cells.likeliest_counts(values)[:, species.index(name)].max())
        return math.ceil(math.log(1.1 * max(counts) + 16, _GROWTH))

    def _box(self, number: int) -> _AdjointBox | None:
        if number not in self._boxes:
            self._boxes[number] = self._new_box(math.ceil(_GROWTH**number))
        return self._boxes[number]

    def _new_box(self, levels: int) -> _AdjointBox | None:
        structure, cells = self._structure, self._cells
        assert structure is not None
        if levels * structure.phases > _MOST_STATES or (band := structure.band(levels)) is None:
            return None
        states, start = structure.states(levels), None
        counts = states[:, [self._network.species.index(name) for name in cells.species]]
        index = StateIndex(counts[:0])
        rows = index.add(counts).astype(np.int64)
        if self._start:
            start = np.zeros(len(states))
            start[structure.places(self._start.states)] = self._start.probabilities
        return _AdjointBox(
            band, start, rows, Messages(cells, self._names, [index.states.copy()] * len(cells.times))
        )

    def _of_block(self, box: _AdjointBox, tol: float, job: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        """The slopes; each value's misfit over what is allowed, or NaN if lost; the probability at fault."""
        assert self._structure is not None
        (points, logs, allowed, needed), scales = job, self._structure.scales
        count, size, lanes = len(points), len(box.rows), np.minimum(np.arange(WIDTH), len(points) - 1)
        values = dict(zip(self._names, points[lanes].T, strict=True))
        registers = np.ascontiguousarray(self._structure.registers(values, WIDTH).T)
        clocks = np.repeat([[0.0], [1e-4 * self._stops[-1]], [0.0]], WIDTH, axis=1)
        walk = implicit.Walk(registers, np.empty((size, WIDTH)), clocks, np.full(WIDTH, tol), needed[lanes])
        work = implicit.new_work(box.band, len(scales.is_timed))
        if box.start is None:
            implicit.stationary_law(box.band, scales, registers, work, walk.law)
            clocks[2] = walk.law[-max(size // _RIM_SHARE, box.band.up) :].sum(axis=0)
        else:
            walk.law[:] = box.start[:, None]
        start, slopes = walk.law.copy(), np.full(points.shape, np.nan)
        if (walked := self._forward(box, walk, work)) is None:
            return slopes, np.full(count, np.nan), np.full(count, np.nan)
        sent = box.messages([law[:, :count] for law in walked[0]], points)
        misfits = np.abs(sent.log_likelihood - logs) / allowed + 0 * clocks[2, :count]
        if (misfits <= 1).any():
            times, gains = self._backward(box, registers, work, start, walked[1], sent.messages)
            known = {**self._network.parameters, **values}
            found = self._chain_rule.slopes(known, times, gains)
            slopes[misfits <= 1] = (found[:count] + sent.slopes)[misfits <= 1]
        return slopes, misfits, clocks[2, :count]

    def _forward(
        self, box: _AdjointBox, walk: implicit.Walk, work: implicit.Work
    ) -> tuple[list[np.ndarray], list[list[implicit.StepTape]]] | None:
        """The laws at the cells' times, and the tapes up to each stop; None if they take too much memory."""
        assert self._structure is not None
        laws, memory = [], self._settings.max_memory / 2
        tapes: list[list[implicit.StepTape]] = []
        shapes = (len(box.rows), WIDTH), (WIDTH,), (implicit.STAGES, WIDTH)
        for stop in self._stops.tolist():
            tapes.append([])
            while ((walk.clocks[0] < stop) & np.isfinite(walk.clocks[2])).any():
                tape = implicit.StepTape(*(np.empty((_STEPS_AT_ONCE, *shape)) for shape in shapes))
                taken = implicit.forward_steps(box.band, self._structure.scales, walk, work, stop, tape)
                tapes[-1].append(implicit.StepTape(*(part[:taken] for part in tape)))
                if (memory := memory - tapes[-1][-1].laws.nbytes) < 0:
                    return None
            if stop in self._cells.times:
                laws.append(box.summed(walk.law))
        return laws, tapes

    def _backward(
        self,
        box: _AdjointBox,
        registers: np.ndarray,
        work: implicit.Work,
        start: np.ndarray,
        tapes: list[list[implicit.StepTape]],
        messages: list[np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """The times of the nodes and the derivatives in the scales there, as `TimedScales` takes them."""
        assert self._structure is not None
        scales, message = self._structure.scales, np.zeros(start.shape)
        times, gains = [], []
        for stop in self._stops[::-1].tolist():
            if stop in self._cells.times:
                sent = messages.pop()
                message[:, : sent.shape[1]] += sent[box.rows]
            for tape in reversed(tapes.pop()):
                found = implicit.backward_steps(box.band, scales, registers, work, tape, message)
                times.append(np.where(tape.steps[:, None] > 0, tape.times, np.nan))
                gains.append(found)
        times.append(np.zeros((1, implicit.STAGES, WIDTH)))  # the start counts as a step at time 0
        gains.append(np.zeros((1, implicit.STAGES, len(scales.is_timed), WIDTH)))
        if box.start is None:
            gains[-1][0, 0] = implicit.stationary_gains(box.band, scales, registers, work, start, message)
        return np.concatenate(times[::-1]), np.concatenate(gains[::-1])
