"""Points at which to look for further peaks, and the choice of those worth a climb."""

from __future__ import annotations

from itertools import combinations

import numpy as np
from scipy.spatial.distance import cdist

from cmeframework.inference.methods.free_variables import FreeVariables
from cmeframework.inference.methods.interface import LogFunction
from cmeframework.inference.posterior.weighted_sample import even_levels
from cmeframework.spaces.parameter_space import ParameterSpace

_TAIL = 0.005  # of each prior, on either side, that scouts leave out
_PLAUSIBLE = 7.0  # the fall in the log prior at which a mirror image would hold a thousandth of the mass


def scouts_around(
    space: ParameterSpace, centre: np.ndarray, reach: float, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Points spread over the prior, as far as they change no product of rates by more than exp(reach).

    That bounds their cost. Where a vague prior lies further away, they spread about `centre` instead.
    """
    variables, levels = FreeVariables(space), even_levels(size, len(space), rng)
    draws = space.quantiles(_TAIL + (1 - 2 * _TAIL) * levels)
    rates = np.array([prior.lower >= 0 for prior in space.priors])

    def scale(points: np.ndarray) -> np.ndarray:
        return np.where(rates, np.log(np.where(rates, points, 1)), variables(points))

    origin = scale(centre)
    moves = scale(draws) - origin
    moves = np.where(np.abs(moves) > reach, reach * (2 * levels - 1), moves)
    limits = reach * rng.uniform(0.5, 1, (size, 1))
    moves[:, rates] *= limits / np.maximum(np.abs(moves[:, rates]).sum(axis=1, keepdims=True), limits)
    scouts = np.where(rates, np.exp(np.where(rates, origin + moves, 0)), variables.inverse(origin + moves))
    lower, upper = np.transpose(list(space.bounds.values()))
    return np.where((scouts > lower) & (scouts < upper), scouts, centre)


def mirror_images(space: ParameterSpace, point: np.ndarray) -> np.ndarray:
    """The point with two values exchanged, or one sign changed, wherever the prior allows that.

    Steps in series, like branches in parallel, can be told apart by their order alone, which data may not
    show. The second peak that this makes is as narrow as the first, and can lie anywhere.
    """
    images = [np.where(np.arange(len(point)) == k, -point, point) for k in range(len(point))]
    for pair in map(list, combinations(range(len(point)), 2)):
        images.append(point.copy())
        images[-1][pair] = point[pair[::-1]]
    points = np.array([point, *images])
    logs = space.log_prior(points) + FreeVariables(space).log_volume(points)
    return points[1:][logs[1:] > logs[0] - _PLAUSIBLE]


def promising(scouts: np.ndarray, heights: np.ndarray, tops: np.ndarray, size: int) -> np.ndarray:
    """The rows of the scouts that may stand on hills of their own: the highest, and those far from higher.

    This is the rule of multi-level single linkage (Rinnooy Kan and Timmer, 1987).
    """
    order = np.argsort(-heights)[: np.isfinite(heights).sum()]
    if not len(order):
        return order
    ranked = np.vstack([tops, scouts[order[: max(1, 2 * len(order) // 3)]]]) / (scouts.std(axis=0) + 1e-300)
    to_higher = np.where(np.tri(len(ranked), k=-1, dtype=bool), cdist(ranked, ranked), np.inf)
    isolated = np.argsort(-to_higher[len(tops) :].min(axis=1))[: size - 2]
    return order[np.union1d(isolated, np.arange(min(2, len(order))))]


def across_valleys(height: LogFunction, points: np.ndarray, tops: np.ndarray, depth: float) -> np.ndarray:
    """Whether the straight way from each point to every top dips by more than `depth`."""
    if not len(points):
        return np.zeros(0, dtype=bool)
    shares = np.linspace(0, 1, 6)[:-1, None, None, None]
    ways = (1 - shares) * points[:, None] + shares * tops
    along = height(ways.reshape(-1, tops.shape[1])).reshape(ways.shape[:-1])
    # The top closes every way from above, so any fall from an earlier height is a valley.
    dips = along < np.maximum.accumulate(along) - depth
    return np.all(np.any(dips, axis=0), axis=1)
