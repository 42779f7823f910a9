"""The stationary vector of an irreducible chain on a fixed list of states."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmeframework.engines.sparse.adaptive.budget import SparseVector
from cmeframework.engines.sparse.adaptive.implicit import factorised, implicit_work
from cmeframework.engines.sparse.stationary.elimination import LONGEST_ELIMINATION, eliminated
from cmeframework.engines.sparse.stationary.iteration import ERROR_PER_RESIDUAL, FINEST_ACCURACY, Iteration
from cmeframework.engines.sparse.stationary.listed import ListedFlows

_DRAIN = 0.01  # of the leaks, as in the solve on tiles that chose the states
_DEEPEST = 1e-250  # leaves room above 1e-308 to share it among the states


@dataclass(frozen=True)
class TruncatedLaw:
    """A law, with estimates of the probability beyond its states and of the error of its solve."""

    vector: SparseVector
    tail: float
    residual: float
    error: float


def tail_factor(states: int, dimension: int) -> float:
    """A tail may fall off slowly, so it can hold this many times the probability of its first layer."""
    return float(states ** (0.5 / max(dimension, 1)))


class Balance:
    """Finds the law in which the flows along given edges balance. The set-up serves any rates."""

    def __init__(
        self, states: np.ndarray, sources: np.ndarray, targets: np.ndarray, max_memory: float
    ) -> None:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        self._size = size = len(states)
        self._sources, self._targets = sources.astype(np.int32), targets.astype(np.int32)
        pattern = csr_array((np.ones(len(sources)), (self._sources, self._targets)), shape=(size, size))
        order = reverse_cuthill_mckee(pattern, symmetric_mode=False)
        rank = np.argsort(order)
        width = int(np.abs(rank[targets] - rank[sources]).max(initial=0))
        self.is_banded = size * width**2 < LONGEST_ELIMINATION and 64 * size * width < max_memory
        # A band this narrow means a flat set of states, which factorises cheaply.
        self._is_flat = width**2 < 6 * size and implicit_work(states, states.shape[1], max_memory) < np.inf
        if not self.is_banded:
            order = np.lexsort(states.T[::-1])  # each reaction then goes the same way everywhere
            rank = np.argsort(order)
        self._rank, self._ordered, self._edges = rank, states[order], (rank[sources], rank[targets])

    def solve(
        self, rates: np.ndarray, depth: float = _DEEPEST, leaks: np.ndarray | None = None
    ) -> tuple[np.ndarray, float]:
        """The law, and its residual relative to the total flow.

        Probabilities keep their relative accuracy, but for the rarest, which sum to `depth`. The
        states of a wide law may have pockets at their rim. Their `leaks` then serve to drain those.
        """
        drains = np.zeros(self._size) if leaks is None or self.is_banded else _DRAIN * leaks
        exits, error = np.bincount(self._sources, rates, self._size) + drains, 0.0
        if self.is_banded:
            law = eliminated(*self._edges, rates, self._size)[self._rank]
        elif self._is_flat:
            law = self._by_factorisation(rates, np.maximum(exits, 1e-300))
        else:
            flows = ListedFlows(self._ordered, *self._edges, rates, drains[np.argsort(self._rank)])
            iteration = Iteration(flows, flows.law, depth / FINEST_ACCURACY)
            iteration.converge(FINEST_ACCURACY)
            law, error = flows.law[self._rank], iteration.error
        with np.errstate(all="ignore"):  # a law that overflows has a residual of NaN
            law /= law.sum()
            inflow = np.bincount(self._targets, rates * law[self._sources], self._size) + (drains @ law) * law
            residual = float(np.abs(inflow - exits * law).sum() / max(exits @ law, 1e-300))
        return law, max(residual, error / ERROR_PER_RESIDUAL)

    def _by_factorisation(self, rates: np.ndarray, exits: np.ndarray) -> np.ndarray:
        """Inverse iteration on the chain of jumps."""
        from scipy.sparse import csc_array, eye_array

        size = self._size
        steps = csc_array((rates / exits[self._sources], (self._targets, self._sources)), shape=(size, size))
        solve, visits = factorised(((1 + 1e-12) * eye_array(size) - steps).tocsc()), np.ones(size)
        for _ in range(8):
            visits = solve(visits)
            visits /= visits.sum()
        return np.maximum(visits, 0) / exits
