"""A smooth log-likelihood through noisy estimates, for the plots and draws of a posterior.

About each of some anchors, a quadratic is fitted to the logarithms by weighted least squares. The estimates
are unbiased and their logarithms are not, so it is then raised until it has their mean. The quadratics are
blended by distance, and the whole is tilted to the moments of the estimates.
Moments, quantiles and the evidence do not use any of this.
"""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from cmeframework.inference.posterior.cubature_density import quadratic_terms
from cmeframework.inference.posterior.student_mixture import StudentMixture
from cmeframework.inference.posterior.weighted_sample import WeightedSample

_ANCHORS = 128  # far fewer than the points, so that their noise averages out
_POINTS_PER_TERM = 25  # within one bandwidth: the fit then keeps under a tenth of the noise
_DEPTH = 8.0  # below the heavy weights: such points keep their own values, and distort no fit
_NEWTON_STEPS = 4  # the moments are a few percent off at first
_MOST_CHANGE = 4.0  # of a value: more than noise explains


def denoised(
    metric: StudentMixture, free: np.ndarray, log_likelihoods: np.ndarray, log_weights: np.ndarray
) -> np.ndarray:
    """The smooth values at the points `free`. Distances are those of the mixture's nearest component."""
    used = log_weights > np.quantile(log_weights[log_weights > -np.inf], 0.9) - _DEPTH
    nodes, values = free[used], log_likelihoods[used]
    anchors = WeightedSample.weighted(nodes, log_weights[used] / 2).thinned(_ANCHORS)
    whitenings = np.linalg.inv(metric.factors)[metric.terms(anchors).argmax(axis=0)]
    fits, closeness = np.empty((2, len(anchors), len(nodes)))
    for k, (anchor, whitening) in enumerate(zip(anchors, whitenings, strict=True)):
        offsets = (nodes - anchor) @ whitening.T
        design = np.column_stack([np.ones(len(nodes)), quadratic_terms(offsets)])
        squares = (offsets**2).sum(axis=1)
        rank = min(_POINTS_PER_TERM * design.shape[1], len(nodes) // 2)
        squares /= np.partition(squares, rank)[rank] + 1e-300
        weighted = design.T * np.exp(-squares)
        fits[k] = design @ np.linalg.lstsq(weighted @ design, weighted @ values, rcond=1e-12)[0]
        residuals = np.minimum(values - fits[k], _MOST_CHANGE)
        fits[k] += logsumexp(residuals - squares) - logsumexp(-squares)
        closeness[k] = -3 * squares
    blended = (np.exp(closeness - logsumexp(closeness, axis=0)) * fits).sum(axis=0)
    smooth = log_likelihoods.copy()
    smooth[used] = blended.clip(values - _MOST_CHANGE, values + _MOST_CHANGE)
    known = np.isfinite(log_weights)
    smoothed = log_weights[known] + smooth[known] - log_likelihoods[known]
    smooth[known] += _tilt(free[known], smoothed, log_weights[known])
    return smooth


def _tilt(free: np.ndarray, log_weights: np.ndarray, unbiased: np.ndarray) -> np.ndarray:
    """The quadratic whose addition gives the weights the mass, means and covariances of the unbiased ones."""
    sample, top = WeightedSample.weighted(free, unbiased), unbiased.max()
    scores = ((free - sample.mean) / np.sqrt(sample.covariance.diagonal() + 1e-300)).clip(-5, 5)
    design, tilt = np.column_stack([np.ones(len(free)), quadratic_terms(scores)]), np.zeros(len(free))
    for _ in range(_NEWTON_STEPS):
        weights = np.exp(log_weights + tilt - top)
        gaps = (np.exp(unbiased - top) - weights) @ design
        tilt += (design @ np.linalg.lstsq((design.T * weights) @ design, gaps, rcond=1e-12)[0]).clip(-1, 1)
    return tilt
