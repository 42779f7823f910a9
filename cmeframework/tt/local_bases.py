"""Orthonormal bases for the columns of a matrix, through Gram matrices where their precision is enough."""

import numpy as np
from scipy.linalg import eigh

from cmeframework.tt.cores import svd
from cmeframework.tt.local_solvers import StepTooLongError

_GRAM_PRECISION = 5e-8  # singular values below this share of the norm drown in a Gram matrix
_WORTH_THINNING = 64  # smaller matrices take less time than the call around them
_CHEAP_RANK = 16  # up to this, Python's share of a sweep exceeds the arithmetic's


def rounded_basis(
    matrix: np.ndarray, threshold: float, loose: float, protected: np.ndarray | None
) -> tuple[np.ndarray, float]:
    """Like `dominant_basis`, but it spans the orthonormal columns `protected` exactly."""
    if protected is None:
        return dominant_basis(matrix, threshold, loose, _CHEAP_RANK)
    rest = matrix - protected @ (protected.T @ matrix)
    if (norm := float(np.linalg.norm(rest))) <= threshold or protected.shape[1] == len(matrix):
        return protected, norm
    threshold = max(threshold, min(2 * _GRAM_PRECISION * norm, loose))
    basis, discarded = dominant_basis(rest, threshold, loose, _CHEAP_RANK - protected.shape[1])
    return _joined(protected, basis), discarded


def dominant_basis(
    matrix: np.ndarray, threshold: float, loose: float = 0.0, cheap_rank: int = 0
) -> tuple[np.ndarray, float]:
    """The fewest columns that span a matrix up to `threshold`, and the norm that they miss.

    Beyond `cheap_rank` columns, missing up to `loose` is enough.
    """
    energies = np.einsum("ij,ij->j", matrix, matrix)
    norm, dropped = np.sqrt(energies.sum()), 0.0
    if not np.isfinite(norm):
        raise StepTooLongError("The solution overflowed.")
    if min(matrix.shape) > _WORTH_THINNING:
        order = np.argsort(energies)
        negligible = min(int(np.searchsorted(np.cumsum(energies[order]), 0.2 * threshold**2)), len(order) - 1)
        matrix, dropped = matrix[:, order[negligible:]], energies[order[:negligible]].sum()

    is_wide, by_gram = len(matrix) <= matrix.shape[1], threshold > _GRAM_PRECISION * norm > 0
    if by_gram:
        gram = matrix @ matrix.T if is_wide else matrix.T @ matrix
        squares, vectors = eigh(gram, driver="evd", check_finite=False, overwrite_a=True)
        squares, vectors = squares[::-1], vectors[:, ::-1]
    else:
        vectors, values, _ = svd(np.transpose(np.linalg.qr(matrix.T, mode="r")) if is_wide else matrix)
        squares = values**2

    tails = np.sqrt(np.maximum(np.append(np.cumsum(squares[::-1])[::-1], 0), 0) + dropped)
    rank = max(int(np.count_nonzero(tails > threshold)), 1)
    rank = min(rank, max(cheap_rank, 1, int(np.count_nonzero(tails > loose))))
    basis = np.ascontiguousarray(vectors[:, :rank])
    if by_gram and not is_wide:
        basis = matrix @ (basis / np.sqrt(squares[:rank]))
        basis = basis @ np.linalg.inv(np.linalg.cholesky(basis.T @ basis)).T
    return basis, float(tails[rank])


def extended_basis(basis: np.ndarray, candidates: np.ndarray, count: int) -> np.ndarray:
    """Add up to `count` main directions of the unit columns `candidates` that the basis lacks."""
    missing = candidates - basis @ (basis.T @ candidates)
    if (norm := np.linalg.norm(missing)) < 1e-14 or basis.shape[1] == len(basis):
        return basis
    return _joined(basis, dominant_basis(missing, 10 * _GRAM_PRECISION * norm)[0][:, :count])


def _joined(basis: np.ndarray, extra: np.ndarray) -> np.ndarray:
    """Two orthonormal sets as one. What of `extra` is round-off may lie in the basis, and is dropped."""
    extra = extra - basis @ (basis.T @ extra)
    squares, vectors = np.linalg.eigh(extra.T @ extra)
    return np.hstack([basis, extra @ (vectors[:, squares > 0.25] / np.sqrt(squares[squares > 0.25]))])
