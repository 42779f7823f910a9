"""Propagation through switches, timed events and rates that vary with time."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.sparse import magnus
from cmeframework.engines.sparse.adaptive.budget import ErrorBudget, SparseVector, StepStats, step_share
from cmeframework.engines.sparse.adaptive.rates import Rates
from cmeframework.engines.sparse.adaptive.state_graph import StateGraph
from cmeframework.engines.sparse.adaptive.stepper import Stepper
from cmeframework.engines.sparse.adaptive.tape import TimedEvent
from cmeframework.engines.sparse.bursts.stepper import BurstStepper
from cmeframework.errors import SolverError
from cmeframework.progress import progress
from cmeframework.spaces.state_index import merged

if TYPE_CHECKING:
    from cmeframework.model.events import Reset

_FINEST_TIME_ERROR = 1e-12  # of one step
_DEEPEST_TIME_LOSS = 1e-30  # rarer states would hold the steps down without end
_CALL_WORK = 2e6  # what the Python around one Magnus step costs, in jumps followed


def propagate(
    graph: StateGraph, vector: SparseVector, start: float, end: float, budget: ErrorBudget
) -> tuple[SparseVector, StepStats]:
    """Carry a vector through (start, end]."""
    network, stats = graph.jumps.network, StepStats()
    parts = list(magnus.intervals(network, start, end))
    resets = {reset.time: reset for reset in network.resets}
    with progress("Solving", end - start) as advance:
        for low, high in parts:
            share = budget * (((high - low) / (end - start) + 1 / len(parts)) / 2)
            rates = Rates(network, tuple(network.propensities_between(low, high)), ((low + high) / 2,))
            if rates.varying:
                vector, spent = _MagnusStepper(graph, rates, low, high, share).run(vector, advance)
            else:
                graph.use(rates)
                vector, spent = _stepper(graph)(graph, vector, high - low, share).run(advance)
            stats.absorb(spent)
            if high in resets:
                vector = _relocated(graph, vector, resets[high], stats)
    return vector, stats


def _stepper(graph: StateGraph) -> type[Stepper | BurstStepper]:
    return BurstStepper if graph.jumps.network.bursts else Stepper


def _relocated(graph: StateGraph, vector: SparseVector, reset: Reset, stats: StepStats) -> SparseVector:
    states, probabilities = merged(reset.apply(vector.states), vector.probabilities)
    outside = graph.jumps.outside(states)
    lost = probabilities[outside].sum()
    stats.absorb(StepStats(lost=lost, boxed=lost, tape=[TimedEvent(vector.states, reset)]))
    return SparseVector(states[~outside], probabilities[~outside])


class _MagnusStepper:
    """Magnus steps through an interval, each checked against two of half the length."""

    def __init__(
        self, graph: StateGraph, rates: Rates, start: float, end: float, budget: ErrorBudget
    ) -> None:
        self._graph, self._rates, self._start, self._end, self._budget = (
            graph,
            rates,
            start,
            end,
            budget,
        )

    def run(self, vector: SparseVector, advance: Callable[[float], object]) -> tuple[SparseVector, StepStats]:
        knots = magnus.resolving_knots(partial(self._rates.curves, vector.states), self._start, self._end)
        stats, time, length, count = StepStats(), self._start, self._end - self._start, 0
        while time < self._end and len(vector):
            knot = knots[np.searchsorted(knots, time, side="right")]
            stop = knot if time + 1.1 * length >= knot else time + length
            share = step_share((stop - time) / (self._end - self._start), count)
            result, spent, ratio = self._attempt(vector, time, stop, share)
            proposal = (stop - time) * np.clip(0.85 * ratio ** (-1 / magnus.ORDER), 0.2, 3.0)
            length = max(proposal, length) if ratio <= 1 and stop == knot else proposal
            if ratio <= 1:
                advance(stop - time)
                stats.absorb(spent)
                stats.check_pace(self._graph, spent.work * (self._end - stop) / length)
                vector, time, count = result, stop, count + 1
            elif stop - time < 1e-13 * self._end:
                raise SolverError(
                    f"The rates change too abruptly near time {time:.6g}. "
                    "Write a jump as a piecewise law or an event."
                )
        return vector, stats

    def _attempt(
        self, vector: SparseVector, time: float, stop: float, share: float
    ) -> tuple[SparseVector, StepStats, float]:
        """The result of two half steps, and its error over the error allowed."""
        budget = self._budget * share
        coarse, trial = self._steps(vector, np.array([time, stop]), budget * 0.5)
        fine, spent = self._steps(vector, np.linspace(time, stop, 3), budget * 0.5)
        errors, sizes = self._errors(coarse, fine)
        relative = max(budget.relative, _FINEST_TIME_ERROR)
        free = relative * budget.leniency * sizes
        excess = np.maximum(errors - free, 0).sum()
        spent.absolute_error += excess
        spent.relative_error += (errors.sum() - excess) / max(sizes.sum(), 1e-300)
        spent.work += trial.work + _CALL_WORK
        loss = max(budget.loss, _DEEPEST_TIME_LOSS * share)
        return (
            fine,
            spent,
            max(_error_ratio(errors, free, loss), errors.sum() / (relative * sizes.sum() + loss)),
        )

    def _steps(
        self, vector: SparseVector, knots: np.ndarray, budget: ErrorBudget
    ) -> tuple[SparseVector, StepStats]:
        stats, share = StepStats(), budget * (1 / (2 * len(knots) - 2))
        for low, high in pairwise(knots):
            for half in self._rates.magnus_halves(low, high):
                self._graph.use(half)
                vector, spent = _stepper(self._graph)(self._graph, vector, (high - low) / 2, share).run()
                stats.absorb(spent)
        return vector, stats

    def _errors(self, coarse: SparseVector, fine: SparseVector) -> tuple[np.ndarray, np.ndarray]:
        """Each state's estimated error in `fine`, and its probability, both weighted by the guide."""
        graph = self._graph
        if both := coarse.beside(fine):
            rough, good = both
        else:
            numbers = [graph.add(vector.states) for vector in (coarse, fine)]
            rough, good = (
                np.bincount(where, vector.probabilities, len(graph)) * graph.weight[: len(graph)]
                for where, vector in zip(numbers, (coarse, fine), strict=True)
            )
        return np.abs(good - rough) / 4, good  # in the limit of short steps, the divisor would be 15


def _error_ratio(errors: np.ndarray, free: np.ndarray, loss: float) -> float:
    """Roughly, the least factor on the `free` errors and the `loss` with which they cover the errors."""
    factors = 2.0 ** np.arange(-8, 13, 0.25)
    enough = bisect_left(factors, True, key=lambda x: np.maximum(errors - x * free, 0).sum() <= x * loss)
    return float(factors[min(enough, len(factors) - 1)])
