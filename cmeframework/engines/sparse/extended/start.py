"""The logarithms of the initial probabilities, far into their tails."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from cmeframework.engines.listed import with_idle_counters
from cmeframework.engines.protocol import Settings
from cmeframework.engines.sparse.adaptive.chain import Chain
from cmeframework.engines.sparse.adaptive.implicit import factorised
from cmeframework.engines.sparse.adaptive.start import listed
from cmeframework.engines.sparse.adaptive.state_graph import StateGraph
from cmeframework.engines.sparse.stationary.search import stationary_law

_BULK = 1e-10  # stationary probabilities above this are known to many digits from any solver
_RESOLVED = 1e-200  # of the largest entry of a solve in doubles; leaves room for the rates around it


def log_start(settings: Settings, depth: float) -> tuple[np.ndarray, np.ndarray]:
    """The states that are more likely at time 0 than exp(-depth), and their log-probabilities."""
    initial, network = settings.initial, settings.space.network
    if isinstance(initial, str):
        states, logs = _stationary(settings.without_counters(), depth)
        return with_idle_counters(states, network), logs
    if initial is None or isinstance(initial, Mapping):
        return _independent({**network.initial_counts, **(initial or {})}, StateGraph.empty(settings), depth)
    vector = listed(initial, settings)
    return vector.states, np.log(vector.probabilities)


def _independent(starts: Mapping[str, Any], graph: StateGraph, depth: float) -> tuple[np.ndarray, np.ndarray]:
    states, logs = np.zeros((1, 0), dtype=np.int64), np.zeros(1)
    for name in graph.jumps.network.species:
        start, counts, own = starts[name], np.array([starts[name]]), np.zeros(1)
        if hasattr(start, "pmf"):
            (lowest, highest), top = start.support(), int(start.median()) + 1
            while top < min(highest, graph.most_states) and start.logpmf(top) > -depth:
                top *= 2
            counts = np.arange(lowest, min(top, highest) + 1).astype(np.int64)
            own = start.logpmf(counts)
        if len(states) * len(counts) > graph.most_states:
            graph.add(np.zeros((1, len(starts)), dtype=np.int64))
            raise graph.too_large(f"needs more than {graph.most_states:,} initial states")
        rows, columns = np.nonzero(logs[:, None] + own > -depth)
        states, logs = np.column_stack([states[rows], counts[columns]]), logs[rows] + own[columns]
    inside = ~graph.jumps.outside(states)
    return states[inside], logs[inside]


def _stationary(settings: Settings, depth: float) -> tuple[np.ndarray, np.ndarray]:
    graph, bulk = StateGraph.empty(settings), stationary_law(replace(settings, tol=_BULK**3))[0]
    kept = bulk.probabilities > _BULK
    core, size = graph.add(bulk.states[kept]), 2 * len(bulk.states)
    while True:
        chain = Chain.within(graph, graph.surround(core, size))
        logs = _tails(chain, np.log(bulk.probabilities[kept]))
        if len(chain) < size or logs[chain.leak > 0].max(initial=-np.inf) < -depth:
            return chain.states[logs > -depth], logs[logs > -depth]
        size = 2 * len(chain)


def _tails(chain: Chain, known: np.ndarray) -> np.ndarray:
    """Continue stationary log-probabilities from the chain's first states, a range of doubles at a time.

    The other states balance the flow into them: -A p = inflow, an M-matrix system without cancellation.
    """
    logs = np.append(known, np.full(len(chain) - len(known), -np.inf))
    generator, flows = chain.generator(), chain.flows().tocoo()
    while (entering := (logs[flows.col] > -np.inf) & (logs[flows.row] == -np.inf)).any():
        unknown = np.flatnonzero(logs == -np.inf)
        arrivals = logs[flows.col[entering]] + np.log(flows.data[entering])
        scale = logsumexp(arrivals)
        inflow = np.bincount(flows.row[entering], np.exp(arrivals - scale), len(chain))[unknown]
        values = factorised(-generator[unknown][:, unknown].tocsc())(inflow)
        resolved = values >= _RESOLVED * values.max()
        logs[unknown[resolved]] = scale + np.log(values[resolved])
    return logs
