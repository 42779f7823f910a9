"""Discretisations of one time step of dp/dt = A p, all in the same space-time form.

On a step of length dt, with s = (t - t0) / dt in [0, 1], the solution is the sum of p_j b_j(s) over
the functions b_j of a basis. Its coefficients solve

    (I ⊗ stiffness - dt A ⊗ mass) p = p(t0) ⊗ start,

and p(t0 + dt) is p contracted with `end`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from numbers import Integral
from typing import ClassVar

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import ArrayLike

from cmeframework.errors import ModelError, suggestion

Rate = Callable[[np.ndarray], ArrayLike]


@dataclass(frozen=True)
class TimeScheme(ABC):
    """A basis of `size` functions of time on the unit interval, and its matrices."""

    size: int

    @property
    @abstractmethod
    def order(self) -> int:
        """The power of dt with which the error at a fixed final time falls."""

    @property
    @abstractmethod
    def nodes(self) -> np.ndarray:
        """`size` points in [0, 1] whose values determine a function of the basis."""

    @property
    @abstractmethod
    def stiffness(self) -> np.ndarray:
        """The matrix of the derivative, with the term that imposes the start."""

    @property
    @abstractmethod
    def refinement(self) -> Refinement:
        """The equations of a basis twice as rich, for the error indicator."""

    @abstractmethod
    def values(self, points: ArrayLike) -> np.ndarray:
        """The basis functions at points of [0, 1], an array (points, size)."""

    @abstractmethod
    def weighted_mass(self, rate: Rate) -> np.ndarray:
        """What replaces `mass` for a term rate(s) A. `rate` takes an array of points."""

    @cached_property
    def mass(self) -> np.ndarray:
        return self.weighted_mass(np.ones_like)

    @cached_property
    def start(self) -> np.ndarray:
        return self.values([0.0])[0]

    @cached_property
    def end(self) -> np.ndarray:
        return self.values([1.0])[0]

    @cached_property
    def constant(self) -> np.ndarray:
        """The coefficients of the function 1."""
        return np.linalg.solve(self.values(self.nodes), np.ones(self.size))


@dataclass(frozen=True, eq=False)
class Refinement:
    """The equations of a finer scheme, applied to the coefficients of a coarser one.

    The error indicator of a step is the norm of (I ⊗ stiffness - dt A ⊗ mass) p - p(t0) ⊗ start.
    It falls as dt ** `order`, so the step that meets `tol` is dt (tol / indicator) ** (1 / order).
    """

    finer: TimeScheme
    interpolation: np.ndarray  # (finer size, coarser size)
    order: int

    @property
    def stiffness(self) -> np.ndarray:
        return self.finer.stiffness @ self.interpolation

    @property
    def mass(self) -> np.ndarray:
        return self.finer.mass @ self.interpolation

    @property
    def start(self) -> np.ndarray:
        return self.finer.start

    def weighted_mass(self, rate: Rate) -> np.ndarray:
        return self.finer.weighted_mass(rate) @ self.interpolation


class Chebyshev(TimeScheme):
    """Galerkin projection on Chebyshev polynomials, with the start imposed weakly. It damps stiff modes."""

    @property
    def order(self) -> int:
        return 2 * self.size - 1

    @cached_property
    def nodes(self) -> np.ndarray:
        return (chebyshev.chebpts1(self.size) + 1) / 2

    @cached_property
    def stiffness(self) -> np.ndarray:
        points, tests = self._quadrature
        slopes = 2 * chebyshev.chebval(2 * points - 1, chebyshev.chebder(np.eye(self.size))).T
        return tests @ slopes + np.outer(self.start, self.start)

    @cached_property
    def refinement(self) -> Refinement:
        return Refinement(Chebyshev(2 * self.size), np.eye(2 * self.size, self.size), self.size)

    def values(self, points: ArrayLike) -> np.ndarray:
        return chebyshev.chebvander(2 * np.asarray(points, dtype=float) - 1, self.size - 1)

    def weighted_mass(self, rate: Rate) -> np.ndarray:
        points, tests = self._quadrature
        return (tests * np.asarray(rate(points))) @ self.values(points)

    @cached_property
    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Gauss points, and the basis times the weights: exact for rates of degree 2 size."""
        points, weights = legendre.leggauss(2 * self.size)
        points = (points + 1) / 2
        return points, self.values(points).T * weights / 2


class _FiniteDifference(TimeScheme):
    """`size` - 1 equal substeps. The coefficients are the values at the nodes, the start among them."""

    implicitness: ClassVar[float]

    @cached_property
    def nodes(self) -> np.ndarray:
        return np.linspace(0, 1, self.size)

    @cached_property
    def stiffness(self) -> np.ndarray:
        return np.eye(self.size) - np.eye(self.size, k=-1)

    @cached_property
    def refinement(self) -> Refinement:
        finer = type(self)(2 * self.size - 1)
        return Refinement(finer, self.values(finer.nodes), self._degree + 1)

    def values(self, points: ArrayLike) -> np.ndarray:
        from scipy.interpolate import make_interp_spline

        return make_interp_spline(self.nodes, np.eye(self.size), k=self._degree)(points)

    def weighted_mass(self, rate: Rate) -> np.ndarray:
        weights = self.implicitness * np.eye(self.size) + (1 - self.implicitness) * np.eye(self.size, k=-1)
        weights[0] = 0
        return weights * np.asarray(rate(self.nodes)) / (self.size - 1)

    @property
    def _degree(self) -> int:
        """Interpolation between the nodes is as accurate as a substep, where there are enough of them."""
        return min(self.order, self.size - 1)


class ImplicitEuler(_FiniteDifference):
    """The implicit Euler method."""

    implicitness = 1.0
    order = 1


class CrankNicolson(_FiniteDifference):
    """The trapezoidal rule."""

    implicitness = 0.5
    order = 2


SCHEMES: dict[str, type[TimeScheme]] = {
    "chebyshev": Chebyshev,
    "implicit_euler": ImplicitEuler,
    "crank_nicolson": CrankNicolson,
}


@cache
def time_scheme(name: str, size: int) -> TimeScheme:
    """The scheme of this name, with `size` unknowns in time on each step."""
    if name not in SCHEMES:
        raise ModelError(f"There is no time scheme {name!r}. {suggestion(name, SCHEMES)}")
    if not isinstance(size, Integral) or size < 2:
        raise ModelError(f"The basis size in time must be a whole number of at least 2, not {size!r}.")
    return SCHEMES[name](int(size))
