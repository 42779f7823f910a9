"""Any initial law as a list of states."""

from __future__ import annotations

import numpy as np

from cmeframework.engines.distribution import Distribution
from cmeframework.engines.initial import initial_factors
from cmeframework.engines.listed import SparseDistribution
from cmeframework.engines.protocol import Settings
from cmeframework.engines.sparse.adaptive.budget import SparseVector
from cmeframework.errors import TooLargeError

_DROPPED_SHARE_OF_TOL = 1e-4  # a longer tail costs little, and a reading may yet favour it


def independent_start(settings: Settings) -> SparseVector:
    """The product of the species' initial laws, without its least likely corners."""
    vector = SparseVector(np.zeros((1, 0), dtype=np.int64), np.ones(1))
    for counts, probabilities in initial_factors(settings).values():
        vector = _extended(vector, counts, settings)
        vector = _pruned(
            SparseVector(
                vector.states,
                vector.probabilities * np.tile(probabilities, len(vector.states) // len(counts)),
            ),
            settings,
        )
    return vector


def listed(distribution: Distribution, settings: Settings) -> SparseVector:
    """The states of a distribution from either engine."""
    if isinstance(distribution, SparseDistribution):
        return SparseVector(distribution.states, distribution.probabilities)
    candidates = SparseVector(np.zeros((1, 0), dtype=np.int64), np.ones(1))
    for name in distribution.network.species:
        marginal = _pruned(SparseVector(*distribution.joint_table((name,))), settings)
        candidates = _extended(candidates, marginal.states[:, 0], settings)
    blocks = np.array_split(candidates.states, len(candidates.states) // 50_000 + 1)
    probabilities = np.concatenate([distribution.probabilities_at(block) for block in blocks])
    return _pruned(SparseVector(candidates.states, np.maximum(probabilities, 0)), settings)


def _extended(vector: SparseVector, counts: np.ndarray, settings: Settings) -> SparseVector:
    """Every state of the vector with every count of one more species."""
    size = len(vector.states) * len(counts)
    if 32 * size * (vector.states.shape[1] + 2) > settings.max_memory:
        raise TooLargeError(
            f"The initial distribution has more than {size:,} states, too many for the sparse engine. "
            f"Try engine='tt', a narrower start, or a max_memory above {settings.max_memory:.3g} bytes."
        )
    states = np.column_stack(
        [np.repeat(vector.states, len(counts), axis=0), np.tile(counts, len(vector.states))]
    )
    return SparseVector(states, np.repeat(vector.probabilities, len(counts)))


def _pruned(vector: SparseVector, settings: Settings) -> SparseVector:
    budget = settings.tol * _DROPPED_SHARE_OF_TOL / len(settings.space.network.species)
    kept = vector.probabilities > budget / len(vector.states)
    return SparseVector(vector.states[kept], vector.probabilities[kept])
