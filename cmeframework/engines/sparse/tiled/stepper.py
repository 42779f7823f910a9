"""Propagation on tiles: by uniformization or, where that is cheaper, by backward differentiation.

What leaks from the tiles or is dropped with them is counted, so the lost mass keeps its meaning.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg.blas import dasum

from cmeframework.engines.sparse.adaptive.budget import PaceCheck, SparseVector, StepStats
from cmeframework.engines.sparse.adaptive.implicit import implicit_work
from cmeframework.engines.sparse.adaptive.uniformization import MOST_TICKS, poisson_weights
from cmeframework.engines.sparse.tiled import FINEST_IMPLICIT_LOSS, kernels
from cmeframework.engines.sparse.tiled.bdf import Multistep
from cmeframework.engines.sparse.tiled.simd import WIDTH
from cmeframework.engines.sparse.tiled.stencil import Stencil
from cmeframework.engines.sparse.tiled.tape import TiledStretch
from cmeframework.engines.sparse.tiled.vector import TiledVector
from cmeframework.engines.sparse.tiled.window import REGROWTH_COST, MovingTiles

if TYPE_CHECKING:
    from cmeframework.engines.sparse.adaptive.state_graph import StateGraph
    from cmeframework.engines.sparse.tiled.growth import Regrowth

_EXPLICIT_VECTORS, _IMPLICIT_VECTORS = 12, 24  # held at once while they move to new tiles
_TRIAL_STEPS = 20  # implicit steps take this many to reach their order and length
_USUAL_STEP_COST = 40  # of an implicit step, in products
_USUAL_STEPS = 200  # implicit ones, for a distribution to move by several times its width
_ERROR_SHARE = 0.95  # of the budget; the rest is for round-off
_TRIAL_COST = _TRIAL_STEPS * _USUAL_STEP_COST


class TiledStepper:
    """Carries a vector over `duration` at the graph's rates. Loss and step error each get `budget`."""

    def __init__(self, graph: StateGraph, vector: SparseVector, duration: float, budget: float) -> None:
        self._graph, self._duration, self._left, self._budget = graph, duration, duration, budget
        self._stats = StepStats()
        self._multistep: Multistep | None = None
        if isinstance(vector, TiledVector):
            self._window, self._p = replace(vector.window), vector.values
            if not graph.propensities.equals(self._stencil.rates):
                self._window.stencil = self._stencil.at(graph.propensities)
            elif vector.history and budget >= FINEST_IMPLICIT_LOSS:
                self._multistep = vector.history.pop()
        else:
            stencil, self._p = Stencil.holding(graph, vector)
            self._window = MovingTiles(stencil, len(stencil))
        self._headroom = 1.02  # the uniform rate over the fastest
        self._patience = 0.0  # explicit products to make before implicit steps are tried again
        self._trial_cost = self._trial_ticks = (
            0.0  # of the latest implicit steps, and of explicit ones instead
        )
        self._stretch, self._stretch_start = 0.0, self._p  # since the last entry in the tape

    def run(self, advance: Callable[[float], object]) -> tuple[SparseVector, StepStats]:
        stats, mass = self._stats, self._p.sum()
        pace = PaceCheck(self._graph, stats)
        while self._left > 0:
            work, left = stats.work, self._left
            if self._multistep is None and self._implicit_may_pay():
                self._close_stretch()
                self._p = self._window.turned(self._graph, self._p)
                self._multistep, self._stretch_start = (
                    Multistep(self._stencil, self._p, 0.5 / self._speed),
                    self._p,
                )
            if self._multistep:
                self._implicit_step(self._multistep)
                stats.check_pace(self._graph, 0.0, self._stencil.sample)  # they lengthen as a law settles
            else:
                self._explicit_step()
                pace.check((stats.work - work) / (left - self._left), self._left, self._stencil.sample)
            stats.max_states = max(stats.max_states, WIDTH * len(self._stencil))
            advance(left - self._left)
        self._close_stretch()
        if self._multistep:
            self._p = np.maximum(self._multistep.p, 0)
        if stats.implicit_steps:  # the linear solver's errors are counted, and need not show as a loss
            self._p = self._p * ((mass - stats.lost) / self._p.sum())
        return TiledVector(self._window, self._p, [self._multistep] if self._multistep else []), stats

    @property
    def _stencil(self) -> Stencil:
        return self._window.stencil

    @property
    def _speed(self) -> float:
        return max(self._stencil.fastest, 1e-3 / self._duration)

    @property
    def _allowed_leak(self) -> float:
        """Per time: what is left of the budget, spread over the time that is left."""
        left = self._budget - self._stats.lost
        return max(left / max(self._left, self._duration / 10), self._budget / self._duration / 10)

    def _allowed_error(self, step: float) -> float:
        """What is left of the budget, shared evenly among the steps to come.

        Steps may lengthen, so no more are expected than have been taken, beyond a usual number.
        """
        to_come = min(self._left / step, self._stats.implicit_steps + _USUAL_STEPS)
        return (_ERROR_SHARE * self._budget - self._stats.absolute_error) / (to_come + _TRIAL_STEPS)

    def _spend(self, products: float) -> None:
        self._stats.work += products * self._stencil.work
        self._window.spend(products)

    def _lose(self, probability: float) -> None:
        self._stats.lost += probability
        self._stats.missed += probability

    def _pass(self, time: float) -> None:
        self._left, self._stretch = self._left - time, self._stretch + time
        self._stats.steps += 1
        self._window.spend(0, time)

    def _explicit_step(self) -> None:
        if self._window.is_stale:
            self._p = self._regrow(self._p, prune=True).carried(self._p)
            self._p = self._window.turned(self._graph, self._p)
        while not (step := self._series()):
            self._headroom = min(self._headroom * 1.15, 2.0)
        self._headroom = max(self._headroom / 1.03, 1.02)
        self._pass(step)
        self._stencil.check(self._p, self._budget)

    def _series(self) -> float:
        """One sum over the ticks of a Poisson clock. Returns its duration, or 0 if new tiles outran it."""
        speed = self._speed * self._headroom
        duration = self._left / math.ceil(speed * self._left / MOST_TICKS)
        cutoff = self._allowed_leak * duration / 20
        weights, tails = poisson_weights(speed * duration, cutoff)
        allowed, lost = 0.9 * self._allowed_leak / speed, max(tails[-1] - weights[-1], 0.0)
        vectors = np.zeros((3, len(self._p)))
        vectors[0] = self._p
        for k, (weight, tail) in enumerate(zip(weights.tolist(), [*tails[1:].tolist(), 0.0], strict=True)):
            while True:
                stencil, now, later = self._stencil, vectors[k % 2], vectors[1 - k % 2]
                matrix = stencil.incoming, stencil.table, stencil.exits, stencil.leaks
                leak = tail * sum(
                    stencil.tiles.run(kernels.tick, *matrix, speed, weight, now, later, vectors[2])
                )
                self._spend(1)
                if leak > allowed:
                    growth = self._regrow(np.maximum(now, later) * tail, prune=False)
                    vectors, self._p = growth.carried(vectors), growth.carried(self._p)
                    if self._stencil.fastest > speed:
                        return 0.0
                # A tick that leaks more than its share is repeated on the new tiles.
                if leak <= max(allowed, cutoff) or len(growth.keys) == len(stencil):
                    break
                weight = 0.0
            lost += leak
        self._stats.iterations += len(weights)
        self._patience -= len(weights)
        self._lose(lost)
        self._p = vectors[2].copy()
        return duration

    def _implicit_may_pay(self) -> bool:
        """Whether a step, guessed from the present change of the distribution, would span enough ticks."""
        if (
            self._patience > 0
            or self._speed * self._left < 2 * _TRIAL_COST
            or self._budget < FINEST_IMPLICIT_LOSS
        ):
            return False
        if not self._stencil.fits(self._graph, len(self._stencil), _IMPLICIT_VECTORS):
            return False
        change = dasum(self._stencil.shifted_product(0.0, self._p, self._stencil.zeros()))
        time_scale = min(1 / max(change, 1e-300), self._left)
        step = time_scale * (self._budget * time_scale / self._duration) ** (1 / 6)
        return bool(self._speed * step > _USUAL_STEP_COST)

    def _implicit_step(self, multistep: Multistep) -> None:
        multistep.end_within(self._left)
        if multistep.leak > self._allowed_leak / 2 or self._window.is_stale:
            self._move(multistep, multistep.prediction())
        while True:
            attempt = multistep.attempt(self._allowed_error(multistep.step))
            self._spend(attempt.cost)
            self._stats.iterations += attempt.products
            self._trial_cost += attempt.cost
            if not attempt.excess <= 1:
                multistep.shorten(attempt)
            elif attempt.leak > 3 * self._allowed_leak:
                self._move(multistep, attempt.end)
            else:
                break
            self._stats.check_pace(self._graph, 0.0, self._stencil.sample)
        self._stencil.check(attempt.end, self._budget)
        step = self._left if multistep.step > self._left * (1 - 1e-9) else multistep.step
        self._lose(attempt.leak * step)
        self._stats.absolute_error += attempt.error
        self._stats.implicit_steps += 1
        self._trial_ticks += self._speed * step
        self._pass(step)
        multistep.take(attempt, self._allowed_error(step))
        if multistep.steps % _TRIAL_STEPS == 0:
            if multistep.steps > _TRIAL_STEPS and self._trial_cost > 1.3 * self._trial_ticks:
                self._close_stretch()
                self._p, self._multistep = np.maximum(multistep.p, 0), None
                self._patience = 2 * _TRIAL_COST + self._stats.work / self._stencil.work / 2
            self._trial_cost = self._trial_ticks = 0.0

    def _move(self, multistep: Multistep, ahead: np.ndarray) -> None:
        """To tiles that hold the distribution both now and `ahead`."""
        growth = self._regrow(np.maximum(np.abs(ahead), multistep.p), prune=True)
        multistep.move(self._stencil, growth)
        self._stretch_start = np.maximum(multistep.p, 0)

    def _regrow(self, guide: np.ndarray, prune: bool) -> Regrowth:
        if prune:
            self._close_stretch()
        self._stats.work += REGROWTH_COST * self._stencil.work
        vectors = _IMPLICIT_VECTORS if self._multistep else _EXPLICIT_VECTORS
        growth = self._window.regrow(self._graph, guide, self._allowed_leak, vectors, prune)
        if prune:
            self._lose(growth.dropped(self._multistep.p if self._multistep else self._p))
        return growth

    def _close_stretch(self) -> None:
        if self._stretch:
            stencil, ends = self._stencil, None
            if self._multistep and self._factorisation_pays():
                ends = self._stretch_start, np.maximum(self._multistep.p, 0)
            self._stats.tape.append(TiledStretch(stencil, self._stretch, ends))
        self._stretch = 0.0

    def _factorisation_pays(self) -> bool:
        """Whether the way back through the stretch is cheaper by a sparse LU than by uniformization."""
        stencil, graph = self._stencil, self._graph
        work = implicit_work(stencil.sample(), graph.jumps.dimension, graph.max_memory, WIDTH * len(stencil))
        return 4 * work < WIDTH * stencil.work * self._speed * self._stretch
