"""Whether the rate equations dx/dt = Σ change × propensity(x) keep the counts bounded.

They tell a law that is merely wide or far away from one that does not exist. Linearly implicit Euler steps
double in length, except where they must resolve growth.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cmeframework.model.formula import evaluate

if TYPE_CHECKING:
    from cmeframework.model import ReactionNetwork

_STEPS = 400  # counts that grow without bound gain a fixed factor in each, and pass any limit in far fewer
_LARGEST_COUNT = 1e15  # a double holds no larger count exactly
_LONGEST_STEP = 1e12  # times the fastest time scale; round-off would make a longer one singular


def is_stable(network: ReactionNetwork) -> bool:
    """Whether the counts stay bounded from the model's start, with a restoring force in every direction."""
    changes = np.array(network.changes, dtype=float).T
    counts = np.array([network.initial_counts[name] for name in network.species], dtype=float)
    step, halfway = 1e-6, 0.0
    with np.errstate(all="ignore"):
        for k in range(_STEPS):
            drift, jacobian = _linearised(network, changes, counts)
            if not (np.isfinite(jacobian).all() and counts.max() < _LARGEST_COUNT):
                return False
            exponents = np.linalg.eigvals(jacobian)
            step = min(
                2 * step, 0.5 / max(exponents.real.max(), np.abs(exponents).max() / _LONGEST_STEP, 1e-300)
            )
            change = step * np.linalg.solve(np.eye(len(counts)) - step * jacobian, drift)
            excess = max((np.abs(change) / (0.5 * counts + 3)).max(), 1.0)
            counts, step = np.maximum(counts + change / excess, 0), step / excess
            halfway = max(halfway, counts.max()) if k < _STEPS / 2 else halfway
    is_restoring = np.linalg.matrix_rank(jacobian) >= np.linalg.matrix_rank(changes)
    return bool(is_restoring and counts.max() <= 2 * halfway + 1)


def _linearised(
    network: ReactionNetwork, changes: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    nudges = 1e-4 * (counts + 1)
    points = np.column_stack([counts, counts[:, None] + np.diag(nudges)])
    scope = {**network.parameters, **dict(zip(network.species, points, strict=True))}
    rates = np.array(
        [np.broadcast_to(evaluate(x, scope, 0.0), len(counts) + 1) for x in network.propensities]
    )
    drifts = changes @ np.maximum(rates, 0)
    return drifts[:, 0], (drifts[:, 1:] - drifts[:, :1]) / nudges
