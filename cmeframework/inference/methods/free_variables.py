"""Variables without bounds, in which to search, to walk and to integrate.

A change of 1 in any of them is large but not wild, however wide the prior is.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cmeframework.spaces.coordinates import IDENTITY, Coordinate, LogCoordinate
from cmeframework.spaces.parameter_space import ParameterSpace
from cmeframework.spaces.prior import Prior

_WILD = 10.0  # a change by more than this, in a value that is no larger, is taken by its logarithm


class FreeVariables:
    """w(θ): the logarithm or logit of the distance to the bounds; without any, θ over the prior's width.

    Under a very wide prior about zero, w is the inverse hyperbolic sine of that, which grows as log |θ|.
    `pieces` narrows each parameter to an interval of its own.

    The logit bends a ridge that runs into a bound. With `straight`, w is log θ for a rate, and may pass its
    bounds, unless the prior has a pole there.
    """

    def __init__(
        self,
        space: ParameterSpace,
        pieces: Sequence[tuple[float, float]] | None = None,
        straight: bool = False,
    ) -> None:
        self.space, straight = space, straight and len(space) > 1  # a ridge takes two parameters
        pieces = pieces or list(space.bounds.values())
        self._variables = [
            (straight and _logarithm(prior)) or _variable(prior, *piece)
            for prior, piece in zip(space.priors, pieces, strict=True)
        ]

    @property
    def is_straightened(self) -> np.ndarray:
        """For each parameter, whether `straight` changes its variable."""
        return np.array(
            [_logarithm(prior) is x for prior, x in zip(self.space.priors, self._variables, strict=True)]
        )

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.stack([each.of(points[..., k]) for k, each in enumerate(self._variables)], axis=-1)

    def inverse(self, free: np.ndarray) -> np.ndarray:
        """θ(w)."""
        return np.stack([each.inverse(free[..., k]) for k, each in enumerate(self._variables)], axis=-1)

    def log_slopes(self, free: np.ndarray) -> np.ndarray:
        """log dθ/dw, for each parameter."""
        return np.stack([each.log_slope(free[..., k]) for k, each in enumerate(self._variables)], axis=-1)

    def log_volume(self, points: np.ndarray) -> np.ndarray:
        """What turns a log density of θ into one of w."""
        return self.log_slopes(self(points)).sum(axis=-1)

    def log_density(
        self, log_density: Callable[[np.ndarray], np.ndarray]
    ) -> Callable[[np.ndarray], np.ndarray]:
        """The log density of w, from that of θ."""
        return lambda free: log_density(self.inverse(free)) + self.log_slopes(free).sum(axis=-1)


@dataclass(frozen=True)
class _Variable:
    """w = u / scale for a coordinate u, or asinh((u - centre) / scale) if there is a centre.

    A pole can put much of a prior nearer to its bound than doubles reach: three quarters, for Gamma(0.001).
    θ stops at `interior`, but w goes on, with a slope that decays at such a rate as to hold that mass.
    """

    coordinate: Coordinate
    interior: tuple[float, float]
    scale: float = 1.0
    centre: float | None = None
    poles: tuple[tuple[float, float], ...] = ()  # w at the end, and the rate, negative at the lower end

    def of(self, values: np.ndarray) -> np.ndarray:
        u = self.coordinate(np.clip(values, *self.interior))
        return u / self.scale if self.centre is None else np.arcsinh((u - self.centre) / self.scale)

    def inverse(self, free: np.ndarray) -> np.ndarray:
        return self.coordinate.inverse(self._u(free)).clip(*self.interior)

    def log_slope(self, free: np.ndarray) -> np.ndarray:
        logs = np.log(self.scale)
        for end, rate in self.poles:
            beyond = (free - end) * rate
            logs, free = logs - np.maximum(beyond, 0), np.where(beyond > 0, end, free)
        if self.centre is not None:
            logs = logs + np.logaddexp(free, -free) - np.log(2)
        return logs + self.coordinate.log_jacobian(self._u(free))

    def _u(self, free: np.ndarray) -> np.ndarray:
        if self.centre is None:
            return free * self.scale
        return self.centre + self.scale * np.sinh(np.clip(free, -300, 300))  # short of overflow


@lru_cache(maxsize=256)
def _logarithm(prior: Prior) -> _Variable | None:
    """For a rate with a bound other than 0, where its prior's density is finite."""
    if (
        prior.lower < 0
        or (prior.lower == 0 and np.isinf(prior.upper))
        or _variable(prior, prior.lower, prior.upper).poles
    ):
        return None
    for bound, inward in ((prior.lower, 1), (prior.upper, -1)):
        if 0 < bound < np.inf:
            near, nearer = prior.log_density(bound * (1 + inward * np.array([1e-6, 1e-12])))
            if not nearer < near + 1:
                return None
    return _Variable(LogCoordinate(0.0, np.inf), (1e-300, 1e300))


@lru_cache(maxsize=256)  # quantiles are slow, and every batch of likelihoods needs its variables
def _variable(prior: Prior, lower: float, upper: float) -> _Variable:
    inner = np.nextafter([lower, upper], [upper, lower]).clip(*prior.interior)
    interior = float(inner[0]), float(inner[1])
    coordinate = IDENTITY if np.isinf([lower, upper]).all() else LogCoordinate(lower, upper)
    variable = _Variable(coordinate, interior)
    if lower < 0:
        least, low, high, most = prior.quantile([0.005, 0.16, 0.84, 0.995]).clip(*interior)
        anchor = np.clip(0, least, most)
        scale, centre = float(high - low) / 2 if coordinate == IDENTITY else 1.0, float(coordinate(anchor))
        stretch = float(scale * np.exp(coordinate.log_jacobian(centre)) / max(abs(anchor), _WILD))
        if stretch > 1:
            return _Variable(coordinate, interior, scale / stretch, centre)
        variable = _Variable(coordinate, interior, scale)
    poles = []
    for side, bound, value in zip((-1, 1), (lower, upper), interior, strict=True):
        if np.isfinite(bound) and (mass := abs(prior.cdf(bound) - prior.cdf(value))) > 1e-9:  # above rounding
            end = variable.of(np.array(value))
            poles.append(
                (float(end), side * float(np.exp(prior.log_density(value) + variable.log_slope(end)) / mass))
            )
    return _Variable(coordinate, interior, variable.scale, None, tuple(poles))
