"""Takes a search on from a list of states to tiles, and widens them until their rim holds little."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg.blas import dasum

from cmeframework.engines.sparse.adaptive.budget import SparseVector
from cmeframework.engines.sparse.stationary.balance import TruncatedLaw, tail_factor
from cmeframework.engines.sparse.stationary.iteration import FIRST_SHIFT, Iteration
from cmeframework.engines.sparse.stationary.tiled import TiledFlows
from cmeframework.engines.sparse.tiled import kernels
from cmeframework.engines.sparse.tiled.growth import Regrowth, grown, rays, tile_sums
from cmeframework.engines.sparse.tiled.simd import WIDTH
from cmeframework.engines.sparse.tiled.stencil import Stencil

if TYPE_CHECKING:
    from cmeframework.engines.sparse.adaptive.state_graph import StateGraph

_DRAIN = 0.1  # while widening: a pocket then holds at most ten times what it should
_CLOSING = 0.1  # of the drain, at each of the last solves
_MOST_CLOSINGS = 2  # beyond this, pockets fill up, and widening is the surer way
_LINEAR = 0.01  # the drain over the slowest exchange, up to which its effect is surely in proportion
_DISPLACED = 3.0  # times the mass beyond the rim: the paths that are cut off there also miss their way back
_VALLEY = 20.0  # cuts; the way between two modes passes about so many that are nearly as slow as the slowest
_ROUGH_ROUNDS = 4  # at most, to learn where to widen: they end once less than half the law moves
_FAINT = 1e3  # times the depth: in those rounds, the rim needs three digits less than the bulk
# One widening lowers the tail by this to the power 1 / dimension² at most. The more directions there are, the
# more corners stay empty between long rays, and the more each decade of the tail adds to the states.
_GRADE = 1e-16
_AIM = 0.2  # of the tail allowed, since a widening falls short, and closing the drain adds to the rim
_MOST_GROWTH = 3.0  # in one widening, over the tiles there are
_VECTORS = 16  # held at once
_ITERATION_COST = 5.0  # in products


def law_on_tiles(
    graph: StateGraph,
    guess: SparseVector,
    depth: float,
    accuracy: float,
    note: Callable[[int, float, Callable[[], np.ndarray]], object],
) -> TruncatedLaw | None:
    """The law with a tail below `depth`. None if the classes of states are in doubt, or nothing converges.

    `note` is told of each round: the number of states, the tail, and a way to get some of the states.
    """
    stencil, law = Stencil.holding(graph, guess)
    work, shift = 0.0, FIRST_SHIFT
    while True:
        flows = TiledFlows(stencil, law, _DRAIN)
        iteration = Iteration(flows, law, depth * _FAINT, shift)
        if not any(iteration.round() < 1 for _ in range(_ROUGH_ROUNDS)) and iteration.error == math.inf:
            return None
        stencil.check(law, depth)
        work += _ITERATION_COST * iteration.solver.products * stencil.work
        shift = iteration.shift
        del iteration
        rim = _rim(stencil, law)
        if rim.sum() <= depth:
            if (solved := _solved(flows, law, depth, accuracy, shift)) is None:
                return None
            (residual, error), rim = solved, _rim(stencil, law)
            if rim.sum() <= depth and error <= 2 * accuracy:
                del flows
                return TruncatedLaw(stencil.listed(law), float(rim.sum()), residual, error)
            depth = min(depth, rim.sum() * max(accuracy / error, 1e-3))
        del flows
        note(WIDTH * len(stencil), float(rim.sum()), stencil.sample)
        if work > graph.max_work:
            raise graph.too_large("found no stationary law in the time allowed", stencil.sample())
        growth = _widening(stencil, law, rim, depth)
        if len(growth.keys) == len(growth.kept):
            return None
        stencil.check_memory(graph, len(growth.keys), _VECTORS)
        law = growth.carried(law)
        del stencil
        stencil = Stencil(graph.jumps, graph.propensities, growth.lattice, growth.keys, graph.threads)


def _solved(
    flows: TiledFlows, law: np.ndarray, depth: float, accuracy: float, shift: float
) -> tuple[float, float] | None:
    """Finish the law in place, with the drain nearly closed. Returns its residual and its error."""
    iteration = Iteration(flows, law, depth / accuracy, shift)
    iteration.converge(accuracy / _CLOSING, lumping=False)
    for _ in range(_MOST_CLOSINGS):
        change = law.copy()
        flows.lower_drain(_CLOSING)
        if not iteration.converge(accuracy):
            return None
        change -= law
        # The drain's effect is in proportion to it, unless it outruns the exchange between two modes.
        outrun = _VALLEY * flows.drained(law) / _CLOSING * iteration.crossing_time
        bias = max(2 * dasum(change) * _CLOSING / (1 - _CLOSING), outrun if outrun > _LINEAR else 0.0)
        if bias <= accuracy:
            break
    return None if flows.has_other_class(law) else (iteration.residual, iteration.error + bias)


def _masses(stencil: Stencil, law: np.ndarray) -> tuple[np.ndarray, float]:
    """A table in which every possible jump has rate 1, and the most layers that a tail is taken to hold.

    The rim is judged by mass and not by flow, since a rare jump may lead to a state that lasts.
    """
    return (stencil.table > 0).astype(float), tail_factor(int(np.count_nonzero(law)), stencil.jumps.dimension)


def _rim(stencil: Stencil, law: np.ndarray) -> np.ndarray:
    """The probability beyond each tile, if it goes on falling as it does at the rim."""
    (possible, layers), beyond = _masses(stencil, law), np.zeros(len(stencil))
    matrix = stencil.outgoing, stencil.incoming, possible, stencil.leaks
    stencil.tiles.run(kernels.rim_flows, *matrix, law, layers, math.inf, beyond)
    return _DISPLACED * beyond


def _threshold(rim: np.ndarray, allowed: float) -> float:
    """The level to which the masses on the rim must be cut for their sum to be `allowed`."""
    masses = np.sort(rim[rim > 0])
    levels = (allowed - (np.cumsum(masses) - masses)) / np.arange(len(masses), 0, -1)
    return float(levels[np.argmax(levels <= masses)])


def _widening(stencil: Stencil, law: np.ndarray, rim: np.ndarray, depth: float) -> Regrowth:
    possible, layers = _masses(stencil, law)
    aim = max(_AIM * min(depth, rim.sum()), _GRADE ** (1 / stencil.jumps.dimension**2) * rim.sum())
    outward = rays(
        stencil,
        possible,
        law,
        min(_threshold(rim, aim), rim.max() / len(stencil.changes)) / (2 * _DISPLACED),
        layers,
    )
    near = stencil.zeros()  # minus the probability of each state and of those that lead to it
    stencil.tiles.run(kernels.shifted_product, stencil.incoming, possible, stencil.zeros(), -1.0, law, near)
    return grown(stencil, -tile_sums(near) > depth / (layers * len(stencil)), outward, _MOST_GROWTH)
