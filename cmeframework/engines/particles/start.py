"""Particles at time 0."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import logsumexp

from cmeframework.engines.distribution import Distribution
from cmeframework.engines.factors import log_factors
from cmeframework.engines.initial import initial_factors
from cmeframework.engines.protocol import Factor, Settings
from cmeframework.engines.registry import EngineChoice


class Start:
    """Draws the first counts. Random ones are stratified, and already lean toward a reading at time 0."""

    def __init__(self, settings: Settings) -> None:
        self._network, initial = settings.space.network, settings.initial
        self._sizes = [settings.space.sizes.get(name, np.inf) for name in self._network.species]
        self._law = initial if isinstance(initial, Distribution) else None
        self._tables: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        if isinstance(initial, str):  # no finite simulation is known to have reached it
            self._law = EngineChoice("sparse", settings).build().stationary()
        elif isinstance(initial, Mapping):
            self._tables = {name: x for name, x in initial_factors(settings).items() if name in initial}

    def draw(
        self,
        values: Mapping[str, np.ndarray],
        rngs: Sequence[np.random.Generator],
        size: int,
        factors: Sequence[Factor] = (),
    ) -> tuple[np.ndarray, np.ndarray]:
        """Counts (swarms, species, particles) and their log weights, with a swarm for each generator."""
        species, log_weights = self._network.species, np.zeros((len(rngs), size))
        counts = np.empty((len(rngs), len(species), size))
        if self._law:
            counts[:] = [self._law.draw_states(size, rng).T for rng in rngs]
        else:
            counts[:] = self._network.initial_counts_at(values)[..., None]
        for name, (options, probabilities) in self._tables.items():
            own = [factor for factor in factors if factor.species == (name,)]
            scope = {name: options, **{key: column[:, None] for key, column in values.items()}}
            fits = log_factors(own, scope, (len(rngs), len(options)))
            fits[(fits == -np.inf).all(axis=1)] = 0.0
            fits -= logsumexp(fits, b=probabilities, axis=1, keepdims=True)
            for swarm, rng in enumerate(rngs):
                picks = rng.permutation(systematic(np.exp(np.log(probabilities) + fits[swarm]), size, rng))
                counts[swarm, species.index(name)] = options[picks]
                log_weights[swarm] -= fits[swarm, picks]
        log_weights[(counts >= np.array(self._sizes)[:, None]).any(axis=1)] = -np.inf
        return counts, log_weights


def systematic(weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Increasing positions, each as often as its weight deserves, to within one."""
    sums = np.cumsum(weights)
    return np.searchsorted(sums, (np.arange(1, size + 1) - rng.random()) / size * sums[-1])
