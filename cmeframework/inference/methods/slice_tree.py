"""A log density over a box, as slices along its stiffest variable.

Many cells fix their mean far better than any one rate, so the posterior is a thin sheet, which a sum of
rates bends. Each line along the inner variable crosses it once. There three values give the slice's centre,
width and mass, and those are smooth in the other, outer variables. A tree of boxes, each with three nodes
along each axis, is split until quadratics through the nodes predict them wherever there may be weight.

The mass enters as its remoteness √(2 + depth below the highest), which grows about linearly away from a
ridge. Its slopes therefore show a ridge that passes between the nodes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cmeframework.inference.methods.interface import LogFunction

Emphasis = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from points and weights, to a factor on each

_FINEST = 2**14  # lattice steps along a first box
_FIRST_SIDE, _FIRST_BOXES = 3.5, (4, 6)  # nodes then lie a factor of six apart
_MOST_MOVES, _LONGEST_MOVE = 16, 0.7
_DOUBT = 0.004  # the share of the weight that a box may have wrong; importance weights mend that
_CONVERGENCE = 4.0  # a box errs this much less than its parent: half of what quadratics promise
_LOWEST = -1e12  # stands for -inf, so that differences are numbers
_DEEP = 20.0  # below the top, not even a far tail's variance counts
_STIFFER = 2.0  # by which another variable must be, to be worth a new beginning
_SHARPNESS = 1.0  # a fall in remoteness between the nodes that quadratics cannot be trusted with


class Slices(NamedTuple):
    log_masses: np.ndarray
    centres: np.ndarray
    widths: np.ndarray


class Boxes(NamedTuple):
    """`nodes` are rows of the tree's. The last two tell how far off the parent's quadratics were at each."""

    corners: np.ndarray
    sides: np.ndarray
    nodes: np.ndarray
    expected: np.ndarray  # the log mass
    shifts: np.ndarray  # of the centre


class SliceTree:
    """Of `height` between `lower` and `upper`. `places` are its nodes on a lattice of spacing `unit`.

    The inner variable is the stiffest, apart from those that have been `tried`. The tree is of no use if
    it `is_folded`: lines along that variable then cross the sheet twice.
    """

    def __init__(
        self, height: LogFunction, lower: np.ndarray, upper: np.ndarray, tried: Sequence[int]
    ) -> None:
        self._height, self._top, self.spent, self.is_refined = height, _LOWEST, 0, False
        counts = np.clip(np.ceil((upper - lower) / _FIRST_SIDE), *_FIRST_BOXES).astype(int)
        axes = [np.linspace(a, b, 2 * count + 1) for a, b, count in zip(lower, upper, counts, strict=True)]
        scan = self._heights(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
        is_untried = ~np.isin(np.arange(len(axes)), tried)
        self._plant(axes, scan, int(np.argmax(_shares_of_slope(scan, axes) * is_untried)))
        # The scan is far from a thin sheet, so its choice is checked on the sheet.
        self.bends = self._least_bends(lower, upper)
        stiffness = self.bends * is_untried
        if stiffness.max() > _STIFFER * stiffness[self.inner]:
            self._plant(axes, scan, int(stiffness.argmax()))
        lines = np.moveaxis(scan, self.inner, -1).reshape(len(self.places), -1)
        self.is_folded = self._has_second_sheet(axes[self.inner], lines)

    def _plant(self, axes: list[np.ndarray], scan: np.ndarray, inner: int) -> None:
        line, others = axes[inner], axes[:inner] + axes[inner + 1 :]
        self.inner, self.ends, self.origin = inner, (line[0], line[-1]), np.array([x[0] for x in others])
        counts = np.array([len(x) // 2 for x in others])
        self.unit, self._shape = np.array([x[2] - x[0] for x in others]) / _FINEST, counts * _FINEST + 1
        self.places = _lattice(2 * counts + 1) * (_FINEST // 2)
        self._rows = {key: row for row, key in enumerate(self._keys(self.places).tolist())}
        best = line[scan.argmax(axis=inner).ravel()]
        self.slices = self._crossed(self.places, best, np.full(len(best), (line[1] - line[0]) / 3))
        corners = _lattice(counts) * _FINEST
        nodes = self._nodes_at(corners[:, None] + _lattice([3] * len(counts)) * (_FINEST // 2))
        unknown = np.full(nodes.shape, np.inf)
        self.boxes = Boxes(corners, np.full(len(corners), _FINEST), nodes, unknown, np.zeros(nodes.shape))

    def _has_second_sheet(self, line: np.ndarray, heights: np.ndarray) -> bool:
        """Whether one of the heavier lines, whose scans are the rows of `heights`, has two rival tops."""
        rows = np.argsort(-self.slices.log_masses)[: len(self.places) // 4]
        padded = np.pad(heights[rows], ((0, 0), (1, 1)), constant_values=-np.inf)
        tops = np.where(heights[rows] > np.maximum(padded[:, :-2], padded[:, 2:]), heights[rows], -np.inf)
        seconds = np.argsort(-tops, axis=1)[:, 1]
        if not (has_two := tops[np.arange(len(rows)), seconds] > -np.inf).any():
            return False
        rows, starts = rows[has_two], line[seconds[has_two]]
        other = self._crossed(self.places[rows], starts, np.full(len(rows), (line[1] - line[0]) / 3))
        is_apart = np.abs(other.centres - self.slices.centres[rows]) > 4 * self.slices.widths[rows]
        is_near_top = other.log_masses > self.slices.log_masses.max() - _DEEP
        return bool((is_apart & is_near_top).any())

    def _least_bends(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Along each variable, the least curvature at the heavier nodes."""
        rows = np.argsort(-self.slices.log_masses)[: len(self.places) // 4]
        rows = rows[(self.masses[rows] > np.exp(-_DEEP / 2)) | (np.arange(len(rows)) < 3)]
        step = np.minimum(upper - lower, 1) / 50
        middles = self.points(self.places[rows], self.slices.centres[rows]).clip(lower + step, upper - step)
        before, at, after = self._heights(
            middles[:, None] + np.multiply.outer([-1, 0, 1], np.diag(step))[:, None]
        )
        # At a bound, a slope narrows the posterior as a bend does.
        return (np.abs(2 * at - before - after) / step**2 + np.abs(after - before) / step / 2).min(axis=0)

    def points(self, places: np.ndarray, inner: np.ndarray) -> np.ndarray:
        outer, k = self.origin + places * self.unit, self.inner
        return np.concatenate([outer[..., :k], inner[..., None], outer[..., k:]], axis=-1)

    def refine(self, emphasis: Emphasis, budget: int, most_nodes: int) -> np.ndarray | None:
        """Returns the emphasis at each node; None if so many values or nodes do not suffice."""
        while self.spent < budget:
            boxes, masses = self.boxes, self.masses
            shares = self.volumes[:, None] * masses[boxes.nodes] * _simpson(len(self.unit))
            weights = np.bincount(boxes.nodes.ravel(), shares.ravel(), len(masses))
            stress = emphasis(self.points(self.places, self.slices.centres), weights / weights.sum())
            is_doubtful = self.doubts(stress) > _DOUBT * (weights @ stress)
            if not is_doubtful.any():
                self.is_refined = True
                return stress
            added = is_doubtful.sum() * (4 ** len(self.unit) - 2 ** len(self.unit))
            if boxes.sides[is_doubtful].min() < 4 or len(masses) + added > most_nodes:
                break
            self._split(is_doubtful)
        return None

    @property
    def masses(self) -> np.ndarray:
        return np.exp(self.slices.log_masses - self.slices.log_masses.max())

    @property
    def remoteness(self) -> np.ndarray:
        return np.sqrt(2 + self.slices.log_masses.max() - self.slices.log_masses)

    @property
    def volumes(self) -> np.ndarray:
        return (self.boxes.sides / _FINEST) ** len(self.unit)

    def doubts(self, stress: np.ndarray) -> np.ndarray:
        """The weight that each box's quadratics may have wrong."""
        boxes, masses, remoteness = self.boxes, self.masses, self.remoteness[self.boxes.nodes]
        own, stressed = masses[boxes.nodes], stress[boxes.nodes]
        expected = np.exp(np.minimum(boxes.expected - self.slices.log_masses.max(), 2))
        astray = np.minimum((boxes.shifts / self.slices.widths[boxes.nodes] / _CONVERGENCE) ** 2, 1)
        is_first = boxes.sides == _FINEST
        errors = np.where(is_first[:, None], own, np.abs(expected - own) / _CONVERGENCE + own * astray)

        nearest, rows = remoteness.argmin(axis=1), np.arange(len(own))
        lines = remoteness[rows[:, None, None], _lines_through(len(self.unit))[nearest]]
        fall = np.abs(np.diff(lines, axis=2)).max(axis=2).sum(axis=1) / 2
        at_best = _mass_at(remoteness[rows, nearest] - fall) * stressed[rows, nearest]
        hidden = at_best * np.clip(fall - _SHARPNESS + is_first, 0, 1)

        # A ridge that the neighbours have followed up to a box's side goes on inside it.
        high = np.flatnonzero(masses * stress > np.exp(-_DEEP / 2))
        is_inside = np.ones((len(own), len(high)), dtype=bool)
        for corners, places in zip(boxes.corners.T, self.places[high].T, strict=True):
            is_inside &= (places >= corners[:, None]) & (places <= (corners + boxes.sides)[:, None])
        entering = (is_inside * (masses * stress)[high]).max(axis=1) - 2 * (own * stressed).max(axis=1)
        return self.volumes * np.maximum(np.maximum((errors * stressed).max(axis=1), hidden), entering)

    def _split(self, chosen: np.ndarray) -> None:
        old, dimension = Boxes(*(x[chosen] for x in self.boxes)), len(self.unit)
        steps = _lattice([5] * dimension)
        places, basis = (
            old.corners[:, None] + steps * (old.sides[:, None, None] // 4),
            quadratics(steps / 4).T,
        )
        centres = (self.slices.centres[old.nodes] @ basis).clip(*self.ends)
        widths = self.slices.widths[old.nodes] @ linears(steps / 4).T
        expected = 2 + self.slices.log_masses.max() - (self.remoteness[old.nodes] @ basis).clip(min=1) ** 2

        keys, firsts = np.unique(self._keys(places), return_index=True)
        is_new = np.array([key not in self._rows for key in keys.tolist()])
        new = firsts[is_new]
        self._rows |= {key: len(self.places) + k for k, key in enumerate(keys[is_new].tolist())}
        added = places.reshape(-1, dimension)[new]
        found = self._crossed(added, centres.ravel()[new], 1.3 * widths.ravel()[new])
        self.places = np.vstack([self.places, added])
        self.slices = Slices(*map(np.concatenate, zip(self.slices, found, strict=True)))

        nodes, halves = self._nodes_at(places), _lattice([2] * dimension)
        parts = np.ravel_multi_index((2 * halves[:, None] + _lattice([3] * dimension)).T, [5] * dimension).T
        children = Boxes(
            places[:, parts[:, 0]].reshape(-1, dimension),
            np.repeat(old.sides // 2, len(halves)),
            *(
                x[:, parts].reshape(-1, 3**dimension)
                for x in (nodes, expected, np.abs(self.slices.centres[nodes] - centres))
            ),
        )
        self.boxes = Boxes(
            *(np.concatenate([x[~chosen], y]) for x, y in zip(self.boxes, children, strict=True))
        )

    def _crossed(self, places: np.ndarray, centres: np.ndarray, steps: np.ndarray) -> Slices:
        """Newton's method on parabolas through three values, from these guesses."""
        (low, high), rows = self.ends, np.arange(len(places))
        found, flattest = Slices(*np.empty((3, len(places)))), (4 / (high - low)) ** 2
        longest, moves = np.maximum(2 * steps, _LONGEST_MOVE), np.zeros(len(rows))
        for _ in range(_MOST_MOVES):
            steps = np.minimum(steps, (high - low) / 4)
            middles = np.clip(centres, low + steps, high - steps)
            inner = middles + steps * np.array([[-1], [0], [1]])
            before, at, after = self._heights(self.points(np.tile(places[rows], (3, 1, 1)), inner))
            slopes, bends = (
                (after - before) / (2 * steps),
                np.maximum((2 * at - before - after) / steps**2, 0),
            )
            newton = slopes / (bends + flattest)
            longest = np.where(newton * moves < 0, np.maximum(np.abs(moves) / 2, steps), longest)
            centres = np.clip(middles + newton.clip(-longest, longest), low, high)
            moves, is_at_end = centres - middles, (centres == low) | (centres == high)
            peaks = at + moves * (slopes - bends * moves / 2)
            widths = (bends + flattest + is_at_end * (slopes - bends * moves) ** 2) ** -0.5
            inside = ndtr((high - centres) / widths) - ndtr((low - centres) / widths)
            found.log_masses[rows] = peaks + np.log(widths * inside)
            found.centres[rows], found.widths[rows] = centres, widths
            # A change of 1 is large in any variable, so the third derivative is about as large as the second.
            reaches, depths = np.maximum(steps, np.abs(moves)), np.maximum(self._top - peaks, 0)
            allowed = 0.1 + 0.02 * depths + 0.15 * np.maximum(depths - _DEEP, 0)
            is_sharp = (bends * reaches**3 / 6 < allowed) | (reaches < 1.6 * widths)
            is_flat = (np.abs(slopes) + bends * steps < allowed) & (depths > _DEEP)
            is_open = ~(is_sharp & (is_at_end | (np.abs(newton) <= longest)) | is_flat)
            if not is_open.any():
                break
            steps = np.clip(np.maximum(1.3 * widths * (bends > 0), np.abs(moves) / 3), steps / 6, 2 * steps)
            rows, centres, steps, moves, longest = (
                x[is_open] for x in (rows, centres, steps, moves, longest)
            )
        else:  # a parabola that has not settled says nothing beyond its values
            found.log_masses[rows] = np.max([before, at, after], axis=0)[is_open] + np.log(found.widths[rows])
        return found

    def _heights(self, points: np.ndarray) -> np.ndarray:
        heights = np.fmax(self._height(points.reshape(-1, points.shape[-1])), _LOWEST)
        self._top, self.spent = max(self._top, heights.max()), self.spent + len(heights)
        return heights.reshape(points.shape[:-1])

    def _keys(self, places: np.ndarray) -> np.ndarray:
        return np.asarray(np.ravel_multi_index(tuple(places.reshape(-1, places.shape[-1]).T), self._shape))

    def _nodes_at(self, places: np.ndarray) -> np.ndarray:
        return np.reshape([self._rows[key] for key in self._keys(places).tolist()], places.shape[:-1])


def quadratics(places: np.ndarray) -> np.ndarray:
    """The weights (places, nodes) with which a box's nodes give values in it, for places from 0 to 1."""
    t = places.T
    return _products(np.stack([(2 * t - 1) * (t - 1), 4 * t * (1 - t), t * (2 * t - 1)], axis=-1))


def linears(places: np.ndarray) -> np.ndarray:
    """The same for straight lines between the nodes, which never overshoot."""
    return _products(np.maximum(1 - np.abs(2 * places.T[..., None] - np.arange(3)), 0))


def _products(factors: np.ndarray) -> np.ndarray:
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), factors)


def _mass_at(remoteness: np.ndarray) -> np.ndarray:
    return np.exp(2 - np.maximum(remoteness, np.sqrt(2)) ** 2)


def _shares_of_slope(scan: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
    """The geometric mean for each axis. One that often has no share runs along the sheet."""
    slopes = np.abs(np.gradient(scan, *axes)).reshape(len(axes), -1) + 1e-9
    return np.exp(np.log((slopes / slopes.max(axis=0)).clip(min=1e-3)).mean(axis=1))


def _lattice(counts: np.ndarray | list[int]) -> np.ndarray:
    return np.indices(tuple(counts)).reshape(len(counts), -1).T


@cache
def _simpson(dimension: int) -> np.ndarray:
    return np.prod(list(product([1 / 6, 2 / 3, 1 / 6], repeat=dimension)), axis=1)


@cache
def _lines_through(dimension: int) -> np.ndarray:
    """For each node of a box and each axis, the three nodes of that line."""
    nodes, strides = _lattice([3] * dimension), 3 ** np.arange(dimension)[::-1]
    return (nodes @ strides)[:, None, None] + (np.arange(3) - nodes[..., None]) * strides[:, None]
