"""Compiled products with a `BurstChain`, whose matrix comes as compressed rows."""

import numpy as np

from cmeframework.tt.compiled import kernel


@kernel
def fill_transit(
    starts: np.ndarray,
    columns: np.ndarray,
    rates: np.ndarray,
    states: int,
    vector: np.ndarray,
    backward: bool,
) -> None:
    """The recurrence over the transit nodes. Each depends on states, and on the node just before it."""
    for step in range(len(vector) - states):
        node = np.uint64(len(vector) - 1 - step if backward else states + step)
        value = 0.0
        for entry in range(np.uint32(starts[node]), np.uint32(starts[node + np.uint64(1)])):
            value += rates[entry] * vector[np.uint32(columns[entry])]
        vector[node] = value if value > 1e-305 else 0.0  # numbers below the normal range are slow


@kernel
def poisson_sums(
    starts: np.ndarray,
    columns: np.ndarray,
    rates: np.ndarray,
    leaving: np.ndarray,
    speed: float,
    weights: np.ndarray,
    later: np.ndarray,
    vector: np.ndarray,
    backward: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Σ weights[k] Pᵏ v and Σ later[k] Pᵏ v, for P = I + A / speed. It overwrites `vector`."""
    states, tick = len(leaving), 1 / speed
    total, integral, following = np.zeros(states), np.zeros(states), np.empty_like(vector)
    for k in range(len(weights)):
        fill_transit(starts, columns, rates, states, vector, backward)
        for i in range(states):
            total[i] += weights[k] * vector[i]
            integral[i] += later[k] * vector[i]
            value = vector[i] * (speed - leaving[i])
            for entry in range(np.uint32(starts[i]), np.uint32(starts[i + 1])):
                value += rates[entry] * vector[np.uint32(columns[entry])]
            following[i] = value * tick if value * tick > 1e-305 else 0.0
        vector, following = following, vector
    return total, integral
