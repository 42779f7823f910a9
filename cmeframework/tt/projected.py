"""The small linear system that is left for one core when all the others are held fixed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

_RESTART = 40
_RESTARTS = 3
_NEGLIGIBLE = 1e-13  # what rounding leaves outside the band of a core
_LARGEST_BLOCKS = 1 << 25  # numbers that the preconditioner may store


def _half_product(left: np.ndarray, operator: np.ndarray, core: np.ndarray) -> np.ndarray:
    """The product without the right interface, with axes (test rank, mode, operator rank * trial rank)."""
    tests = len(left)
    bond, size, _, next_bond = operator.shape
    block = (left.reshape(tests * bond, -1) @ core.reshape(len(core), -1)).reshape(tests, -1, core.shape[2])
    return (operator.transpose(1, 3, 0, 2).reshape(size * next_bond, -1) @ block).reshape(tests, size, -1)


def extend_interface(
    left: np.ndarray, test: np.ndarray, operator: np.ndarray, trial: np.ndarray
) -> np.ndarray:
    """Take one more core into an interface, whose axes are (test rank, operator rank, trial rank)."""
    block = _half_product(left, operator, trial)
    product = test.reshape(-1, test.shape[2]).T @ block.reshape(-1, block.shape[2])
    return product.reshape(test.shape[2], operator.shape[3], trial.shape[2])


@dataclass(frozen=True)
class ProjectedOperator:
    """One core of an operator, between the interfaces of all cores to its left and to its right."""

    left: np.ndarray
    middle: np.ndarray
    right: np.ndarray

    def __matmul__(self, core: np.ndarray) -> np.ndarray:
        block = _half_product(self.left, self.middle, core)
        product = block.reshape(-1, block.shape[2]) @ self.right.reshape(len(self.right), -1).T
        return product.reshape(*block.shape[:2], -1)

    def solve_directly(self, rhs: np.ndarray) -> np.ndarray:
        """The solution by LU decomposition, or by least squares where the projection is singular."""
        block = np.tensordot(np.tensordot(self.left, self.middle, (1, 0)), self.right, (4, 1))
        matrix = block.transpose(0, 2, 4, 1, 3, 5).reshape(rhs.size, rhs.size)
        try:
            return np.linalg.solve(matrix, rhs.ravel()).reshape(rhs.shape)
        except np.linalg.LinAlgError:
            return np.linalg.lstsq(matrix, rhs.ravel())[0].reshape(rhs.shape)

    def solve_iteratively(self, rhs: np.ndarray, error: float) -> np.ndarray:
        """An approximate solution by GMRES, which stops at a residual of norm `error`."""
        from scipy.sparse.linalg import LinearOperator, gmres

        # Preconditioning on the right keeps the residual that GMRES sees the true one.
        precondition = self._block_jacobi()
        system = LinearOperator(
            (rhs.size, rhs.size),
            lambda flat: (self @ precondition(flat.reshape(rhs.shape))).ravel(),
            dtype=float,
        )
        flat, _ = gmres(system, rhs.ravel(), rtol=0.0, atol=error, restart=_RESTART, maxiter=_RESTARTS)
        return precondition(flat.reshape(rhs.shape))

    def _block_jacobi(self) -> Callable[[np.ndarray], np.ndarray]:
        """An approximate inverse that is exact in the mode, and diagonal in well-chosen bases of the bonds.

        Each basis diagonalises the symmetric part of the operator averaged over the other two axes.
        """
        bands, below, above = _bands(self.middle)
        if len(self.left) * bands[0, ..., 0].size * len(self.right) > _LARGEST_BLOCKS:
            return lambda core: core
        traces = np.einsum("aiib->ab", self.middle)
        left_basis, left = _diagonalize(self.left, traces @ np.einsum("ibi->b", self.right))
        right_basis, right = _diagonalize(self.right, np.einsum("iai->a", self.left) @ traces)
        # All blocks side by side are one band matrix, which LAPACK takes in a single call.
        blocks = np.tensordot(right, np.tensordot(left, bands, 1), (1, 3))
        factors, pivots, singular = lapack.dgbtrf(blocks.reshape(-1, bands.shape[2]).T, below, above)
        if singular:
            return lambda core: core

        def precondition(core: np.ndarray) -> np.ndarray:
            rotated = _rotate(left_basis.T, core, right_basis).transpose(2, 0, 1)
            solved, _ = lapack.dgbtrs(factors, below, above, rotated.ravel(), pivots)
            return _rotate(left_basis, solved.reshape(rotated.shape).transpose(1, 2, 0), right_basis.T)

        return precondition


def _bands(core: np.ndarray) -> tuple[np.ndarray, int, int]:
    """An operator's core as (left bond, column, LAPACK's band row, right bond), and its two bandwidths."""
    sizes = np.abs(core).max(axis=(0, 3))
    rows, columns = np.nonzero(sizes > _NEGLIGIBLE * sizes.max())
    below, above = int((rows - columns).max(initial=0)), int((columns - rows).max(initial=0))
    bands = np.zeros((core.shape[0], core.shape[2], 2 * below + above + 1, core.shape[3]))
    bands[:, columns, below + above + rows - columns] = core[:, rows, columns]
    return bands, below, above


def _diagonalize(interface: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A basis for a weighted sum of an interface's matrices, and the diagonal of each matrix in it."""
    average = weights @ interface
    basis = np.linalg.eigh(average + average.T)[1]
    return basis, np.einsum("ij,iaj->ja", basis, np.tensordot(interface, basis, 1))


def _rotate(left: np.ndarray, core: np.ndarray, right: np.ndarray) -> np.ndarray:
    return ((left @ core.reshape(len(core), -1)).reshape(-1, len(right)) @ right).reshape(core.shape)
