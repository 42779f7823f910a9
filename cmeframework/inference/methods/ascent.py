"""Newton's method with a trust region, for a function that is cheapest in batches."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cmeframework.errors import SolverError
from cmeframework.inference.methods.interface import LogFunction

_STENCIL = 0.1  # difference steps, as a share of the peak's width or of 1, whichever is less
_LONGEST_STEP = 3.0
_STEP_SHARES = np.array([1, 1 / 2, 1 / 4, 1 / 16])
_MAX_STEPS = 100


@dataclass(frozen=True)
class LocalMaximum:
    """Where a climb ended. `curvature` is minus the Hessian there."""

    point: np.ndarray
    height: float
    curvature: np.ndarray
    converged: bool


def climb(
    function: LogFunction,
    start: np.ndarray,
    tolerance: float,
    is_known: Callable[[np.ndarray], bool] = lambda point: False,
) -> LocalMaximum:
    """Go uphill until a step promises less than `tolerance`, or until the point `is_known`.

    The variables should be scaled so that a change of 1 is large but not wild. Steps start no longer than
    that, since a likelihood far from the data can cost many times one near them.
    """
    point, radius = start, 1.0
    frame = np.eye(len(start)) * _STENCIL / 4
    for _ in range(_MAX_STEPS):
        height, slope, curvature = _derivatives(function, point, frame)
        maximum = LocalMaximum(point, height, curvature, converged=True)
        values, axes = np.linalg.eigh(curvature)
        fitting = axes * _STENCIL / np.sqrt(np.maximum(np.abs(values), 1))
        was_too_wide = np.linalg.norm(np.linalg.solve(fitting, frame), 2) > 5
        frame = fitting

        full = _model_step(values, axes, slope, _LONGEST_STEP)
        if slope @ full - full @ curvature @ full / 2 < tolerance:
            if was_too_wide:
                continue
            return maximum
        radius = min(radius, float(np.linalg.norm(full)))
        steps = np.array([_model_step(values, axes, slope, radius * share) for share in _STEP_SHARES])
        heights = tentatively(function, point + steps)
        if heights.max() > height:
            point = point + steps[heights.argmax()]
            radius = min(3 * radius * _STEP_SHARES[heights.argmax()], _LONGEST_STEP)
            if is_known(point):
                return LocalMaximum(point, float(heights.max()), curvature, converged=False)
        elif (radius := radius / 32) < 1e-3 * np.linalg.norm(frame, axis=0).min():
            break
    return LocalMaximum(maximum.point, maximum.height, maximum.curvature, converged=False)


def tentatively(function: LogFunction, points: np.ndarray) -> np.ndarray:
    """The function at points that a search can do without: -inf if the solver cannot afford them."""
    try:
        return function(points)
    except SolverError:
        return np.full(len(points), -np.inf)


def _derivatives(
    function: LogFunction, point: np.ndarray, frame: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The value, the gradient and minus the Hessian, by central differences along the frame's columns."""
    size = len(point)
    first, second = np.triu_indices(size, 1)
    for _ in range(4):
        shifts = np.vstack([frame.T, frame.T[first] + frame.T[second]])
        values = function(point + np.vstack([np.zeros(size), shifts, -shifts]))
        if np.isfinite(values).all():
            break
        frame = frame / 8
    else:  # at the edge of a region where the function is -inf
        return float(values[0]), np.zeros(size), np.eye(size)
    ahead, behind = np.split(values[1:], 2)
    bends = 2 * values[0] - ahead - behind
    curvature = np.diag(bends[:size])
    curvature[first, second] = curvature[second, first] = (bends[size:] - bends[first] - bends[second]) / 2
    inverse = np.linalg.inv(frame)
    return float(values[0]), (ahead - behind)[:size] / 2 @ inverse, inverse.T @ curvature @ inverse


def _model_step(values: np.ndarray, axes: np.ndarray, slope: np.ndarray, radius: float) -> np.ndarray:
    """The best step of a quadratic model, no longer than `radius`, from the eigenpairs of its curvature."""
    along = slope @ axes
    if values[0] < 0 and abs(along[0]) < 1e-6:  # a saddle has no slope to follow
        along[0] = 1e-6
    least = max(0.0, -values[0])
    dampings = np.geomspace(1e-12, 1, 400) * (np.linalg.norm(along) / radius + 1e-30)
    steps = along / (values + least + dampings[:, None])
    return axes @ steps[np.argmax(np.linalg.norm(steps, axis=1) <= radius * (1 + 1e-9))]
