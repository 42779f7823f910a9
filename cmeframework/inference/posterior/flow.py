"""A normalising flow: a smooth map from standard normal variables z to variables w without bounds.

1. t_k = 2 sinh((asinh(z_k / 2) + skew) / lightness) bends one normal law (Jones and Pewsey 2009).
2. x_k = f_k + s_k t_k, where f_k is a polynomial and log s_k a linear function of the earlier x.
3. w = centre + axes x, with the posterior's principal axes, the widest first.

A narrow direction of a curved ridge is thus a polynomial of the wide ones. The map is triangular, so its
inverse, its Jacobian and its derivative each cost one sweep. Arrays inside have the axes (variable, point).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

_BEND = 2.0  # step 1 changes the tails beyond this many standard deviations


def bent(z: np.ndarray, skew: np.ndarray, lightness: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Step 1: t, dt/dz, and the derivative of log dt/dz."""
    angle, radius = (np.arcsinh(z / _BEND) + skew) / lightness, np.hypot(z, _BEND)
    stretch = _BEND * np.cosh(angle) / (lightness * radius)
    return _BEND * np.sinh(angle), stretch, np.tanh(angle) / (lightness * radius) - z / radius**2


def unbent(t: np.ndarray, skew: np.ndarray, lightness: np.ndarray) -> np.ndarray:
    return _BEND * np.sinh(lightness * np.arcsinh(t / _BEND) - skew)


class Monomials:
    """Products of the variables, from a table of exponents that holds every divisor of each of its rows.

    They are sorted by their last variable, so that the first `ends[k]` use only the variables before k.
    """

    def __init__(self, exponents: np.ndarray) -> None:
        self.exponents = exponents = exponents[np.lexsort(exponents.T)]
        places = {row.tobytes(): place for place, row in enumerate(exponents)}
        lasts = np.where(exponents > 0, np.arange(exponents.shape[1]), -1).max(axis=1)
        self.ends = np.searchsorted(lasts, np.arange(exponents.shape[1]))
        self._blocks: list[list[tuple[int, np.ndarray, np.ndarray]]] = []
        for k, column in enumerate(exponents.T):
            self._blocks.append([])
            for power in np.unique(column[lasts == k]).tolist():
                rows = np.flatnonzero((lasts == k) & (column == power))
                bases = exponents[rows] * (np.arange(len(self.ends)) < k)
                self._blocks[k].append((power, rows, np.array([places[x.tobytes()] for x in bases])))

    def __len__(self) -> int:
        return len(self.exponents)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        terms = np.ones((len(self), u.shape[1]))
        for k, variable in enumerate(u):
            self.extend(terms, k, variable)
        return terms

    def extend(self, terms: np.ndarray, k: int, variable: np.ndarray) -> None:
        """Fill in the terms whose last variable is k."""
        for power, rows, bases in self._blocks[k]:
            terms[rows] = terms[bases] * variable**power

    def retract(self, terms: np.ndarray, slopes: np.ndarray, k: int, variable: np.ndarray) -> np.ndarray:
        """Pass the slopes in those terms on to their divisors, and return the slope in the variable."""
        total = np.zeros(len(variable))
        for power, rows, bases in self._blocks[k]:
            total += power * variable ** (power - 1) * np.einsum("tn,tn->n", slopes[rows], terms[bases])
            slopes[bases] += slopes[rows] * variable**power
        return total


