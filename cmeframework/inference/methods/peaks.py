"""Find where a posterior lies, whatever the start and however wide the prior.

A climb from the start gives a first peak. Rays from each new peak measure its true widths, and find plateaus
and long tails. Scouts over the prior, the peak's mirror images, and the far sides of the prior's gaps offer
starts for further climbs. All that repeats about any higher peak. Cheap likelihoods buy more scouts, from
further away, and more climbs. Heights are those of the log density of the `FreeVariables`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import log_softmax, ndtri

from cmeframework.inference.methods.ascent import LocalMaximum, climb_together
from cmeframework.inference.methods.free_variables import FreeVariables
from cmeframework.inference.methods.height import Height
from cmeframework.inference.methods.interface import PosteriorProblem
from cmeframework.inference.methods.quasi_newton import climb_together_by_gradients
from cmeframework.inference.methods.rays import Rays, common_scaling, march
from cmeframework.inference.methods.scouts import across_valleys, mirror_images, promising, scouts_around
from cmeframework.inference.methods.start import possible_start
from cmeframework.inference.posterior.weighted_sample import even_levels

_TOLERANCE = 0.02  # of a climb: 0.2 standard deviations from the top
_WIDEST = 1.5  # a cap on a peak's estimated width: three of them already multiply a rate by a hundred
_KNOWN = 2.0  # a climb this many standard deviations from a known peak would end there
_NEGLIGIBLE = 9.0  # a share of the variance of exp(-9) is a hundredth of the accuracy aimed at
_MOST_ROUNDS = 4  # each takes a higher peak, so more than two are rare
_MAX_PEAKS = 8  # each costs a fit of its own; lighter ones become outposts

# Work, in multiply-adds, of which a core does about 1e9 in a second.
_CHEAP = 1e6  # for one likelihood: a thorough search of a thousand then takes a second
_FURTHER_SCOUTS = 2e7  # for one batch of scouts. The next reaches further, and may cost twenty times as much
_REACHES = (5.0, 8.0, 11.0, 14.0)  # the last finds two rates that are each a thousand times off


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
        return (((free - self.maximum.point) @ self._whitening) ** 2).sum(axis=-1)

    def spread(self, size: int, widening: float, rng: np.random.Generator) -> np.ndarray:
        """Free variables spread evenly over the approximation, made `widening` times as wide."""
        return self.maximum.point + widening * ndtri(even_levels(size, len(self.axes), rng)) @ self.axes.T

    @cached_property
    def _whitening(self) -> np.ndarray:
        return np.linalg.inv(self.axes).T


@dataclass(frozen=True)
class Landscape:
    """What a search has found.

    Attributes
    ----------
    peaks
        The separate peaks that matter, heaviest first.
    outposts
        Other places that matter, far from every top: on ridges, on plateaus and in long tails.
    work
        That of one likelihood near the top, or NaN.
    """

    peaks: list[Peak]
    outposts: list[Peak]
    work: float


def log_shares(peaks: Sequence[Peak], free: np.ndarray) -> np.ndarray:
    """A smooth division of the space among the peaks: an array (peaks, rows) whose exponentials sum to 1."""
    return log_softmax([peak.maximum.height - peak.squared_distance(free) / 2 for peak in peaks], axis=0)


def find_peaks(problem: PosteriorProblem, rng: np.random.Generator) -> list[Peak]:
    """The separate peaks that matter, heaviest first, in the variables `FreeVariables(problem.space)`."""
    return explore(problem, rng).peaks


def explore(problem: PosteriorProblem, rng: np.random.Generator) -> Landscape:
    """Search, unless the problem comes with the result."""
    return problem.landscape or _Search(problem, rng).run()


class _Search:
    def __init__(self, problem: PosteriorProblem, rng: np.random.Generator) -> None:
        self._problem, self._space, self._rng = problem, problem.space, rng
        self._variables = FreeVariables(problem.space)
        self._height = self._variables.log_density(problem.log_posterior)
        self._peaks: list[Peak] = []
        self._outposts: list[Peak] = []
        self._starts: list[np.ndarray] = []  # that are sure to deserve a climb
        self._work = np.nan
        self._differentiable: Height | None = None  # if climbs are to use gradients

    def run(self) -> Landscape:
        start = self._variables(possible_start(self._problem))
        height = Height(self._space, self._problem.log_likelihood)
        self._differentiable = height if height.prefers_gradients(start) else None
        self._climb_from(start[None], max_steps=100)
        for _ in range(_MOST_ROUNDS):
            centre = self._highest
            self._scout(centre)
            for _ in range(_MAX_PEAKS):
                if not self._starts:
                    break
                starts, self._starts = np.array(self._starts), []
                self._climb_from(starts[[not self._is_known(start) for start in starts]], max_steps=100)
            if self._highest.maximum.height < centre.maximum.height + 1:
                break
        peaks = sorted(filter(self._matters, self._peaks), key=lambda peak: -peak.log_mass)
        outposts = list(filter(self._matters, self._outposts))
        return Landscape(peaks[:_MAX_PEAKS], peaks[_MAX_PEAKS:] + outposts, self._work)

    @property
    def _is_cheap(self) -> bool:
        return self._work < _CHEAP

    @property
    def _highest(self) -> Peak:
        return max(self._peaks, key=lambda peak: peak.maximum.height)

    @property
    def _tops(self) -> np.ndarray:
        return np.array([peak.maximum.point for peak in self._peaks])

    def _is_known(self, free: np.ndarray) -> bool:
        """Beside a peak, and on its side of any gap."""
        return any(
            peak.squared_distance(free) < _KNOWN**2 and self._pieces(free) == self._pieces(peak.maximum.point)
            for peak in self._peaks
        )

    def _matters(self, peak: Peak) -> bool:
        """A light peak matters if it is far enough away to move the variance."""
        main = max(self._peaks, key=lambda peak: peak.log_mass)
        centre, top = self._variables.inverse(np.array([main.maximum.point, peak.maximum.point]))
        widths = np.abs(self._variables.inverse(main.maximum.point + main.axes.T) - centre).max(axis=0)
        distance = np.max(np.abs(top - centre) / (widths + 1e-300))
        return peak.log_mass + 2 * np.log(np.hypot(1, distance)) > main.log_mass - _NEGLIGIBLE

    def _pieces(self, free: np.ndarray) -> tuple[tuple[float, float], ...]:
        """For each parameter, the interval between its prior's gaps that holds the point."""
        if not any(prior.gaps for prior in self._space.priors):
            return ()
        point = self._variables.inverse(free)
        return tuple(prior.piece(x) for prior, x in zip(self._space.priors, point, strict=True))

    def _scout(self, peak: Peak) -> None:
        dimension, centre = len(self._space), self._variables.inverse(peak.maximum.point)
        size = 16 * 2 ** min(dimension, 4) if self._is_cheap else 16 + 6 * dimension
        ends = self._variables(self._space.quantiles(np.repeat([[0.01], [0.99]], dimension, axis=1)))
        extent = np.abs(ends - peak.maximum.point).max(axis=0).sum()
        images, scouts, heights = mirror_images(self._space, centre), np.empty((0, dimension)), np.empty(0)
        for reach in _REACHES:
            points = scouts_around(self._space, centre, reach, size, self._rng)
            scouts = np.vstack(
                [scouts, self._variables(points if len(scouts) else np.vstack([images, points]))]
            )
            heights = np.append(heights, self._height(scouts[len(heights) :]))
            if reach > extent or not self._problem.work() * size < _FURTHER_SCOUTS:
                break
        heights[[self._is_known(scout) for scout in scouts]] = -np.inf
        rows = promising(scouts, heights, self._tops, 6)
        if self._is_cheap:
            best_images = np.argsort(-heights[: len(images)])[:3]
            rows = np.union1d(rows, best_images[np.isfinite(heights[best_images])])
            self._climb_from(scouts[rows], max_steps=30)
        else:
            self._climb_sparingly(scouts[rows], heights[rows] > peak.maximum.height - 1)

    def _climb_sparingly(self, starts: np.ndarray, is_high: np.ndarray) -> None:
        """One at a time, only from beyond a valley, and until two climbs have found nothing new."""
        fruitless, known = 0, len(self._peaks)
        for start in starts[is_high | across_valleys(self._height, starts, self._tops, 0.1)]:
            before = len(self._peaks)
            if before > known and not across_valleys(self._height, start[None], self._tops[known:], 0.1)[0]:
                continue
            self._climb_from(start[None], max_steps=100)
            fruitless += len(self._peaks) == before
            if fruitless == 2:
                break

    def _climb_from(self, starts: np.ndarray, max_steps: int) -> None:
        pieces = [self._pieces(start) for start in starts]
        for piece in dict.fromkeys(pieces):
            ends = self._climb_within(piece, starts[[each == piece for each in pieces]], max_steps)
            for maximum in sorted(ends, key=lambda maximum: -maximum.height):
                if not self._peaks or maximum.height > self._highest.maximum.height + 1:
                    self._work = self._problem.work()
                    self._add(Peak(maximum))
                elif not self._is_known(maximum.point) and self._matters(peak := Peak(maximum)):
                    same = [self._pieces(top) == piece for top in self._tops]
                    if (
                        any(same)
                        and not across_valleys(self._height, maximum.point[None], self._tops[same], 1)[0]
                    ):
                        self._outposts.append(peak)
                    else:
                        self._add(peak)

    def _climb_within(
        self, pieces: tuple[tuple[float, float], ...], starts: np.ndarray, max_steps: int
    ) -> list[LocalMaximum]:
        """The edges of gaps are cliffs, unless the climb has variables in which they lie at infinity."""
        if not pieces and self._differentiable:
            return climb_together_by_gradients(self._differentiable, starts, _TOLERANCE, self._is_known)
        if not pieces:
            return climb_together(self._height, starts, _TOLERANCE, self._is_known, max_steps)
        own, shared = FreeVariables(self._space, pieces), self._variables
        ends = climb_together(
            own.log_density(self._problem.log_posterior),
            own(shared.inverse(starts)),
            _TOLERANCE,
            lambda free: self._is_known(shared(own.inverse(free))),
            max_steps,
        )
        for k, end in enumerate(ends):
            point = shared(own.inverse(end.point))
            ratios = shared.log_slopes(point) - own.log_slopes(end.point)
            curvature = np.linalg.inv(Peak(end).axes @ Peak(end).axes.T) * np.exp(ratios[:, None] + ratios)
            ends[k] = LocalMaximum(point, end.height + ratios.sum(), curvature, end.converged)
        return ends

    def _add(self, peak: Peak) -> None:
        top, directions = peak.maximum, peak.axes.T
        if self._is_cheap and len(directions) > 1:  # a rate too fast to matter makes a plateau along its axis
            directions = np.vstack([directions, np.diag(np.linalg.norm(peak.axes, axis=1))])
        if len(top.point) > 1:
            directions = np.vstack([directions, common_scaling(self._problem, top.point, peak.axes)])
        # Only a cubature could follow a tail that deep, and its cost doubles with each parameter.
        depth = _NEGLIGIBLE * (1.5 if self._work * 2.0 ** len(top.point) < 16 * _CHEAP else 0.5)
        rays = march(self._problem, top.point, top.height, directions, depth)
        self._peaks.append(peak := _widened(peak, rays))
        self._outposts += _outposts(peak, rays)
        if rays.heights.max() > top.height + 1:
            self._starts.append(rays.points.reshape(-1, len(top.point))[rays.heights.argmax()])
        self._starts += self._beyond_gaps(peak)

    def _beyond_gaps(self, peak: Peak) -> list[np.ndarray]:
        """The far side of each gap that the peak touches."""
        starts, widths = [], np.diag(np.linalg.norm(peak.axes, axis=1))
        point = self._variables.inverse(peak.maximum.point)
        lows, highs = (
            self._variables.inverse(peak.maximum.point + side * widths).diagonal() for side in (-6, 6)
        )
        for k, prior in enumerate(self._space.priors):
            for lower, upper in prior.gaps:
                if lower < highs[k] and upper > lows[k]:
                    edge, step = (upper, lower - point[k]) if point[k] < upper else (lower, upper - point[k])
                    piece = prior.piece(edge)
                    value = edge + np.sign(step) * min(abs(step), (piece[1] - piece[0]) / 2)
                    starts.append(self._variables(np.where(np.arange(len(point)) == k, value, point)))
        return starts


