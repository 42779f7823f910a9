"""The grid of parameter values on which the joint method works, and how it follows the posterior."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import make_interp_spline

from cmeframework.engines.joint import NodeTable
from cmeframework.spaces.prior import Prior
from cmeframework.tt.cores import orthogonalize

_FEWEST_NODES, _MOST_NODES = 14, 96  # splines of degree 5 need the first; more than the second cost too much
_SPACING = 1.15  # in local standard deviations; the trapezoidal rule is then good to 1e-6
_COARSEST_SPACING = 1.7  # the trapezoidal rule is then good to 0.002
_LEAST_ENVELOPE = 3e-3  # the noise of a rough pass
_NOISE = 1e-7  # of a marginal, relative to its peak


@dataclass(frozen=True, eq=False)
class Axis:
    """Nodes `u` in a parameter's coordinate. The table on them is the likelihood times exp(`bias`)."""

    prior: Prior
    u: np.ndarray
    bias: np.ndarray

    @property
    def values(self) -> np.ndarray:
        return self.prior.coordinate.inverse(self.u).clip(*self.prior.interior)

    @property
    def spacing(self) -> float:
        return float(self.u[1] - self.u[0])

    @cached_property
    def log_weights(self) -> np.ndarray:
        """What turns the table into the posterior's density."""
        return np.maximum(self.prior.coordinate_log_density(self.u), -700) - self.bias


@dataclass(frozen=True, eq=False)
class Survey:
    """What a table says of the posterior along one of its axes.

    `own` is the logarithm of the table's marginal, `log_density` that of the posterior's relative to its
    peak, and `width` the posterior's typical standard deviation when all other parameters are held fixed.
    `envelope` is the logarithm of the size of the table's slices.
    """

    axis: Axis
    own: np.ndarray
    log_density: np.ndarray
    width: float
    envelope: np.ndarray

    @property
    def is_coarse(self) -> bool:
        return self.axis.spacing > _COARSEST_SPACING * self.width

    @property
    def is_resolved(self) -> bool:
        """Or as nearly so as it can be."""
        return not self.is_coarse or len(self.axis.u) >= _MOST_NODES

    def leaning(self, level: float) -> np.ndarray:
        """Whether the density exceeds `level` at the lower and the upper end, where the prior goes on."""
        u, (lowest, highest) = self.axis.u, self.axis.prior.coordinate_range
        return (self.log_density[[0, -1]] > np.log(level)) & [u[0] > lowest, u[-1] < highest]

    def nodes_above(self, level: float, size: int | None = None) -> np.ndarray:
        """Nodes that resolve the posterior wherever its density exceeds `level`, on or off this axis."""
        u = self.axis.u
        fine = np.linspace(u[0], u[-1], 8 * len(u) - 7)
        inside = np.flatnonzero(np.interp(fine, u, self.log_density) > np.log(level))
        padding = 1 if self.is_resolved else 8
        lower, upper = fine[max(inside[0] - padding, 0)], fine[min(inside[-1] + padding, len(fine) - 1)]
        return self._spread(lower, upper, size)

    def nodes_beyond(self, level: float, sides: np.ndarray) -> np.ndarray:
        """Like `nodes_above`, and extended on the given sides by the width of the present axis."""
        lower, upper = self.nodes_above(level)[[0, -1]] + sides * [-1, 1] * np.ptp(self.axis.u)
        lower, upper = np.clip([lower, upper], *self.axis.prior.coordinate_range)
        return self._spread(lower, upper, None)

    def _spread(self, lower: float, upper: float, size: int | None) -> np.ndarray:
        needed = int(np.ceil((upper - lower) / (_SPACING * self.width))) + 1
        # Where a bound cuts the posterior, the trapezoidal rule gives way to splines, which need more.
        needed = int(needed * (1.5 if self.log_density[[0, -1]].max() > np.log(0.02) else 1))
        return np.linspace(lower, upper, size or int(np.clip(needed, _FEWEST_NODES, _MOST_NODES)))

    def interpolation(self, u: np.ndarray) -> tuple[np.ndarray, Axis]:
        """The matrix that carries the table to other nodes on the axis, and the axis that those make.

        The table is divided by its envelope first, since the logarithm of that interpolates far better.
        """
        old = self.axis
        smooth = make_interp_spline(old.u, np.column_stack([self.envelope, old.bias]), k=3)(u)
        matrix = make_interp_spline(old.u, np.diag(np.exp(-self.envelope)), k=5)(u) * np.exp(smooth[:, :1])
        return matrix, replace(old, u=u, bias=smooth[:, 1])


def survey(table: NodeTable, axes: Mapping[str, Axis]) -> dict[str, Survey]:
    names = list(table.nodes)
    own = _log_marginals(list(table.train.cores))
    weights = [axes[name].log_weights for name in names]
    cores = [
        core * np.exp(logs - (logs + marginal).max())[:, None]
        for core, logs, marginal in zip(table.train.cores, weights, own, strict=True)
    ]
    densities = _log_marginals(cores)
    surveys = {}
    for mode, name in enumerate(names):
        # Neighbouring slices of a normal density overlap by exp(-spacing² / 4 width²).
        centre = orthogonalize(cores, mode)[0][mode]
        overlap = np.sum(centre[:, 1:] * centre[:, :-1]) + np.sum(centre[:, [0, -1]] ** 2) / 2
        width = axes[name].spacing / np.sqrt(-4 * np.log(np.clip(overlap, 0.02, 1 - 1e-9)))
        envelope = _log_envelope(orthogonalize(table.train.cores, mode)[0][mode])
        surveys[name] = Survey(axes[name], own[mode], densities[mode], float(width), envelope)
    return surveys


def _log_envelope(centre: np.ndarray) -> np.ndarray:
    """Norms, since a marginal can cancel; and a floor, since noise scaled up would ring through a spline."""
    norms = np.sqrt(np.einsum("aib,aib->i", centre, centre))
    return np.log(norms / norms.max() + _LEAST_ENVELOPE)


def _log_marginals(cores: list[np.ndarray]) -> list[np.ndarray]:
    """Each mode's marginal relative to its peak, with a floor in place of rounding noise."""
    summed = [core.sum(axis=1) for core in cores]
    marginals = []
    for mode, core in enumerate(cores):
        left, right = np.ones(1), np.ones(1)
        for matrix in summed[:mode]:
            left = left @ matrix
        for matrix in summed[:mode:-1]:
            right = matrix @ right
        marginal = np.abs(left @ (core @ right))
        marginals.append(np.log(marginal / marginal.max() + _NOISE))
    return marginals
