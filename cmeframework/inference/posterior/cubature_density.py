"""A density known at the weighted points of a cubature.

Moments and quantiles are sums over those points. Between them, the log-likelihood is that of a quadratic
fitted about the nearest one, and the prior is exact. Distances are those of the proposal's component there,
which is as thin as the ridge that it lies on.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from cmeframework.inference.methods.free_variables import FreeVariables
from cmeframework.inference.posterior.density import Density, Stored
from cmeframework.inference.posterior.sample_marginal import sample_marginal
from cmeframework.inference.posterior.student_mixture import StudentMixture
from cmeframework.inference.posterior.weighted_sample import WeightedSample
from cmeframework.spaces.parameter_space import ParameterSpace

_DEPTH = 20.0  # engines give only rough values further below the top, where the density is taken as zero
_SMOOTH_POINTS = 2**15  # for a marginal of two parameters
_COMPACT_POINTS = 512  # for each parameter: the level of a quantile then errs by about 0.005
_SLICE_POINTS = 512  # for each value of a marginal of one


class CubatureDensity(Density):
    """Points drawn from `proposal`, a law of the free variables, with the logarithms of their weights.

    `log_likelihoods` is NaN at points that were not evaluated.
    """

    form = "cubature"

    def __init__(
        self,
        space: ParameterSpace,
        proposal: StudentMixture,
        points: np.ndarray,
        log_likelihoods: np.ndarray,
        log_weights: np.ndarray,
    ) -> None:
        self.space, self._proposal, self._variables = space, proposal, FreeVariables(space, straight=True)
        self._points, self._log_likelihoods, self._log_weights = points, log_likelihoods, log_weights

    @cached_property
    def weighted_sample(self) -> WeightedSample:
        kept = self._log_weights > -np.inf
        return WeightedSample.weighted(self._points[kept], self._log_weights[kept])

    def log_values(self, points: np.ndarray) -> np.ndarray:
        free = self._variables(points)
        return self._log_free_density(free) - self._variables.log_slopes(free).sum(axis=1)

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """By rejection. The thousandth of the mass with the heaviest weights is drawn a bit too rarely."""
        log_bound = self._log_bound
        parts: list[np.ndarray] = []
        while (missing := size - sum(map(len, parts))) > 0:
            free = self._proposal.random(int(min(1.2 * missing * np.exp(log_bound), 2**16)) + 16, rng)
            log_ratios = self._log_free_density(free) - self._proposal.log_density(free) - log_bound
            parts.append(free[log_ratios > -rng.exponential(size=len(free))])
        return self._variables.inverse(np.vstack(parts)[:size])

    def marginal(self, columns: Sequence[int], grids: Sequence[np.ndarray]) -> np.ndarray:
        if len(columns) == len(self.space):
            mesh = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1)[..., np.argsort(columns)]
            return np.exp(self.log_values(mesh.reshape(-1, len(columns)))).reshape(mesh.shape[:-1])
        if len(columns) == 1:
            return self._sliced(columns[0], grids[0])
        return sample_marginal(self.space, self._smooth_sample, columns, grids)

    def likeliest_point(self) -> np.ndarray:
        return self._points[np.nanargmax(self._log_likelihoods)]

    def compact(self) -> CubatureDensity:
        """Fewer points, weighted so that the parameters and their logarithms keep their first two moments."""
        sample, kept = self.weighted_sample, np.flatnonzero(self._log_weights > -np.inf)
        if len(kept) <= (size := _COMPACT_POINTS * len(self.space)):
            return self
        values = np.hstack([sample.points, FreeVariables(self.space, straight=True)(sample.points)])
        centred = values - sample.weights @ values
        scores = centred / np.sqrt(sample.weights @ centred**2 + 1e-300)
        chances = sample.weights * (1 + (scores**2).max(axis=1) / 4)  # the tails hold the variance
        picks = np.searchsorted(np.cumsum(chances), (np.arange(size) + 0.5) / size * chances.sum())
        rows, copies = np.unique(picks, return_counts=True)
        features = np.column_stack([np.ones(len(kept)), quadratic_terms(scores)])
        weights = copies * sample.weights[rows] / chances[rows] * chances.sum() / size
        wanted, features = sample.weights @ features, features[rows]
        shifts = np.linalg.lstsq((features.T * weights) @ features, wanted - weights @ features, rcond=1e-10)[
            0
        ]
        weights *= np.maximum(1 + features @ shifts, 0.05)
        log_weights = np.log(weights / weights.sum() * len(rows)) + self._log_evidence
        return self._at(sample.points[rows], self._log_likelihoods[kept[rows]], log_weights)

    def to_archive(self) -> Stored:
        arrays = {name: getattr(self, f"_{name}") for name in ("points", "log_likelihoods", "log_weights")}
        return {}, arrays | {name: getattr(self._proposal, name) for name in ("shares", "centres", "scales")}

    @classmethod
    def from_archive(
        cls, space: ParameterSpace, stored: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
    ) -> Self:
        proposal = StudentMixture(arrays["shares"], arrays["centres"], arrays["scales"])
        return cls(space, proposal, arrays["points"], arrays["log_likelihoods"], arrays["log_weights"])

    def _at(
        self, points: np.ndarray, log_likelihoods: np.ndarray, log_weights: np.ndarray
    ) -> CubatureDensity:
        return CubatureDensity(self.space, self._proposal, points, log_likelihoods, log_weights)

    @cached_property
    def _log_evidence(self) -> float:
        return WeightedSample.weighted(self._points, self._log_weights).log_mean_weight

    @cached_property
    def _highest_weight(self) -> float:
        return float(self._log_weights.max())

    def _log_free_density(self, free: np.ndarray) -> np.ndarray:
        points = self._variables.inverse(free)
        logs = self.space.log_prior(points) + self._variables.log_slopes(free).sum(axis=1)
        logs += self._interpolant(self._variables(points))
        # Far from all points, nothing else keeps a quadratic from rising.
        ceiling = self._proposal.log_density(free) + self._highest_weight + 1
        return np.minimum(logs, ceiling) - self._log_evidence

    @cached_property
    def _log_bound(self) -> float:
        """On the density over the proposal. The weights themselves may be noisy, or of other proposals."""
        free = self._variables(self.weighted_sample.points)
        ratios = self._log_free_density(free) - self._proposal.log_density(free)
        sample = WeightedSample.weighted(ratios[:, None], np.log(self.weighted_sample.weights + 1e-300))
        return float(sample.quantiles(0, np.array(0.999)))

    @cached_property
    def _interpolant(self) -> _LocalQuadratics:
        known = ~np.isnan(self._log_likelihoods)
        points, values = self._points[known], self._log_likelihoods[known]
        heights = values + self.space.log_prior(points) + self._variables.log_volume(points)
        values = np.where(heights > heights.max() - _DEPTH, values, -np.inf)
        return _LocalQuadratics(self._proposal, self._variables(points), values)

    @cached_property
    def _smooth_sample(self) -> WeightedSample:
        mixture, counts = self._proposal.in_counts(_SMOOTH_POINTS)
        free = mixture.draw(counts, np.random.default_rng(0))
        log_weights = self._log_free_density(free) - mixture.log_density(free)
        return WeightedSample.weighted(self._variables.inverse(free), log_weights)

    def _sliced(self, column: int, grid: np.ndarray) -> np.ndarray:
        """Integrate over the other parameters, by importance sampling from the proposal's slice."""
        free = self._variables(np.where(np.arange(len(self.space)) == column, grid[:, None], self._points[0]))
        slices, log_drawn = [], []
        for value in free[:, column]:
            mixture, counts = self._proposal.given(column, value).in_counts(_SLICE_POINTS)
            others = mixture.draw(counts, np.random.default_rng(0))
            slices.append(np.insert(others, column, value, axis=1))
            log_drawn.append(mixture.log_density(others) + np.log(len(others)))
        weights = np.exp(self._log_free_density(np.vstack(slices)) - np.concatenate(log_drawn))
        sums = np.add.reduceat(weights, np.cumsum([0, *map(len, slices[:-1])]))
        return sums * np.exp(-self._variables.log_slopes(free)[:, column])


