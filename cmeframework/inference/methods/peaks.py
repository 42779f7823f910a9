"""Find where a posterior lies: climb from the model's own values, then scout the prior for other peaks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import log_softmax, ndtri

from cmeframework.inference.methods.ascent import LocalMaximum, climb, tentatively
from cmeframework.inference.methods.free_variables import FreeVariables
from cmeframework.inference.methods.interface import LogFunction, NoPossibleStart, Problem
from cmeframework.inference.posterior.weighted_sample import even_levels

_TOLERANCE = 0.02
_WIDEST = 1.5  # a cap on a peak's first estimated width, in the free variables
_SCOUT_REACH = 5.0  # scouts change no product of rates by more than exp(_SCOUT_REACH), to bound their cost
_FRUITLESS_CLIMBS = 2
_MAX_PEAKS = 8


@dataclass(frozen=True, eq=False)
class Peak:
    """A normal approximation at a local maximum of the density of the free variables."""

    maximum: LocalMaximum

    @cached_property
    def axes(self) -> np.ndarray:
        """Columns that are one standard deviation long."""
        values, directions = np.linalg.eigh(self.maximum.curvature)
        return directions / np.sqrt(np.maximum(np.abs(values), _WIDEST**-2))

    @cached_property
    def log_mass(self) -> float:
        return self.maximum.height + np.linalg.slogdet(np.sqrt(2 * np.pi) * self.axes)[1]

    def squared_distance(self, free: np.ndarray) -> np.ndarray:
        """From the top, in standard deviations."""
        return (((free - self.maximum.point) @ np.linalg.inv(self.axes).T) ** 2).sum(axis=-1)

    def spread(self, size: int, widening: float, rng: np.random.Generator) -> np.ndarray:
        """Free variables spread evenly over the approximation, made `widening` times as wide."""
        return self.maximum.point + widening * ndtri(even_levels(size, len(self.axes), rng)) @ self.axes.T


def log_shares(peaks: Sequence[Peak], free: np.ndarray) -> np.ndarray:
    """A smooth division of the space among the peaks: an array (peaks, rows) whose exponentials sum to 1."""
    return log_softmax([peak.maximum.height - peak.squared_distance(free) / 2 for peak in peaks], axis=0)


def find_peaks(problem: Problem, rng: np.random.Generator) -> list[Peak]:
    """The separate peaks that matter, heaviest first, in the variables `FreeVariables(problem.space)`."""
    variables = FreeVariables(problem.space)
    height = variables.log_density(problem.log_posterior)
    peaks = [Peak(climb(height, _possible_start(problem, height, variables, rng), _TOLERANCE))]

    def is_known(free: np.ndarray) -> bool:
        return any(peak.squared_distance(free) < 4 for peak in peaks)

    scouts, heights = _scout(height, variables, peaks[0].maximum.point, rng)
    fruitless = 0
    for start in _promising_starts(height, scouts, heights, peaks[0]):
        if len(peaks) > 1 and not _across_valleys(height, start[None], peaks[1:], 0.1)[0]:
            continue
        maximum = climb(height, start, _TOLERANCE, is_known)
        is_highest = maximum.height > max(peak.maximum.height for peak in peaks) + 1
        if is_highest or (
            not is_known(maximum.point) and _across_valleys(height, maximum.point[None], peaks, 1)[0]
        ):
            peaks.append(Peak(maximum))
        else:
            fruitless += 1
        if fruitless == _FRUITLESS_CLIMBS or len(peaks) == _MAX_PEAKS:
            break
    main = max(peaks, key=lambda peak: peak.log_mass)
    # A light peak matters if it is far enough away to move the variance.
    reach = [peak.log_mass + np.log1p(main.squared_distance(peak.maximum.point)) for peak in peaks]
    kept = [peak for peak, weight in zip(peaks, reach, strict=True) if weight > main.log_mass - 9]
    return sorted(kept, key=lambda peak: -peak.log_mass)


def _possible_start(
    problem: Problem, height: LogFunction, variables: FreeVariables, rng: np.random.Generator
) -> np.ndarray:
    start = variables(problem.start)
    if np.isfinite(height(start[None])[0]):
        return start
    scouts, heights = _scout(height, variables, start, rng)
    if not np.isfinite(heights).any():
        raise NoPossibleStart(
            f"The data are impossible at the model's parameter values and at {len(scouts)} others from the "
            "prior. Check the initial counts and the observation model, or start from other values."
        )
    return scouts[heights.argmax()]


def _scout(
    height: LogFunction, variables: FreeVariables, centre: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Points spread over the prior, those far from `centre` drawn towards it, and their heights."""
    space, origin = variables.space, variables.inverse(centre)
    draws = space.quantiles(0.005 + 0.99 * even_levels(16 + 6 * len(space), len(space), rng))
    rates = np.array([prior.lower >= 0 for prior in space.priors])
    log_ratios = np.log(draws[:, rates] / origin[rates])
    lengths = np.abs(log_ratios).sum(axis=1, keepdims=True)
    for reach in (_SCOUT_REACH, _SCOUT_REACH / 3):
        limits = reach * rng.uniform(0.5, 1, lengths.shape)
        draws[:, rates] = origin[rates] * np.exp(log_ratios * limits / np.maximum(lengths, limits))
        heights = tentatively(height, variables(draws))
        if np.isfinite(heights).any():
            break
    return variables(draws), heights


def _promising_starts(height: LogFunction, scouts: np.ndarray, heights: np.ndarray, peak: Peak) -> np.ndarray:
    """Scouts that seem to stand on another hill: high ones, and those far from any higher point."""
    order = np.argsort(-heights)[: np.isfinite(heights).sum()]
    if not len(order):
        return scouts[:0]
    ranked = np.vstack([peak.maximum.point, scouts[order]]) / scouts.std(axis=0)
    distances = cdist(ranked, ranked)
    isolation = np.array([distances[k, :k].min() for k in range(1, len(ranked))])
    isolated = np.argsort(-isolation[: max(1, 2 * len(order) // 3)])[:4]
    candidates = order[np.union1d(isolated, np.arange(min(2, len(order))))]
    is_higher = heights[candidates] > peak.maximum.height + 1
    return scouts[candidates[is_higher | _across_valleys(height, scouts[candidates], [peak], 0.1)]]


def _across_valleys(
    height: LogFunction, points: np.ndarray, peaks: Sequence[Peak], depth: float
) -> np.ndarray:
    """Whether the straight way from each point to every peak dips by more than `depth`."""
    tops = np.array([peak.maximum.point for peak in peaks])
    shares = np.linspace(0, 1, 6)[:-1, None, None, None]
    ways = (1 - shares) * points[:, None] + shares * tops
    along = tentatively(height, ways.reshape(-1, tops.shape[1])).reshape(ways.shape[:-1])
    # The peak closes every way from above, so any fall from an earlier height is a valley.
    dips = along < np.maximum.accumulate(along) - depth
    return np.all(np.any(dips, axis=0), axis=1)
