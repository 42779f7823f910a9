"""A reading as the guide needs it: for each factor, a normal stand-in for the sum of counts that it measures.

The stand-in is the one that moves the predicted normal law to the same mean and variance as the factor
does, as in expectation propagation. So any observation model serves, known only by its log-likelihood.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from cmeframework.engines.protocol import Factor

_NODES = np.arange(-12.0, 13.0)
_NODES_PER_DEVIATION = 2.5  # so that the first lattice spans about five standard deviations each way
_EDGE = 3.0  # nats by which the ends of a lattice must lie below its top
_LIKELY = 4.5  # nats below the top: three standard deviations of a normal law
_MOST_LATTICES = 16  # each is four times as wide or as fine as the last
_LEAST_PREDICTED, _LEAST_MATCHED = 0.3, 0.02  # variances: whole counts cannot resolve less
_WEAKEST = 0.01  # the precision of a stand-in, beside the prediction's
_FAR_COUNTS = np.unique(np.rint(2.0 ** np.arange(-2, 40, 0.25)))
_SCANNED = 2 ** np.arange(10, 25, 2)  # every count up to these is tried, for a reading that is exact


class Target:
    """A factor that depends on the counts through `weights` @ counts."""

    def __init__(self, factor: Factor, species: Sequence[str]) -> None:
        own = np.array(factor.weights or (1.0,))
        probed = int(np.argmin(np.where(own > 0, own, np.inf)))
        self._factor, self._probed = factor, factor.species[probed]
        self.weights = np.zeros(len(species))
        self.weights[[species.index(name) for name in factor.species]] = own / own[probed]

    @staticmethod
    def serves(factor: Factor) -> bool:
        return max(factor.weights) > 0 if factor.weights else len(factor.species) == 1

    def matched(
        self, means: np.ndarray, variances: np.ndarray, values: Mapping[str, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The value and the variance of the stand-in, for each swarm's prediction and parameters."""
        is_open = (np.abs(means) < _FAR_COUNTS[-1]) & (variances < _FAR_COUNTS[-1] ** 2)
        variances = np.where(is_open, np.maximum(variances, _LEAST_PREDICTED), 1.0)
        found, spreads = np.where(is_open, means, 0.0), variances.copy()
        centres, steps = np.rint(found), np.maximum(np.rint(np.sqrt(variances) / _NODES_PER_DEVIATION), 1.0)
        is_anchored = np.zeros(len(means), dtype=bool)

        def heights(rows: np.ndarray, nodes: np.ndarray) -> np.ndarray:
            logs = self._log(nodes, {name: values[name][rows, None] for name in self._factor.parameters})
            return logs - (nodes - means[rows, None]) ** 2 / (2 * variances[rows, None])

        for _ in range(_MOST_LATTICES):
            if not len(rows := np.flatnonzero(is_open)):
                break
            nodes = centres[rows, None] + steps[rows, None] * _NODES
            logs = heights(rows, nodes)
            tops = logs.max(axis=1)
            if len(lost := rows[tops == -np.inf]):
                is_open[lost], is_anchored[lost], steps[lost] = ~is_anchored[lost], True, 1.0
                centres[lost] = self._anchors[heights(lost, self._anchors[None]).argmax(axis=1)]
                rows, nodes, logs, tops = (x[tops > -np.inf] for x in (rows, nodes, logs, tops))
            shares = np.exp(logs - tops[:, None])
            shares /= shares.sum(axis=1, keepdims=True)
            found[rows] = (shares * nodes).sum(axis=1)
            spreads[rows] = (shares * (nodes - found[rows, None]) ** 2).sum(axis=1)
            is_cut = np.maximum(logs[:, 0], logs[:, -1]) > tops - _EDGE
            is_coarse = ~is_cut & (steps[rows] > 1) & (spreads[rows] < steps[rows] ** 2 / 2)
            centres[rows], is_open[rows] = (
                nodes[np.arange(len(rows)), logs.argmax(axis=1)],
                is_cut | is_coarse,
            )
            steps[rows] = np.ceil(steps[rows] * np.where(is_cut, 4.0, np.where(is_coarse, 0.25, 1.0)))
        widths = 1 / np.maximum(1 / np.maximum(spreads, _LEAST_MATCHED) - 1 / variances, _WEAKEST / variances)
        return found + widths * (found - means) / variances, widths

    def likely_range(self, values: Mapping[str, np.ndarray]) -> tuple[float, float]:
        """The lowest and the highest sum that fits the reading, at any of the points in `values`."""
        sums = self._anchors
        logs = self._log(sums[None], {name: values[name][:, None] for name in self._factor.parameters})
        fits = np.flatnonzero((logs >= logs.max(axis=1, keepdims=True) - _LIKELY).any(axis=0))
        if len(sums) == 1:
            return float(sums[0]), np.inf
        return float(sums[max(fits[0] - 1, 0)]), float(np.append(sums, np.inf)[fits[-1] + 1])

    def _log(self, sums: np.ndarray, values: Mapping[str, np.ndarray]) -> np.ndarray:
        counts = dict.fromkeys(self._factor.species, np.zeros((), dtype=np.int64))
        return self._factor.log({**counts, self._probed: np.maximum(sums, 0).astype(np.int64), **values})

    @cached_property
    def _anchors(self) -> np.ndarray:
        """Sums among which to look for one that can give the reading."""
        if not self._factor.parameters and not (self._log(_FAR_COUNTS, {}) > -np.inf).any():
            for size in _SCANNED:
                if len(possible := np.flatnonzero(self._log(np.arange(size), {}) > -np.inf)):
                    return possible[:1].astype(float)
        return _FAR_COUNTS
