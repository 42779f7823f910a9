"""From derivatives in the scales at the nodes of time steps to derivatives in the parameters.

A rate such as max(0, f) may fall from thousands to 0 within a step, at a time τ that the parameters move. On
fixed steps, the derivative at τ would then count for a whole node's share. So the steps move along: each time
gets a velocity v(t) that is τ's own there, 0 at the fixed stops, and linear between. This is a change of the
variable of time, after which a scale s has the derivative ∂s/∂θ + v ∂s/∂t + s dv/dt.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cmeframework.model import formula

if TYPE_CHECKING:
    from sympy import Expr

_STEP = 1e-8  # relative: the square root of round-off, for a difference that may be one-sided
_BESIDE = 1e-6  # relative: a kink's velocity is taken so far from it, which is well beyond the steps
_LEAST_SLOPE = (
    1e-2  # of log s against log t. A rate that meets its constant more gently needs no moving steps
)


class TimedScales:
    """The formulas of the scales. Unless `may_move`, as with a rate that jumps, the steps stay fixed."""

    def __init__(
        self, scales: Sequence[Expr], names: Sequence[str], stops: np.ndarray, may_move: bool
    ) -> None:
        self._scales, self._names, self._stops, self._may_move = scales, tuple(names), stops, may_move

    def slopes(self, values: Mapping[str, Any], times: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Lanes × parameters, from the derivatives `gains` (step, node, scale, lane).

        `times` (step, node, lane) are in order, and each step ends at its last node. It is NaN in a lane that
        did not take the step.
        """
        nodes, lanes = [times.copy() for _ in self._scales], times.shape[-1]
        middles = [formula.evaluate(scale, values, times) for scale in self._scales]
        motions = self._motions(values, times, middles, nodes) if self._may_move else {}
        slopes = np.zeros((lanes, len(self._names)))
        for k, (scale, at) in enumerate(zip(self._scales, nodes, strict=True)):
            is_timed, middle = formula.has_time(scale), formula.evaluate(scale, values, at)
            own = gains[:, :, k] if is_timed else gains[:, :, k].sum(axis=(0, 1), keepdims=True)
            for name in formula.names(scale).intersection(self._names).union(motions if is_timed else ()):
                step = _STEP * np.abs(values[name])
                velocity = motions[name][0] if is_timed and name in motions else 0
                low, high = (
                    formula.evaluate(scale, {**values, name: values[name] + x}, at + x * velocity)
                    for x in (-step, step)
                )
                # Next to a rate's zero, the difference stays on its own side.
                has_low, has_high = ((x == 0) == (middle == 0) for x in (low, high))
                changes = np.where(has_high, high, middle) - np.where(has_low, low, middle)
                with np.errstate(invalid="ignore", divide="ignore"):
                    total = _sum(own, changes / np.maximum(1.0 * has_low + has_high, 1))
                    slopes[:, self._names.index(name)] += total / step
            for name, (_, stretch) in motions.items():
                slopes[:, self._names.index(name)] += _sum(gains[:, :, k], middle * stretch)
        return slopes

    def _motions(
        self, values: Mapping[str, Any], times: np.ndarray, middles: list[np.ndarray], nodes: list[np.ndarray]
    ) -> dict[str, np.ndarray]:
        """v and dv/dt at the nodes, for each parameter that moves a kink.

        At a kink the scale stays at its constant, so in its `nodes` that one moves to the constant side.
        """
        knots: dict[tuple[str, int], dict[float, float]] = {}
        for k, (scale, middle) in enumerate(zip(self._scales, middles, strict=True)):
            if not (formula.has_time(scale) and (middle[1:, 0] == middle[1:, 1]).any()):
                continue
            for lane in range(times.shape[-1]):
                taken = np.flatnonzero(times[:, 0, lane] > 0)
                is_flat = middle[taken, 0, lane] == middle[taken, 1, lane]
                point = {
                    name: np.broadcast_to(values[name], times.shape[-1])[lane]
                    for name in formula.names(scale)
                }
                for place in np.flatnonzero(is_flat[1:] != is_flat[:-1]):
                    time = times[taken[place], -1, lane]
                    if not np.isclose(time, self._stops, rtol=_STEP, atol=0).any():
                        nodes[k][taken[place], -1, lane] = times[taken[place + (not is_flat[place])], 0, lane]
                        sides = time * (1 + _BESIDE * np.array([1, -1] if is_flat[place] else [-1, 1]))
                        for name, velocity in _velocities(scale, point, self._names, sides).items():
                            knots.setdefault((name, lane), {})[time] = velocity
        motions = {name: np.zeros((2, *times.shape)) for name, _ in knots}
        for (name, lane), moving in knots.items():
            places, velocities = np.transpose(sorted({**dict.fromkeys(self._stops, 0.0), **moving}.items()))
            at = np.nan_to_num(times[:, :, lane])
            stretches = np.concatenate([[0], np.diff(velocities) / np.diff(places), [0]])
            motions[name][..., lane] = (
                np.interp(at, places, velocities),
                stretches[np.searchsorted(places, at)],
            )
        return motions


def _velocities(
    scale: Expr, point: Mapping[str, float], names: Sequence[str], sides: np.ndarray
) -> dict[str, float]:
    """How a kink moves with each parameter, from times on its sloping and its constant side; if it is one."""
    factors = 1 + _STEP * np.array([-1, 1])
    early, late = formula.evaluate(scale, point, sides[0] * factors)
    if not abs(late - early) > 2 * _STEP * _LEAST_SLOPE * max(early, late):
        return {}
    velocities = {}
    for name in sorted(formula.names(scale).intersection(names)):
        moved = formula.evaluate(scale, {**point, name: point[name] * factors}, sides[:, None])
        gaps = moved[0] - moved[1]
        velocities[name] = float((gaps[0] - gaps[1]) / (late - early) * sides[0] / (point[name] or np.inf))
    return velocities


def _sum(gains: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return np.where(gains == 0, 0, gains * factors).sum(axis=(0, 1))
