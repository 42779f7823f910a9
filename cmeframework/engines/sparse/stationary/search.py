"""Stationary laws: which closed classes the start leads to, and the law on the only one."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.protocol import ErrorEstimate, Settings
from cmeframework.engines.sparse.adaptive.budget import SparseVector
from cmeframework.engines.sparse.adaptive.chain import Chain
from cmeframework.engines.sparse.adaptive.rates import Rates
from cmeframework.engines.sparse.adaptive.state_graph import StateGraph
from cmeframework.engines.sparse.stationary.balance import Balance
from cmeframework.errors import ModelError, SolverError, TooLargeError

if TYPE_CHECKING:
    from cmeframework.model import ReactionNetwork
    from cmeframework.spaces import StateSpace

_FIRST_SEARCH = 4000  # states; far more than most laws need, so that a second mode is seen
_FARTHEST_SEARCH = 1_500_000  # states visited without any sign of settling
_CHECK_SEARCH = 40_000
_CONVERGED = 1e-8  # a residual
_NEGLIGIBLE = 1e-15  # the rim of a law that was not found by elimination is noise below this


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


def stationary_law(settings: Settings) -> tuple[SparseVector, ErrorEstimate]:
    """The stationary law that the model's counts lead to, with the rates of time 0."""
    graph = _graph(settings.space, settings.max_memory)
    depth = max(settings.tol / 20, 1e-250)
    found = _search(graph, depth, _FARTHEST_SEARCH)
    if not found.residual <= max(min(settings.tol, _CONVERGED), 1e-10):
        raise SolverError(
            f"The stationary distribution did not converge: its relative residual is {found.residual:.1e} on "
            f"{len(found.law):,} states. Solve to a late time instead, or try engine='tt'."
        )
    kept = found.law > depth / (1e4 * len(found.law))
    tail = found.rim.sum() + found.wall + found.law[~kept].sum()
    error = ErrorEstimate(truncation=min(2 * float(tail), 1.0), rounding=100 * found.residual)
    return SparseVector(found.chain.states[kept], found.law[kept] / found.law[kept].sum()), error


def check_stationary_exists(space: StateSpace) -> None:
    """Raise a `ModelError` if a short search shows that the space has no stationary law, or several."""
    with suppress(TooLargeError):
        _search(_graph(space, 2e8), 1e-9, _CHECK_SEARCH, patient=False)


def _graph(space: StateSpace, max_memory: float) -> StateGraph:
    network = space.network
    graph = StateGraph(space, Rates.frozen(network, 0.0), max_memory)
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


def _search(graph: StateGraph, depth: float, farthest: int, patient: bool = True) -> _Candidate:
    """Explore outwards from the probability, until one class holds it with a rim below `depth`."""
    _check_growth(graph)
    origin = graph.states[0].copy()
    support, visited, best_rim = graph.surround(np.zeros(1, dtype=int), _FIRST_SEARCH), 0, np.inf
    while True:
        candidates = _candidates(graph, support)
        settled = [
            found
            for found in candidates
            if found.rim.sum() <= max(depth, _NEGLIGIBLE * (found.law.min() == 0))
        ]
        if len(settled) > 1:
            raise _several_exist(graph.jumps.network, settled)
        if settled and (len(candidates) == 1 or visited > _CHECK_SEARCH):
            return settled[0]
        rim = min((found.rim.sum() for found in candidates), default=1.0)
        visited = visited + len(support) if rim > best_rim / 10 or rim > 1e-4 or settled or not patient else 0
        best_rim = min(best_rim, rim)
        if visited > farthest:
            if patient and any(not found.residual < _CONVERGED for found in candidates):
                raise graph.too_large("did not converge on a stationary law")  # so its rim says nothing
            raise _escape(graph, support, origin) if patient else graph.too_large("found no stationary law")
        support = _widened(graph, support, candidates, depth, visited)


def _candidates(graph: StateGraph, support: np.ndarray) -> list[_Candidate]:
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
            law, residual = Balance(part.states, flows.col, flows.row, graph.max_memory).solve(flows.data)
            # A tail may fall off slowly, so it can hold many times the probability of its first layer.
            beyond = law * len(law) ** (0.5 / max(graph.jumps.dimension, 1))
            wall = float(beyond @ _leads_outside(graph, support[members]))
            candidates.append(
                _Candidate(support[members], part, law, residual, beyond * leaving[members], wall)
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
        [found.numbers[found.law > cut * 1e-6] for found, cut in zip(candidates, cuts, strict=True)]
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


def _escape(graph: StateGraph, support: np.ndarray, origin: np.ndarray) -> ModelError:
    reached = graph.states[support].max(axis=0)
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
