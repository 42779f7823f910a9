"""A finite state projection that holds logarithms, so that no reading is too unlikely for it.

It keeps every state that is more likely than exp(-depth), and the depth grows until it lies well beyond the
readings. That is many times dearer than the sparse engine, which therefore comes first.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.special import logsumexp

from cmeframework.engines.distribution import Distribution
from cmeframework.engines.factors import log_likelihoods
from cmeframework.engines.forward_backward import LostReading, forward_pass
from cmeframework.engines.listed import SparseDistribution
from cmeframework.engines.protocol import Engine, ErrorEstimate, Interval, Message, Reading, Settings
from cmeframework.engines.sparse import magnus
from cmeframework.engines.sparse.adaptive.chain import Chain
from cmeframework.engines.sparse.adaptive.guide import ReadingGuide
from cmeframework.engines.sparse.adaptive.rates import Rates
from cmeframework.engines.sparse.adaptive.state_graph import StateGraph
from cmeframework.engines.sparse.extended.start import log_start
from cmeframework.engines.sparse.extended.uniformization import WORK_PER_JUMP, series_length, uniformized
from cmeframework.errors import TooLargeError
from cmeframework.spaces.state_index import ABSENT, StateIndex

_FIRST_DEPTH = 1000.0  # a little beyond the 745 of doubles
_GREATEST_DEPTH = 1e7  # the series has a term for about every tenth unit of depth
_SPARE_DEPTH = 50.0  # covers the number of states and steps that each drop exp(-depth), and any tol
_TICKS_PER_DEPTH = 4.0  # in a step: the series then has under twice as many terms as ticks
_MOST_WORK = 3e10  # jumps followed, about half a minute; past it a reading is called too unlikely to resolve
_FINEST_CHANGE = 1e-6  # in a log-likelihood of thousands, which round-off allows


@dataclass(frozen=True)
class LogVector:
    """A non-negative function on a list of states, by its logarithms. It serves as a `Message`."""

    states: np.ndarray
    logs: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.states.nbytes + self.logs.nbytes

    def log_values(self, states: np.ndarray) -> np.ndarray:
        return np.append(self.logs, -np.inf)[StateIndex(self.states).find(np.asarray(states))]

    def above(self, least: float) -> LogVector:
        return LogVector(self.states[self.logs > least], self.logs[self.logs > least])


@dataclass(frozen=True, eq=False, repr=False)
class LogDistribution(SparseDistribution):
    """`probabilities` underflow where `logs` do not."""

    logs: np.ndarray


class ExtendedEngine(Engine):
    """Drops paths less likely than exp(-depth) in an interval, and cuts each Magnus step into `division`."""

    name = "sparse"
    distribution_class = SparseDistribution

    def __init__(self, settings: Settings, depth: float, division: int, max_work: float) -> None:
        super().__init__(settings)
        self._network, self._depth, self._division = settings.space.network, depth, division
        self.work, self.max_work = 0.0, max_work
        self.ahead: Reading | None = None  # the last that was aimed at, for messages

    def start(self) -> Distribution:
        return self._distribution(0.0, LogVector(*log_start(self.settings, self._depth)))

    def forward(self, start: Distribution, until: float, ahead: Reading | None = None) -> Interval:
        vector, graph, self.ahead = _vector(start), StateGraph.empty(self.settings), ahead
        graph.follow(ReadingGuide(self._network, ahead, vector.states, support_only=True) if ahead else None)
        resets = {reset.time: reset for reset in self._network.resets}
        tape: list[Callable[[LogVector], LogVector]] = []  # each carries a message back over one step
        for low, high in magnus.intervals(self._network, start.time, until):
            for rates, duration in self._constant_pieces(vector.states, low, high):
                graph.use(rates)
                vector = self._propagated(graph, vector, duration, tape)
            if high in resets:
                landing = resets[high].apply(vector.states)
                tape.append(partial(_looked_up, vector.states, landing))
                vector = _merged(landing, np.where(graph.jumps.outside(landing), -np.inf, vector.logs))
        return Interval(start, self._distribution(until, vector), tape)

    def weigh(self, distribution: Distribution, reading: Reading) -> tuple[Distribution, float]:
        states = _vector(distribution).states
        return self._product(distribution, log_likelihoods(reading.factors, self._network, states))

    def backward(
        self, interval: Interval, message: Message | None, reading: Reading | None = None
    ) -> Message:
        states = _vector(interval.end).states
        logs = log_likelihoods(reading.factors if reading else (), self._network, states)
        vector = LogVector(states, logs if message is None else logs + message.log_values(states))
        for step_back in reversed(interval.tape):
            vector = step_back(vector)
        return vector

    def combine(self, distribution: Distribution, message: Message) -> Distribution:
        return self._product(distribution, message.log_values(_vector(distribution).states))[0]

    def restart(self, distribution: Distribution) -> Distribution:
        vector, reset = _vector(distribution), self._network.restart(distribution.time)
        return self._distribution(distribution.time, _merged(reset.apply(vector.states), vector.logs))

    def _distribution(self, time: float, vector: LogVector) -> LogDistribution:
        probabilities = np.exp(vector.logs)
        lost = max(1 - probabilities.sum(), 0.0)
        return LogDistribution(
            self._network, time, lost, ErrorEstimate(), vector.states, probabilities, vector.logs
        )

    def _product(self, distribution: Distribution, logs: np.ndarray) -> tuple[Distribution, float]:
        vector = _vector(distribution)
        product = LogVector(vector.states, vector.logs + logs).above(-np.inf)
        if not len(product.logs):
            return distribution, -np.inf
        total = float(logsumexp(product.logs))
        kept = LogVector(product.states, product.logs - total).above(-self._depth)
        return self._distribution(distribution.time, kept), total

    def _constant_pieces(self, states: np.ndarray, low: float, high: float) -> Iterator[tuple[Rates, float]]:
        rates = Rates(
            self._network, tuple(self._network.propensities_between(low, high)), ((low + high) / 2,)
        )
        if not rates.varying:
            yield rates, high - low
            return
        knots = magnus.resolving_knots(partial(rates.curves, states), low, high)
        for earlier, later in pairwise(magnus.divided(knots, self._division)):
            yield from ((half, (later - earlier) / 2) for half in rates.magnus_halves(earlier, later))

    def _propagated(
        self, graph: StateGraph, vector: LogVector, left: float, tape: list[Callable[[LogVector], LogVector]]
    ) -> LogVector:
        """Steps at constant rates, each on the states so far and enough of those around them."""
        spare = 64  # states; doubled whenever probability leaks out
        while left > 0:
            numbers = graph.add(vector.states)
            if not (useful := graph.weight[numbers] > 0).any():
                return vector.above(np.inf)
            numbers = graph.surround(numbers[useful], int(useful.sum()) + spare, layers=1)
            chain, logs = Chain.within(graph, numbers), np.full(len(numbers), -np.inf)
            logs[: useful.sum()] = vector.logs[useful]
            # What leaves the box, or the reading's reach, goes to a last state and is no sign of too few.
            wasted = (graph.weight[graph.targets[numbers]] == 0) & (chain.rates > 0)
            bin_ = np.full((1, wasted.shape[1]), len(chain))
            targets = np.vstack([np.where(wasted, bin_, chain.targets + (chain.targets == len(chain))), bin_])
            walled = Chain(chain.states[[*range(len(chain)), 0]], targets, np.vstack([chain.rates, 0 * bin_]))
            speed = max(chain.exit.max(), 1e-3 / left)
            duration = left / math.ceil(speed * left / (_TICKS_PER_DEPTH * self._depth))
            work = (
                WORK_PER_JUMP * (chain.rates.size + len(chain)) * series_length(speed * duration, self._depth)
            )
            if self.work + work * left / duration > self.max_work:
                raise graph.too_large("would take too long to reach so unlikely a reading")
            self.work += work
            *later, _, leaked = uniformized(walled, np.append(logs, -np.inf), duration, self._depth)
            if leaked > -self._depth:
                spare = 2 * max(spare, len(chain) // 2)
                continue
            tape.append(partial(_stepped_back, chain, duration, self._depth))
            vector, left = LogVector(chain.states, np.array(later)).above(-self._depth), left - duration
            spare = max(spare, len(chain) - len(vector.logs))
        return vector


def resolving_engine(
    settings: Settings,
    readings: Sequence[Reading],
    max_work: float | None = None,
    on_shortfall: Callable[[float, float], None] = lambda *_: None,
) -> tuple[ExtendedEngine, float, float]:
    """An engine that is deep enough for these readings, their log-likelihood, and the work of finding it.

    A path that was dropped has less than exp(-depth) of the likelihood that the best states would give all
    the readings. If that is not small beside the likelihood found, two depths must agree instead.
    `on_shortfall` is told the likelihood found and the depth before each deeper try.
    """
    network, max_work = settings.space.network, max_work or _MOST_WORK
    is_varying = bool(Rates.frozen(network, 0.0).varying)
    depth, division, before, work = _FIRST_DEPTH, 1, -np.inf, 0.0
    while True:
        engine = ExtendedEngine(settings, depth, division, max_work - work)
        try:
            total, surprises = _filtered(engine, readings)
        except TooLargeError as error:
            raise LostReading(engine.ahead or readings[0]) from error
        work += engine.work
        is_deep = sum(surprises) < depth - _SPARE_DEPTH
        is_settled = max(surprises) < depth - _SPARE_DEPTH and abs(total - before) < max(
            settings.tol, _FINEST_CHANGE
        )
        if is_settled or (is_deep and not is_varying):
            engine.work, engine.max_work = 0.0, math.inf
            return engine, total, work
        on_shortfall(total, depth - _SPARE_DEPTH)
        depth = depth if is_deep else min(2 * depth, sum(surprises) + 2 * _SPARE_DEPTH)
        division, before = division * (1 + (max(surprises) < depth)), total
        if depth > _GREATEST_DEPTH:
            raise LostReading(readings[int(np.argmax(surprises))])


def _filtered(engine: ExtendedEngine, readings: Sequence[Reading]) -> tuple[float, list[float]]:
    """The log-likelihood, and by how much each reading's falls short of its best state's."""
    network, total, surprises = engine.settings.space.network, 0.0, []
    try:
        for stop in forward_pass(engine, readings):
            if stop.reading:
                predicted = _vector(stop.interval.end if stop.interval else engine.start())
                peak = log_likelihoods(stop.reading.factors, network, predicted.states).max()
                total += stop.log_likelihood
                surprises.append(peak - stop.log_likelihood)
    except LostReading:
        return -np.inf, [*surprises, np.inf]
    return total, surprises


def _vector(distribution: Distribution) -> LogVector:
    assert isinstance(distribution, LogDistribution), "it goes back to the engine that made it"
    return LogVector(distribution.states, distribution.logs)


def _merged(states: np.ndarray, logs: np.ndarray) -> LogVector:
    index = StateIndex(states[:0])
    numbers = index.add(states)
    sums = np.full(len(index) + 1, -np.inf)
    np.logaddexp.at(sums, numbers, logs)
    return LogVector(index.states.copy(), sums[:ABSENT]).above(-np.inf)


def _looked_up(states: np.ndarray, landing: np.ndarray, message: LogVector) -> LogVector:
    return LogVector(states, message.log_values(landing))


def _stepped_back(chain: Chain, duration: float, depth: float, message: LogVector) -> LogVector:
    logs = uniformized(chain, message.log_values(chain.states), duration, depth, backward=True)
    return LogVector(chain.states, logs[:-1])
