"""March outward from a peak for as long as the posterior may still matter.

The curvature at the top says nothing of plateaus and long tails, and is wrong at a kink. A far region at
z standard deviations adds its mass times z² to the variance, so a ray ends only where the likelihood is too
low for all that the prior and z² can add further on.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmeframework.inference.methods.free_variables import FreeVariables
from cmeframework.inference.methods.interface import PosteriorProblem

_RUNGS = 12  # they reach 50,000 standard deviations
_FIRST_RUNG, _GROWTH = 2.2, 2.5  # in standard deviations; a normal law has fallen by 15 at the second rung
_LONG_TAIL, _LONGEST_TAIL = 3.0, 1e6  # a flat prior has 1; more is the far side of the prior, not a pole
_LONGEST_RISE = 1.5  # of a free variable between two rungs: the cost of a likelihood grows with its rates


@dataclass(frozen=True)
class Rays:
    """Arrays (rays, rungs). `heights` is -inf where a ray had ended, and `emphasis` is log(1 + z²)."""

    points: np.ndarray
    distances: np.ndarray  # in lengths of the ray's direction
    heights: np.ndarray
    emphasis: np.ndarray
    tails: (
        np.ndarray
    )  # for each parameter too: how far a plateau would go on below it. `emphasis` counts that


def common_scaling(problem: PosteriorProblem, top: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The longest of the axes, turned to where it multiplies or divides some rates by one factor.

    Reactions too fast for the readings leave only ratios of their rates known, along just such a ridge.
    """
    variables, straight = FreeVariables(problem.space), FreeVariables(problem.space, straight=True)
    ratios = np.exp(variables.log_slopes(top) - straight.log_slopes(straight(variables.inverse(top))))
    logs = axes.T * (ratios := ratios.clip(1e-8, 1))
    longest = logs[np.linalg.norm(logs, axis=1).argmax()]
    size = np.abs(longest).max()
    return size * np.sign(longest) * (np.abs(longest) > size / 3) / ratios


def march(
    problem: PosteriorProblem, top: np.ndarray, height: float, directions: np.ndarray, depth: float
) -> Rays:
    """Follow each row of `directions`, one standard deviation long, both ways, to `depth` below the top."""
    variables, directions = FreeVariables(problem.space), np.vstack([directions, -directions])
    rates = np.array([prior.lower >= 0 for prior in problem.space.priors])
    rises = np.where(rates, directions, np.abs(directions)).max(axis=1).clip(min=1e-12)
    lengths = _FIRST_RUNG * np.diff(_GROWTH ** np.arange(_RUNGS), prepend=0)
    distances = np.minimum(lengths, _LONGEST_RISE / rises[:, None]).cumsum(axis=1)
    # Ridges are straight in the logarithms of the rates, also where they run into a bound.
    straight = FreeVariables(problem.space, straight=True)
    origin = straight(variables.inverse(top))
    slopes = directions * np.exp(variables.log_slopes(top) - straight.log_slopes(origin)).clip(max=1)
    free = variables(straight.inverse(origin + distances[..., None] * slopes[:, None]))
    free = np.where(straight.is_straightened, free, top + distances[..., None] * directions[:, None])

    points, centre = variables.inverse(free), variables.inverse(top)
    widths = np.abs(variables.inverse(top + directions) - centre).max(axis=0) + 1e-300
    emphasis = 2 * np.log(np.hypot(1, (np.abs(points - centre) / widths).max(axis=2)))
    tails = _lower_tails(problem, points, variables.log_slopes(free)) * (points < centre)
    emphasis += np.log(np.maximum(tails, 1)).sum(axis=2)
    log_slopes = variables.log_slopes(free).sum(axis=2)
    weights = problem.space.log_prior(points) + log_slopes
    best_ahead = np.maximum.accumulate((weights + emphasis)[:, ::-1], axis=1)[:, ::-1]

    heights, going = np.full(distances.shape, -np.inf), np.ones(len(directions), dtype=bool)
    for first in range(0, _RUNGS, 2):
        rungs = (going, slice(first, first + 2))
        heights[rungs] = problem.log_posterior(points[rungs].reshape(-1, len(top))).reshape(-1, 2)
        heights[rungs] += log_slopes[rungs]
        last, ahead = first + 1, best_ahead[:, min(first + 2, _RUNGS - 1)]
        with np.errstate(invalid="ignore"):
            going &= heights[:, last] - weights[:, last] + ahead > height - depth
        if not going.any():
            break
    return Rays(free, distances, heights, emphasis, tails)


def _lower_tails(problem: PosteriorProblem, points: np.ndarray, log_slopes: np.ndarray) -> np.ndarray:
    """The prior's mass below each rate over its density there: a length, in the free variable.

    Under a pole at 0 it runs to thousands, and a plateau that is far too low to notice can hold the mass.
    """
    lengths = np.zeros(points.shape)
    for k, prior in enumerate(problem.space.priors):
        if prior.lower == 0 and not prior.gaps:
            with np.errstate(all="ignore"):
                lengths[..., k] = prior.cdf(points[..., k]) / np.exp(
                    prior.log_density(points[..., k]) + log_slopes[..., k]
                )
    return np.where((lengths > _LONG_TAIL) & (lengths < _LONGEST_TAIL), lengths, 0)
