"""Derivatives of a log-likelihood: an ability that an evaluator may declare, and differences without it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.evaluation import Evaluations, Floor

if TYPE_CHECKING:
    from cmeframework.engines.evaluation import Evaluator

# Relative to a parameter. Central differences then err by 2e-7 of the third derivative, and turn an error
# of 1e-9 in the values into 1e-6.
STEP = 1e-3


@dataclass(frozen=True)
class Gradients:
    """Evaluations, and their derivatives (points × parameters): NaN where the evaluator gives none."""

    evaluations: Evaluations
    slopes: np.ndarray


def offered_gradients(evaluator: Evaluator, points: np.ndarray, floor: Floor) -> Gradients:
    """An evaluator declares the ability with a method `gradients(points, floor) -> Gradients`."""
    if hasattr(evaluator, "gradients"):
        return evaluator.gradients(points, floor)
    return Gradients(evaluator(points, floor), np.full(points.shape, np.nan))


@dataclass(frozen=True)
class DifferenceStencil:
    """Two neighbours for each of some pairs of a point and a parameter, from which a parabola gives a slope.

    Attributes
    ----------
    neighbours
        Points: all the first neighbours, then all the second.
    weights
        3 × pairs: for the point itself, and for its two neighbours.
    """

    neighbours: np.ndarray
    weights: np.ndarray

    @classmethod
    def around(
        cls, points: np.ndarray, columns: np.ndarray, steps: np.ndarray, sides: np.ndarray
    ) -> DifferenceStencil:
        """Move one column of each point: both ways where `sides` is 0, and else twice to that side (±1)."""
        near, far = np.where(sides, sides, -1) * steps, np.where(sides, 2 * sides, 1) * steps
        neighbours = np.stack([points, points])
        neighbours[:, np.arange(len(points)), columns] += [near, far]
        first, second = far / (near * (far - near)), -near / (far * (far - near))
        return cls(np.concatenate(neighbours), np.array([-first - second, first, second]))

    def slopes(self, at_points: np.ndarray, at_neighbours: np.ndarray) -> np.ndarray:
        """The derivatives, from values whose last axis runs over the pairs, and over the neighbours."""
        first, second = np.split(at_neighbours, 2, axis=-1)
        with np.errstate(invalid="ignore"):
            return self.weights[1] * (first - at_points) + self.weights[2] * (second - at_points)


@dataclass(frozen=True)
class Ranges:
    """Where parameters may be moved for a difference.

    Attributes
    ----------
    lower, upper
        Not to be crossed.
    scales
        A parameter's typical size, which sets its step where it is 0 or may have either sign.
    """

    lower: np.ndarray
    upper: np.ndarray
    scales: np.ndarray

    @classmethod
    def of_signs(cls, point: np.ndarray) -> Ranges:
        """All that is known of parameters without priors: those that are not negative stay so."""
        return cls(
            np.where(point < 0, -np.inf, 0), np.full(len(point), np.inf), np.where(point, np.abs(point), 1)
        )

    def stencil(self, points: np.ndarray, columns: np.ndarray, step: float = STEP) -> DifferenceStencil:
        """Differences in one column of each point, one-sided next to a bound."""
        values = points[np.arange(len(points)), columns]
        lower, upper, scales = self.lower[columns], self.upper[columns], self.scales[columns]
        sizes = np.where((lower < 0) | (values == 0), np.maximum(np.abs(values), scales), np.abs(values))
        steps = step * np.minimum(sizes, upper - lower)
        return DifferenceStencil.around(
            points, columns, steps, (values - steps < lower) * 1 - (values + steps > upper)
        )
