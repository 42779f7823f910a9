"""A density on a thin, bent sheet, known at the weighted points of a cubature.

Moments, quantiles and marginals need only those points. For all else the sheet is sheared flat, and a
mixture is fitted to it, which makes this an ordinary `CubatureDensity`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from cmeframework.inference.methods.free_variables import FreeVariables
from cmeframework.inference.posterior.cubature_density import CubatureDensity
from cmeframework.inference.posterior.density import Stored
from cmeframework.inference.posterior.sample_marginal import sample_marginal
from cmeframework.inference.posterior.student_mixture import StudentMixture
from cmeframework.spaces.parameter_space import ParameterSpace

_COMPONENTS = 5  # for each parameter
_BLUR = 0.01  # of a component's width: more would take draws off the sheet, where the spline errs
_MOST_REDRAWS = 20  # of a move that leaves the bounds
_SMOOTHING = 0.1  # times a node's squared width: centres are known to a fraction of that


class SlicedDensity(CubatureDensity):
    """Each row of `sheet` is a point in the free variables, and the sheet's width along `inner` there."""

    form = "sliced"

    def __init__(
        self,
        space: ParameterSpace,
        inner: int,
        sheet: np.ndarray,
        points: np.ndarray,
        log_likelihoods: np.ndarray,
        log_weights: np.ndarray,
    ) -> None:
        self.space, self._inner, self._sheet = space, inner, sheet
        self._points, self._log_likelihoods, self._log_weights = points, log_likelihoods, log_weights

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """The points by their weights, each moved a little along the sheet.

        Draws from the interpolant would also fall beyond the sheet's edges, where no point holds it down.
        """
        sample, mixture = self.weighted_sample, self._proposal
        rows, free = rng.choice(len(sample.weights), size, p=sample.weights), self._variables(sample.points)
        factors = _BLUR * mixture.factors[mixture.terms(free).argmax(axis=0)]
        points, waiting = sample.points[rows], np.arange(size)
        for _ in range(_MOST_REDRAWS):
            own = rows[waiting]
            steps = np.einsum("pij,pj->pi", factors[own], rng.standard_normal((len(own), len(self.space))))
            moved = self._variables.inverse(free[own] + steps)
            is_inside = self.space.log_prior(moved) > -np.inf
            points[waiting[is_inside]], waiting = moved[is_inside], waiting[~is_inside]
            if not len(waiting):
                break
        return points

    def marginal(self, columns: Sequence[int], grids: Sequence[np.ndarray]) -> np.ndarray:
        if len(columns) < len(self.space):
            return sample_marginal(self.space, self.weighted_sample, columns, grids)
        return super().marginal(columns, grids)

    def to_archive(self) -> Stored:
        names = ("sheet", "points", "log_likelihoods", "log_weights")
        return {"inner": self._inner}, {name: getattr(self, f"_{name}") for name in names}

    @classmethod
    def from_archive(
        cls, space: ParameterSpace, stored: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
    ) -> Self:
        return cls(space, stored["inner"], **{name: arrays[name] for name in arrays})

    def _at(
        self, points: np.ndarray, log_likelihoods: np.ndarray, log_weights: np.ndarray
    ) -> CubatureDensity:
        return SlicedDensity(self.space, self._inner, self._sheet, points, log_likelihoods, log_weights)

    @cached_property
    def _variables(self) -> FreeVariables:  # type: ignore[override]
        return _Sheared(self.space, self._inner, self._sheet)

    @cached_property
    def _proposal(self) -> StudentMixture:  # type: ignore[override]
        """Of the points as they were drawn, with their emphasis on the tails."""
        sample = self.weighted_sample
        weights = np.minimum(sample.weights, 0.01 / len(sample.weights)) * 100 + sample.weights
        count, rng = _COMPONENTS * len(self.space), np.random.default_rng(0)
        return StudentMixture.fitted(self._variables(sample.points), weights / weights.sum(), count, rng)

    @cached_property
    def _highest_weight(self) -> float:
        free = self._variables(self._points)
        log_priors = self.space.log_prior(self._points) + self._variables.log_slopes(free).sum(axis=1)
        return float(np.max(self._log_likelihoods + log_priors - self._proposal.log_density(free)))


class _Sheared(FreeVariables):
    """The inner variable counts from a smoothing spline through the sheet, which changes no volume."""

    def __init__(self, space: ParameterSpace, inner: int, sheet: np.ndarray) -> None:
        from scipy.interpolate import RBFInterpolator

        super().__init__(space, straight=True)
        self._inner, outer = inner, np.delete(sheet[:, :-1], inner, axis=1)
        smoothing = _SMOOTHING * sheet[:, -1] ** 2
        self._spline = RBFInterpolator(outer, sheet[:, inner], smoothing=smoothing, kernel="cubic")

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._shifted(super().__call__(points), -1)

    def inverse(self, free: np.ndarray) -> np.ndarray:
        return super().inverse(self._shifted(free, 1))

    def log_slopes(self, free: np.ndarray) -> np.ndarray:
        return super().log_slopes(self._shifted(free, 1))

    def _shifted(self, free: np.ndarray, sign: int) -> np.ndarray:
        rows = np.array(free, dtype=float).reshape(-1, free.shape[-1])
        rows[:, self._inner] += sign * self._spline(np.delete(rows, self._inner, axis=1))
        return rows.reshape(free.shape)
