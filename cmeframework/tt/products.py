"""Trains that are rounded while they are built, because their exact ranks would be too large."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from cmeframework.tt.cores import mirrored, round_cores, truncated_svd
from cmeframework.tt.interaction_weights import UNWEIGHTED, InteractionWeights

_OVERSAMPLING = 8  # Halko, Martinsson and Tropp (2011) advise five to ten


def rounded_hadamard(
    first: Sequence[np.ndarray],
    second: Sequence[np.ndarray],
    tol: float,
    dampings: Sequence[InteractionWeights] | None = None,
) -> list[np.ndarray]:
    """The cores of an entrywise product, from a random sketch that grows until it has rank to spare.

    With `dampings`, they are those of the damped product.
    """
    dampings = dampings or [UNWEIGHTED] * len(first)
    exact = np.array([a.shape[2] * b.shape[2] for a, b in zip(first, second, strict=True)])
    rank = max(core.shape[2] for core in (*first, *second)) + 2 * _OVERSAMPLING
    while True:
        cores = round_cores(_sketched_hadamard(first, second, dampings, rank), tol)[0]
        if all(
            core.shape[2] + _OVERSAMPLING <= rank or full <= rank
            for core, full in zip(cores, exact, strict=True)
        ):
            return cores
        rank *= 2


def _sketched_hadamard(
    first: Sequence[np.ndarray],
    second: Sequence[np.ndarray],
    dampings: Sequence[InteractionWeights],
    rank: int,
) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    sketches = [np.ones((1, 1))]
    for a, b, damping in zip(mirrored(first)[:-1], mirrored(second)[:-1], dampings[:0:-1], strict=True):
        block = _extended(sketches[-1], a, b, damping)
        sketch = rng.standard_normal((min(rank, len(block)), len(block))) @ block
        sketches.append(sketch / max(np.abs(sketch).max(), 1e-300))
    cores, carried = [], np.ones((1, 1))
    for a, b, damping, sketch in zip(first, second, dampings, sketches[:0:-1], strict=False):
        block = _extended(carried, a, b, damping)
        basis = np.linalg.qr(block @ sketch.T)[0]
        cores.append(basis.reshape(len(carried), a.shape[1], -1))
        carried = basis.T @ block
    return [*cores, _extended(carried, first[-1], second[-1], dampings[-1]).reshape(len(carried), -1, 1)]


def _extended(rows: np.ndarray, a: np.ndarray, b: np.ndarray, damping: InteractionWeights) -> np.ndarray:
    """Rows over the left bonds of two cores, times their product: (row and mode, both right bonds)."""
    with_b = (rows.reshape(-1, len(b)) @ b.reshape(len(b), -1)).reshape(len(rows), len(a), *b.shape[1:])
    product = (a.transpose(1, 2, 0) @ with_b.swapaxes(1, 2)).reshape(len(rows), a.shape[1], -1)
    return damping(product).reshape(len(rows) * a.shape[1], -1)


def cores_of_entries(
    indices: np.ndarray, values: np.ndarray, shape: Sequence[int], tol: float
) -> list[np.ndarray]:
    """The cores of a tensor that is zero but for a list of distinct entries."""
    cores, carried = [], values[None, :]
    for size in shape[:-1]:
        suffixes, suffix_of = np.unique(indices[:, 1:], axis=0, return_inverse=True)
        columns = indices[:, 0] * len(suffixes) + suffix_of.ravel()
        spread = csr_array(
            (np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), size * len(suffixes))
        )
        unfolding = (carried @ spread).reshape(-1, len(suffixes))
        basis, carried, _ = truncated_svd(unfolding, tol / np.sqrt(len(shape)), None)
        cores.append(basis.reshape(-1, size, basis.shape[1]))
        indices = suffixes
    last = np.zeros((len(carried), shape[-1], 1))
    last[:, indices[:, 0], 0] = carried
    return [*cores, last]
