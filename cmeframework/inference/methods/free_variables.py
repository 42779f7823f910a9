"""Variables without bounds, in which to search and to walk."""

from __future__ import annotations

import numpy as np

from cmeframework.inference.methods.interface import LogFunction
from cmeframework.spaces.coordinates import IDENTITY, Coordinate, LogCoordinate
from cmeframework.spaces.parameter_space import ParameterSpace


class FreeVariables:
    """w(θ): the logarithm or logit of the distance to the bounds; without any, θ over the prior's width."""

    def __init__(self, space: ParameterSpace) -> None:
        self.space = space
        self._coordinates: list[Coordinate] = []
        self._scales = np.ones(len(space))
        for k, prior in enumerate(space.priors):
            if np.isinf([prior.lower, prior.upper]).all():
                self._coordinates.append(IDENTITY)
                self._scales[k] = np.ptp(prior.quantile([0.16, 0.84])) / 2
            else:
                self._coordinates.append(LogCoordinate(prior.lower, prior.upper))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        points = self.space.inside(points)
        return np.stack([c(points[..., k]) for k, c in enumerate(self._coordinates)], axis=-1) / self._scales

    def inverse(self, free: np.ndarray) -> np.ndarray:
        """θ(w)."""
        u = free * self._scales
        return self.space.inside(
            np.stack([c.inverse(u[..., k]) for k, c in enumerate(self._coordinates)], -1)
        )

    def log_slopes(self, free: np.ndarray) -> np.ndarray:
        """log dθ/dw, for each parameter."""
        u = free * self._scales
        logs = np.stack([c.log_jacobian(u[..., k]) for k, c in enumerate(self._coordinates)], axis=-1)
        return logs + np.log(self._scales)

    def log_volume(self, points: np.ndarray) -> np.ndarray:
        """What turns a log density of θ into one of w."""
        return self.log_slopes(self(points)).sum(axis=-1)

    def log_density(self, log_density: LogFunction) -> LogFunction:
        """The log density of w, from that of θ."""
        return lambda free: log_density(self.inverse(free)) + self.log_slopes(free).sum(axis=-1)
