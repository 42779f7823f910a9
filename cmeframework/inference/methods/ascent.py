"""Climbing a function that is cheapest in batches.

Newton's method with a trust region (Nocedal and Wright, Numerical Optimization, chapter 4), on central
differences. Each step maximises slope · s - s · curvature · s / 2 within a radius, and several radii are
tried in one batch. Where that fails, at a kink or a cliff, a search along each variable takes over.
Several climbs share their batches. The function may be -inf, and NaN counts as that.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias, TypeVar

import numpy as np

from cmeframework.inference.methods.interface import LogFunction

_T = TypeVar("_T")
_Asking: TypeAlias = Generator[np.ndarray, np.ndarray, _T]  # yields points, and is sent their values

# Difference steps, as a share of the peak's width or of 1, whichever is less. They change the value by
# 0.005, fifty times the error of a likelihood.
_STENCIL = 0.1
_LONGEST_STEP = 3.0  # a rate twenty times as high can cost as many times more
_STEP_SHARES = np.array([1, 1 / 2, 1 / 4, 1 / 16])  # of the radius, tried in one batch
_FAR_BELOW = 10.0  # a promised gain that puts the point outside the peak, where the quadratic model is poor
_LADDER = 4.0 ** -np.arange(8)  # steps along one variable, down to the width that 1e8 counts leave a rate
_DAMPINGS = np.geomspace(1e-12, 1, 200)[:, None]  # 15% apart, which is as near as a step keeps to its radius


@dataclass(frozen=True)
class LocalMaximum:
    """Where a climb ended. `curvature` is minus the Hessian there."""

    point: np.ndarray
    height: float
    curvature: np.ndarray
    converged: bool


def climb(function: LogFunction, start: np.ndarray, tolerance: float) -> LocalMaximum:
    """Go uphill until a step promises less than `tolerance`.

    The variables should be scaled so that a change of 1 is large but not wild. Steps start no longer than
    that, since a likelihood far from the data can cost many times one near them.
    """
    return climb_together(function, [start], tolerance)[0]


def climb_together(
    function: LogFunction,
    starts: Sequence[np.ndarray] | np.ndarray,
    tolerance: float,
    is_known: Callable[[np.ndarray], bool] = lambda point: False,
    max_steps: int = 100,
) -> list[LocalMaximum]:
    """Climb from each start. A climb also ends at a point that `is_known`."""
    climbs = [_climb(start, tolerance, is_known, max_steps) for start in starts]
    asked, ends = {k: next(each) for k, each in enumerate(climbs)}, {}
    while asked:
        values = np.fmax(function(np.vstack(list(asked.values()))), -np.inf)
        for k, points in list(asked.items()):
            own, values = values[: len(points)], values[len(points) :]
            try:
                asked[k] = climbs[k].send(own)
            except StopIteration as end:
                ends[k] = end.value
                del asked[k]
    return [ends[k] for k in range(len(climbs))]


def _climb(
    point: np.ndarray, tolerance: float, is_known: Callable[[np.ndarray], bool], max_steps: int
) -> _Asking[LocalMaximum]:
    radius, frame, failures = 1.0, np.eye(len(point)) * _STENCIL / 4, 0
    for _ in range(max_steps):
        height, slope, curvature = yield from _derivatives(point, frame)
        is_stuck = slope is None
        if slope is not None:
            values, axes = np.linalg.eigh(curvature)
            widths = _STENCIL / np.sqrt(np.maximum(np.abs(values), 1))
            was_too_wide = np.abs(axes.T @ frame / widths[:, None]).max() > 5
            frame, best_step = axes * widths, _best_steps(values, axes, slope)
            full = best_step(np.array([_LONGEST_STEP]))[0]
            if (promise := slope @ full - full @ curvature @ full / 2) < tolerance:
                if was_too_wide:
                    continue
                return LocalMaximum(point, height, curvature, converged=True)

            length = float(np.linalg.norm(full))
            steps = best_step(min(radius, length) * _STEP_SHARES)
            if promise > _FAR_BELOW and radius > 1.5 * length:
                # On the wall -exp(w) that too high a rate makes, Newton's step is 1 however far it is to go.
                steps[-1] = full * min(radius / length, _LONGEST_STEP)
            heights = yield point + steps
            gain, step = heights.max() - height, steps[heights.argmax()]
            if gain > 0:
                point, height = point + step, heights.max()
                radius = min(3 * float(np.linalg.norm(step)), _LONGEST_STEP)
            else:
                radius = min(radius, length) / 32
            failures = 0 if gain > tolerance / 10 else failures + 1
            is_stuck = failures > 2 or radius < 1e-3 * widths.min()
        if is_stuck:
            step, gain, diagonal = yield from _along_each_variable(point, height)
            point, height = point + step, height + gain
            curvature = diagonal if slope is None else curvature
            if not gain > tolerance:
                return LocalMaximum(point, height, curvature, converged=True)
            radius, failures = 1.0, 0
        if is_known(point):
            break
    return LocalMaximum(point, float(height), curvature, converged=False)


def _derivatives(
    point: np.ndarray, frame: np.ndarray
) -> _Asking[tuple[float, np.ndarray | None, np.ndarray]]:
    """The value, the gradient and minus the Hessian, by central differences along the frame's columns.

    There is no gradient at the edge of a region where the function is -inf.
    """
    size = len(point)
    pattern, first, second = _pattern(size)
    for shrunk in (frame, frame / 16):
        values = yield point + pattern @ shrunk.T
        if np.isfinite(values).all():
            break
    else:
        return float(values[0]), None, np.eye(size)
    ahead, behind = values[1:].reshape(2, -1)
    bends = 2 * values[0] - ahead - behind
    curvature = np.diag(bends[:size])
    curvature[first, second] = curvature[second, first] = (bends[size:] - bends[first] - bends[second]) / 2
    inverse = np.linalg.inv(shrunk)
    return float(values[0]), (ahead - behind)[:size] / 2 @ inverse, inverse.T @ curvature @ inverse


@cache
def _pattern(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stencil's points, and the pairs of axes that its diagonal ones lie between."""
    units, (first, second) = np.eye(size), np.triu_indices(size, 1)
    shifts = np.vstack([units, units[first] + units[second]])
    return np.vstack([np.zeros(size), shifts, -shifts]), first, second


