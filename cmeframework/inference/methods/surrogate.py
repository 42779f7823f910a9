"""A cheap, smooth stand-in for a log-likelihood near one peak of the posterior.

It is the mean of a Gaussian process with three parts: a quadratic, a sum of curves of one parameter each,
and an inverse multiquadric kernel for all that is left. Log-likelihoods of reaction networks are nearly
additive in the rates, so the first two leave little to the third.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.linalg

from cmeframework.inference.densities.warp import Warp

_KNOT_LEVELS = np.array([0.0, 0.02, 0.1, 0.25, 0.42, 0.58, 0.75, 0.9, 0.98, 1.0])
_FLOOR = 18.0  # points this far below the bulk of the posterior only tell the surrogate to stay low
_BLOCK = 1 << 16
_SCALE_STEPS = np.array([1.6, 3.0, 4.0])
_SCALE_LIMITS = np.array([[0.05, 1e-3, 1e-3], [40.0, 3e3, 1e3]])

# The kernel's length and amplitude, and the amplitude of the curves.
Scales = tuple[float, float, float]
FIRST_SCALES: Scales = (6.0, 10.0, 0.3)


@dataclass(frozen=True)
class _Weights:
    kernel: np.ndarray
    curves: np.ndarray
    quadratic: np.ndarray
    misfit: float  # minus the logarithm of the restricted marginal likelihood


class Surrogate:
    """Fit log-likelihoods `values` at `points`, more closely where the posterior is higher.

    Parameters
    ----------
    warp
        Gives the variables in which distances are measured.
    depths
        How far the log posterior at each point lies below the highest.
    scales
        Where the search for the process's scales starts.
    """

    def __init__(
        self, warp: Warp, points: np.ndarray, values: np.ndarray, depths: np.ndarray, scales: Scales
    ) -> None:
        self._warp = warp
        x, t = warp.residuals(points)
        depths = np.maximum(depths - len(x) / 2, 0)
        # The quadratic needs enough points, however deep they lie.
        enough = np.sort(depths)[: (len(x) + 1) * (len(x) + 2) + 4]
        floor = max(_FLOOR, enough[np.isfinite(enough)][-1])
        used = depths <= floor
        self._knots = np.quantile(x[:, used], _KNOT_LEVELS, axis=1).T
        self._radius = 1.25 * np.linalg.norm(t[:, depths <= _FLOOR], axis=0).max() + 0.5
        self._ceiling = values[used].max() + 3
        noise = 1e-3 * np.exp(np.minimum(depths, _FLOOR) / 3) + 0.05 * np.maximum(depths - _FLOOR, 0)
        self.scales = self._learn(x[:, used], t[:, used], values[used], noise[used], scales, tune=True)

        # Deeper points join, at a moderate depth, only where the surrogate would put weight on them.
        with np.errstate(invalid="ignore"):
            limits = np.where(np.isfinite(values), values + depths - floor, values[used].min())
        targets, noise = np.where(used, values, limits - 4), np.where(used, noise, 1.0)
        for _ in range(3):
            if not (too_high := ~used & (self(points) > limits + 4)).any():
                break
            used |= too_high
            self._learn(x[:, used], t[:, used], targets[used], noise[used], self.scales, tune=False)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        x, t = self._warp.residuals(points)
        values = self._weights.quadratic @ _quadratic_terms(t) + self._weights.curves @ self._curves(x)
        step = max(1, _BLOCK // self._centres.shape[1])
        for start in range(0, len(points), step):
            rows = slice(start, start + step)
            values[rows] += _kernel(t[:, rows], self._centres, self._length) @ self._weights.kernel
        # Nothing is known far from the evaluated points, so the surrogate falls away there.
        beyond = np.maximum(np.linalg.norm(t, axis=0) - self._radius, 0)
        return np.minimum(values, self._ceiling) - beyond**2 / 8

    def _curves(self, x: np.ndarray) -> np.ndarray:
        """Smooth steps along each parameter, closer together where there are more points."""
        centres = self._knots[:, 1:-1, None]
        widths = (self._knots[:, 2:] - self._knots[:, :-2])[..., None] + 1e-9
        offsets = (x[:, None] - centres) / widths
        return (offsets / np.sqrt(1 + offsets**2)).reshape(-1, x.shape[1])

    def _learn(
        self, x: np.ndarray, t: np.ndarray, values: np.ndarray, noise: np.ndarray, scales: Scales, tune: bool
    ) -> Scales:
        """Set the weights. If asked, first step each scale for as long as the fit becomes more probable."""
        curves, quadratic = self._curves(x), _quadratic_terms(t)
        overlaps = curves.T @ curves

        def solve(length: float, amplitude: float, curve_amplitude: float) -> _Weights:
            covariance = amplitude**2 * _kernel(t, t, length) + curve_amplitude**2 * overlaps
            covariance[np.diag_indices(len(values))] += noise**2 + 1e-13 * covariance.diagonal()
            dual, trend, misfit = _generalised_least_squares(covariance, quadratic.T, values)
            return _Weights(amplitude**2 * dual, curve_amplitude**2 * curves @ dual, trend, misfit)

        best, weights = np.array(scales), solve(*scales)
        # A longer kernel needs a far larger amplitude, so the first move changes both.
        moves = _SCALE_STEPS ** np.array([[1, 1, 0], [0, 1, 0], [0, 0, 1]]) if tune else []
        for _, move in product(range(2 if len(values) < 200 else 1), moves):
            for factor in (move, 1 / move):
                before = best
                while (trial := (best * factor).clip(*_SCALE_LIMITS)).tolist() != best.tolist():
                    if (candidate := solve(*trial)).misfit > weights.misfit - 1:
                        break
                    best, weights = trial, candidate
                if best is not before:
                    break
        self._centres, self._length, self._weights = t, best[0], weights
        return best[0], best[1], best[2]


def _generalised_least_squares(
    covariance: np.ndarray, design: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The dual weights, the trend's coefficients and the misfit of a process with a free linear trend."""
    factor, failed = scipy.linalg.lapack.dpotrf(covariance.T, lower=True)
    if failed:  # by round-off, at a long kernel of large amplitude
        return _generalised_least_squares(covariance + 1e-10 * np.diag(covariance.diagonal()), design, values)
    white = scipy.linalg.solve_triangular(factor, np.column_stack([design, values]), lower=True)
    trend, _, _, singular = np.linalg.lstsq(white[:, :-1], white[:, -1])
    residual = white[:, -1] - white[:, :-1] @ trend
    misfit = residual @ residual / 2 + np.log(factor.diagonal()).sum() + np.log(singular + 1e-300).sum()
    return scipy.linalg.solve_triangular(factor, residual, lower=True, trans="T"), trend, float(misfit)


def _kernel(left: np.ndarray, right: np.ndarray, length: float) -> np.ndarray:
    """1 / sqrt(1 + (distance / length)²) between columns, through one matrix product."""
    left, right = left / length, right / length
    lifted_left = np.vstack([left, (left**2).sum(axis=0) + 1, np.ones(left.shape[1])])
    lifted_right = np.vstack([-2 * right, np.ones(right.shape[1]), (right**2).sum(axis=0)])
    values = lifted_left.T @ lifted_right
    return np.reciprocal(np.sqrt(np.maximum(values, 1, out=values), out=values), out=values)


def _quadratic_terms(t: np.ndarray) -> np.ndarray:
    first, second = np.triu_indices(len(t))
    return np.vstack([np.ones(t.shape[1]), t, t[first] * t[second]])