class _LocalQuadratics:
    """Through each node, the quadratic that fits its neighbours best. About a node at -inf, that."""

    def __init__(self, metric: StudentMixture, nodes: np.ndarray, values: np.ndarray) -> None:
        self._metric, self._nodes, self._values = metric, nodes, values
        self._whitenings = np.linalg.inv(metric.factors).swapaxes(1, 2)
        self._trees = [KDTree(nodes @ whitening) for whitening in self._whitenings]
        self._owners, terms = metric.terms(nodes).argmax(axis=0), quadratic_terms(nodes[:1]).shape[1]
        neighbours = np.empty((len(nodes), min(3 * terms + 1, len(nodes))), dtype=int)
        for tree, white, rows in self._by_component(nodes):
            neighbours[rows] = tree.query(white, range(1, neighbours.shape[1] + 1))[1]

        offsets = (nodes[neighbours] - nodes[:, None]) @ self._whitenings[self._owners]
        self._radii = np.linalg.norm(offsets, axis=2).max(axis=1) + 1e-100
        offsets /= self._radii[:, None, None]
        with np.errstate(invalid="ignore"):
            rises = values[neighbours] - values[:, None]
        weights = np.isfinite(rises) * np.exp(
            -3 * (offsets**2).sum(axis=2)
        )  # the furthest counts a twentieth
        rises, design = np.where(np.isfinite(rises), rises, 0), quadratic_terms(offsets)
        weighted = (design * weights[..., None]).swapaxes(1, 2)
        normal = weighted @ design + 1e-8 * np.eye(terms)
        self._coefficients = np.linalg.solve(normal, weighted @ rises[..., None])[..., 0]
        self._highest_rises = rises.max(axis=1) + 0.1 * np.ptp(rises, axis=1).clip(max=1)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        nearest = np.empty(len(points), dtype=int)
        for tree, white, rows in self._by_component(points):
            nearest[rows] = tree.query(white)[1]
        offsets = np.einsum(
            "pi,pij->pj", points - self._nodes[nearest], self._whitenings[self._owners[nearest]]
        )
        rises = (quadratic_terms(offsets / self._radii[nearest, None]) * self._coefficients[nearest]).sum(
            axis=1
        )
        return self._values[nearest] + np.minimum(rises, self._highest_rises[nearest])

    def _by_component(self, points: np.ndarray) -> Iterator[tuple[KDTree, np.ndarray, np.ndarray]]:
        owners = self._metric.terms(points).argmax(axis=0)
        for k in np.unique(owners):
            yield self._trees[k], points[owners == k] @ self._whitenings[k], owners == k


def quadratic_terms(offsets: np.ndarray) -> np.ndarray:
    first, second = np.triu_indices(offsets.shape[-1])
    return np.concatenate([offsets, offsets[..., first] * offsets[..., second]], axis=-1)
