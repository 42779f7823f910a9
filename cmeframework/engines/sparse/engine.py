"""The sparse engine: an adaptive finite state projection behind the engine protocol."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmeframework.engines.distribution import Distribution
from cmeframework.engines.evaluation import ERROR_PER_TOL, Evaluator
from cmeframework.engines.listed import SparseDistribution
from cmeframework.engines.protocol import Engine, ErrorEstimate, Interval, Message, Reading, Settings
from cmeframework.engines.registry import EngineChoice
from cmeframework.engines.sparse.adaptive.budget import ErrorBudget, SparseVector, StepStats
from cmeframework.engines.sparse.adaptive.guide import ReadingGuide, log_likelihoods
from cmeframework.engines.sparse.adaptive.propagation import propagate
from cmeframework.engines.sparse.adaptive.rates import Rates
from cmeframework.engines.sparse.adaptive.start import independent_start, listed
from cmeframework.engines.sparse.adaptive.state_graph import StateGraph
from cmeframework.engines.sparse.adaptive.tape import SparseMessage, Tape
from cmeframework.engines.sparse.stationary.search import stationary_law
from cmeframework.errors import CMEWarning, ModelError
from cmeframework.spaces.jumps import Jumps

_LOSS_SHARE = 0.5  # of tol
_USUAL_FIT = 1e-3  # first guess of a reading's likelihood, as a fraction of the best state's
_DEEPEST_BUDGET = 1e-285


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


class SparseEngine(Engine):
    """Solves on a list of reachable states that grows and shrinks with the probability.

    With `max_work`, the engine is for rough probes: it gives an interval up after following about that many
    jumps, and does not warn. By default, the limit follows `settings.max_memory`.
    """

    name = "sparse"
    distribution_class = SparseDistribution
    finest_tol = 1e-60  # pruning, unlike rounding, has no limit; this leaves room for a rare reading below it

    def __init__(self, settings: Settings, max_work: float | None = None) -> None:
        super().__init__(settings)
        self._max_work = max_work
        self._network = settings.space.network
        self._jumps, self._tol = Jumps(settings.space), settings.tol * _LOSS_SHARE
        self._lookahead: _Lookahead | None = None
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
        vector, error = stationary_law(self.settings)
        return self._distribution(vector, 0.0, 0.0, error)

    def forward(self, start: Distribution, until: float, ahead: Reading | None = None) -> Interval:
        vector, tol = listed(start, self.settings), self._tol
        if until == start.time:
            return Interval(
                start, self._distribution(vector, until, start.lost_mass, start.error), Tape((), tol)
            )
        if ahead is not None:
            propagation = self._towards(ahead, vector, start.time, until)
        else:
            propagation = self._propagation(vector, start.time, until, tol, None)
        end, stats, fit = propagation.end, propagation.stats, propagation.fit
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

    def weigh(self, distribution: Distribution, reading: Reading) -> tuple[Distribution, float]:
        vector = listed(distribution, self.settings)
        return self._product(
            distribution, vector, log_likelihoods(reading.factors, self._network, vector.states)
        )

    def backward(
        self, interval: Interval, message: Message | None, reading: Reading | None = None
    ) -> SparseMessage:
        states = listed(interval.end, self.settings).states
        logs = log_likelihoods(reading.factors if reading else (), self._network, states)
        if message is not None:
            logs += message.log_values(states)
        return interval.tape.carry_back(SparseMessage.from_logs(states, logs), self._jumps, self.settings.tol)

    def combine(self, distribution: Distribution, message: Message) -> Distribution:
        vector = listed(distribution, self.settings)
        return self._product(distribution, vector, message.log_values(vector.states))[0]

    @classmethod
    def course_likelihood(
        cls, choice: EngineChoice, names: Sequence[str], readings: Sequence[Reading]
    ) -> Evaluator:
        from cmeframework.engines.sparse.courses.evaluator import CourseEvaluator

        return CourseEvaluator(
            replace(choice.capped, tol=min(choice.settings.tol * ERROR_PER_TOL, 0.1)), names, readings
        )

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
            rates = Rates.frozen(self._network, 0.0)
            graph = StateGraph(self.settings.space, rates, self.settings.max_memory, self._max_work)
        graph.follow(guide)
        return graph

    def _leave_graph(self, graph: StateGraph, end: SparseVector) -> None:
        """Keep the surroundings of an interval's end, where the next interval is likely to start."""
        if np.count_nonzero(graph.exit[: len(graph)] < np.inf) > 1.5 * len(end.states) + 2000:
            graph.keep(graph.add(end.states))
        self._spare_graphs[:] = [graph]

    def _product(
        self, distribution: Distribution, vector: SparseVector, logs: np.ndarray
    ) -> tuple[Distribution, float]:
        weights, log_total = _normalised(vector, logs)
        if log_total == -np.inf:
            return distribution, -np.inf
        kept = np.flatnonzero(weights)
        product = SparseVector(vector.states.take(kept, axis=0), weights[kept])
        return self._distribution(product, distribution.time, 0.0, distribution.error), log_total

    def _propagation(
        self, vector: SparseVector, start: float, until: float, budget: float, guide: ReadingGuide | None
    ) -> _Propagation:
        graph = self._take_graph(guide)
        end, stats = propagate(graph, vector, start, until, ErrorBudget(budget, self._tol))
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
        graph, tol = self._take_graph(guide), self._tol
        budget = max(tol * _USUAL_FIT, _DEEPEST_BUDGET)
        while True:
            middle, first = propagate(graph, vector, start, until, ErrorBudget(budget, tol))
            end, second = propagate(graph, middle, until, reading.time, ErrorBudget(budget, tol))
            log_total = _normalised(end, log_likelihoods(reading.factors, self._network, end.states))[1]
            near = np.concatenate([end.states, graph.states[graph.weight[: len(graph)] > 0]])
            fit = math.exp(log_total - guide.log_peak(near)) if log_total > -np.inf else 0.0
            missed = first.missed + second.missed
            if missed <= 2 * tol * fit or budget <= _DEEPEST_BUDGET:
                break
            # While the reading is out of reach, its fit says nothing about the depth that is needed.
            budget = max(min(tol * fit, budget) / 4, min(budget, 1e-8) ** 1.7, _DEEPEST_BUDGET)
        if self._max_work is None and log_total > -np.inf and missed > fit * max(10 * tol, 1e-6):
            warnings.warn(
                f"The reading at time {reading.time:g} is too unlikely for floating-point numbers, so its "
                "likelihood is underestimated. Check that row, the noise and the rates.",
                CMEWarning,
                stacklevel=2,
            )
        self._leave_graph(graph, end)
        fit = max(fit, 1e-300)
        return _Propagation(middle, first, budget, fit), _Propagation(end, second, budget, fit)


def _normalised(vector: SparseVector, logs: np.ndarray) -> tuple[np.ndarray, float]:
    """The vector's probabilities times exp(logs), scaled to sum to 1, and the logarithm of their sum."""
    with np.errstate(divide="ignore"):
        product = SparseMessage.from_logs(vector.states, logs + np.log(vector.probabilities))
    total = product.values.sum()
    return (
        (product.values / total, product.log_scale + math.log(total)) if total else (product.values, -np.inf)
    )
