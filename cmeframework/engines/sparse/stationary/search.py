"""Stationary laws: which closed classes the start leads to, and the law on the only one."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.protocol import ErrorEstimate, Settings
from cmeframework.engines.sparse import tiled
from cmeframework.engines.sparse.adaptive.budget import SparseVector
from cmeframework.engines.sparse.adaptive.chain import Chain
from cmeframework.engines.sparse.adaptive.rates import Rates
from cmeframework.engines.sparse.adaptive.state_graph import StateGraph
from cmeframework.engines.sparse.stationary.balance import Balance, TruncatedLaw, tail_factor
from cmeframework.engines.sparse.stationary.iteration import ERROR_PER_RESIDUAL, FINEST_ACCURACY
from cmeframework.engines.sparse.stationary.mean_field import is_stable
from cmeframework.errors import ModelError, SolverError, TooLargeError

if TYPE_CHECKING:
    from cmeframework.model import ReactionNetwork
    from cmeframework.spaces import StateSpace

_FIRST_SEARCH = 4000  # states; far more than most laws need, so that a second mode is seen
_FARTHEST_SEARCH = 1_500_000  # states visited without any sign of settling
_CHECK_SEARCH = 40_000
_CONVERGED = 1e-8  # a residual
_TRAIL = 1e-6  # of the probability that matters at the rim: states with less have been left behind
_WIDE_DEPTH = 5.0  # on tiles, states are dear: the tail and the iteration then take 3/4 of tol together
_WORK_PER_VISIT = 1e4  # jumps followed in the time that a search spends on one state


class _UnsettledError(ModelError, SolverError):
    """Growth without bound, or a law too far out. In a fit it rules out one point, and not the model."""


@dataclass(frozen=True)
class _Candidate:
    """A communicating class of the explored states, solved as if nothing could leave it."""

    numbers: np.ndarray
    chain: Chain
    law: np.ndarray
    residual: float
    rim: np.ndarray  # an estimate of the probability beyond each state, in states that are not explored
    wall: float  # the same beyond a fixed box, in all
    is_wide: bool  # too wide for elimination

    @property
    def vector(self) -> SparseVector:
        return SparseVector(self.chain.states, self.law)


class _Progress:
    """Ends a search that visits many states while its rim shows no sign of emptying."""

    def __init__(self, graph: StateGraph, patient: bool) -> None:
        self._graph, self._patient, self._origin = graph, patient, graph.states[0].copy()
        self._farthest: float = _FARTHEST_SEARCH if patient else _CHECK_SEARCH
        self.visited, self._best_rim = 0, np.inf

    def note(self, size: int, rim: float, states: Callable[[], np.ndarray], converged: bool = True) -> None:
        """A round on `size` states. A rim of 0 stands for one class that is settled beside others."""
        is_settling = 0 < rim <= min(self._best_rim / 10, 1e-4) and self._patient
        self.visited, self._best_rim = 0 if is_settling else self.visited + size, min(self._best_rim, rim)
        if self.visited <= self._farthest:
            return
        graph = self._graph
        if not (self._patient and converged):  # the rim then says nothing
            raise graph.too_large("did not converge on a stationary law")
        if self._farthest > _FARTHEST_SEARCH:
            raise graph.too_large("did not reach the stationary law", states())
        if not is_stable(graph.jumps.network):
            raise _escape(graph, states(), self._origin)
        self._farthest = max(graph.max_work / _WORK_PER_VISIT, 2 * _FARTHEST_SEARCH)


def stationary_law(settings: Settings) -> tuple[SparseVector, ErrorEstimate]:
    """The stationary law that the model's counts lead to, with the rates of time 0."""
    graph = _graph(settings.space, settings.max_memory, settings.threads)
    depth = max(settings.tol / 20, 1e-250)
    found = _search(graph, depth)
    states, law = found.vector.states, found.vector.probabilities
    if not found.residual <= max(min(settings.tol, _CONVERGED), 1e-10, settings.tol / ERROR_PER_RESIDUAL):
        raise SolverError(
            f"The stationary distribution did not converge: its relative residual is {found.residual:.1e} on "
            f"{len(law):,} states. Solve to a late time instead, or try engine='tt'."
        )
    kept = law > depth / (1e4 * len(law))
    tail = found.tail + law[~kept].sum()
    rounding = max(found.error, ERROR_PER_RESIDUAL * found.residual)
    if not kept.all():
        states, law = states[kept], law[kept]
    return SparseVector(states, law / law.sum()), ErrorEstimate(min(2 * float(tail), 1.0), rounding)