def _widened(peak: Peak, rays: Rays) -> Peak:
    """At a kink the curvature is far too high. A normal law falls by 2 at 2 standard deviations."""
    within = np.minimum.accumulate(rays.heights, axis=1) > peak.maximum.height - 2
    reaches = np.where(within, rays.distances, 0).max(axis=1).reshape(2, -1)[:, : len(peak.axes)]
    if (factors := reaches.min(axis=0) / 2).max() <= 1:
        return peak
    axes = peak.axes * np.maximum(factors, 1)
    return Peak(replace(peak.maximum, curvature=np.linalg.inv(axes @ axes.T)))


def _outposts(peak: Peak, rays: Rays) -> list[Peak]:
    """The rungs that matter although the peak's normal law has no weight there, each as long as its step."""
    matters = rays.heights + rays.emphasis > peak.maximum.height - _NEGLIGIBLE
    outposts = []
    for ray, rung in np.argwhere(matters & (peak.squared_distance(rays.points) > 4**2)):
        point = rays.points[ray, rung]
        step = (point - (rays.points[ray, rung - 1] if rung else peak.maximum.point)) / 2
        curvature = np.linalg.inv(
            peak.axes @ peak.axes.T + np.outer(step, step) + np.diag(rays.tails[ray, rung] ** 2)
        )
        outposts.append(Peak(LocalMaximum(point, rays.heights[ray, rung], curvature, converged=False)))
    return outposts
