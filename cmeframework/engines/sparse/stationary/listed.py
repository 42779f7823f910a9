"""A chain given by its edges, for the stationary iteration. The factorisation is that of `tiled.linear`."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.linalg.blas import daxpy

from cmeframework.engines.sparse.blocks import Blocks
from cmeframework.engines.sparse.stationary.iteration import Marginal
from cmeframework.tt.compiled import kernel

_FIRST_SWEEPS = 30  # of Gauss-Seidel; they cost as much as a round, and give the tails their scale


class ListedFlows:
    """`Flows` on a list of states. Each is also left at the rate `drains`, for a state drawn from `law`."""

    def __init__(
        self,
        states: np.ndarray,
        sources: np.ndarray,
        targets: np.ndarray,
        rates: np.ndarray,
        drains: np.ndarray,
    ) -> None:
        from scipy.sparse import csr_array

        size = len(states)
        self._states, self._edges, self._drains = states, (sources, targets, rates), drains
        self.exits, self.entries = np.bincount(sources, rates, size) + drains, Blocks([0, size])
        inflows = csr_array((rates, (targets, sources)), shape=(size, size))
        inflows.sum_duplicates()
        starts = inflows.indptr.astype(np.uint32)
        rows = np.repeat(np.arange(size), np.diff(inflows.indptr))
        middles = starts[:-1] + np.bincount(rows[inflows.indices < rows], minlength=size).astype(np.uint32)
        self._rows = starts, middles, inflows.indices.astype(np.uint32), inflows.data
        self._rising = np.bincount(sources, rates * (targets > sources), size)
        self.law = np.ones(size)  # a first guess, to be improved in place
        _relax(*self._rows, np.maximum(self.exits, 1e-300), self.law, _FIRST_SWEEPS)

    def imbalance(self, x: np.ndarray, out: np.ndarray) -> None:
        _imbalance(*self._rows, self.exits, x, out)
        daxpy(self.law, out, a=-(self._drains @ x))

    def factorise(self, shift: float) -> None:
        self._pivots = _factorise(*self._rows, self.exits, self._rising, shift)

    def precondition(self, b: np.ndarray, x: np.ndarray) -> None:
        _sweeps(*self._rows, self._pivots, b, x)

    def marginals(self, law: np.ndarray) -> Iterator[Marginal]:
        sources, targets, rates = self._edges
        for column in self._states.T:
            counts = column - column.min()
            (moving,) = np.nonzero(counts[sources] != counts[targets])
            origins = sources[moving]
            flows = counts[origins], counts[targets[moving]], rates[moving] * law[origins]
            marginal = Marginal(np.bincount(counts, law), *flows, partial(_rescale, law, counts))
            yield marginal.with_drain(np.bincount(counts, self._drains * law), marginal.masses)


def _rescale(law: np.ndarray, counts: np.ndarray, factors: np.ndarray) -> None:
    law *= factors[counts]


# Row i of the inflows runs from `starts[i]`, and its sources above i from `middles[i]`.


@kernel
def _factorise(
    starts: np.ndarray,
    middles: np.ndarray,
    sources: np.ndarray,
    rates: np.ndarray,
    exits: np.ndarray,
    rising: np.ndarray,
    shift: float,
) -> np.ndarray:
    """The reciprocal pivots."""
    pivots = exits + shift
    for i in range(len(exits)):
        pivots[i] = 1 / max(pivots[i], rising[i] + shift)
        for edge in range(middles[i], starts[i + 1]):
            pivots[sources[edge]] -= rates[edge] * rising[i] * pivots[i]
    return pivots


@kernel
def _imbalance(
    starts: np.ndarray,
    middles: np.ndarray,
    sources: np.ndarray,
    rates: np.ndarray,
    exits: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(x)):
        flow = exits[i] * x[i]
        for edge in range(starts[i], starts[i + 1]):
            flow -= rates[np.uint32(edge)] * x[sources[np.uint32(edge)]]
        out[i] = flow


@kernel(fastmath={"contract"})
def _sweeps(
    starts: np.ndarray,
    middles: np.ndarray,
    sources: np.ndarray,
    rates: np.ndarray,
    pivots: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
) -> None:
    for i in range(len(x)):
        flow = b[i]
        for edge in range(starts[i], middles[i]):
            flow += rates[np.uint32(edge)] * x[sources[np.uint32(edge)]]
        x[i] = flow * pivots[i]
    for i in range(len(x) - 1, -1, -1):
        flow = 0.0
        for edge in range(middles[i], starts[i + 1]):
            flow += rates[np.uint32(edge)] * x[sources[np.uint32(edge)]]
        x[i] += flow * pivots[i]


@kernel
def _relax(
    starts: np.ndarray,
    middles: np.ndarray,
    sources: np.ndarray,
    rates: np.ndarray,
    exits: np.ndarray,
    x: np.ndarray,
    sweeps: int,
) -> None:
    for sweep in range(sweeps):
        for k in range(len(x)):
            i, flow = len(x) - 1 - k if sweep % 2 else k, 0.0
            for edge in range(starts[i], starts[i + 1]):
                flow += rates[np.uint32(edge)] * x[sources[np.uint32(edge)]]
            x[i] = flow / exits[i]
        x /= x.sum()
