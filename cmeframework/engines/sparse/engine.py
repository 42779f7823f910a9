"""The sparse engine: an adaptive finite state projection behind the engine protocol.

The master equation restricted to a set J of states, dq/dt = A_J q, gives q ≤ p at every state, and
1 - Σ q is exactly what the probabilities lack in all (Munsky and Khammash, 2006). Here J follows the
probability: a state is added when probability arrives, and dropped when it falls below a threshold.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmeframework.engines.distribution import Distribution
from cmeframework.engines.evaluation import ERROR_PER_TOL, Evaluator
from cmeframework.engines.forward_backward import LostReading
from cmeframework.engines.listed import (
    ListEngine,
    SparseDistribution,
    SparseMessage,
    normalised,
    with_idle_counters,
)
from cmeframework.engines.protocol import Engine, ErrorEstimate, Interval, Message, Reading, Settings
from cmeframework.engines.reachability import first_impossible
from cmeframework.engines.registry import EngineChoice
from cmeframework.engines.snapshots.cells import Cells
from cmeframework.engines.snapshots.evaluator import SnapshotEvaluator
from cmeframework.engines.sparse.adaptive.budget import ErrorBudget, SparseVector, StepStats
from cmeframework.engines.sparse.adaptive.guide import ReadingGuide
from cmeframework.engines.sparse.adaptive.propagation import propagate
from cmeframework.engines.sparse.adaptive.start import independent_start, listed
from cmeframework.engines.sparse.adaptive.state_graph import StateGraph
from cmeframework.engines.sparse.adaptive.tape import Tape
from cmeframework.engines.sparse.bursts.stationary import stationary_law_with_bursts
from cmeframework.engines.sparse.stationary.search import stationary_law
from cmeframework.errors import ModelError
from cmeframework.spaces.jumps import Jumps

_LOSS_SHARE = 0.5  # of tol
_OUTLINE_ERROR = 0.1  # of the time steps: it moves the edge of a law's tail by a count or so
_USUAL_FIT = 1e-3  # first guess of a reading's likelihood, as a fraction of the best state's
_DEEPEST_BUDGET = 1e-285  # leaves room above 1e-308 to share it among steps and states
RAREST_FIT = 1e-240  # of a reading; leaves room above the deepest budget for any tol
_SUSPICIOUS_BUDGET = 1e-12  # a reading that is still out of reach is worth the milliseconds of a proof
_DEEPENING = 1.7  # power on the budget: seven tries span the doubles, and the last costs most of all


@dataclass(frozen=True)
class _Propagation:
    """A propagation, the loss it was allowed, and its reading's likelihood over the best state's."""

    end: SparseVector
    stats: StepStats
    budget: float
    fit: float = 1.0


@dataclass(frozen=True)
class _Lookahead:
    """What an interval that stopped short of a reading has learnt for the next, which starts from `start`."""

    reading: Reading
    start: np.ndarray
    known: _Propagation
    reaches_reading: bool  # whether `known` is the whole rest of the way


class SparseEngine(ListEngine):
    """Solves on a list of reachable states that grows and shrinks with the probability.

    Parameters
    ----------
    max_work
        An interval is given up after following about so many jumps. By default the limit follows
        `settings.max_memory`.
    on_shortfall
        Called before an interval is redone more deeply, with the logarithm of the reading's truncated
        likelihood and the probability that was lost. It may raise, if that settles the matter.
    step_tols
        If above `settings.tol`: the relative errors allowed to time steps, in all and at a single state. A
        solve for rare states then need not take steps as accurate as its loss is small.
    """

    name = "sparse"
    takes_bursts = True
    finest_tol = 1e-60  # pruning, unlike rounding, has no limit; this leaves room for a rare reading below it

    def __init__(
        self,
        settings: Settings,
        max_work: float | None = None,
        on_shortfall: Callable[[float, float], None] = lambda *_: None,
        step_tols: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        super().__init__(settings)
        self._max_work = min(filter(None, (max_work, settings.max_work)), default=None)
        self._on_shortfall = on_shortfall
        self._network = settings.space.network
        self._jumps, self._tol = Jumps(settings.space), settings.tol * _LOSS_SHARE
        self._relative = max(self._tol, step_tols[0] * _LOSS_SHARE)
        self._leniency = max(step_tols[1] * _LOSS_SHARE / self._relative, 1.0)
        self._lookahead: _Lookahead | None = None
        self._last_end: SparseVector | None = None  # on its tiles, for an interval that goes on from it
        self._spare_graphs: list[StateGraph] = []

    def start(self) -> SparseDistribution:
        initial = self.settings.initial
        if isinstance(initial, str):
            return self.stationary()
        given = initial if isinstance(initial, Distribution) else None
        vector = independent_start(self.settings) if given is None else listed(given, self.settings)
        inside = ~self._jumps.outside(vector.states)
        if not inside.any():
            raise ModelError("The initial distribution lies outside the box. Give larger sizes, or none.")
        vector = SparseVector(vector.states[inside], vector.probabilities[inside])
        lost, error = (0.0, ErrorEstimate()) if given is None else (given.lost_mass, given.error)
        cut = max(1 - vector.probabilities.sum() - lost, 0.0)
        return self._distribution(vector, 0.0, lost + cut, error + ErrorEstimate(truncation=cut))

    def stationary(self) -> SparseDistribution:
        find = stationary_law_with_bursts if self._network.bursts else stationary_law
        vector, error = find(self.settings.without_counters())
        vector = replace(vector, states=with_idle_counters(vector.states, self._network))
        return self._distribution(vector, 0.0, 0.0, error)

    def forward(self, start: Distribution, until: float, ahead: Reading | None = None) -> Interval:
        vector, tol, last = listed(start, self.settings), self._tol, self._last_end
        if last is not None and last.probabilities is vector.probabilities:
            vector = last
        if until == start.time:
            return Interval(
                start, self._distribution(vector, until, start.lost_mass, start.error), Tape((), tol)
            )
        if ahead is not None:
            propagation = self._towards(ahead, vector, start.time, until)
        else:
            propagation = self._propagation(vector, start.time, until, tol, None)
        end, stats, fit = propagation.end, propagation.stats, propagation.fit
        self._last_end = end if end.is_tiled else None
        error = ErrorEstimate(
            truncation=float(min(stats.missed / fit, 1.0) + stats.boxed),
            rounding=2 * math.ulp(1.0) * math.sqrt(stats.iterations) + float(stats.round_off),
            time=float(min(stats.relative_error + stats.absolute_error / fit, 1.0)),
        )
        effort = {
            name: int(getattr(stats, name))
            for name in ("steps", "implicit_steps", "iterations", "max_states")
        }
        lost = max(start.lost_mass + stats.lost, 1 - end.probabilities.sum())
        result = self._distribution(end, until, min(lost, 1.0), start.error + error)
        return Interval(start, result, Tape(tuple(stats.tape), propagation.budget, stats.work), effort)

    def outline(self, start: Distribution, until: float) -> Distribution:
        vector, graph = listed(start, self.settings), self._take_graph(None)
        end, stats = propagate(graph, vector, start.time, until, ErrorBudget(self._tol, _OUTLINE_ERROR))
        self._leave_graph(graph, end)
        error = ErrorEstimate(truncation=float(stats.lost), time=_OUTLINE_ERROR)
        return self._distribution(end, until, min(start.lost_mass + stats.lost, 1.0), start.error + error)

    def backward(
        self, interval: Interval, message: Message | None, reading: Reading | None = None
    ) -> SparseMessage:
        states = listed(interval.end, self.settings).states
        logs = self.log_likelihoods(reading, states, message)
        return interval.tape.carry_back(SparseMessage.from_logs(states, logs), self._jumps, self.settings.tol)

    def for_rare_readings(self, readings: Sequence[Reading]) -> Engine | None:
        from cmeframework.engines.sparse.extended.engine import resolving_engine

        settings = replace(self.settings, tol=self._relative / _LOSS_SHARE)
        return None if self._network.bursts else resolving_engine(settings, readings, self._max_work)[0]

    @classmethod
    def course_likelihood(
        cls, choice: EngineChoice, names: Sequence[str], readings: Sequence[Reading]
    ) -> Evaluator:
        from cmeframework.engines.sparse.courses.evaluator import CourseEvaluator

        if choice.settings.space.network.bursts:
            return super().course_likelihood(choice, names, readings)
        return CourseEvaluator(
            replace(choice.capped, tol=min(choice.settings.tol * ERROR_PER_TOL, 0.1)), names, readings
        )

    @classmethod
    def snapshot_likelihood(
        cls, choice: EngineChoice, names: Sequence[str], cells: Cells
    ) -> SnapshotEvaluator:
        from cmeframework.engines.sparse.snapshots.solvers import backward_passes, snapshot_solvers

        solvers, passes = snapshot_solvers(choice, names, cells), backward_passes(choice, names, cells)
        return SnapshotEvaluator(cells, names, choice.settings.tol, solvers, passes)

    def _distribution(
        self, vector: SparseVector, time: float, lost: float, error: ErrorEstimate
    ) -> SparseDistribution:
        return SparseDistribution(
            self._network, time, float(lost), error, vector.states, vector.probabilities
        )

    def _take_graph(self, guide: ReadingGuide | None) -> StateGraph:
        """The graph of the last interval, unless another thread has it."""
        try:
            graph = self._spare_graphs.pop()
        except IndexError:
            graph = StateGraph.empty(self.settings, self._max_work)
        graph.follow(guide)
        return graph

    def _leave_graph(self, graph: StateGraph, end: SparseVector) -> None:
        """Keep the surroundings of an interval's end, where the next interval is likely to start."""
        if np.count_nonzero(graph.exit[: len(graph)] < np.inf) > 1.5 * len(end.states) + 2000:
            graph.keep(graph.add(end.states))
        self._spare_graphs[:] = [graph]

    def _propagation(
        self, vector: SparseVector, start: float, until: float, budget: float, guide: ReadingGuide | None
    ) -> _Propagation:
        graph = self._take_graph(guide)
        end, stats = propagate(
            graph, vector, start, until, ErrorBudget(budget, self._relative, self._leniency)
        )
        self._leave_graph(graph, end)
        return _Propagation(end, stats, budget)

    def _towards(self, reading: Reading, vector: SparseVector, start: float, until: float) -> _Propagation:
        """Propagate with a loss that is small beside the reading's probability."""
        lookahead, guide = self._lookahead, ReadingGuide(self._network, reading, vector.states)
        if not (lookahead and lookahead.reading is reading and lookahead.start is vector.probabilities):
            propagation, rest = self._deep_enough(reading, guide, vector, start, until)
            self._lookahead = _Lookahead(reading, propagation.end.probabilities, rest, reaches_reading=True)
            return propagation
        if lookahead.reaches_reading and until == reading.time:
            return lookahead.known
        propagation = replace(
            self._propagation(vector, start, until, lookahead.known.budget, guide), fit=lookahead.known.fit
        )
        self._lookahead = _Lookahead(
            reading, propagation.end.probabilities, propagation, reaches_reading=False
        )
        return propagation

    def _deep_enough(
        self, reading: Reading, guide: ReadingGuide, vector: SparseVector, start: float, until: float
    ) -> tuple[_Propagation, _Propagation]:
        """The ways to `until` and on to the reading, with ever smaller budgets until it is resolved."""
        graph, tol = self._take_graph(guide), self._relative
        budget, is_reachable = max(tol * _USUAL_FIT, _DEEPEST_BUDGET), False
        while True:
            middle, first = propagate(graph, vector, start, until, ErrorBudget(budget, tol))
            end, second = propagate(graph, middle, until, reading.time, ErrorBudget(budget, tol))
            log_total = normalised(end.probabilities, self.log_likelihoods(reading, end.states))[1]
            near = np.concatenate([end.states, graph.states[graph.weight[: len(graph)] > 0]])
            fit = math.exp(log_total - guide.log_peak(near)) if log_total > -np.inf else 0.0
            missed = first.missed + second.missed
            if missed <= 2 * tol * fit and fit > RAREST_FIT:
                break
            self._on_shortfall(log_total, missed + _DEEPEST_BUDGET)
            if budget <= _DEEPEST_BUDGET or missed == 0:
                raise LostReading(reading)
            if log_total == -np.inf and budget < _SUSPICIOUS_BUDGET and not is_reachable:
                if first_impossible(self.settings, [reading], vector.states, start):
                    raise LostReading(reading)
                is_reachable = True
            # While the reading is out of reach, its fit says nothing about the depth that is needed.
            budget = max(min(tol * fit, budget) / 4, min(budget, 1e-8) ** _DEEPENING, _DEEPEST_BUDGET)
        self._leave_graph(graph, end)
        return _Propagation(middle, first, budget, fit), _Propagation(end, second, budget, fit)
