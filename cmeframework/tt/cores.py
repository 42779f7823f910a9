"""Orthogonalisation and truncation of lists of three-axis cores, shared by trains and operators."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from cmeframework.errors import SolverError

_LARGEST_LOG_SCALE = 200.0  # a product of three such numbers is still a double


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thin singular value decomposition, by the slower and safer driver where the fast one fails."""
    if not np.isfinite(matrix).all():
        raise SolverError("A tensor train holds NaN or infinity. Check the values that it was built from.")
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def truncated_svd(
    matrix: np.ndarray, tol: float, max_rank: int | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Factors `left @ right` of the lowest rank within the relative error `tol`, and the error made.

    The columns of `left` are orthonormal. The rank is at least 1.
    """
    left, values, right = svd(matrix)
    if values[0] == 0:
        return left[:, :1], 0 * right[:1], 0.0
    tails = np.sqrt(np.cumsum((values[::-1] / values[0]) ** 2))[::-1]
    tails = np.append(tails / tails[0], 0.0)
    rank = max(1, int(np.count_nonzero(tails > tol)))
    rank = min(rank, max_rank or rank)
    return left[:, :rank], values[:rank, None] * right[:rank], float(tails[rank])


def multiply_left(matrix: np.ndarray, core: np.ndarray) -> np.ndarray:
    """Contract a matrix with the left bond of a core."""
    return (matrix @ core.reshape(core.shape[0], -1)).reshape(len(matrix), *core.shape[1:])


def multiply_right(core: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Contract the right bond of a core with a matrix."""
    return (core.reshape(-1, core.shape[-1]) @ matrix).reshape(*core.shape[:-1], matrix.shape[1])


def mirrored(cores: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The cores of the same train read from the other end."""
    return [np.ascontiguousarray(core.swapaxes(0, -1)) for core in reversed(cores)]


def orthogonalize(cores: Sequence[np.ndarray], centre: int) -> tuple[list[np.ndarray], float]:
    """Cores that are orthonormal on both sides of `centre`, scaled to norm 1, and the log of the norm.

    The norm is carried as a logarithm because that of a long train may overflow.
    """
    cores = list(cores)
    log_norm = 0.0
    for k in range(centre):
        basis, rest = np.linalg.qr(cores[k].reshape(-1, cores[k].shape[2]))
        rest, log_scale = _normalized(rest)
        cores[k] = basis.reshape(*cores[k].shape[:2], -1)
        cores[k + 1] = multiply_left(rest, cores[k + 1])
        log_norm += log_scale
    for k in range(len(cores) - 1, centre, -1):
        basis, rest = np.linalg.qr(cores[k].reshape(cores[k].shape[0], -1).T)
        rest, log_scale = _normalized(rest)
        cores[k] = basis.T.reshape(-1, *cores[k].shape[1:])
        cores[k - 1] = multiply_right(cores[k - 1], rest.T)
        log_norm += log_scale
    cores[centre], log_scale = _normalized(cores[centre])
    return cores, log_norm + log_scale


def _normalized(array: np.ndarray) -> tuple[np.ndarray, float]:
    peak = np.abs(array).max()
    if peak == 0:
        return array, -np.inf
    array = array / peak
    norm = np.linalg.norm(array)
    return array / norm, float(np.log(peak) + np.log(norm))


def rescaled(cores: Sequence[np.ndarray], log_scale: float, centre: int) -> list[np.ndarray]:
    """Multiply by exp(log_scale): at `centre` alone, unless that would come near overflow."""
    if _LARGEST_LOG_SCALE < abs(log_scale) < np.inf:
        return [core * np.exp(log_scale / len(cores)) for core in cores]
    return [core * np.exp(log_scale) if k == centre else core for k, core in enumerate(cores)]


def round_cores(
    cores: Sequence[np.ndarray], tol: float, max_rank: int | None = None
) -> tuple[list[np.ndarray], float]:
    """Cores of lower rank, left-orthonormal but for the last, and the relative norm discarded."""
    cores, log_norm = orthogonalize(cores, 0)
    last = len(cores) - 1
    kept = 1.0  # the squared norm that is left; the errors of the bonds are orthogonal to each other
    discarded = 0.0
    for k in range(last):
        share = np.sqrt(max(tol**2 - discarded, 0.0) / (last - k))
        left, right, error = truncated_svd(cores[k].reshape(-1, cores[k].shape[2]), share, max_rank)
        cores[k] = left.reshape(*cores[k].shape[:2], -1)
        cores[k + 1] = multiply_left(right, cores[k + 1])
        discarded += kept * error**2
        kept *= 1 - error**2
    return rescaled(cores, log_norm, last), float(np.sqrt(discarded))


def split_core(block: np.ndarray, tol: float, max_rank: int | None = None) -> list[np.ndarray]:
    """One core for each inner axis of a block (r, n1, ..., nk, r'), within the relative error `tol`."""
    sizes = block.shape[1:-1]
    share = tol / np.sqrt(max(len(sizes) - 1, 1))
    cores, rest = [], block
    for size in sizes[:-1]:
        rank = len(rest)
        left, rest, _ = truncated_svd(rest.reshape(rank * size, -1), share, max_rank)
        cores.append(left.reshape(rank, size, -1))
    return [*cores, rest.reshape(len(rest), sizes[-1], block.shape[-1])]


def merge_cores(cores: Sequence[np.ndarray]) -> np.ndarray:
    """The block that neighbouring cores stand for: the outer bonds, and all their mode axes between."""
    block = cores[0]
    for core in cores[1:]:
        block = np.tensordot(block, core, 1)
    return block


def add_cores(terms: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
    """The cores of a sum of trains or operators. Ranks add."""
    cores = []
    for parts in zip(*terms, strict=True):
        rows = np.cumsum([0, *(part.shape[0] for part in parts)])
        columns = np.cumsum([0, *(part.shape[-1] for part in parts)])
        core = np.zeros((rows[-1], *parts[0].shape[1:-1], columns[-1]))
        for j, part in enumerate(parts):
            core[rows[j] : rows[j + 1], ..., columns[j] : columns[j + 1]] = part
        cores.append(core)
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    cores[-1] = cores[-1].sum(axis=-1, keepdims=True)
    return cores
