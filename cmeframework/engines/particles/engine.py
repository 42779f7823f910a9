"""Filtering and smoothing by particles, behind the engine protocol.

An interval's tape holds where each path began and ended, and the backward pass sums over those paths. Paths
that meet in a state share their futures, which keeps early times from shrinking to a few ancestors.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cmeframework.engines.forward_backward import (
    ImpossibleReading,
    LostReading,
    Pass,
    Stop,
    backward_pass,
    forward_pass,
    impossible_text,
    unresolved,
)
from cmeframework.engines.initial import initial_factors
from cmeframework.engines.listed import ListEngine, SparseDistribution, SparseMessage
from cmeframework.engines.particles.likelihood import MOST_WORK, ParticleCourse, in_blocks, too_many_firings
from cmeframework.engines.particles.start import Start, systematic
from cmeframework.engines.particles.swarms import SwarmModel, Swarms
from cmeframework.engines.protocol import ErrorEstimate, Interval, Message, Reading, SampledError, Settings
from cmeframework.engines.reachability import first_impossible
from cmeframework.parallel import in_threads, thread_count
from cmeframework.progress import progress
from cmeframework.spaces.state_index import StateIndex, merged

if TYPE_CHECKING:
    from cmeframework.engines.distribution import Distribution
    from cmeframework.engines.evaluation import Evaluator
    from cmeframework.engines.registry import EngineChoice

# Particles times the squared standard error of the settings: for a solve, and the fewest for a smoother.
# The default of 0.05 then gives probabilities to 0.002 and to 0.004.
_FOR_SOLVING, _FOR_SMOOTHING = 160.0, 40.0
_FEWEST_PARTICLES = 1024  # they give a mean to 0.03 standard deviations
_SWARM_SIZE = 4096  # a swarm is one thread's task
_PILOT_ERROR = 0.15  # filters that are this good have a variance that falls as one over their size
_MOST_LISTED_STARTS = 1e6  # a list of more costs more than the paths
_BYTES_PER_PATH = 24  # on a tape


@dataclass(frozen=True, eq=False, repr=False)
class _Guided(SparseDistribution):
    """Paths that were led to an unlikely reading, whose probabilities are these times exp(`log_scale`)."""

    log_scale: float = 0.0


class _Paths(NamedTuple):
    """Positions among the states of an interval's start and end, and logs that estimate P(end | start)."""

    starts: np.ndarray
    ends: np.ndarray
    log_weights: np.ndarray