@dataclass(frozen=True, eq=False)
class Flow:
    """The map. Each array after `exponents` has a row for each variable.

    Attributes
    ----------
    limits
        The polynomials and scales are frozen beyond these least and greatest x, where nothing was seen.
    trends
        The coefficients of f_k in the monomials.
    scales
        Those of log s_k: a constant, then one for each x.
    """

    centre: np.ndarray
    axes: np.ndarray
    exponents: np.ndarray
    limits: np.ndarray
    trends: np.ndarray
    scales: np.ndarray
    skews: np.ndarray
    lightnesses: np.ndarray

    @classmethod
    def normal(cls, centre: np.ndarray, axes: np.ndarray, exponents: np.ndarray | None = None) -> Flow:
        """A normal law, whose coefficients are all 0."""
        size = len(centre)
        exponents = (
            np.zeros((1, size), dtype=np.int64) if exponents is None else Monomials(exponents).exponents
        )
        coefficients = (np.zeros((size, width)) for width in (2, len(exponents), size + 1))
        return cls(centre, axes, exponents, *coefficients, np.zeros((size, 1)), np.ones((size, 1)))  # type: ignore[call-arg]

    @cached_property
    def monomials(self) -> Monomials:
        return Monomials(self.exponents)

    def from_normal(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """w, and log |dw/dz|, for rows of z."""
        t, stretches, _ = bent(z.T, self.skews, self.lightnesses)
        x, u, log_scales = np.zeros((3, *t.shape))
        terms = np.ones((len(self.exponents), len(z)))
        for k, end in enumerate(self.monomials.ends):
            log_scales[k] = self.scales[k, 0] + self.scales[k, 1:] @ u
            x[k] = self.trends[k, :end] @ terms[:end] + np.exp(log_scales[k]) * t[k]
            u[k] = np.minimum(np.maximum(x[k], self.limits[k, 0]), self.limits[k, 1])
            self.monomials.extend(terms, k, u[k])
        return self.centre + x.T @ self.axes.T, self._log_jacobian(log_scales, stretches)

    def to_normal(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z, and log |dw/dz|, for rows of w."""
        x, u = self.standardised(w)
        log_scales = self.scales[:, :1] + self.scales[:, 1:] @ u
        t = (x - self.trends @ self.monomials(u)) / np.exp(log_scales)
        z = unbent(t, self.skews, self.lightnesses)
        return z.T, self._log_jacobian(log_scales, bent(z, self.skews, self.lightnesses)[1])

    def log_density(self, w: np.ndarray) -> np.ndarray:
        z, log_jacobian = self.to_normal(w)
        return log_standard_normal(z) - log_jacobian

    def standardised(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x, and x within its limits."""
        x = self._inverse_axes @ (w - self.centre).T
        return x, np.clip(x, self.limits[:, :1], self.limits[:, 1:])

    def pulled_back(
        self, w: np.ndarray, gradients: np.ndarray, visit: Callable[[int, np.ndarray], None] | None = None
    ) -> np.ndarray:
        """The gradients in z of a log density of z, from those in w of the same law's density of w.

        `visit` is shown each variable's slope, from the last, before that variable's coefficients are read.
        """
        (x, u), in_x = self.standardised(w), self.axes.T @ gradients.T
        terms = self.monomials(u)
        in_terms, in_u, t = np.zeros_like(terms), np.zeros_like(x), np.zeros_like(x)
        for k, end in reversed(list(enumerate(self.monomials.ends))):
            slope = in_x[k] + (in_u[k] + self.monomials.retract(terms, in_terms, k, u[k])) * (u[k] == x[k])
            if visit:
                visit(k, slope)
            offset = x[k] - self.trends[k, :end] @ terms[:end]
            scale = np.exp(self.scales[k, 0] + self.scales[k, 1:] @ u)
            in_terms[:end] += self.trends[k, :end, None] * slope
            in_u[:k] += self.scales[k, 1 : k + 1, None] * (slope * offset + 1)
            t[k], in_x[k] = offset / scale, slope * scale
        _, stretches, bends = bent(unbent(t, self.skews, self.lightnesses), self.skews, self.lightnesses)
        return (in_x * stretches + bends).T

    def to_arrays(self, prefix: str) -> dict[str, np.ndarray]:
        return {prefix + field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_arrays(cls, prefix: str, arrays: Mapping[str, np.ndarray]) -> Flow:
        return cls(*(arrays[prefix + field.name] for field in fields(cls)))

    @cached_property
    def _inverse_axes(self) -> np.ndarray:
        return np.linalg.inv(self.axes)

    @cached_property
    def _log_volume(self) -> float:
        return float(np.linalg.slogdet(self.axes)[1])

    def _log_jacobian(self, log_scales: np.ndarray, stretches: np.ndarray) -> np.ndarray:
        return self._log_volume + (log_scales + np.log(stretches)).sum(axis=0)


def log_standard_normal(z: np.ndarray) -> np.ndarray:
    return -((z**2).sum(axis=-1) + z.shape[-1] * np.log(2 * np.pi)) / 2