def _best_steps(
    values: np.ndarray, axes: np.ndarray, slope: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Maps radii to the best steps of a quadratic model within them, from the eigenpairs of its curvature."""
    along = slope @ axes
    if values[0] < 0 and abs(along[0]) < 1e-6:  # a saddle has no slope to follow
        along[0] = 1e-6
    shifted, steepness = values + max(0.0, -values[0]), np.linalg.norm(along) + 1e-30

    def within(radii: np.ndarray) -> np.ndarray:
        steps = along / (shifted + _DAMPINGS * (steepness / radii[:, None, None]))
        fits = (steps**2).sum(axis=2) <= radii[:, None] ** 2 * (1 + 1e-9)
        return steps[np.arange(len(radii)), fits.argmax(axis=1)] @ axes.T

    return within


def _along_each_variable(point: np.ndarray, height: float) -> _Asking[tuple[np.ndarray, float, np.ndarray]]:
    """The best step along one variable, its gain, and the curvature that the function's fall suggests."""
    lengths = np.concatenate([_LADDER, -_LADDER])
    steps = (np.eye(len(point))[:, None] * lengths[:, None]).reshape(-1, len(point))
    heights = yield point + steps
    is_near_top = heights.reshape(len(point), -1) > height - 1
    curvature = np.diag(np.where(is_near_top, np.abs(lengths), _LADDER[-1]).max(axis=1) ** -2)
    if height == -np.inf or not heights.max() > height:
        return np.zeros(len(point)), 0.0, curvature
    return steps[heights.argmax()], float(heights.max() - height), curvature
