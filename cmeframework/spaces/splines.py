"""B-spline bases on an interval."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.interpolate import BSpline

from cmeframework.errors import ModelError

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class BSplineBasis:
    """`size` B-splines L_i on equally spaced knots. They sum to 1 on [lower, upper] and vanish outside.

    Examples
    --------
    >>> basis = BSplineBasis(0, 3, 6)
    >>> round(float(basis.integrals @ basis.project(np.square)), 9)
    9.0
    """

    lower: float
    upper: float
    size: int
    degree: int = 2

    def __post_init__(self) -> None:
        if not -np.inf < self.lower < self.upper < np.inf:
            raise ModelError(f"A B-spline basis needs a finite interval, not [{self.lower}, {self.upper}].")
        if not 1 <= self.degree < self.size:
            raise ModelError(
                f"A B-spline basis needs a degree of at least 1 and more functions than its degree, "
                f"not {self.size} of degree {self.degree}."
            )

    @cached_property
    def breaks(self) -> np.ndarray:
        """The ends of the polynomial pieces."""
        return np.linspace(self.lower, self.upper, self.size - self.degree + 1)

    @cached_property
    def knots(self) -> np.ndarray:
        """The breaks, with the two ends repeated."""
        return np.pad(self.breaks, self.degree, mode="edge")

    @cached_property
    def nodes(self) -> np.ndarray:
        """The Greville points, one for each function, at which interpolation is stable."""
        windows = np.lib.stride_tricks.sliding_window_view(self.knots[1:-1], self.degree)
        return windows.mean(axis=1).clip(self.lower, self.upper)

    @cached_property
    def integrals(self) -> np.ndarray:
        """The integral of each function."""
        return (self.knots[self.degree + 1 :] - self.knots[: self.size]) / (self.degree + 1)

    @cached_property
    def mass(self) -> np.ndarray:
        """The integrals of L_i L_j."""
        return self.galerkin(np.ones_like)

    @cached_property
    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Gauss points and weights, exact for a product of two functions and a polynomial of degree 5."""
        points, weights = np.polynomial.legendre.leggauss(self.degree + 3)
        half_widths = np.diff(self.breaks)[:, None] / 2
        return (self.breaks[:-1, None] + half_widths * (points + 1)).ravel(), (half_widths * weights).ravel()

    def sparse_values(self, points: ArrayLike) -> sparse.csr_array:
        """Every function at every point, as a sparse matrix (points, size)."""
        points = np.ravel(np.asarray(points, dtype=float))
        inside = (points >= self.lower) & (points <= self.upper)
        # Only to skip scipy's slow check of the range: no point is outside it.
        matrix = BSpline.design_matrix(
            np.where(inside, points, self.lower), self.knots, self.degree, extrapolate=True
        )
        matrix.data *= np.repeat(inside, np.diff(matrix.indptr))
        return matrix

    def values(self, points: ArrayLike) -> np.ndarray:
        """Every function at every point: an array (points, size)."""
        return self.sparse_values(points).toarray()

    def integrals_up_to(self, points: ArrayLike) -> np.ndarray:
        """The integral of every function from `lower` to every point: an array (points, size)."""
        antiderivative = BSpline(self.knots, np.eye(self.size), self.degree).antiderivative()
        return antiderivative(np.clip(points, self.lower, self.upper))

    def integrals_of(self, function: Function) -> np.ndarray:
        """The integrals of f L_i."""
        points, weights = self.quadrature
        return self.values(points).T @ (weights * function(points))

    def galerkin(self, function: Function) -> np.ndarray:
        """The integrals of f L_i L_j."""
        points, weights = self.quadrature
        values = self.values(points)
        return values.T @ ((weights * function(points))[:, None] * values)

    def project(self, function: Function) -> np.ndarray:
        """The coefficients of the spline nearest to f in the mean square."""
        return np.linalg.solve(self.mass, self.integrals_of(function))

    def interpolate(self, values: ArrayLike, axis: int = 0) -> np.ndarray:
        """The coefficients of the spline that takes `values` at the nodes, along one axis of the array."""
        coefficients = np.tensordot(self._interpolation, np.asarray(values, dtype=float), (1, axis))
        return np.moveaxis(coefficients, 0, axis)

    @cached_property
    def _interpolation(self) -> np.ndarray:
        return np.linalg.inv(self.values(self.nodes))
