"""The speed of one product with the generator, beside that of the memory."""

from __future__ import annotations

import time
from collections.abc import Callable
from itertools import product

import numpy as np

import cmeframework as cme
from benchmarks.harness import Measurement
from cmeframework.engines.protocol import Settings
from cmeframework.engines.sparse.adaptive.budget import SparseVector
from cmeframework.engines.sparse.adaptive.state_graph import StateGraph
from cmeframework.engines.sparse.tiled.stencil import Stencil

_BOX = (128, 128, 64)  # of M, D and RNA: with the gene's states, ten times the largest cache


def measure(network: cme.ReactionNetwork, measurement: Measurement) -> None:
    """On the Goutsias model. Each array that is read or written counts once, for both speeds."""
    counts = np.indices(_BOX).reshape(len(_BOX), -1).T
    genes = [x for x in product(range(3), repeat=3) if sum(x) == 2]
    states = np.vstack([np.hstack([counts, np.tile(gene, (len(counts), 1))]) for gene in genes])
    graph = StateGraph.empty(Settings(cme.StateSpace(network), threads=1))
    stencil, p = Stencil.holding(graph, SparseVector(states, np.ones(len(states))))
    out, (a, b, c) = stencil.zeros(), np.ones((3, 2 * len(p)))
    with measurement.timing():
        seconds = _fastest(lambda: stencil.shifted_product(0.0, p, out))
        memory = 3 * a.nbytes / _fastest(lambda: np.add(a, b, out=c))
    measurement.figures |= {
        "product": (stencil.incoming.nbytes + 3 * p.nbytes) / seconds / 1e9,
        "memory": memory / 1e9,
        "ran": f"{len(states):,} states, {1e9 * seconds / len(states):.2f} ns for each",
    }


def _fastest(task: Callable[[], object]) -> float:
    times = []
    for _ in range(20):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return min(times)
