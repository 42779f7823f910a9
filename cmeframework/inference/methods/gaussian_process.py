"""Gaussian process regression for log-likelihoods.

The process has three parts: a quadratic, a sum of curves of one parameter each, and an inverse multiquadric
kernel for all that is left. Log-likelihoods of reaction networks are nearly additive in the rates, so the
first two leave little to the third. Inputs are arrays (variables, points): x has a row for each parameter,
and t holds variables in which the points are spread alike in all directions.

Where one parameter is far looser than the rest, a ridge bends along it. A fourth part then lets the
quadratic's coefficients be curves of that parameter.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

# The kernel's length and amplitude, and the amplitude of the curves.
Scales = tuple[float, ...]
FIRST_SCALES: Scales = (6.0, 10.0, 0.3)

# Wide bounds on the three scales, which keep the covariance matrix from turning singular.
_SCALE_LIMITS = np.array([[0.05, 1e-3, 1e-3], [30.0, 5e3, 3e2]])
# A longer kernel needs a far larger amplitude, so the first move changes both.
_SCALE_MOVES = np.array([[1.6, 4.0, 1.0], [1.0, 3.0, 1.0], [1.0, 1.0, 5.0]])
# Closer toward the ends, where the points are sparse and the likelihood bends most.
_KNOT_LEVELS = np.array([0.0, 0.02, 0.1, 0.25, 0.42, 0.58, 0.75, 0.9, 0.98, 1.0])
_BLOCK = 1 << 16  # entries that stay in the cache


class GaussianProcess:
    """The mean of the process, given `values` with the standard deviations `noise`.

    Attributes
    ----------
    misfit : float
        Minus the logarithm of the restricted marginal likelihood. It compares scales, and variables.
    """

    def __init__(
        self,
        x: np.ndarray,
        t: np.ndarray,
        values: np.ndarray,
        noise: np.ndarray,
        scales: Scales,
        loose: int | None = None,
    ) -> None:
        self.scales, self._centres, self.loose = scales, t, loose
        self._knots = np.quantile(x, _KNOT_LEVELS, axis=1).T
        length, amplitude, curve_amplitude = scales
        curves = self._curves(x)
        covariance = _kernel(t, t, length)
        covariance *= amplitude**2
        covariance += curve_amplitude**2 * curves.T @ curves
        if loose is not None:
            along, across = curve_amplitude * self._curves_of(curves, loose), _damped_terms(t)
            covariance += (along.T @ along) * (across.T @ across)
        covariance[np.diag_indices(len(values))] += noise**2 + 1e-13 * covariance.diagonal()
        dual, self._trend, self.misfit = _generalised_least_squares(covariance, _quadratic_terms(t).T, values)
        self._kernel_weights, self._curve_weights = amplitude**2 * dual, curve_amplitude**2 * curves @ dual
        if loose is not None:
            self._bend_weights = curve_amplitude * (along * dual) @ across.T

    @classmethod
    def tuned(
        cls,
        x: np.ndarray,
        t: np.ndarray,
        values: np.ndarray,
        noise: np.ndarray,
        scales: Scales,
        loose: int | None = None,
    ) -> GaussianProcess:
        """Step the scales for as long as the values become clearly more probable."""
        best, tried = cls(x, t, values, noise, scales, loose), {scales}
        while True:
            before = best
            for move in np.vstack([_SCALE_MOVES, 1 / _SCALE_MOVES]):
                while (
                    trial := tuple((best.scales * move).clip(*_SCALE_LIMITS).round(9).tolist())
                ) not in tried:
                    tried.add(trial)
                    if (candidate := cls(x, t, values, noise, trial, loose)).misfit < best.misfit - 1:
                        best = candidate
            if best.misfit > before.misfit - 10:
                return best

    def __call__(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        values = self._trend @ _quadratic_terms(t) + self._curve_weights @ (curves := self._curves(x))
        if self.loose is not None:
            values += ((self._bend_weights @ _damped_terms(t)) * self._curves_of(curves, self.loose)).sum(
                axis=0
            )
        step = max(1, _BLOCK // self._centres.shape[1])
        for start in range(0, len(values), step):
            rows = slice(start, start + step)
            values[rows] += _kernel(t[:, rows], self._centres, self.scales[0]) @ self._kernel_weights
        return values

    def _curves_of(self, curves: np.ndarray, row: int) -> np.ndarray:
        return np.split(curves, len(self._knots))[row]

    def _curves(self, x: np.ndarray) -> np.ndarray:
        """Smooth steps along each parameter, closer together where there are more points."""
        centres = self._knots[:, 1:-1, None]
        widths = (self._knots[:, 2:] - self._knots[:, :-2])[..., None] + 1e-9
        offsets = (x[:, None] - centres) / widths
        return (offsets / np.sqrt(1 + offsets**2)).reshape(centres.size, -1)


def _generalised_least_squares(
    covariance: np.ndarray, design: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The dual weights, the trend's coefficients and the misfit of a process with a free linear trend."""
    factor, failed = scipy.linalg.lapack.dpotrf(covariance.T, lower=True)
    if failed:  # by round-off, at a long kernel of large amplitude
        return _generalised_least_squares(covariance + 1e-10 * np.diag(covariance.diagonal()), design, values)
    # On an orthonormal basis of the trend, the misfit does not depend on the scale of the variables.
    basis, singular, axes = np.linalg.svd(design, full_matrices=False)
    kept = singular > 1e-10 * singular[0]
    white = scipy.linalg.lapack.dtrtrs(factor, np.column_stack([basis[:, kept], values]), lower=True)[0]
    trend, _, _, widths = np.linalg.lstsq(white[:, :-1], white[:, -1])
    residual = white[:, -1] - white[:, :-1] @ trend
    misfit = residual @ residual / 2 + np.log(factor.diagonal()).sum() + np.log(widths).sum()
    dual = scipy.linalg.lapack.dtrtrs(factor, residual, lower=True, trans=1)[0]
    return dual, trend / singular[kept] @ axes[kept], float(misfit)


def _kernel(left: np.ndarray, right: np.ndarray, length: float) -> np.ndarray:
    """1 / sqrt(1 + (distance / length)²) between columns, through one matrix product."""
    left, right = left / length, right / length
    lifted_left = np.vstack([left, (left**2).sum(axis=0) + 1, np.ones(left.shape[1])])
    lifted_right = np.vstack([-2 * right, np.ones(right.shape[1]), (right**2).sum(axis=0)])
    values = lifted_left.T @ lifted_right
    return np.reciprocal(np.sqrt(np.maximum(values, 1, out=values), out=values), out=values)


def _damped_terms(t: np.ndarray) -> np.ndarray:
    """A ridge moves more than it changes its width."""
    terms = _quadratic_terms(t)
    terms[len(t) + 1 :] /= 2 * len(t)
    return terms


def _quadratic_terms(t: np.ndarray) -> np.ndarray:
    first, second = np.triu_indices(len(t))
    return np.vstack([np.ones(t.shape[1]), t, t[first] * t[second]])
