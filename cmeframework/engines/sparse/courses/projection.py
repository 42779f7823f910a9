"""A projection: for each stage of a time course, the states through which its likely paths run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cmeframework.engines.factors import log_factors, log_likelihoods
from cmeframework.engines.sparse.batched.generator import BatchedGenerator, overlap
from cmeframework.engines.sparse.batched.kernels import carry
from cmeframework.engines.sparse.batched.lanes import LANES, to_lanes
from cmeframework.parallel import in_threads
from cmeframework.spaces.state_index import ABSENT, StateIndex

if TYPE_CHECKING:
    from cmeframework.engines.protocol import Factor, Reading
    from cmeframework.engines.sparse.batched.intervals import Stage
    from cmeframework.engines.sparse.batched.points import Points
    from cmeframework.model import ReactionNetwork

DEEPEST_CUTOFF = 1e-295


class ObservationUpdate:
    """The propagation from one list of states to the next, through the likelihood of a reading."""

    def __init__(
        self,
        network: ReactionNetwork,
        landing: np.ndarray,
        places: np.ndarray,
        size: int,
        reading: Reading | None,
    ) -> None:
        """State i becomes `landing[i]`, which has the place `places[i]` among `size` rows, or is `ABSENT`."""
        factors = reading.factors if reading else ()
        sources = np.flatnonzero(places != ABSENT)
        logs = log_likelihoods(
            [f for f in factors if not f.parameters], network, landing.take(sources, axis=0)
        )
        self.sources, logs = sources[logs > -np.inf], logs[logs > -np.inf]
        self._targets, self._sizes = places[self.sources].astype(np.int64), (len(landing) + 1, size)
        self._log_scale = logs.max() if len(logs) else 0.0
        self._weights = np.exp(logs - self._log_scale)
        self.tuned: list[tuple[Factor, dict[str, np.ndarray], np.ndarray]] = []
        for factor in (f for f in factors if f.parameters and len(logs)):
            counts = landing[self.sources][:, [network.species.index(name) for name in factor.species]]
            distinct = StateIndex(counts[:0])
            rows = distinct.add(counts)
            self.tuned.append(
                (factor, dict(zip(factor.species, distinct.states.T[:, :, None].copy(), strict=True)), rows)
            )

    def forward(self, vectors: np.ndarray, points: Points, logs: np.ndarray) -> np.ndarray:
        """The normalised vectors beyond the update. Their sums' logarithms are added to `logs`."""
        logs += self._log_scale
        if self.tuned:
            vectors = vectors.copy()
            vectors[:, self.sources] *= self._tuned_weights(points, logs)
        return carry(vectors, self.sources, self._targets, self._weights, self._sizes[1], logs)

    def backward(self, messages: np.ndarray, points: Points) -> np.ndarray:
        """The messages before the update, up to a factor."""
        ignored = np.zeros((len(messages), LANES))
        messages = carry(messages, self._targets, self.sources, self._weights, self._sizes[0], ignored)
        if self.tuned:
            messages[:, self.sources] *= self._tuned_weights(points, ignored)
        return messages

    def _tuned_weights(self, points: Points, logs: np.ndarray) -> np.ndarray:
        """The product of the factors that depend on parameters, scaled by what is added to `logs`."""
        total = np.zeros((len(self.sources), len(points)))
        for factor, counts, rows in self.tuned:
            total += log_factors([factor], {**points.values, **counts}, (rows.max() + 1, len(points)))[rows]
        peaks = np.maximum(total.max(axis=0), -1e300)
        logs += peaks.reshape(logs.shape)
        return to_lanes(np.exp(total - peaks))


@dataclass(frozen=True)
class Occupancy:
    """What the paths of one chunk of points look like, given all the readings."""

    log_likelihoods: np.ndarray
    visits: list[np.ndarray]  # for each stage, states × lanes
    fits: np.ndarray  # stages × lanes: the probability of the readings to come, over that from the best state
    start_fits: np.ndarray


@dataclass(frozen=True)
class Projection:
    """Fixed states, steps and Poisson cutoffs for a time course. Its likelihood is a lower bound."""

    stages: Sequence[Stage]
    generators: list[BatchedGenerator]
    updates: list[ObservationUpdate]  # before each stage, and after the last
    cutoffs: np.ndarray

    @classmethod
    def through(
        cls,
        start: np.ndarray,
        stages: Sequence[Stage],
        readings: Sequence[Reading | None],
        supports: Sequence[np.ndarray],
        cutoffs: np.ndarray,
        threads: int,
    ) -> Projection:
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

        return cls(
            stages,
            generators,
            in_threads(update, range(len(stages) + 1), threads),
            np.maximum(cutoffs, DEEPEST_CUTOFF),
        )

    @property
    def widest(self) -> int:
        return max(map(len, self.generators))

    def log_likelihoods(
        self, start: np.ndarray, points: Points, kept: list[np.ndarray] | None = None
    ) -> np.ndarray:
        """NaN where a point is stiff or has an invalid rate. `kept` gets both ends of each stage."""
        logs, failed = np.zeros((len(start), LANES)), points.flags()
        vectors = self.updates[0].forward(start, points, logs)
        for stage, generator, update, cutoff in zip(
            self.stages, self.generators, self.updates[1:], self.cutoffs, strict=True
        ):
            if kept is not None:
                kept += [vectors.copy(), vectors]
            for piece in generator.pieces(points, stage.knots, failed):
                piece.duration[logs == -np.inf] = 0
                generator.advance(vectors, piece, cutoff, failed)
            vectors = update.forward(vectors, points, logs)
        return np.where(failed, np.nan, logs).ravel()

    def occupancy(self, start: np.ndarray, points: Points, threads: int) -> Occupancy:
        """The forward-backward pass for one chunk."""
        ahead: list[np.ndarray] = []
        passes: list[Callable[[], Any]] = [
            lambda: self.log_likelihoods(start, points, ahead),
            lambda: self._messages(points),
        ]
        logs, (first, *behind) = in_threads(lambda run: run(), passes, threads)
        possible = logs > -np.inf

        def visits(i: int) -> np.ndarray:
            pieces = list(self.generators[i].pieces(points, self.stages[i].knots, points.flags()))
            for piece in pieces:
                piece.duration[:] *= possible
            return self.generators[i].visits(ahead[2 * i], behind[i], pieces, self.cutoffs[i]) * possible

        fits = np.array(
            [_fit(distribution, message) for distribution, message in zip(ahead[1::2], behind, strict=True)]
        )
        return Occupancy(
            logs, in_threads(visits, range(len(behind)), threads), fits, _fit(start, first[:, :-1])
        )

    def _messages(self, points: Points) -> list[np.ndarray]:
        """The likelihood of what is to come, up to factors: at the start, and at each stage's end."""
        messages, kept, failed = np.ones((1, 1, LANES)), [], points.flags()
        for i in reversed(range(len(self.stages))):
            messages = self.updates[i + 1].backward(messages, points)
            kept.append(messages.copy())
            for piece in reversed(list(self.generators[i].pieces(points, self.stages[i].knots, failed))):
                self.generators[i].advance(messages, piece, self.cutoffs[i], failed, backward=True)
        return [self.updates[0].backward(messages, points), *reversed(kept)]


def _fit(distribution: np.ndarray, message: np.ndarray) -> np.ndarray:
    return overlap(distribution, message) / np.maximum(message[0].max(axis=0, initial=0), 1e-305)