def check_stationary_exists(space: StateSpace) -> None:
    """Raise a `ModelError` if a short search shows that the space has no stationary law, or several."""
    with suppress(TooLargeError):
        _search(_graph(space, 2e8), 1e-9, patient=False)


def _graph(space: StateSpace, max_memory: float, threads: int | None = 1) -> StateGraph:
    network = space.network
    graph = StateGraph(space, Rates.frozen(network, 0.0), max_memory, threads=threads)
    graph.add(np.array([[network.initial_counts[name] for name in network.species]]))
    if not graph.weight[0]:
        raise ModelError("The model's initial counts lie outside the box. Give larger sizes, or none.")
    return graph


def _check_growth(graph: StateGraph) -> None:
    """A species that no reaction lowers, and that one raises at a constant rate, never settles."""
    network, changes = graph.jumps.network, graph.jumps.changes
    graph.surround(np.zeros(1, dtype=int), 0)
    for reaction, law in enumerate(graph.propensities.formulas):
        constant = not {symbol.name for symbol in law.free_symbols} & set(network.species)
        if (
            constant
            and graph.rates[0, reaction] > 0
            and changes[reaction].min() >= 0
            and not network.state_events
        ):
            for k in np.flatnonzero((changes[reaction] > 0) & (changes.min(axis=0) >= 0)):
                if not graph.jumps.reflects(int(k)):
                    raise _none_exists(f"{network.species[k]} is produced and never removed")


def _search(graph: StateGraph, depth: float, patient: bool = True) -> TruncatedLaw:
    """Explore outwards from the probability, until one class holds it with a rim below `depth`."""
    _check_growth(graph)
    progress, may_tile = _Progress(graph, patient), patient and graph.is_uniform
    support = graph.surround(np.zeros(1, dtype=int), _FIRST_SEARCH)
    while True:
        candidates = _candidates(graph, support, depth)
        settled = [found for found in candidates if found.rim.sum() <= depth]
        if len(settled) > 1:
            raise _several_exist(graph.jumps.network, settled)
        if settled and (len(candidates) == 1 or progress.visited > _CHECK_SEARCH):
            found = settled[0]
            return TruncatedLaw(found.vector, found.rim.sum() + found.wall, found.residual, 0.0)
        if may_tile and len(candidates) == 1 and candidates[0].is_wide:
            if on_tiles := _on_tiles(graph, candidates[0].vector, depth):
                return on_tiles
            may_tile = False
        rim = 0.0 if settled else min((found.rim.sum() for found in candidates), default=1.0)
        converged = all(found.residual < _CONVERGED for found in candidates)
        progress.note(len(support), rim, partial(graph.states.take, support, axis=0), converged)
        support = _widened(graph, support, candidates, depth, min(progress.visited, _FARTHEST_SEARCH))


def _on_tiles(graph: StateGraph, guess: SparseVector, depth: float) -> TruncatedLaw | None:
    if not tiled.compiles():
        return None
    from cmeframework.engines.sparse.stationary.widening import law_on_tiles

    with suppress(tiled.NoTiles):
        depth, accuracy = _WIDE_DEPTH * depth, max(_WIDE_DEPTH * depth, FINEST_ACCURACY)
        return law_on_tiles(graph, guess, depth, accuracy, _Progress(graph, patient=True).note)
    return None


