"""The cubature of very cheap likelihoods, which needs no search: a `SliceTree` spans the whole prior.

Its boxes are cut into tiles, and put in the order of a space-filling curve. A Sobol sequence picks tiles by
their weight, places in them, and the inner variable from Student's t about the slice's centre. Importance
weights mend what the tree has wrong, and independent shifts of the sequence give the error.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from cmeframework.inference.methods.free_variables import FreeVariables
from cmeframework.inference.methods.interface import Fit, PosteriorError, PosteriorProblem
from cmeframework.inference.methods.slice_tree import SliceTree, linears, quadratics
from cmeframework.inference.posterior.sliced_density import SlicedDensity
from cmeframework.inference.posterior.student_mixture import shifted_sobol
from cmeframework.inference.posterior.weighted_sample import WeightedSample
from cmeframework.spaces import ParameterSpace

_DIMENSIONS = (2, 3, 4)  # each further one takes ten times the nodes
_SLIGHT_WORK = 2e5  # multiply-adds of a likelihood: a fit then takes about a second at most
_TAIL = 1e-7  # of the prior, left out on each side
_WIDEST = 35.0  # of the box, which a uniform prior's tails fill
_EDGE_DEPTH = 9.0  # a slice at the end of a prior's tail must lie so far below the highest
_TILES = 4  # along each side of a box
_CAUTION = 0.15  # the share of a tile's weight from straight lines, which do not lose the edge of a cliff
_INNER_SCALE = 0.9  # in widths; the long tails are for slices that are skewed
_COPIES, _FIRST_POINTS, _MOST_POINTS = 8, 256, 4096  # shifts of the sequence, and the points of each
_STANDARD_ERRORS = 2.5  # in a reported error
_USUAL_NODES = 45  # along each outer variable, as if they were a full grid
_LEAST_BEND = 1.0  # along a variable with less, the posterior has a plateau
_KEPT_NODES = 400  # by the density, to follow the sheet


def suits_slices(problem: PosteriorProblem) -> bool:
    """The tree visits every corner of the prior, where a list of states would cost a thousand times more."""
    is_small = problem.courses is None and len(problem.space) in _DIMENSIONS
    is_cheap = is_small and problem.work() < _SLIGHT_WORK and problem.has_even_cost()
    return is_cheap and _box(problem.space) is not None


def fit_slices(problem: PosteriorProblem, rng: np.random.Generator, budget: int) -> Fit | None:
    """None unless about `budget` likelihoods reach the accuracy aimed at."""
    box, variables = _box(problem.space), FreeVariables(problem.space, straight=True)
    assert box is not None
    height = variables.log_density(problem.log_posterior)
    if budget < 2 * (10 ** len(problem.space) + _COPIES * _FIRST_POINTS):
        return None
    # A tree that keeps growing may have met slices with a wall. Another variable then gets an early turn.
    first, usual = SliceTree(height, box[0][0], box[0][1], []), _USUAL_NODES ** (len(problem.space) - 1)
    has_rival = np.delete(first.bends, first.inner).max() > _LEAST_BEND
    if fit := _attempt(problem, first, box, rng, budget // 2, usual if has_rival else budget):
        return fit
    second = SliceTree(height, box[0][0], box[0][1], [first.inner])
    if fit := _attempt(problem, second, box, rng, budget // 2, usual):
        return fit
    later = (_attempt(problem, x, box, rng, budget // 2, budget) for x in (first, second) if not x.is_refined)
    return next(filter(None, later), None)


def _attempt(
    problem: PosteriorProblem,
    tree: SliceTree,
    box: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
    budget: int,
    most_nodes: int,
) -> Fit | None:
    if tree.is_folded:
        return None
    space, variables = problem.space, FreeVariables(problem.space, straight=True)

    def emphasis(free: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The size of the integrands 1, z and (z² - 1) / 2, to which the best proposal is proportional."""
        points, spread = variables.inverse(free), np.zeros(free.shape)
        spread[:, tree.inner] = tree.slices.widths
        steps = np.hstack([variables.inverse(free + spread) - points, spread])
        return 1 + (_scores(np.hstack([points, free]), weights, steps) ** 2).max(axis=1) / 2

    stress = tree.refine(emphasis, budget - _COPIES * _FIRST_POINTS, most_nodes)
    nodes = tree.points(tree.places, tree.slices.centres)
    if stress is None or _is_cut_off(tree, nodes, *box):
        return None
    tiles, shifts = _Tiles(tree, stress), rng.integers(2**30, size=(_COPIES, len(space) + 1))
    free, (logs, log_weights) = np.empty((0, len(space))), np.empty((2, 0))
    size = _FIRST_POINTS
    while size <= _MOST_POINTS and tree.spent + size * _COPIES <= budget:
        ranks = np.repeat(np.arange(len(free) // _COPIES, size), _COPIES)
        added, log_drawn = tiles.draw(shifted_sobol(ranks, np.tile(shifts, (len(ranks) // _COPIES, 1))))
        free = np.vstack([free, added])
        points = variables.inverse(free)
        logs = np.append(logs, np.fmax(problem.log_likelihood(points[len(logs) :]), -np.inf))
        log_priors = space.log_prior(points[-len(added) :]) + variables.log_slopes(added).sum(axis=1)
        log_weights = np.append(log_weights, logs[-len(added) :] + log_priors - log_drawn)
        if log_weights.max() == -np.inf:
            return None
        sample = WeightedSample.weighted(points, log_weights)
        if (error := _error(np.hstack([points, free]), sample.weights)).excess <= 1:
            kept = np.flatnonzero(tree.masses * stress > np.exp(-_EDGE_DEPTH))
            kept = kept[:: len(kept) // _KEPT_NODES + 1]
            sheet = np.column_stack([nodes[kept], tree.slices.widths[kept]])
            stats = {"slices": len(nodes), "points": len(points), "effective_points": sample.resolution}
            density = SlicedDensity(space, tree.inner, sheet, points, logs, log_weights)
            return Fit(density, sample.log_mean_weight, error, stats)
        size *= 2
    return None


@lru_cache(maxsize=16)
def _box(space: ParameterSpace) -> tuple[np.ndarray, np.ndarray] | None:
    """The lower and upper ends in the free variables, and which of them only cut a tail."""
    variables = FreeVariables(space, straight=True)
    ends = variables(space.quantiles(np.repeat([[_TAIL], [1 - _TAIL]], len(space), axis=1)))
    if any(prior.gaps for prior in space.priors) or not (np.ptp(ends, axis=0) < _WIDEST).all():
        return None
    return ends, space.log_prior(variables.inverse(ends.mean(axis=0) + _beyond(ends))) > -np.inf


def _beyond(ends: np.ndarray) -> np.ndarray:
    """From the box's middle to just outside each of its faces, as (sides, axes, variables)."""
    return np.array([-0.501, 0.501])[:, None, None] * np.diag(np.ptp(ends, axis=0))


def _is_cut_off(tree: SliceTree, nodes: np.ndarray, ends: np.ndarray, is_tail: np.ndarray) -> bool:
    high, margins = tree.masses > np.exp(-_EDGE_DEPTH), np.full(nodes.shape, 1e-9)
    margins[:, tree.inner] = 3 * tree.slices.widths
    return bool(((np.abs(nodes[high, None] - ends) < margins[high, None]) & is_tail).any())


def _scores(values: np.ndarray, weights: np.ndarray, spreads: np.ndarray | float = 0.0) -> np.ndarray:
    centred = values - weights @ values
    return centred / np.sqrt(weights @ (centred**2 + spreads**2) + 1e-300)


def _error(values: np.ndarray, weights: np.ndarray) -> PosteriorError:
    scores = _scores(values, weights)
    terms = weights[:, None] * np.column_stack([scores, (scores**2 - 1) / 2, np.ones(len(weights))])
    sums = terms.reshape(-1, _COPIES, terms.shape[1]).sum(axis=0)
    errors = _STANDARD_ERRORS * np.sqrt(_COPIES * sums.var(axis=0, ddof=1))
    mean, std = errors[:-1].reshape(2, -1).max(axis=1).tolist()
    return PosteriorError(mean, std, float(errors[-1]))


class _Tiles:
    """A law that is uniform in the outer variables of each tile."""

    def __init__(self, tree: SliceTree, stress: np.ndarray) -> None:
        self._tree, dimension, boxes = tree, len(tree.unit), tree.boxes
        self._order = _curve_order(boxes.corners)
        steps = np.indices([_TILES] * dimension).reshape(dimension, -1).T
        self._steps = steps[_curve_order(steps)]
        middles, nodes = (self._steps + 0.5) / _TILES, boxes.nodes[self._order]
        remoteness = tree.remoteness[nodes]
        smooth = np.maximum(remoteness @ quadratics(middles).T, remoteness.min(axis=1, keepdims=True) - 0.3)
        weights = (1 - _CAUTION) * np.exp(2 - smooth**2) * np.exp(np.log(stress[nodes]) @ linears(middles).T)
        weights += _CAUTION * (tree.masses * stress)[nodes] @ linears(middles).T
        weights = (
            weights * tree.volumes[self._order, None] + _CAUTION / 3 * tree.doubts(stress)[self._order, None]
        )
        self._shares = weights.ravel() / weights.sum()
        self._cumulative = self._shares.cumsum()

    def draw(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points for rows of uniform numbers, one more than the variables, and their log density."""
        tree, boxes = self._tree, self._tree.boxes
        tiles = np.searchsorted(self._cumulative, levels[:, 0] * self._cumulative[-1])
        own = self._order[tiles // len(self._steps)]
        within = (self._steps[tiles % len(self._steps)] + levels[:, 2:]) / _TILES
        nodes, sides, straight = boxes.nodes[own], boxes.sides[own, None], linears(within)
        centres = (tree.slices.centres[nodes] * quadratics(within)).sum(axis=1).clip(*tree.ends)
        widths = (tree.slices.widths[nodes] * straight).sum(axis=1)
        scales = _INNER_SCALE * np.hypot(widths, boxes.shifts[own].max(axis=1) / 8)
        # With two degrees of freedom, t / √(2 + t²) is uniform between -1 and 1.
        low, high = ((end - centres) / np.hypot(np.sqrt(2) * scales, end - centres) for end in tree.ends)
        level = low + (high - low) * levels[:, 1]
        inner = centres + scales * level * np.sqrt(2 / (1 - level**2))
        density = self._shares[tiles] / np.prod(sides * tree.unit / _TILES, axis=1)
        density *= (1 - level**2) ** 1.5 / np.sqrt(2) / scales / (high - low)
        return tree.points(boxes.corners[own] + sides * within, inner), np.log(density)


def _curve_order(places: np.ndarray) -> np.ndarray:
    """Along Morton's curve, which interleaves the bits of the coordinates."""
    bits, dimension = np.arange(int(places.max()).bit_length()), places.shape[1]
    powers = bits * dimension + np.arange(dimension)[:, None]
    return np.argsort((((places[..., None] >> bits) & 1) << powers).sum(axis=(1, 2)))
