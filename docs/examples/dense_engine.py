"""An engine for small problems: the generator as a dense matrix on a fixed box, and its exponential."""

from functools import reduce

import numpy as np
from scipy.linalg import expm

import cmeframework as cme
from cmeframework import engines


@engines.register_engine
class DenseEngine(engines.ListEngine):
    name = "dense"

    def __init__(self, settings):
        super().__init__(settings)
        space = settings.space
        self.network = network = space.network
        if set(space.sizes) != set(network.species) or space.boundary != "absorbing":
            raise cme.ModelError("The dense engine needs a size for each species, and an absorbing boundary.")
        if network.events or network.depends_on_time:
            raise cme.ModelError("The dense engine needs constant rates, and no events.")
        self.shape = [space.sizes[name] for name in network.species]
        self.states = np.indices(self.shape).reshape(len(self.shape), -1).T
        self.generator = self._generator()
        self._propagators = {}

    def start(self):
        initial = self.settings.initial
        if isinstance(initial, cme.Distribution):
            return self._distribution(initial.pmf(self.states), 0.0)
        if initial == "stationary":
            return self.stationary()
        factors = engines.initial_factors(self.settings).values()
        vectors = [np.bincount(*factor, size) for factor, size in zip(factors, self.shape, strict=True)]
        return self._distribution(reduce(np.kron, vectors), 0.0)

    def forward(self, start, until, ahead=None):
        vector = self._propagator(until - start.time) @ start.pmf(self.states)
        return engines.Interval(start, self._distribution(vector, until))

    def backward(self, interval, message, reading=None):
        logs = self.log_likelihoods(reading, self.states, message)
        at_end = engines.SparseMessage.from_logs(self.states, logs)
        values = self._propagator(interval.end.time - interval.start.time).T @ at_end.values
        return engines.SparseMessage(self.states, values, at_end.log_scale)

    def stationary(self):
        matrix = self._propagator(1 / np.abs(self.generator).max())
        for _ in range(60):  # each squaring doubles the time
            matrix = matrix @ matrix
            matrix /= matrix.sum(axis=0)
        counts = [self.network.initial_counts[name] for name in self.network.species]
        return self._distribution(matrix[:, np.ravel_multi_index(counts, self.shape)], 0.0)

    def _generator(self):
        """A of dp/dt = A p. A jump out of the box is a loss without a gain."""
        rates = self.network.propensity_values(self.states)
        generator = np.diag(-rates.sum(axis=1))
        for change, rate in zip(self.network.changes, rates.T, strict=True):
            landing = self.states + change
            (sources,) = np.nonzero(((landing >= 0) & (landing < self.shape)).all(axis=1))
            generator[np.ravel_multi_index(landing[sources].T, self.shape), sources] += rate[sources]
        return generator

    def _propagator(self, duration):
        if duration not in self._propagators:
            self._propagators[duration] = expm(self.generator * duration).clip(min=0)
        return self._propagators[duration]

    def _distribution(self, vector, time):
        lost = max(1 - vector.sum(), 0.0)
        error = engines.ErrorEstimate(truncation=lost)
        return engines.SparseDistribution(self.network, time, lost, error, self.states, vector)