class ParticleEngine(ListEngine):
    """Distributions as the states of weighted paths. `particles` defaults to what a solve needs."""

    name = "particles"
    is_noisy = takes_bursts = True

    def __init__(self, settings: Settings, particles: int | None = None, is_guided: bool = True) -> None:
        super().__init__(settings)
        self._particles, self._dynamics = particles, SwarmModel(settings.space)
        self._is_guided = is_guided
        self._wanted = particles or _FOR_SOLVING / settings.standard_error**2

    def start(self) -> Distribution:
        network, initial = self.settings.space.network, self.settings.initial
        if isinstance(initial, SparseDistribution):
            return SparseDistribution(network, 0.0, 0.0, initial.error, initial.states, initial.probabilities)
        if initial is None or hasattr(initial, "items"):
            counts, laws = zip(*initial_factors(self.settings).values(), strict=True)
            if math.prod(map(len, counts)) <= _MOST_LISTED_STARTS:
                states = reduce(_paired, counts, np.zeros((1, 0), dtype=np.int64))
                return SparseDistribution(network, 0.0, 0.0, ErrorEstimate(), states, reduce(np.kron, laws))
        size = in_blocks(self._wanted)
        drawn, log_weights = Start(self.settings).draw({}, [self._rng(0.0, 0.0)], size)
        listed = merged(np.array(drawn[0].T, dtype=np.int64, order="C"), np.exp(log_weights[0]) / size)
        return SparseDistribution(network, 0.0, 0.0, SampledError(sampling=0.5 / math.sqrt(size)), *listed)

    def forward(self, start: Distribution, until: float, ahead: Reading | None = None) -> Interval:
        assert isinstance(start, SparseDistribution), "it goes back to the engine that made it"
        ahead = ahead if ahead and ahead.factors and self._is_guided else None
        wanted, mass = self._particles or self._affordable(start, until), start.probabilities.sum()
        swarms = math.ceil(wanted / _SWARM_SIZE)
        size = in_blocks(wanted / swarms)
        task = partial(self._paths, start, until, ahead, size)
        done = in_threads(task, range(swarms), thread_count(self.settings.threads))
        origins, states, logs, firings = map(np.concatenate, zip(*done, strict=True))
        logs += math.log(mass / len(logs)) if mass else -np.inf
        stats = {"max_particles": len(logs), "firings": float(firings.sum() * size)}

        top = float(logs.max()) if (logs > -np.inf).any() else 0.0
        kept = np.flatnonzero(np.exp(logs - top))
        index = StateIndex(states[:0])
        ends = index.add(states[kept])
        probabilities = np.bincount(ends, np.exp(logs[kept] - top), minlength=len(index)).astype(float)
        tape = _Paths(origins[kept], ends, logs[kept] - np.log(start.probabilities[origins[kept]]))
        error = start.error + SampledError(sampling=0.5 / math.sqrt(len(logs)))
        fields = self.settings.space.network, until
        if ahead is None and not isinstance(start, _Guided):
            probabilities *= math.exp(top)
            lost = max(1 - probabilities.sum(), 0.0) if len(kept) < len(logs) or start.lost_mass else 0.0
            probabilities /= max(probabilities.sum(), 1.0)
            end = SparseDistribution(*fields, lost, error, index.states.copy(), probabilities)
            return Interval(start, end, tape, stats)
        scale = top + getattr(start, "log_scale", 0.0) + math.log(probabilities.sum() or 1.0)
        probabilities /= probabilities.sum() or 1.0
        return Interval(
            start, _Guided(*fields, 0.0, error, index.states.copy(), probabilities, scale), tape, stats
        )

    def weigh(self, distribution: Distribution, reading: Reading) -> tuple[Distribution, float]:
        product, log_total = super().weigh(_plain(distribution), reading)
        return product, log_total + getattr(distribution, "log_scale", 0.0)

    def combine(self, distribution: Distribution, message: Message) -> Distribution:
        return super().combine(_plain(distribution), message)

    def backward(
        self, interval: Interval, message: Message | None, reading: Reading | None = None
    ) -> Message:
        start, end, paths = interval.start, interval.end, interval.tape
        assert isinstance(start, SparseDistribution) and isinstance(end, SparseDistribution)
        logs = paths.log_weights + self.log_likelihoods(reading, end.states, message)[paths.ends]
        each = SparseMessage.from_logs(paths.starts, logs)
        return SparseMessage(
            start.states, np.bincount(paths.starts, each.values, len(start.states)), each.log_scale
        )

    @classmethod
    def course_likelihood(
        cls, choice: EngineChoice, names: Sequence[str], readings: Sequence[Reading]
    ) -> Evaluator:
        return ParticleCourse(choice.settings, names, readings)

    @classmethod
    def own_pass(cls, choice: EngineChoice, readings: Sequence[Reading], times: Sequence[float]) -> Pass:
        """Replicate filters show how many particles the aim takes. If few paths survive, more are drawn."""
        settings, stops_count = choice.settings, len({*times, *(reading.time for reading in readings)})
        course = ParticleCourse(settings, (), readings)
        pilot = course.estimate(np.zeros(0), np.inf)
        if pilot.log_likelihood == -np.inf and (impossible := first_impossible(settings, readings)):
            raise ImpossibleReading(impossible_text(impossible, cls(settings)))
        if pilot.standard_error > _PILOT_ERROR:
            pilot = course.estimate(np.zeros(0), max(_PILOT_ERROR, settings.standard_error))
        if pilot.log_likelihood == -np.inf:
            raise unresolved(readings[pilot.passed], cls.name)

        variance = pilot.standard_error**2 * pilot.particles
        per_particle = (stops_count + 1) * (_BYTES_PER_PATH + 32 * len(settings.space.network.species))
        most = min(MOST_WORK / (pilot.firings + 10 * stops_count + 1), settings.max_memory / per_particle)
        size = max(min(max(variance, _FOR_SMOOTHING) / settings.standard_error**2, most), _FEWEST_PARTICLES)
        done = cls(settings, in_blocks(size), pilot.is_guided)._one_pass(readings, times, variance)
        # Twice what the error asks for, since a count of a few heavy paths is itself rough.
        wanted = min(2 * size * (done.error.total / settings.standard_error) ** 2, most)
        if done.error.total <= settings.standard_error or wanted < 2 * size:
            return done
        again = cls(settings, in_blocks(wanted), pilot.is_guided)._one_pass(readings, times, variance)
        return replace(again, attempts=2)

    def _one_pass(self, readings: Sequence[Reading], times: Sequence[float], variance: float) -> Pass:
        """Its error is that of the log-likelihood, or of a mean in standard deviations, if that is larger.

        `variance` is that of the log-likelihood times the number of particles.
        """
        try:
            with progress("Filtering", total=max([0.0, *times, *(x.time for x in readings)])) as advance:
                stops = list(forward_pass(self, readings, times, advance))
        except LostReading as lost:
            raise unresolved(lost.reading, self.name) from None
        messages = backward_pass(self, stops)
        smoothed = [
            _plain(stop.filtered) if message is None else self.combine(stop.filtered, message)
            for stop, message in zip(stops, messages, strict=True)
        ]
        fewest = min(map(self._effective_paths, stops[1:], messages[1:]), default=self._wanted)
        share = SampledError(sampling=math.sqrt(max(variance / self._wanted, 1 / fewest) / len(stops)))
        return Pass(self, stops, messages, smoothed, [share] * len(stops), 1.0)

    def _effective_paths(self, stop: Stop, message: Message | None) -> float:
        """How many paths of the interval before a stop carry the weight, given all the readings."""
        assert stop.interval is not None
        start, end, paths = stop.interval.start, stop.interval.end, stop.interval.tape
        assert isinstance(start, SparseDistribution) and isinstance(end, SparseDistribution)
        logs = paths.log_weights + self.log_likelihoods(stop.reading, end.states, message)[paths.ends]
        logs += np.log(start.probabilities[paths.starts])
        weights = np.exp(logs - logs.max(initial=-1e300))
        return max(float(weights.sum() ** 2 / (weights @ weights + 1e-300)), 1.0)

    def _rng(self, start: float, until: float, swarm: int = 0) -> np.random.Generator:
        return np.random.default_rng([*self.settings.seed, swarm, *np.array([start, until]).view(np.uint64)])

    def _affordable(self, start: SparseDistribution, until: float) -> float:
        firings = self._paths(start, until, None, in_blocks(1), 0)[-1][0]
        return max(min(self._wanted, MOST_WORK / (firings + 1)), _FEWEST_PARTICLES)

    def _paths(
        self, start: SparseDistribution, until: float, ahead: Reading | None, size: int, swarm: int
    ) -> tuple[np.ndarray, ...]:
        """One swarm's origins among the start's states, last states, log weights, and firings of a path."""
        rng, most = self._rng(start.time, until, swarm), MOST_WORK / _FEWEST_PARTICLES
        if not len(start.states):
            return (
                np.zeros(size, int),
                np.zeros((size, start.states.shape[1]), int),
                np.zeros(size),
                np.zeros(1),
            )
        picks = systematic(start.probabilities, size, rng)
        counts = np.array(start.states[picks].T[None], dtype=float, order="C")
        swarms = Swarms(self._dynamics, {}, [rng], counts, np.zeros((1, size)), start.time)
        swarms.advance(until, ahead, most)
        if np.isnan(swarms.log_means[0]):
            raise too_many_firings(most, f" between the times {start.time:g} and {until:g}")
        found = swarms.particles
        return picks[found.origins[0]], found.counts[0].T.astype(np.int64), found.log_weights[0], found.work


def _paired(rows: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.column_stack([np.repeat(rows, len(counts), axis=0), np.tile(counts, len(rows))])


def _plain(distribution: Distribution) -> Distribution:
    """Without a scale, which only the likelihood needs."""
    if not isinstance(distribution, _Guided):
        return distribution
    fields = distribution.network, distribution.time, 0.0, distribution.error
    return SparseDistribution(*fields, distribution.states, distribution.probabilities)
