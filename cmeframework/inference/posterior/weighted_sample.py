"""Weighted points that stand for a distribution."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri


@dataclass(frozen=True, eq=False)
class WeightedSample:
    """Points (rows, parameters), with weights that sum to 1.

    `resolution` is about the number of evenly spread points that would describe the distribution as well.
    """

    points: np.ndarray
    weights: np.ndarray
    resolution: float
    log_mean_weight: float = 0.0  # before they were scaled to a sum of 1

    @classmethod
    def weighted(cls, points: np.ndarray, log_weights: np.ndarray) -> WeightedSample:
        """From the logarithms of weights in any scale."""
        log_total = float(logsumexp(log_weights))
        weights = np.exp(log_weights - log_total)
        return cls(points, weights, float(1 / (weights @ weights)), log_total - np.log(len(points)))

    @cached_property
    def mean(self) -> np.ndarray:
        return self.weights @ self.points

    @cached_property
    def covariance(self) -> np.ndarray:
        centred = self.points - self.mean
        return (centred.T * self.weights) @ centred

    @cached_property
    def normal_scores(self) -> np.ndarray:
        """The points with each column carried to a standard normal law."""
        levels = np.empty_like(self.points)
        for column, (order, below) in enumerate(self._ranking):
            levels[order, column] = below
        return ndtri(levels.clip(1e-12, 1 - 1e-12))

    def quantiles(self, column: int, levels: np.ndarray) -> np.ndarray:
        order, below = self._ranking[column]
        return np.interp(levels, below, self.points[order, column])

    def thinned(self, size: int) -> np.ndarray:
        """Equally weighted points, picked evenly along the weights. Heavy points may repeat."""
        return self.points[self._picks(size)]

    def representatives(self, size: int) -> np.ndarray:
        """Few points, each chosen to bring the averages of smooth functions closest to the sample's."""
        values, axes = np.linalg.eigh((self.normal_scores.T * self.weights) @ self.normal_scores)
        candidates = self._picks(4096)
        white = self.normal_scores[candidates] @ axes / np.sqrt(values.clip(min=1e-12))
        first, second = np.triu_indices(len(values))
        squares = white[:, first] * white[:, second] - (first == second)
        phases = white @ np.random.default_rng(0).normal(0, 2 / np.sqrt(len(values)), (len(values), 32))
        waves = np.hstack([np.cos(phases), np.sin(phases)])
        offsets = np.hstack([white, squares / 2, (waves - waves.mean(axis=0)) / 3])
        costs, total, chosen = (offsets**2).sum(axis=1) / 2, np.zeros(offsets.shape[1]), []
        for _ in range(size):
            chosen.append(np.argmin(costs + offsets @ total))
            total += offsets[chosen[-1]]
        # The first choices crowd the middle, so each is made again in the light of all the others.
        for k in [*range(size)] * 2:
            total -= offsets[chosen[k]]
            chosen[k] = np.argmin(costs + offsets @ total)
            total += offsets[chosen[k]]
        return self.points[candidates[chosen]]

    def _picks(self, size: int) -> np.ndarray:
        # An irrational stride does not fall in step with the periods of a Sobol sequence.
        levels = (0.5 + np.arange(size) * (np.sqrt(5) - 1) / 2) % 1
        return np.searchsorted(self.weights.cumsum(), levels).clip(max=len(self.weights) - 1)

    @cached_property
    def _ranking(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each column, the order of its values and the probability below each in that order."""
        orders = [np.argsort(column) for column in self.points.T]
        return [(order, self.weights[order].cumsum() - self.weights[order] / 2) for order in orders]


def even_levels(size: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """A scrambled Sobol sequence in the open unit cube."""
    from scipy.stats import qmc

    exponent = int(np.ceil(np.log2(size)))
    return qmc.Sobol(dimension, rng=rng).random_base2(exponent)[:size].clip(1e-12, 1 - 1e-12)


def quadrature_levels(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """A fixed rule on the unit cube, as levels and log weights, that is dense near the faces.

    The faces map to a distribution's tails, which govern the variance of a skewed one.
    """
    scores = ndtri(even_levels(2**15, dimension, np.random.default_rng(0)))
    widened = scores * (1 + 0.5 / dimension)
    return ndtr(widened).clip(1e-9, 1 - 1e-9), (scores**2 - widened**2).sum(axis=1) / 2
