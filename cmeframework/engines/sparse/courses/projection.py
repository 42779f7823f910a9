"""A projection: for each stage of a time course, the states through which its likely paths run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.sparse.batched.generator import BatchedGenerator, overlap
from cmeframework.engines.sparse.batched.lanes import LANES
from cmeframework.engines.sparse.courses.moves import Move, Relocation, flows
from cmeframework.engines.sparse.courses.update import ObservationUpdate
from cmeframework.parallel import in_threads
from cmeframework.spaces.state_index import ABSENT

if TYPE_CHECKING:
    from cmeframework.engines.protocol import Reading
    from cmeframework.engines.sparse.batched.intervals import FactoredPropensities, Stage
    from cmeframework.engines.sparse.batched.points import Points

_UPDATE_WORK = 2e4  # the Python around a stage and its reading, in jumps followed


@dataclass(frozen=True)
class Occupancy:
    """What the paths of one chunk of points look like, given all the readings."""

    log_likelihoods: np.ndarray
    visits: list[np.ndarray]  # for each stage, states × lanes
    fits: np.ndarray  # stages × lanes: the probability of the readings to come, over that from the best state
    start_fits: np.ndarray
    errors: np.ndarray  # stages × lanes: the relative errors of the resolvents


@dataclass(frozen=True)
class Projection:
    """Fixed states and steps for a time course. Its likelihood is a lower bound, up to the steps' errors.

    Each stage has a cutoff for its Poisson series, and a number of parts for its resolvents, whose errors
    grow with `excess`.
    """

    stages: Sequence[Stage]
    generators: list[BatchedGenerator]
    updates: list[ObservationUpdate]  # before each stage, and after the last
    cutoffs: np.ndarray
    parts: np.ndarray
    excess: float
    _leg_generators: dict[tuple[int, FactoredPropensities], BatchedGenerator] = field(default_factory=dict)

    @classmethod
    def through(
        cls,
        start: np.ndarray,
        stages: Sequence[Stage],
        readings: Sequence[Reading | None],
        supports: Sequence[np.ndarray],
        steps: tuple[np.ndarray, np.ndarray, float],
        threads: int,
    ) -> Projection:
        """`steps` are the cutoffs, the parts and the excess."""
        network, jumps = stages[0].factored.network, stages[0].factored.jumps
        generators = in_threads(
            lambda i: BatchedGenerator(stages[i].factored, supports[i]), range(len(stages)), threads
        )

        def update(i: int) -> ObservationUpdate:
            landing, reading = (
                (stages[i - 1].landing(supports[i - 1]), readings[i - 1]) if i else (start, None)
            )
            if i == len(stages):
                return ObservationUpdate(
                    network, landing, np.where(jumps.outside(landing), ABSENT, 0), 1, reading
                )
            onward = network.restart(reading.time).apply(landing) if reading and network.counters else landing
            return ObservationUpdate(
                network, landing, generators[i].index.find(onward), len(generators[i]) + 1, reading
            )

        return cls(stages, generators, in_threads(update, range(len(stages) + 1), threads), *steps)

    @property
    def widest(self) -> int:
        return max(map(len, self.generators))

    def work(self, points: Points) -> float:
        """Of a pass for one chunk of points like these, in jumps followed."""
        everyone = ~points.flags()
        moves = (x for i in range(len(self.stages)) for x in self._moves(i, points, everyone, points.flags()))
        return sum(move.work() for move in moves) + _UPDATE_WORK * len(self.stages)

    def log_likelihoods(
        self, start: np.ndarray, points: Points, kept: list[np.ndarray] | None = None
    ) -> np.ndarray:
        """NaN where a point is stiff or has an invalid rate. In a survey, `kept` gets each stage's ends."""
        logs, failed = np.zeros((len(start), LANES)), points.flags()
        vectors = self.updates[0].forward(start, points, logs)
        for i, update in enumerate(self.updates[1:]):
            if kept is not None:
                kept += [vectors.copy(), vectors]
            for move in self._moves(i, points, logs > -np.inf, failed):
                move.forward(vectors, failed)
            vectors = update.forward(vectors, points, logs, 0.0 if kept is None else self.cutoffs[i])
        return np.where(failed, np.nan, logs).ravel()

    def occupancy(self, start: np.ndarray, points: Points) -> Occupancy:
        """The forward-backward pass for one chunk.

        Noise that is inferred leaves every state a weight of the stage's cutoff here, so that the states
        which a wider noise would need show up, if faintly.
        """
        ends: list[np.ndarray] = []
        logs = self.log_likelihoods(start, points, ends)
        possible, message, visits = logs[None] > -np.inf, np.ones((1, 1, LANES)), []
        fits, errors = np.zeros((2, len(self.stages), LANES))
        for i in reversed(range(len(self.stages))):
            last, starts = ends.pop(), [ends.pop()]
            message = self.updates[i + 1].backward(message, points, self.cutoffs[i])
            fits[i], count = _fit(last, message), (last * message)[0, :-1] / overlap(last, message)
            moves = list(self._moves(i, points, possible, points.flags()))
            for move in moves[:-1]:
                starts.append(starts[-1].copy())
                move.forward(starts[-1], points.flags())
            for move in reversed(moves):
                more, error = move.backward(starts.pop(), message)
                count += more
                errors[i] += error
            visits.append(count if possible.all() else np.where(possible, count, 0))
        start_fits = _fit(start, self.updates[0].backward(message, points)[:, :-1])
        return Occupancy(logs, visits[::-1], fits, start_fits, errors)

    def _moves(self, i: int, points: Points, wanted: np.ndarray, failed: np.ndarray) -> Iterator[Move]:
        """Through stage i, in the lanes that are `wanted`."""
        for leg in self.stages[i].legs(points):
            generator = self._generator(i, leg.factored)
            for piece in generator.pieces(points, leg.knots, failed):
                piece.duration[~wanted] = 0
                yield from flows(generator, piece, self.cutoffs[i], int(self.parts[i]), self.excess)
            for reset, lanes in leg.events:
                if lanes := [lane for lane in lanes if wanted.flat[lane]]:
                    yield Relocation(generator, reset, lanes)

    def _generator(self, i: int, factored: FactoredPropensities) -> BatchedGenerator:
        if factored is self.generators[i].factored:
            return self.generators[i]
        if (i, factored) not in self._leg_generators:
            self._leg_generators[i, factored] = BatchedGenerator(factored, self.generators[i].states)
        return self._leg_generators[i, factored]


def _fit(distribution: np.ndarray, message: np.ndarray) -> np.ndarray:
    return overlap(distribution, message) / np.maximum(
        message[0].max(axis=0, initial=0), np.finfo(float).tiny
    )
