"""Propagation with constant rates: the choice of steps, and of the scheme that takes them."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from cmeframework.engines.sparse import tiled
from cmeframework.engines.sparse.adaptive.budget import (
    ErrorBudget,
    PaceCheck,
    SparseVector,
    StepStats,
    step_share,
)
from cmeframework.engines.sparse.adaptive.implicit import FINEST_RELATIVE_ERROR, implicit_step, implicit_work
from cmeframework.engines.sparse.adaptive.state_graph import StateGraph, padded
from cmeframework.engines.sparse.adaptive.tape import ConstantRates
from cmeframework.engines.sparse.adaptive.uniformization import MOST_TICKS, Step, uniformized

_DEEPEST_IMPLICIT_LOSS = 1e-30  # implicit steps keep no digits further down
_CHEAP_WORK = 3e8  # explicit steps, whose error is known exactly, do all that costs less
_MANY_STATES = 30_000  # the kernel then outweighs the Python around a step
# Tiles take over from this many states, below which the Python around a product costs more than the product,
# if the list would take a tenth of a second, which pays for making them. Very many states go there at once.
_LEAST_TILED_STATES, _LEAST_TILED_WORK, _MOST_LISTED_STATES = 2000, 6e7, 50_000
_STIFF_TICKS = 1e4  # beyond this, a sparse LU may be cheaper than uniformization on tiles
_GROWING_STEPS = 30  # implicit steps may be still growing until then, so their pace means little


class Stepper:
    """Carries a vector over `duration` at the graph's rates, by explicit or, if cheaper, implicit steps."""

    def __init__(self, graph: StateGraph, vector: SparseVector, duration: float, budget: ErrorBudget) -> None:
        self._graph, self._duration, self._budget, self._stats = graph, duration, budget, StepStats()
        self._start, self._left, self._may_tile = vector, duration, graph.is_uniform
        self._probabilities: np.ndarray = np.zeros(0)
        self._fastest = 0.0  # among the states in use
        # Explicit steps: the uniform rate over the fastest, and the ticks in a step.
        self._headroom, self._ticks = 1.5, 64.0
        # Implicit steps: the next one's length (0 while there are none), its spare states over its live
        # ones, and the explicit work to do before trying again.
        self._horizon, self._margin, self._patience = 0.0, 1.0, 0.0
        self._pace = PaceCheck(graph, self._stats)
        # The explicit steps since the last entry in the tape.
        self._used, self._stretch = np.zeros(0, dtype=bool), 0.0

    def run(
        self, advance: Callable[[float], object] = lambda duration: None
    ) -> tuple[SparseVector, StepStats]:
        is_large = self._start.is_tiled or len(self._start) > _MOST_LISTED_STATES
        if is_large and (end := self._on_tiles(self._start, advance)):
            return end, self._stats
        self._enter_list()
        while self._left > 0 and self._probabilities.any():
            if self._tiles_pay() and (end := self._on_tiles(self._vector(), advance)):
                return end, self._stats
            step = (self._implicit_step() if self._implicit_pays() else None) or self._explicit_step()
            self._stats.enter(self._graph, step)
            self._probabilities, self._left = step.probabilities, self._left - step.duration
            advance(step.duration)
            if self._left > 0:
                self._forget_trail(step)
        self._close_stretch()
        return self._vector(), self._stats

    def _vector(self) -> SparseVector:
        live = np.flatnonzero(self._probabilities)
        return SparseVector(self._graph.states.take(live, axis=0), self._probabilities[live])

    def _enter_list(self) -> None:
        graph, vector = self._graph, self._start
        numbers = graph.add(vector.states)
        self._probabilities = np.bincount(numbers, vector.probabilities, len(graph)).astype(float)
        live = numbers[vector.probabilities * graph.weight[numbers] > self._budget.loss / 1e3]
        graph.surround(live, 0)
        self._fastest = graph.exit[live].max(initial=0)

    def _tiles_pay(self) -> bool:
        if not self._may_tile or (size := np.count_nonzero(self._probabilities)) < _LEAST_TILED_STATES:
            return False
        return bool(size > _MOST_LISTED_STATES or self._explicit_work(self._left) > _LEAST_TILED_WORK)

    def _on_tiles(self, vector: SparseVector, advance: Callable[[float], object]) -> SparseVector | None:
        """The rest of the way, unless tiles cannot serve."""
        may_tile, self._may_tile = self._may_tile, False
        loss = max(self._budget.loss - self._stats.missed, self._budget.loss / 10)
        if not (may_tile and tiled.compiles()):
            return None
        if loss < tiled.FINEST_IMPLICIT_LOSS and not vector.is_tiled and self._suits_factorisation(vector):
            return None
        from cmeframework.engines.sparse.tiled.stepper import TiledStepper

        try:
            end, stats = TiledStepper(self._graph, vector, self._left, loss).run(advance)
        except tiled.NoTiles:
            return None
        self._close_stretch()
        self._stats.absorb(stats)
        return end

    def _suits_factorisation(self, vector: SparseVector) -> bool:
        graph = self._graph
        is_stiff = graph.sampled_rates(vector.states).sum(axis=1).max() * self._left > _STIFF_TICKS
        return is_stiff and implicit_work(vector.states, graph.jumps.dimension, graph.max_memory) < math.inf

    def _share(self, duration: float) -> float:
        return step_share(duration / self._duration, self._stats.steps)

    def _explicit_step(self) -> Step:
        while True:
            speed = max(self._fastest * self._headroom, 1e-3 / self._left)
            last = speed * self._left < min(1.5 * self._ticks, MOST_TICKS)
            duration = self._left if last else self._ticks / speed
            loss = self._budget.loss * self._share(duration)
            step, fastest = uniformized(self._graph, self._probabilities, speed, duration, loss)
            if step is not None:
                break
            self._fastest, self._ticks = fastest, max(self._ticks * 0.7, 32)
            self._headroom = min(max(self._headroom, 1.15) * 1.15, 2.0)
        growth = max(fastest / self._fastest, 1.0) if self._fastest else 1.0
        self._fastest, self._headroom = fastest, min(1.04 * growth**1.5, 2.0)
        # Where the states are many, short steps keep the graph and the uniform rate close to what is needed.
        self._ticks = min(2 * self._ticks, MOST_TICKS if len(self._graph) < _MANY_STATES else MOST_TICKS / 3)
        self._patience -= step.work
        self._used, self._stretch = padded(self._used, len(step.used)) | step.used, self._stretch + duration
        if not self._horizon:
            self._pace.check(step.work / duration, self._left - duration)
        return step

    def _explicit_work(self, duration: float) -> float:
        per_tick = np.count_nonzero(self._probabilities) * (self._graph.rates.shape[1] + 2) + 500
        return 1.3 * self._fastest * duration * per_tick

    def _implicit_work(self, numbers: np.ndarray) -> float:
        return implicit_work(self._graph.states[numbers], self._graph.jumps.dimension, self._graph.max_memory)

    def _implicit_pays(self) -> bool:
        explicit = self._explicit_work(self._left)
        if self._patience > 0 or not self._stats.steps or explicit < _CHEAP_WORK:
            return False
        work = 2 * self._implicit_work(np.flatnonzero(self._probabilities))
        if explicit < work * (1 if self._horizon else 8):
            self._horizon, self._patience = 0.0, min(work / 4, _CHEAP_WORK)
        elif not self._horizon:
            self._horizon = self._left * min(2 * work / explicit, 1)
        return self._horizon > 0

    def _implicit_step(self) -> Step | None:
        """None if no step succeeds. The next attempt then has a shorter horizon or more spare states."""
        graph, horizon = self._graph, self._left if self._left < 1.3 * self._horizon else self._horizon
        score = self._probabilities * graph.weight[: len(self._probabilities)]
        core = np.flatnonzero(score >= min(self._implicit_budget(0.0).loss / len(score), score.max()))
        support = graph.surround(core, int((len(core) + 50) * (1 + self._margin)), layers=2)
        start, work = padded(self._probabilities, len(graph)), self._implicit_work(support)
        if work == math.inf:
            self._horizon, self._patience = 0.0, _CHEAP_WORK + self._stats.work / 2
            return None
        step, cramped = implicit_step(graph, start, support, horizon, self._implicit_budget)
        self._stats.work += work
        self._stats.check_pace(graph, 0.0)
        self._plan_implicit(horizon, step.duration if step else 0.0, cramped, work)
        if step:
            self._fastest = graph.exit[core].max()
            self._stats.implicit_steps += 1
            self._close_stretch()
            laws = start[step.used], step.probabilities[step.used]
            self._stats.tape.append(
                ConstantRates(graph.states[step.used], graph.propensities, step.duration, laws)
            )
            if self._stats.implicit_steps > _GROWING_STEPS and step.duration < horizon:
                self._pace.check(work / step.duration, self._left - step.duration)
        return step

    def _implicit_budget(self, duration: float) -> ErrorBudget:
        loss, share = max(self._budget.loss, _DEEPEST_IMPLICIT_LOSS), self._share(duration)
        return ErrorBudget(loss * share / 3, max(self._budget.relative * share, FINEST_RELATIVE_ERROR))

    def _plan_implicit(self, horizon: float, achieved: float, cramped: bool, work: float) -> None:
        self._horizon = 3 * horizon if achieved == horizon else max(1.3 * achieved, horizon / 8)
        starved = cramped and achieved < horizon / 3
        self._margin = min(2 * self._margin, 16) if starved else max(0.8 * self._margin, 1.0)
        if self._explicit_work(max(achieved, self._horizon / 2)) < work:
            self._horizon, self._patience = 0.0, min(4 * work, 3 * _CHEAP_WORK) + self._stats.work / 2

    def _forget_trail(self, step: Step) -> None:
        live = np.flatnonzero(step.probabilities + step.dropped)
        if len(self._graph) > 1.6 * len(live) + 4000:
            self._close_stretch()
            numbers = self._graph.keep(live)
            self._probabilities = np.bincount(numbers, step.probabilities[live], len(self._graph))

    def _close_stretch(self) -> None:
        if self._stretch:
            states = self._graph.states.take(np.flatnonzero(self._used), axis=0)
            self._stats.tape.append(ConstantRates(states, self._graph.propensities, self._stretch))
        self._used, self._stretch = np.zeros(0, dtype=bool), 0.0
