"""A mixture of flows, one for each peak of a posterior."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import log_softmax, softmax

from cmeframework.inference.posterior.flow import Flow
from cmeframework.inference.posterior.weighted_sample import WeightedSample

_DRAWS = 1 << 14  # in opposite pairs, they give a flow's moments to a hundredth of its width
# For a logarithm of width 1, these cut the variance of the estimate of θ² sevenfold, at a tenth of the draws.
_WIDE_SHARE, _MOST_STRETCH = 0.3, 0.7
_POINTS_PER_VARIABLE = 30  # with fewer, a covariance is wrong by a third in some direction


@dataclass(frozen=True, eq=False)
class FlowMixture:
    """In its methods, `owners` names a flow for each row of points."""

    flows: Sequence[Flow]
    shares: np.ndarray

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        z = rng.standard_normal((size, len(self.flows[0].centre)))
        return self.from_normal(rng.choice(len(self.flows), size, p=self.shares), z)[0]

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        """Each flow's share times its density, as (flows, points)."""
        return np.log(self.shares)[:, None] + [flow.log_density(points) for flow in self.flows]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self.log_terms(points), axis=0)

    def log_shares(self, owners: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The owners' parts of the density."""
        if len(self.flows) == 1:
            return np.zeros(len(points))
        return log_softmax(self.log_terms(points), axis=0)[owners, np.arange(len(points))]

    def from_normal(self, owners: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
        return self._by_owner(Flow.from_normal, owners, z)

    def to_normal(self, owners: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
        return self._by_owner(Flow.to_normal, owners, points)

    def pulled_back(self, owners: np.ndarray, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        return self._by_owner(lambda flow, *rows: [flow.pulled_back(*rows)], owners, points, gradients)[0]

    def with_tails(self) -> FlowMixture:
        """With a wider copy of each flow.

        The variance of a parameter whose logarithm has the width s comes from 2 s widths out, where few draws
        would go. So the wider an axis is, the more it is stretched.
        """
        wider = []
        for flow in self.flows:
            scales, widths = flow.scales.copy(), np.linalg.norm(flow.axes, axis=0)
            scales[:, 0] += np.log1p(np.minimum(widths * np.exp(scales[:, 0]), 1) ** 2 * _MOST_STRETCH)
            wider.append(replace(flow, scales=scales))
        return FlowMixture(
            [*self.flows, *wider], np.outer([1 - _WIDE_SHARE, _WIDE_SHARE], self.shares).ravel()
        )

    def matched(self, points: np.ndarray, weights: np.ndarray) -> FlowMixture:
        """With each flow's share, mean and covariance moved to those of its part of the weighted points."""
        parts = softmax(self.log_terms(points), axis=0) * weights + 1e-300
        z = np.random.default_rng(0).standard_normal((_DRAWS // 2, points.shape[1]))
        flows = []
        for flow, part in zip(self.flows, parts, strict=True):
            wanted = WeightedSample.weighted(points, np.log(part))
            if wanted.resolution > _POINTS_PER_VARIABLE * points.shape[1]:
                own = flow.from_normal(np.vstack([z, -z]))[0]
                factor = np.linalg.cholesky(np.atleast_2d(np.cov(own.T)))
                values, axes = np.linalg.eigh(
                    np.linalg.solve(factor, np.linalg.solve(factor, wanted.covariance).T)
                )
                stretch = factor @ (axes * np.sqrt(values) @ axes.T) @ np.linalg.inv(factor)
                centre = wanted.mean + stretch @ (flow.centre - own.mean(axis=0))
                flow = replace(flow, centre=centre, axes=stretch @ flow.axes)
            flows.append(flow)
        return FlowMixture(flows, parts.sum(axis=1) / parts.sum())

    def _by_owner(
        self, task: Callable[..., Any], owners: np.ndarray, *arrays: np.ndarray
    ) -> list[np.ndarray]:
        done = [task(self.flows[k], *(x[owners == k] for x in arrays)) for k in np.unique(owners)]
        places = np.argsort(np.argsort(owners, kind="stable"))
        return [np.concatenate(parts)[places] for parts in zip(*done, strict=True)]
