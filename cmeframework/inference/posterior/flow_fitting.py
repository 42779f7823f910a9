"""Fit a flow to some points of a law and to the gradients of its log density there.

Given the earlier variables, let x have the mean f and let g be its slope. Then g averages to 0, and
(x - f) g to -1 (Stein's identity), so both serve as control variates: f is the regression of x + g / var g,
and the variance is that of x - f over the mean of -(x - f) g. Where the flow can be exact these have no
sampling error, so a few hundred correlated points do what takes many thousands without gradients. The
variables are fitted from the last, since each one's slope is taken with the later ones' normal variables held
fixed.
"""

from __future__ import annotations

import heapq
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import least_squares

from cmeframework.inference.posterior.flow import Flow, bent, unbent

_POINTS_PER_TERM = 4
_MOST_TERMS = 600  # all squares and products of 33 variables; the fit then takes a second or two
_HIGHEST_DEGREE = 5  # higher ones swing wildly beyond the points
_MARGIN = 0.1  # of the points' range: how far polynomials are trusted beyond it
# A term's prior size is the product of its variables' widths, times this for each beyond the first.
_DECAY = 0.5
_CAUTION = 100.0  # on the noise's variance, since neighbouring points and their misfits are correlated
_SWEEPS = 3  # between a trend, which needs the noise and the scale, and those, which need the trend
_HEAVIEST = 9.0  # a weight in a regression, relative to a typical one
_FAITHFUL = 0.6  # a squared correlation of x - f and g, above which g shows the shape of one variable's law
_SHAPES = ([-1.5, -1.0, -0.8, -0.7], [1.5, 1.0, 0.8, 0.4])  # bounds that keep a bent law's tails moderate


def fit_flow(points: np.ndarray, gradients: np.ndarray) -> Flow:
    """The variables should be such that a change of 1 is large, as logarithms are."""
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))
    # No law is much narrower than its gradients say. This holds where the points are too few to span it.
    least = 1e-2 / np.maximum(((gradients @ directions) ** 2).mean(axis=0), 1)
    widths = np.sqrt(np.maximum(variances, least))[::-1]
    count = min(max(len(points) // _POINTS_PER_TERM, len(widths) + 1), _MOST_TERMS)
    flow = Flow.normal(points.mean(axis=0), directions[:, ::-1] * widths, _largest_terms(widths, count))
    x = flow.standardised(points)[0]
    flow.limits[:] = np.transpose([x.min(axis=1), x.max(axis=1)])
    flow.limits[:] += _MARGIN * np.outer(np.ptp(x, axis=1), [-1, 1])
    sizes = np.exp(flow.exponents @ np.log(_DECAY * np.minimum(widths, 1))) / _DECAY
    sizes[flow.exponents.sum(axis=1) < 2] = 10 * widths.max()
    flow.pulled_back(
        points, gradients, partial(_fit_variable, flow, x, flow.monomials(x), widths / sizes[:, None])
    )
    return flow


def _fit_variable(
    flow: Flow, x: np.ndarray, terms: np.ndarray, penalties: np.ndarray, k: int, slopes: np.ndarray
) -> None:
    end, factors = flow.monomials.ends[k], np.vstack([np.ones(len(slopes)), x[:k]])
    terms, penalty, expected = terms[:end], _CAUTION * penalties[:end, k] ** 2, np.ones(len(slopes))
    precisions = np.exp(_log_linear(slopes**2, expected, factors) @ factors)
    weights, noise = np.minimum(precisions / np.median(precisions), _HEAVIEST), 1 / np.median(precisions)
    scaled = terms * np.sqrt(weights)
    gram = scaled @ scaled.T + 1e-9 * len(slopes) * np.eye(end)
    for _ in range(_SWEEPS):
        targets, factor = x[k] + slopes / precisions, cho_factor(gram + np.diag(noise * penalty))
        coefficients = cho_solve(factor, terms @ (weights * targets))
        offsets = x[k] - (trend := coefficients @ terms)
        noise = np.mean(weights * (targets - trend) ** 2)
        # The control variate counts for as much as the slopes follow the offsets.
        spread = np.sum(weights * offsets**2) * np.sum(slopes**2 / weights)
        faith = min(offsets @ slopes, 0) ** 2 / (spread + 1e-300)
        expected = 1 - faith * (offsets * slopes + 1)
        precisions = np.exp(_log_linear(slopes**2, expected, factors) @ factors)
    scales = _log_linear(offsets**2, expected, factors) / 2
    if faith > _FAITHFUL:
        scale = np.exp(scales @ factors)
        shift, log_width, flow.skews[k], log_lightness = _shape(offsets / scale, slopes * scale)
        coefficients += cho_solve(factor, terms @ (weights * shift * scale))
        scales[0], flow.lightnesses[k] = scales[0] + log_width, np.exp(log_lightness)
    flow.trends[k, :end], flow.scales[k, : k + 1] = coefficients, scales


def _largest_terms(widths: np.ndarray, count: int) -> np.ndarray:
    """The exponents of the terms that are largest in a Taylor series over these widths; linear ones first."""
    # Each factor makes a term smaller, so its divisors come before it.
    costs = -np.log(_DECAY * np.minimum(widths, 1))
    chosen: list[tuple[int, ...]] = []
    waiting: list[tuple[float, tuple[int, ...]]] = [(-np.inf, ())]
    while waiting and len(chosen) < count:
        chosen.append(term := heapq.heappop(waiting)[1])
        for k in range(term[-1] if term else 0, len(widths) - 1 if len(term) < _HIGHEST_DEGREE else 0):
            heapq.heappush(waiting, (costs[[*term, k]].sum() if term else -np.inf, (*term, k)))
    return np.array([np.bincount(np.array(term, dtype=np.int64), minlength=len(widths)) for term in chosen])


def _log_linear(squares: np.ndarray, expected: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The b with which squares / exp(b · factors) averages like `expected`, by damped Newton steps."""
    ridge = np.append(0, np.full(len(factors) - 1, _POINTS_PER_TERM * len(factors)))
    found = np.zeros(len(factors))
    for steps_left in (3, 2, 1, 0):
        ratios = (squares + 1e-30) * np.exp(-found @ factors)
        found[0] += np.log(excess := ratios.sum() / expected.sum())
        if steps_left:
            curvature = (factors * np.maximum(ratios / excess, expected.mean())) @ factors.T + np.diag(ridge)
            found += np.linalg.solve(curvature, factors @ (ratios / excess - expected) - ridge * found)
    return found


def _shape(t: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The shift, log width, skew and log lightness of one variable's law."""

    def misfit(shape: np.ndarray) -> np.ndarray:
        width, lightness = np.exp(shape[[1, 3]])
        z = unbent((t - shape[0]) / width, shape[2], lightness)
        _, stretch, bend = bent(z, shape[2], lightness)
        return np.append(slopes * width * stretch + bend + z, _POINTS_PER_TERM * shape)

    return np.clip(least_squares(misfit, np.zeros(4), method="lm", ftol=1e-3, max_nfev=30).x, *_SHAPES)
