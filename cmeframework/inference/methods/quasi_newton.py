"""A climb that uses gradients: BFGS steps in a trust region, from a curvature that is measured now and then.

One batch of 2 d gradients gives the curvature, where values alone need d² + d. Between two measurements
each step costs one gradient. See Nocedal and Wright, Numerical Optimization (2006), chapters 4 and 6.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from cmeframework.errors import SolverError
from cmeframework.inference.methods.ascent import LocalMaximum

GradientFunction = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # values, and points × variables
Box = tuple[np.ndarray, np.ndarray]

_STENCIL = 2e-4  # short, since a longer step leaves a curved ridge and takes its walls for its curvature
_FIRST_RADIUS, _LONGEST_STEP = 1.0, 3.0  # a likelihood far from the data can cost many times one near them
_SHORTEST_STEP = 1e-8  # below this, differences of heights are the solver's error
_FLATTEST = 1e-6  # a curvature that keeps the model's peak finite
_MOST_ROUNDS = 40


def climb_by_gradients(
    function: GradientFunction,
    start: np.ndarray,
    tolerance: float,
    *,
    box: Box | None = None,
    curvature: np.ndarray | None = None,
    is_known: Callable[[np.ndarray], bool] = lambda point: False,
) -> LocalMaximum:
    """Go uphill until a step promises less than `tolerance`, or until the point `is_known`.

    A change of 1 in a variable should be large but not wild. A `curvature` from a climb nearby saves
    measuring it, and the result then holds only an update of it.
    """
    lower, upper = box or (np.full(len(start), -np.inf), np.full(len(start), np.inf))
    point, radius = np.clip(start, lower, upper), _FIRST_RADIUS
    height, slope = _tentatively(function, point)
    if height == -np.inf:
        return LocalMaximum(point, height, np.eye(len(point)), converged=False)
    is_trusted = curvature is not None
    for _ in range(_MOST_ROUNDS):
        if curvature is None:
            curvature = measured_curvature(function, point, slope, (lower, upper))
        model, is_fresh, height_before = _positive(curvature), True, height
        for _ in range(2 * len(point) + 8):
            free = ~((point <= lower) & (slope < 0) | (point >= upper) & (slope > 0))
            if _gain(model, slope, _step(model, slope, free, _LONGEST_STEP)) < tolerance:
                if is_fresh or is_trusted:
                    return LocalMaximum(point, height, curvature if is_fresh else model, converged=True)
                break
            step = np.clip(point + _step(model, slope, free, radius), lower, upper) - point
            there, slope_there = _tentatively(function, point + step)
            length, promised = float(np.linalg.norm(step)), _gain(model, slope, step)
            if there - height <= max(promised, 0) / 4:
                radius = length / 3
            elif there - height > promised / 2:
                radius = min(max(radius, 2 * length), _LONGEST_STEP)
            if there > height - abs(promised):  # a step far downhill says little of the curvature here
                model = _updated(model, step, slope - slope_there)
            if there > height:
                point, height, slope, is_fresh = point + step, there, slope_there, False
                if is_known(point):
                    return LocalMaximum(point, height, model, converged=False)
            if radius < _SHORTEST_STEP:
                break
        if radius < _SHORTEST_STEP:
            if height - height_before < tolerance:
                break
            radius = _FIRST_RADIUS
        curvature = None
    return LocalMaximum(point, height, model, converged=False)


def measured_curvature(
    function: GradientFunction, point: np.ndarray, slope: np.ndarray, box: Box
) -> np.ndarray:
    """Minus the Hessian, from differences of gradients; one-sided where the function has an edge."""
    shifts = _STENCIL * np.eye(len(point))
    neighbours = np.clip(point + np.vstack([shifts, -shifts]), *box)
    slopes = function(neighbours)[1]
    is_lost = ~np.isfinite(slopes).all(axis=1)
    neighbours[is_lost], slopes[is_lost] = point, slope
    widths = np.subtract(*np.split(neighbours, 2)).diagonal()
    curvature = -np.subtract(*np.split(slopes, 2)) / np.where(widths, widths, np.inf)[:, None]
    return (curvature + curvature.T) / 2


def _tentatively(function: GradientFunction, point: np.ndarray) -> tuple[float, np.ndarray]:
    """The height and slope at a point that a search can do without."""
    try:
        (height,), (slope,) = function(point[None])
    except SolverError:
        return -np.inf, point
    return (float(height), slope) if np.isfinite([height, *slope]).all() else (-np.inf, point)


def _positive(curvature: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(curvature)
    return axes * np.maximum(np.abs(values), _FLATTEST) @ axes.T


def _gain(model: np.ndarray, slope: np.ndarray, step: np.ndarray) -> float:
    return float(slope @ step - step @ model @ step / 2)


def _step(model: np.ndarray, slope: np.ndarray, free: np.ndarray, radius: float) -> np.ndarray:
    """The best step of the quadratic model in the free variables, no longer than `radius`."""
    values, axes = np.linalg.eigh(model[np.ix_(free, free)])
    values, along, step = np.maximum(values, _FLATTEST), slope[free] @ axes, np.zeros(len(slope))

    def excess(damping: float) -> float:
        return float(np.linalg.norm(along / (values + damping))) - radius

    damping = brentq(excess, 0, 2 * np.linalg.norm(along) / radius, disp=False) if excess(0) > 0 else 0
    step[free] = axes @ (along / (values + damping))
    return step


def _updated(model: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update, with Powell's damping to keep it positive."""
    expected = model @ step
    if not (bend := step @ expected) > 0:
        return model
    if step @ change < 0.2 * bend:
        change = expected + 0.8 * bend / (bend - step @ change) * (change - expected)
    return model - np.outer(expected, expected) / bend + np.outer(change, change) / (step @ change)
