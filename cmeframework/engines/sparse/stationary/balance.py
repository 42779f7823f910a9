"""The stationary vector of an irreducible chain on a fixed list of states."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.sparse.adaptive.implicit import factorised, implicit_work
from cmeframework.tt.compiled import kernel

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_LONGEST_ELIMINATION = 6e8  # states × bandwidth²
_MOST_RESTARTS = 100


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
        self._rank = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=False))
        gaps = self._rank[targets] - self._rank[sources]
        self._width = width = int(np.abs(gaps).max(initial=0))
        self._places = self._rank[sources] * (2 * width + 1) + gaps + width
        self._banded = size * width**2 < _LONGEST_ELIMINATION and 64 * size * width < max_memory
        # A band this narrow means a flat set of states, which factorises cheaply and mixes slowly.
        self._direct = width**2 < 6 * size and implicit_work(states, states.shape[1], max_memory) < np.inf

    def solve(self, rates: np.ndarray) -> tuple[np.ndarray, float]:
        """The law, and its residual relative to the total flow."""
        from scipy.sparse import csc_array

        size, exits = self._size, np.bincount(self._sources, rates, self._size)
        if self._banded:
            band = np.bincount(self._places, rates, size * (2 * self._width + 1)).astype(float, copy=False)
            law = _eliminate(band.reshape(size, -1))[self._rank]
        else:
            exits = np.maximum(exits, 1e-300)
            steps = csc_array(
                (rates / exits[self._sources], (self._targets, self._sources)), shape=(size, size)
            )
            law = np.maximum((_inverse_iteration if self._direct else _restarted_gmres)(steps), 0) / exits
        with np.errstate(all="ignore"):  # a law that overflows has a residual of NaN
            law /= law.sum()
            inflow = np.bincount(self._targets, rates * law[self._sources], size)
            return law, float(np.abs(inflow - exits * law).sum() / max(exits @ law, 1e-300))


def _inverse_iteration(jump_chain: csc_array) -> np.ndarray:
    from scipy.sparse import eye_array

    size = jump_chain.shape[0]
    solve, visits = factorised(((1 + 1e-12) * eye_array(size) - jump_chain).tocsc()), np.ones(size)
    for _ in range(8):
        visits = solve(visits)
        visits /= visits.sum()
    return visits


def _restarted_gmres(jump_chain: csc_array) -> np.ndarray:
    """Solve (I - P + u 1ᵀ) x = u, whose solution is the fixed point of P that sums to 1."""
    from scipy.sparse.linalg import LinearOperator, lgmres

    steps, guess = jump_chain.tocsr(), np.full(jump_chain.shape[0], 1 / jump_chain.shape[0])
    for _ in range(100):
        guess = (guess + steps @ guess) / 2
    system = LinearOperator(steps.shape, lambda x: x - steps @ x + guess * x.sum(), dtype=float)
    return lgmres(system, guess, guess, rtol=1e-12, maxiter=_MOST_RESTARTS, inner_m=20)[0]


@kernel(fastmath={"contract", "reassoc"})
def _eliminate(band: np.ndarray) -> np.ndarray:
    """The elimination of Grassmann, Taksar and Heyman, on `band[i, j - i + width]`, the rate from i to j.

    It never subtracts, so two modes get their right weights however deep the valley between them.
    """
    size, width = band.shape[0], band.shape[1] // 2
    for k in range(size - 1, 0, -1):
        reach, leaving = min(width, k), 1e-300
        down = band[k, width - reach : width]
        for j in range(reach):
            leaving += down[j]
        for gap in range(1, reach + 1):
            band[k - gap, width + gap] /= leaving
            through, row = band[k - gap, width + gap], band[k - gap, width + gap - reach : width + gap]
            if through > 0:
                for j in range(reach):
                    row[j] += through * down[j]
    law, oldest = np.zeros(size), 0
    law[0] = 1
    for k in range(1, size):
        for gap in range(1, min(width, k) + 1):
            law[k] += law[k - gap] * band[k - gap, width + gap]
        if law[k] > 1e20:
            scale = 1 / law[k]
            for i in range(oldest, k + 1):
                law[i] *= scale
            while law[oldest] == 0:
                oldest += 1
    return law
