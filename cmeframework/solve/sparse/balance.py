"""The stationary vector of an irreducible chain on a fixed list of states."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cmeframework.solve.sparse.implicit import factorised, implicit_work
from cmeframework.tt.compiled import kernel

if TYPE_CHECKING:
    from scipy.sparse import csc_array

    from cmeframework.solve.sparse.chain import Chain

_LONGEST_ELIMINATION = 1.5e9  # states × bandwidth²
_MOST_RESTARTS = 300


def balanced(chain: Chain, max_memory: float) -> tuple[np.ndarray, float]:
    """The law in which the flows within the list balance, and its residual relative to the total flow.

    Jumps that leave the list are ignored.
    """
    from scipy.sparse import diags_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    if len(chain) == 1:
        return np.ones(1), 0.0
    flows = chain.flows()
    exits = flows.sum(axis=0)
    rank = np.argsort(reverse_cuthill_mckee(flows.tocsr(), symmetric_mode=False))
    entries = flows.tocoo()
    sources, targets = rank[entries.col], rank[entries.row]
    width = int(np.abs(sources - targets).max())
    if len(chain) * width**2 < _LONGEST_ELIMINATION and 64 * len(chain) * width < max_memory:
        band = np.zeros((len(chain), 2 * width + 1))
        band[sources, targets - sources + width] = entries.data
        law = _eliminate(band)[rank]
    else:
        jump_chain = (flows @ diags_array(1 / exits)).tocsc()
        direct = implicit_work(chain.states, chain.states.shape[1], max_memory) < 4e9
        law = np.maximum((_inverse_iteration if direct else _restarted_gmres)(jump_chain), 0) / exits
    law /= law.sum()
    return law, float(np.abs(flows @ law - exits * law).sum() / max(exits @ law, 1e-300))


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
    return lgmres(system, guess, guess, rtol=1e-14, maxiter=_MOST_RESTARTS // 3, inner_m=20)[0]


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
