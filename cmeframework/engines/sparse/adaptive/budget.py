"""What a propagation carries, what it may lose, and what it has lost and spent."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

import numpy as np

if TYPE_CHECKING:
    from cmeframework.engines.sparse.adaptive.state_graph import StateGraph
    from cmeframework.engines.sparse.adaptive.tape import TapePart
    from cmeframework.engines.sparse.adaptive.uniformization import Step

States = Callable[[], np.ndarray | None]  # gives some for a message, if the graph does not hold them

_TRIAL_SHARE = 0.004  # of the work allowed, spent before its pace is held against a solve
_EXPONENTIAL_GROWTH = 1.6  # of the pace as the work done doubles: 2 if exponential, √2 if linear
_MOST_GROWTH = 100.0  # that is foreseen


@dataclass(frozen=True)
class SparseVector:
    """Distinct states and their probabilities."""

    states: np.ndarray
    probabilities: np.ndarray

    is_tiled: ClassVar[bool] = False

    def __len__(self) -> int:
        return len(self.probabilities)

    def beside(self, other: SparseVector) -> tuple[np.ndarray, np.ndarray] | None:
        """The probabilities of both, state by state, if that needs no graph."""
        return None


@dataclass(frozen=True)
class ErrorBudget:
    """The probability that may be lost, as weighted by the graph, and the relative error of time steps.

    Under varying rates a single state may have `leniency` times that error, if the whole keeps to it.
    """

    loss: float
    relative: float
    leniency: float = 1.0

    def __mul__(self, share: float) -> ErrorBudget:
        return ErrorBudget(self.loss * share, self.relative * share, self.leniency)


def step_share(fraction_of_time: float, steps_before: int) -> float:
    """A step's part of a budget: half by time, and half by count, for steps that keep growing."""
    return (fraction_of_time + 20 / ((steps_before + 20) * (steps_before + 21))) / 2


@dataclass
class StepStats:
    """Sums over the steps of a propagation. Work is counted in jumps followed."""

    lost: float = 0.0
    boxed: float = 0.0  # the part of `lost` that left a fixed box
    missed: float = 0.0  # the rest of it, weighted by the guide
    relative_error: float = 0.0
    absolute_error: float = 0.0
    round_off: float = 0.0  # in stiff factorisations
    steps: int = 0
    implicit_steps: int = 0
    iterations: int = 0
    work: float = 0.0
    max_states: int = 0
    tape: list[TapePart] = field(default_factory=list)

    def enter(self, graph: StateGraph, step: Step) -> None:
        gone = np.flatnonzero(step.dropped)
        dropped = step.dropped[gone]
        self.lost += dropped.sum()
        if graph.jumps.boxed:
            self.boxed += dropped[graph.jumps.outside(graph.states.take(gone, axis=0))].sum()
        self.missed += dropped @ graph.weight[gone]
        self.relative_error += step.relative_error
        self.absolute_error += step.absolute_error
        self.round_off += step.round_off
        self.steps += 1
        self.iterations += step.iterations
        self.work += step.work
        self.max_states = max(self.max_states, int(np.count_nonzero(step.used)))

    def absorb(self, other: StepStats) -> None:
        self.max_states = max(self.max_states, other.max_states)
        self.tape += other.tape
        for name in vars(other).keys() - {"max_states", "tape"}:
            setattr(self, name, getattr(self, name) + getattr(other, name))

    def check_pace(self, graph: StateGraph, work_to_come: float, states: States = lambda: None) -> None:
        """Refuse a solve that would take far too long."""
        limit = graph.max_work
        if self.work > _TRIAL_SHARE * limit and self.work + work_to_come > limit:
            raise graph.too_large(
                f"would need some {self.work + work_to_come:.0e} operations to finish", states()
            )


class PaceCheck:
    """Judges the work to come by the work per unit of time, and by its growth if that is exponential."""

    def __init__(self, graph: StateGraph, stats: StepStats) -> None:
        self._graph, self._stats = graph, stats
        self._paces: list[tuple[float, float, float]] = []  # the work done, the pace and the time left

    def check(self, pace: float, time_left: float, states: States = lambda: None) -> None:
        self._paces.append((self._stats.work, pace, time_left))
        _, earlier, left = self._paces[bisect_left(self._paces, (self._stats.work / 2,))]
        growth = 1.0
        if pace > _EXPONENTIAL_GROWTH * earlier > 0 and left > time_left:
            rate = math.log(pace / earlier) / (left - time_left)
            growth = math.exp(min(rate * time_left / 2, math.log(_MOST_GROWTH)))
        self._stats.check_pace(self._graph, pace * time_left * growth, states)
