"""Any initial law as a list of states."""

from __future__ import annotations

import numpy as np

from cmeframework.errors import TooLargeError
from cmeframework.solve.distribution import Distribution
from cmeframework.solve.initial import initial_factors
from cmeframework.solve.protocol import Settings
from cmeframework.solve.sparse.distribution import SparseDistribution
from cmeframework.solve.sparse.ledger import Cloud

_DROPPED_SHARE_OF_TOL = 1e-4


def independent_start(settings: Settings) -> Cloud:
    """The product of the species' initial laws, without its least likely corners."""
    cloud = Cloud(np.zeros((1, 0), dtype=np.int64), np.ones(1))
    for counts, probabilities in initial_factors(settings).values():
        cloud = _extended(cloud, counts, settings)
        cloud = _pruned(
            Cloud(
                cloud.states, cloud.probabilities * np.tile(probabilities, len(cloud.states) // len(counts))
            ),
            settings,
        )
    return cloud


def listed(distribution: Distribution, settings: Settings) -> Cloud:
    """The states of a distribution from either engine."""
    if isinstance(distribution, SparseDistribution):
        return Cloud(distribution.states, distribution.probabilities)
    candidates = Cloud(np.zeros((1, 0), dtype=np.int64), np.ones(1))
    for name in distribution.network.species:
        marginal = _pruned(Cloud(*distribution._table((name,))), settings)
        candidates = _extended(candidates, marginal.states[:, 0], settings)
    blocks = np.array_split(candidates.states, len(candidates.states) // 50_000 + 1)
    probabilities = np.concatenate([distribution._probabilities(block) for block in blocks])
    return _pruned(Cloud(candidates.states, np.maximum(probabilities, 0)), settings)


def _extended(cloud: Cloud, counts: np.ndarray, settings: Settings) -> Cloud:
    """Every state of the cloud with every count of one more species."""
    size = len(cloud.states) * len(counts)
    if 32 * size * (cloud.states.shape[1] + 2) > settings.max_memory:
        raise TooLargeError(
            f"The initial distribution has more than {size:,} states, too many for the sparse engine. "
            f"Try engine='tt', a narrower start, or a max_memory above {settings.max_memory:.3g} bytes."
        )
    states = np.column_stack(
        [np.repeat(cloud.states, len(counts), axis=0), np.tile(counts, len(cloud.states))]
    )
    return Cloud(states, np.repeat(cloud.probabilities, len(counts)))


def _pruned(cloud: Cloud, settings: Settings) -> Cloud:
    allowance = settings.tol * _DROPPED_SHARE_OF_TOL / len(settings.space.network.species)
    kept = cloud.probabilities > allowance / len(cloud.states)
    return Cloud(cloud.states[kept], cloud.probabilities[kept])
