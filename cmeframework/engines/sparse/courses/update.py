"""Bayes' rule between two lists of states, for a batch of parameter points."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.factors import log_factors, log_likelihoods
from cmeframework.engines.sparse.batched.kernels import carry
from cmeframework.engines.sparse.batched.lanes import LANES, to_lanes
from cmeframework.spaces.state_index import ABSENT, StateIndex

if TYPE_CHECKING:
    from cmeframework.engines.protocol import Factor, Reading
    from cmeframework.engines.sparse.batched.points import Points
    from cmeframework.model import ReactionNetwork

_NO_PEAK = -1e300  # stands for the -inf of a lane in which no state fits


class ObservationUpdate:
    """The passage from one list of states to the next, through the likelihood of a reading."""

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

    def forward(
        self, vectors: np.ndarray, points: Points, logs: np.ndarray, least: float = 0.0
    ) -> np.ndarray:
        """The normalised vectors beyond the update. Their sums' logarithms are added to `logs`.

        The factors that depend on parameters give no state less than `least` of the best one's weight.
        """
        logs += self._log_scale
        if self.tuned:
            vectors = vectors.copy()
            vectors[:, self.sources] *= self._tuned_weights(points, logs, least)
        return carry(vectors, self.sources, self._targets, self._weights, self._sizes[1], logs)

    def backward(self, messages: np.ndarray, points: Points, least: float = 0.0) -> np.ndarray:
        """The messages before the update, up to a factor."""
        ignored = np.zeros((len(messages), LANES))
        messages = carry(messages, self._targets, self.sources, self._weights, self._sizes[0], ignored)
        if self.tuned:
            messages[:, self.sources] *= self._tuned_weights(points, ignored, least)
        return messages

    def _tuned_weights(self, points: Points, logs: np.ndarray, least: float) -> np.ndarray:
        """The product of the factors that depend on parameters, scaled by what is added to `logs`."""
        total = np.zeros((len(self.sources), len(points)))
        for factor, counts, rows in self.tuned:
            total += log_factors([factor], {**points.values, **counts}, (rows.max() + 1, len(points)))[rows]
        peaks = np.maximum(total.max(axis=0), _NO_PEAK)
        logs += peaks.reshape(logs.shape)
        return to_lanes(np.maximum(np.exp(total - peaks), least * (peaks > _NO_PEAK)))