def _candidates(graph: StateGraph, support: np.ndarray, depth: float) -> list[_Candidate]:
    """The closed classes, and the large open ones that lead to no other such class."""
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    chain = Chain.within(graph, support)
    adjacency = chain.flows().T
    count, labels = connected_components(adjacency, connection="strong")
    sizes = np.bincount(labels)
    inside = graph.weight[graph.targets[support]] > 0
    leaving = ((np.append(labels, -1)[chain.targets] != labels[:, None]) & (chain.rates > 0) & inside).any(
        axis=1
    )
    closed = np.bincount(labels, leaving, count) == 0
    # A class that only the edge of the box closes may be an artefact of that edge.
    walled = np.bincount(labels, _leads_outside(graph, support), count) > 0
    large = np.zeros(count, dtype=bool)
    large[np.argsort(-sizes)[:8]] = True
    notable = (closed & ~walled) | (large & (sizes > max(sizes.max() / 10, 1)))
    if not notable.any() and closed.any() and not chain.leak[~_leads_outside(graph, support)].any():
        raise _none_exists("all its probability leaves the box")
    candidates = []
    for label in np.flatnonzero(notable)[np.argsort(~closed[notable], kind="stable")][:12]:
        members = np.flatnonzero(labels == label)
        reached = labels[breadth_first_order(adjacency, members[0], return_predecessors=False)]
        if not notable[reached[reached != label]].any():
            part = chain.part(members)
            flows = part.flows().tocoo()
            balance = Balance(part.states, flows.col, flows.row, graph.max_memory)
            law, residual = balance.solve(flows.data, depth * _TRAIL)
            beyond = law * tail_factor(len(law), graph.jumps.dimension)
            wall = float(beyond @ _leads_outside(graph, support[members]))
            candidates.append(
                _Candidate(
                    support[members],
                    part,
                    law,
                    residual,
                    beyond * leaving[members],
                    wall,
                    not balance.is_banded,
                )
            )
    return candidates


def _leads_outside(graph: StateGraph, numbers: np.ndarray) -> np.ndarray:
    return (graph.weight[graph.targets[numbers]] == 0).any(axis=1)


def _widened(
    graph: StateGraph, support: np.ndarray, candidates: list[_Candidate], depth: float, visited: int
) -> np.ndarray:
    """More states around the rims that matter, without those that the probability has left far behind."""
    if not candidates:
        front = support[Chain.within(graph, support).leak > 0]
        return graph.surround(front, max(2 * len(support), len(front) + _FIRST_SEARCH))
    cuts = [depth / (10 * len(found.law)) for found in candidates]
    front = np.concatenate(
        [found.numbers[found.rim > cut] for found, cut in zip(candidates, cuts, strict=True)]
    )
    kept = np.concatenate(
        [found.numbers[found.law > cut * _TRAIL] for found, cut in zip(candidates, cuts, strict=True)]
    )
    inner = np.setdiff1d(kept, front)
    graph.weight[inner] = 0  # so that the search goes outwards only
    try:
        fresh = graph.surround(front, len(front) + max(int(0.8 * len(kept)), visited // 4, _FIRST_SEARCH), 2)
    finally:
        graph.weight[inner] = 1
    return graph.keep(np.concatenate([inner, fresh]))


def _none_exists(cause: str) -> ModelError:
    return ModelError(
        f"The network has no stationary distribution: {cause}. "
        "Add a reaction that bounds the counts, or solve to a finite time from a given start."
    )


def _escape(graph: StateGraph, states: np.ndarray, origin: np.ndarray) -> ModelError:
    reached = states.max(axis=0)
    k = int(np.argmax(reached - origin))
    name = graph.jumps.network.species[k]
    return _UnsettledError(
        f"The network has no stationary distribution within reach: the count of {name} shows no sign of "
        f"settling, as far as {reached[k]:,} where the search ended. Add a reaction that bounds the counts, "
        "count in larger units, or solve to a finite time from a given start."
    )


def _several_exist(network: ReactionNetwork, settled: list[_Candidate]) -> ModelError:
    modes = [found.chain.states[np.argmax(found.law)] for found in settled[:2]]
    first, second = (
        ", ".join(f"{name}={count}" for name, count in zip(network.species, mode, strict=True))
        for mode in modes
    )
    return ModelError(
        "The network has several stationary distributions: from its initial counts it can settle at or "
        f"around ({first}) or ({second}), and never pass between them. "
        "Start it in one of them, or solve to a late time."
    )
