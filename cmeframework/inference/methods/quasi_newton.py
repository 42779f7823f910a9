"""A climb that uses gradients: BFGS steps in a trust region, from a curvature that is measured now and then.

One batch of 2 d gradients gives the curvature, where values alone need d² + d. Between two measurements
each step costs one gradient. See Nocedal and Wright, Numerical Optimization (2006), chapters 4 and 6.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np
from scipy.optimize import brentq

from cmeframework.errors import SolverError
from cmeframework.inference.methods.ascent import LocalMaximum, climb_together

if TYPE_CHECKING:
    from cmeframework.inference.methods.height import Height

GradientFunction = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # values, and points × variables
Box = tuple[np.ndarray, np.ndarray]
_T = TypeVar("_T")
# It yields points and the height that it has reached, and is sent their values and gradients.
_Asking: TypeAlias = Generator[tuple[np.ndarray, float], tuple[np.ndarray, np.ndarray], _T]

_STENCIL = 2e-4  # short, since a longer step leaves a curved ridge and takes its walls for its curvature
_FIRST_RADIUS, _LONGEST_STEP = 1.0, 3.0  # a likelihood far from the data can cost many times one near them
_SHORTEST_STEP = 1e-8  # below this, differences of heights are the solver's error
_SHORTER = (1 / 2, 1 / 5, 1 / 20)  # steps that are tried along with each: a batch of four costs what one does
_FLATTEST = 1e-6  # a curvature that keeps the model's peak finite
_AXIS_SHARE, _LONGEST_STENCIL = 0.1, 0.01  # of a standard deviation; and a step that stays on a curved ridge
_RIPPLE = 0.01  # a likelihood may err by this, so a smaller gain is better known from the slopes
_MOST_ROUNDS = 40  # only ends the loop
_LAST_STEPS = 5  # of a climb by values, each of which costs the square of the parameters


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
    climb = _climb(start, tolerance, is_known, box, curvature)
    return _run(lambda points, level: function(points), [climb], np.inf)[0]


def climb_together_by_gradients(
    height: Height,
    starts: Sequence[np.ndarray] | np.ndarray,
    tolerance: float,
    is_known: Callable[[np.ndarray], bool] = lambda point: False,
) -> list[LocalMaximum]:
    """Climb from each start, in shared batches. Where gradients fail, a climb by values takes over."""
    if not len(starts):
        return []
    heights = height(np.array(starts))
    climbs = [_climb(start, tolerance, is_known, None, None) for start in starts]
    ends = _run(height.with_gradients, climbs, heights.min(where=heights > -np.inf, initial=np.inf))
    best = max(range(len(ends)), key=lambda k: ends[k].height)
    if not (ends[best].converged or is_known(ends[best].point)) and heights[best] > -np.inf:
        ends[best] = climb_together(height, [ends[best].point], tolerance, is_known, _LAST_STEPS)[0]
    return ends


def _run(
    function: Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]],
    climbs: Sequence[_Asking[LocalMaximum]],
    level: float,
) -> list[LocalMaximum]:
    asked, ends = {k: next(climb) for k, climb in enumerate(climbs)}, {}
    while asked:
        points = np.vstack([own for own, _ in asked.values()])
        try:
            heights, slopes = function(points, level)
        except SolverError:  # a search can do without these points
            heights, slopes = np.full(len(points), -np.inf), np.full(points.shape, np.nan)
        for k, (own, _) in list(asked.items()):
            (answer, heights), (gradients, slopes) = (np.split(x, [len(own)]) for x in (heights, slopes))
            try:
                asked[k] = climbs[k].send((answer, gradients))
            except StopIteration as end:
                ends[k] = end.value
                del asked[k]
        level = min((reached for _, reached in asked.values()), default=level)
    return [ends[k] for k in range(len(climbs))]


def _climb(
    start: np.ndarray,
    tolerance: float,
    is_known: Callable[[np.ndarray], bool],
    box: Box | None,
    curvature: np.ndarray | None,
) -> _Asking[LocalMaximum]:
    lower, upper = box or (np.full(len(start), -np.inf), np.full(len(start), np.inf))
    point, radius, is_trusted = np.clip(start, lower, upper), _FIRST_RADIUS, curvature is not None
    (height,), (slope,) = yield from _tentatively(point[None], np.inf)
    model = np.eye(len(point))
    if height == -np.inf:
        return LocalMaximum(point, height, model, converged=False)
    for done in range(_MOST_ROUNDS):
        if curvature is None and box is None and done:
            curvature = yield from _curvature_along_axes(point, height, slope, model)
        elif curvature is None:
            curvature = yield from _curvature(point, height, slope, (lower, upper))
        model, is_fresh, height_before = _positive(curvature), True, height
        for _ in range(2 * len(point) + 8):
            free = ~((point <= lower) & (slope < 0) | (point >= upper) & (slope > 0))
            if (left := _gain(model, slope, _step(model, slope, free, _LONGEST_STEP))) < tolerance:
                if is_trusted or (is_fresh and (done or box)):
                    return LocalMaximum(point, height, curvature if is_fresh else model, converged=True)
                break
            reach = float(np.linalg.norm(whole := _step(model, slope, free, radius)))
            shorter = [_step(model, slope, free, share * reach) for share in (() if box else _SHORTER)]
            steps = np.clip(point + np.array([whole, *shorter]), lower, upper) - point
            heights, slopes = yield from _tentatively(point + steps, height)
            promises, gains = np.array([_gain(model, slope, step) for step in steps]), heights - height
            is_small = (np.abs(gains) < _RIPPLE) & (left < _RIPPLE)
            gains[is_small] = ((slope + slopes) * steps).sum(axis=1)[is_small] / 2
            step, there, slope_there, promised, gain = (
                x[gains.argmax()] for x in (steps, heights, slopes, promises, gains)
            )
            length = float(np.linalg.norm(step))
            if gain <= max(promised, 0) / 4:
                radius = length / 3
            elif gain > promised / 2:
                radius = min(max(radius, 2 * length), _LONGEST_STEP)
            if gain > -abs(promised):  # a step far downhill says little of the curvature here
                model = _updated(model, step, slope - slope_there)
            if gain > 0:
                point, height, slope, is_fresh = point + step, there, slope_there, False
                if is_known(point):
                    return LocalMaximum(point, height, model, converged=False)
            if radius < _SHORTEST_STEP:
                break
        if done and height - height_before < tolerance and box is None:  # a flat ridge, or a kink
            return LocalMaximum(point, height, curvature, converged=radius >= _SHORTEST_STEP)
        if radius < _SHORTEST_STEP:
            if height - height_before < tolerance:
                break
            radius = _FIRST_RADIUS
        curvature = None
    return LocalMaximum(point, height, model, converged=False)


def _curvature(point: np.ndarray, height: float, slope: np.ndarray, box: Box) -> _Asking[np.ndarray]:
    """Minus the Hessian, from differences of gradients; one-sided where the function has an edge."""
    shifts = _STENCIL * np.eye(len(point))
    neighbours = np.clip(point + np.vstack([shifts, -shifts]), *box)
    slopes = (yield neighbours, height)[1].copy()
    is_lost = ~np.isfinite(slopes).all(axis=1)
    neighbours[is_lost], slopes[is_lost] = point, slope
    widths = np.subtract(*np.split(neighbours, 2)).diagonal()
    curvature = -np.subtract(*np.split(slopes, 2)) / np.where(widths, widths, np.inf)[:, None]
    return (curvature + curvature.T) / 2


def _curvature_along_axes(
    point: np.ndarray, height: float, slope: np.ndarray, model: np.ndarray
) -> _Asking[np.ndarray]:
    """The same with longer steps along a model's wider axes, where the gradients' errors would swamp it."""
    values, axes = np.linalg.eigh(model)
    lengths = np.minimum(_AXIS_SHARE / np.sqrt(np.maximum(values, 1)), _LONGEST_STENCIL)
    slopes = (yield point + np.vstack([(axes * lengths).T, -(axes * lengths).T]), height)[1].copy()
    is_found = np.isfinite(slopes).all(axis=1)
    slopes[~is_found] = slope
    widths = lengths * np.maximum(is_found.reshape(2, -1).sum(axis=0), 1)
    along = -np.subtract(*np.split(slopes, 2)) @ axes / widths[:, None]
    # Of the two values for each pair of axes, the step along the narrower one gives the surer.
    return axes @ (np.tril(along) + np.tril(along, -1).T) @ axes.T


def _tentatively(points: np.ndarray, level: float) -> _Asking[tuple[np.ndarray, np.ndarray]]:
    """The heights and slopes at points that a search can do without."""
    heights, slopes = yield points, level
    is_found = np.isfinite(heights) & np.isfinite(slopes).all(axis=1)
    return np.where(is_found, heights, -np.inf), np.where(is_found[:, None], slopes, 0)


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
